"""The relaxation of a small program: a safe bound, and a point that meets the rows."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lstsq

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.barrier import Adaptive
from pyomo_tipa.ipm.dense import DenseNewton
from pyomo_tipa.ipm.duality import Tangent, level_plane, tangent
from pyomo_tipa.ipm.iterate import Iterate
from pyomo_tipa.ipm.loop import minimize
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.linear import solve_linear

# Starts ever deeper inside the bounds, for programs whose solution is far from the origin.
MARGINS = (0.3, 1e2, 1e5)
# A wrong guess of the binding bounds is mended by adding those that the last step broke.
POLISHING_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The bound of `tangent` is infinite if the program is infeasible. `x` may miss the rows."""

    x: Floats
    tangent: Tangent
    iterations: int


def relax_safely(program: Program, clock: Clock, cutoff: float = math.inf) -> Relaxation:
    """Solve the relaxation, or go as far as it takes to show that it is above `cutoff`.

    A program without binaries is solved to round-off, with variables exactly at their bounds.
    """
    relaxed, exact = replace(program, binary=np.zeros(program.size, bool)), not program.binary.any()
    newton, start = DenseNewton(program), np.clip(0.0, program.lower, program.upper)
    rules = [Adaptive(tolerance=1e-10 if exact else 1e-7, margin=margin) for margin in MARGINS]
    if cutoff < math.inf:
        rules.insert(0, replace(rules[0], cutoff=cutoff))
    points, best, iterations = list[Floats](), level_plane(program, -math.inf), 0
    for rule in rules:
        solution = minimize(program, newton, rule, start, stop=clock.expired)
        point, iterations = solution.point, iterations + solution.iterations
        found = [(point.x, point.row_multipliers)]
        if exact and not clock.expired():
            found.append(_polish(program, point))
        planes = [best, *(tangent(program, x, multipliers) for x, multipliers in found)]
        best, points = max(planes, key=lambda plane: plane.bound), points + [x for x, _ in found]
        if best.bound >= cutoff or clock.expired():
            break
        if solution.converged and _is_tight(program, point, best.bound):
            break
        first_failure = not solution.converged and rule.margin == MARGINS[0]
        if first_failure and solve_linear(relaxed, 0 * start, clock).bound == math.inf:
            return Relaxation(start, level_plane(program, math.inf), iterations)
    return Relaxation(_better(relaxed, points), best, iterations)


def _is_tight(program: Program, point: Iterate, bound: float) -> bool:
    """Whether the safe bound bears out the solve's own estimate."""
    value = program.objective.value(point.x)
    noise = 1e-12 * point.scale * (1 + np.abs(point.x)).sum()
    return bool(abs(value - bound) <= 1e-6 * abs(value) + noise)


def _better(program: Program, points: list[Floats]) -> Floats:
    """The last of the points, unless an earlier one is feasible and clearly better."""
    points = [np.clip(x, program.lower, program.upper) for x in points]
    values = [program.objective.value(x) if program.is_feasible(x) else math.inf for x in points]
    terms = np.abs(program.objective.dense().linear) @ np.abs(points[-1])
    enough = min(values) + 1e-9 * abs(min(values)) + 1e-14 * terms
    return next(x for x, value in zip(points[::-1], values[::-1], strict=True) if value <= enough)


def _polish(program: Program, point: Iterate) -> tuple[Floats, Floats]:
    """The point and multipliers of the equations that hold where the bounds seem to bind."""
    size, objective = program.size, program.objective.dense()
    bounds = np.block([[program.lower, program.row_lower], [program.upper, program.row_upper]])
    binds = point.bounded & (point.gaps * point.scale < point.bound_multipliers)
    binds[0] = (binds[0] & ~(binds[1] & (point.gaps[1] < point.gaps[0]))) | point.fixed
    weight = np.abs(objective.hessian).max(initial=0) or point.scale
    for _ in range(POLISHING_ROUNDS):
        target = np.where(binds[0], bounds[0], np.where(binds[1], bounds[1], point.v))
        free, held = ~(binds[0] | binds[1])[:size], (binds[0] | binds[1])[size:]
        x, multipliers = target[:size], point.row_multipliers * held
        rows = program.rows[held][:, free].toarray()
        hessian = objective.hessian[np.ix_(free, free)] / weight
        matrix = np.block([[hessian, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        slopes = (objective.gradient(x) + multipliers @ program.rows)[free] / weight
        right = np.concatenate([-slopes, (target[size:] - program.rows @ x)[held]])
        change = lstsq(matrix, right, 1e-13, lapack_driver="gelsy")[0] if len(right) else right
        x[free] += change[: free.sum()]
        multipliers[held] += weight * change[free.sum() :]
        v = np.concatenate([x, program.rows @ x])
        broken = np.array([v < bounds[0] + 1e-12, v > bounds[1] - 1e-12]) & ~binds.any(axis=0)
        if not broken.any():
            break
        binds |= broken
    return x, multipliers
