"""The primal-dual interior point method (section 3.2 of the paper)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.ipm.barrier import BarrierRule
from pyomo_tipa.ipm.iterate import SIDES, Iterate, Residuals, Step, residuals
from pyomo_tipa.ipm.newton import NewtonSolve, NewtonSolver
from pyomo_tipa.program.program import Program

# Convex programs take 10 to 30 iterations; one that needs more is infeasible or stuck.
MAX_ITERATIONS = 80
# The Newton matrix's diagonal entry for a fixed variable, which keeps it from moving.
RIGID = 1e40


@dataclass(frozen=True)
class Penalty:
    """The term `sum u (1 - u) / eps` over the binaries.

    `gamma` replaces each entry of the Newton matrix's diagonal block that it makes negative.
    """

    eps: float
    gamma: float

    def value(self, program: Program, x: Floats) -> float:
        return float(np.sum(x * (1 - x), where=program.binary)) / self.eps


NO_PENALTY = Penalty(eps=np.inf, gamma=0.0)


@dataclass(frozen=True, eq=False)
class LocalSolution:
    point: Iterate
    iterations: int
    converged: bool


@np.errstate(all="ignore")
def minimize(
    program: Program,
    newton: NewtonSolver,
    rule: BarrierRule,
    start: Floats,
    penalty: Penalty = NO_PENALTY,
    stop: Callable[[], bool] = lambda: False,
) -> LocalSolution:
    """Solve the relaxation or, given a penalty, find a local minimum of the penalised program.

    The start may break bounds and rows.
    """
    point = rule.start(program, start)

    def objective() -> float:
        return program.objective.value(point.x) + penalty.value(program, point.x)

    for iteration in range(MAX_ITERATIONS):
        slope = program.binary * (1 - 2 * point.x) / penalty.eps
        current = residuals(program, point, program.objective.gradient(point.x) + slope)
        barrier = rule.barrier(point, iteration)
        if rule.converged(point, current, barrier, objective):
            return LocalSolution(point, iteration, converged=True)
        if stop():
            break
        try:
            solve = newton.factor(*_diagonals(program, point, penalty), barrier)
        except NumericalError:
            break
        following = rule.advance(point, partial(_direction, point, current, solve), barrier)
        if not following.is_sound:
            break
        point = following
    return LocalSolution(point, iteration, converged=False)


def _diagonals(program: Program, point: Iterate, penalty: Penalty) -> tuple[Floats, Floats]:
    diagonal = point.curvature[: point.size] - 2 * program.binary / penalty.eps
    diagonal[diagonal < 0] = penalty.gamma
    diagonal[point.fixed[: point.size]] = RIGID
    return diagonal, _slack_compliance(point)


def _slack_compliance(point: Iterate) -> Floats:
    """The inverse of the paper's Theta_z, and zero for an equality."""
    curvature, free = point.curvature[point.size :], ~point.fixed[point.size :]
    return np.divide(1, curvature, out=np.zeros_like(curvature), where=free)


def _direction(
    point: Iterate, current: Residuals, solve: NewtonSolve, products: Floats | float
) -> Step:
    pull = point.bounded * products / point.gaps
    right = np.where(point.fixed, 0.0, (SIDES * pull).sum(axis=0) - current.gradient)
    by_x, by_slack = right[: point.size], right[point.size :]
    compliance = _slack_compliance(point)
    dx, dy = solve(by_x, compliance * by_slack - current.primal)
    dv = np.where(point.fixed, 0.0, np.concatenate([dx, compliance * (by_slack + dy)]))
    return Step(dv, dy, pull - point.bound_multipliers * (1 + SIDES * dv / point.gaps))
