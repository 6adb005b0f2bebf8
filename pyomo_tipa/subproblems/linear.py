"""Linear programs over a program's rows, and how far HiGHS's word on them is taken.

An LP's bound and infeasibility are worked out from its multipliers. An MILP's can't be, so they are
taken only if HiGHS got a relaxation of the program within its range, and with a margin.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import TipaError
from pyomo_tipa.program.objective import linear_objective
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.convex import is_infeasible, relax_safely
from pyomo_tipa.subproblems.highs import MIP_TOLERANCE, run_highs
from pyomo_tipa.subproblems.taming import LARGEST_ENTRY, SMALLEST_COST, Costs, tame_rows

# A point that is nearly the nearest will do, and a hard case is left to the tree.
QUICK: dict[str, Any] = {"mip_rel_gap": 0.25, "mip_max_improving_sols": 3, "mip_max_nodes": 500}
# A cost below this, in the objective's unit, could drown in HiGHS's dual tolerance.
UNSEEN_COST = SMALLEST_COST / 100


class Infeasible(TipaError):
    """It is proven that no point meets the rows and bounds."""


@dataclass(frozen=True, eq=False)
class LinearSolution:
    """The best point, if one was found, and a bound on the cost: infinite if there is none.

    With integers, the point meets the rows only to HiGHS's tolerance. `work` counts iterations.
    """

    x: Floats | None
    bound: float
    work: int = 0


def solve_linear(
    program: Program,
    cost: Floats,
    clock: Clock,
    *,
    constant: float = 0.0,
    start: Floats | None = None,
    gap: float = 0.0,
    **options: Any,
) -> LinearSolution:
    """Minimise `cost @ x + constant` in place of the objective.

    `gap` is an absolute one that is good enough. The options are HiGHS's.
    """
    objective = linear_objective(cost, constant)
    program = replace(program, objective=objective)
    if not program.size:
        met = program.is_feasible(cost)
        return LinearSolution(cost, constant) if met else LinearSolution(None, math.inf)
    if not program.integer.any():
        relaxed = relax_safely(program, clock)
        found = relaxed.tangent.bound < math.inf and program.is_feasible(relaxed.x)
        return LinearSolution(relaxed.x if found else None, relaxed.tangent.bound)
    tame, costs = tame_rows(program), Costs(program, objective)
    if start is None and costs.caps(costs.unit()):
        unit = costs.unit(relax_safely(program, clock).x)
    else:
        unit = costs.unit(start)
    best = LinearSolution(None, -math.inf)
    while True:
        solution = _solve_in_unit(
            tame.program,
            costs,
            unit,
            clock,
            start=start,
            options=options | {"mip_abs_gap": gap / unit},
        )
        x = min(
            (s.x for s in (solution, best) if s.x is not None), key=objective.value, default=None
        )
        best = LinearSolution(x, max(best.bound, solution.bound), best.work + solution.work)
        if solution.x is None or costs.unit(solution.x) <= unit:
            break
        unit = costs.unit(solution.x)
    refuted = best.bound == math.inf and (start is not None or best.x is not None)
    if refuted or not tame.relaxes:
        proven = best.x is None and start is None and is_infeasible(program, clock, tame)
        return replace(best, bound=math.inf if proven else -math.inf)
    return best


def _solve_in_unit(
    program: Program,
    costs: Costs,
    unit: float,
    clock: Clock,
    *,
    start: Floats | None,
    options: dict[str, Any],
) -> LinearSolution:
    objective = costs.in_unit(unit)
    tame, cost = replace(program, objective=objective), np.abs(objective.linear)
    answer = run_highs(tame, clock, start, **options)
    if answer.infeasible:
        # Presolve has been known to call a feasible program infeasible.
        answer = run_highs(tame, clock, start, **options | {"presolve": "off"})
        if answer.infeasible:
            return LinearSolution(None, math.inf, answer.work)
    x = None if answer.x is None else program.rounded(answer.x)
    unseen = cost * (cost < UNSEEN_COST) @ np.minimum(program.upper - program.lower, LARGEST_ENTRY)
    bound = answer.bound - unseen - MIP_TOLERANCE * cost.any()
    return LinearSolution(x, unit * bound, answer.work)


def nearest_feasible(program: Program, x: Floats, clock: Clock) -> Floats | None:
    """A feasible point whose integers are near x's, or None if a short search finds none.

    Raises:
        Infeasible: If it is proven that there is no feasible point.
    """
    if program.is_feasible(rounded := program.rounded(x)):
        return rounded
    # Rounded, as the smallest cost sets the unit.
    cost = np.where(program.binary, 1 - 2 * x, 0.0).round(3)
    solution = solve_linear(program, cost, clock, **QUICK)
    if solution.bound == math.inf:
        raise Infeasible("No point meets all constraints.")
    if solution.x is not None and not program.is_feasible(solution.x):
        solution = solve_linear(program.with_integers_at(solution.x), 0 * cost, clock)
    return solution.x if solution.x is not None and program.is_feasible(solution.x) else None
