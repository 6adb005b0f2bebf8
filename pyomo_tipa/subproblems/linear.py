"""Questions about the linear rows alone, answered by HiGHS."""

import math
from dataclasses import dataclass, replace

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import TipaError
from pyomo_tipa.ipm.duality import curved, hessian_block
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program
from pyomo_tipa.runtime.clock import Clock

# The thread count is left alone: HiGHS refuses one that differs from its first in a process.
SETTINGS = {
    "output_flag": False,
    "primal_feasibility_tolerance": FEASIBILITY_TOLERANCE / 10,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": FEASIBILITY_TOLERANCE / 10,
    "mip_abs_gap": 0.0,
    "small_matrix_value": 1e-12,
}
# A point that is nearly the nearest will do, and a hard case is left to the tree.
QUICK = {"mip_rel_gap": 0.25, "mip_max_improving_sols": 3, "mip_max_nodes": 500}
# Against the sizes of their terms, a ray's rows hold to this, and its descent is well above it.
RAY_TOLERANCE = 1e-12


class Infeasible(TipaError):
    """It is proven that no point meets the rows and bounds."""


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """The best point, if one was found, and a bound on the cost: infinite if there is none."""

    x: Floats | None
    bound: float


def solve_linear(program: Program, cost: Floats, clock: Clock, **options: object) -> LinearSolution:
    """Minimise `cost @ x` in place of the program's objective. The options are HiGHS's."""
    if not program.size:
        met = program.is_feasible(cost)
        return LinearSolution(cost, 0.0) if met else LinearSolution(None, math.inf)
    solution = _run(program, cost, clock, options)
    if solution.bound == math.inf:
        # Presolve has been known to call a feasible program infeasible.
        second = _run(program, cost, clock, options | {"presolve": "off"})
        return solution if second.x is None else second
    return solution


def nearest_feasible(program: Program, x: Floats, clock: Clock) -> Floats | None:
    """A feasible point whose binaries are near x's, or None if a short search finds none.

    Raises:
        Infeasible: If it is proven that there is no feasible point.
    """
    rounded = np.clip(np.where(program.binary, x.round(), x), program.lower, program.upper)
    if program.is_feasible(rounded):
        return rounded
    # Rounded, as the smallest cost sets the scale.
    cost = np.where(program.binary, 1 - 2 * x, 0.0).round(3)
    solution = solve_linear(program, cost, clock, **QUICK)
    if solution.bound == math.inf:
        raise Infeasible("No point meets all constraints.")
    if solution.x is not None and not program.is_feasible(solution.x):
        solution = solve_linear(with_binaries_at(program, solution.x), 0 * cost, clock)
    return solution.x if solution.x is not None and program.is_feasible(solution.x) else None


def with_binaries_at(program: Program, x: Floats) -> Program:
    """The continuous program that is left when the binaries are fixed at x's."""
    lower = np.where(program.binary, x, program.lower)
    upper = np.where(program.binary, x, program.upper)
    return replace(program, lower=lower, upper=upper, binary=np.zeros(program.size, bool))


def has_descent_ray(program: Program) -> bool:
    """Whether the objective falls without end along some direction from every feasible point."""
    endless = np.isinf(program.lower) | np.isinf(program.upper)
    if not endless.any():
        return False
    cone = _recession_cone(program)
    cost = np.where(endless, program.objective.gradient(np.zeros(program.size)), 0.0)
    ray = solve_linear(cone, cost, Clock()).x
    if ray is None:
        return False
    ray = np.where(np.abs(ray) > RAY_TOLERANCE * np.abs(ray).max(), ray, 0.0)
    holds = cone.row_violations(ray) <= RAY_TOLERANCE * np.abs(ray).max()
    return bool(holds.all() and cost @ ray < -1e3 * RAY_TOLERANCE * np.abs(cost) @ np.abs(ray))


def _recession_cone(program: Program) -> Program:
    """The directions, within a unit box, that no bound or row stops and that have no curvature."""
    lower, upper = -1.0 * np.isinf(program.lower), 1.0 * np.isinf(program.upper)
    bent = (lower < upper) & curved(program)
    hessian = hessian_block(program, bent)
    sizes = np.sqrt(np.abs(hessian.diagonal()))
    values, vectors = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    steep = values > 4 * len(values) * np.finfo(float).eps
    level = np.zeros((steep.sum(), program.size))
    level[:, bent] = vectors[:, steep].T * sizes
    if steep.all():
        lower[bent], upper[bent], level = 0.0, 0.0, level[:0]
    rows = sp.vstack([program.rows, sp.csr_array(level)]) @ sp.diags_array(1.0 * (lower < upper))
    largest = abs(rows).max(axis=1).toarray() if rows.shape[0] else np.zeros(0)
    zeros = np.zeros(len(level))
    return replace(
        program,
        rows=sp.csr_array(sp.diags_array(1 / np.where(largest > 0, largest, 1.0)) @ rows),
        row_lower=np.append(np.where(np.isfinite(program.row_lower), 0.0, -np.inf), zeros),
        row_upper=np.append(np.where(np.isfinite(program.row_upper), 0.0, np.inf), zeros),
        lower=lower,
        upper=upper,
        binary=np.zeros(program.size, bool),
    )


def _run(
    program: Program, cost: Floats, clock: Clock, options: dict[str, object]
) -> LinearSolution:
    if clock.expired():
        return LinearSolution(None, -math.inf)
    # HiGHS's tolerances are absolute, so the costs are centred on 1.
    sizes = np.abs(cost[cost != 0]) if cost.any() else np.ones(1)
    scale = math.sqrt(sizes.max()) * math.sqrt(max(sizes.min(), 1e-12 * sizes.max()))
    highs = highspy.Highs()
    for name, value in (SETTINGS | options | {"time_limit": clock.remaining}).items():
        highs.setOptionValue(name, value)
    highs.passModel(_model(program, cost / scale))
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(clock.expired()))
    highs.run()
    status, info = highs.getModelStatus(), highs.getInfo()
    if status == highspy.HighsModelStatus.kInfeasible:
        return LinearSolution(None, math.inf)
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return LinearSolution(None, -math.inf)
    x = np.array(highs.getSolution().col_value)
    x = np.clip(np.where(program.binary, x.round(), x), program.lower, program.upper) + 0.0
    if program.binary.any():
        return LinearSolution(x, scale * info.mip_dual_bound)
    solved = status == highspy.HighsModelStatus.kOptimal
    return LinearSolution(x, float(cost @ x) if solved else -math.inf)


def _model(program: Program, cost: Floats) -> highspy.HighsLp:
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = program.rows.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = np.array(
        [cost, program.lower, program.upper], float
    )
    model.row_lower_, model.row_upper_ = np.array([program.row_lower, program.row_upper], float)
    matrix, columns = model.a_matrix_, program.rows.tocsc()
    matrix.start_, matrix.index_, matrix.value_ = columns.indptr, columns.indices, columns.data
    if program.binary.any():
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        model.integrality_ = [kinds[binary] for binary in program.binary.tolist()]
    return model
