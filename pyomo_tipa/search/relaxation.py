"""The continuous relaxation that guides the searches, solved on as few rows as it needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.ipm.barrier import Adaptive, BarrierRule
from pyomo_tipa.ipm.direct import direct_newton
from pyomo_tipa.ipm.loop import NO_PENALTY, Penalty, minimize
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.program.steps import within_one_step
from pyomo_tipa.search.implied import Implied, hessian_variables, search_objective

# A guide gains nothing from rows that are missed by less, or from a closer duality gap.
NOTICED_MISS = 1e-2
GUIDE_RULE = Adaptive(tolerance=1e-3)
# Past this many variables, a dense relaxation would cost more than all the search.
MAX_DENSE_RELAXATION = 3000
# Rows with more entries than this are taken in only when they are missed, this many at a time.
LONG_ROW, LONG_ROWS_PER_ROUND = 64, 200
ROUNDS, LATER_ROUNDS = 5, 2


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A point and multipliers for the whole program. The rows left out have zero multipliers."""

    x: Floats
    row_multipliers: Floats
    rows: Bools
    iterations: int


def relax(
    program: Program,
    implied: Implied,
    stop: Callable[[], bool],
    *,
    rule: BarrierRule = GUIDE_RULE,
    rounds: int = ROUNDS,
    known: Relaxed | None = None,
) -> Relaxed:
    """Start with the rows that are cheap, and take in others for as long as they are missed.

    `known` is the result for the same program before its last rows were added. It stays the guide
    if it has some long rows already, as the others are mostly their neighbours.
    """
    rows, iterations = cheap_rows(program, implied), 0
    if known is not None:
        added = (0, len(rows) - len(known.rows))
        known = Relaxed(known.x, np.pad(known.row_multipliers, added), np.pad(known.rows, added), 0)
        rows = known.rows | _missed_rows(program, implied, known)
        if np.array_equal(rows, known.rows) or known.rows[~short_rows(program)].any():
            return known
        rounds = min(rounds, LATER_ROUNDS)
    for remaining in reversed(range(rounds)):
        relaxed = solve_on_rows(program, implied, rows, np.zeros(program.size), rule, stop)
        iterations += relaxed.iterations
        if stop() or not remaining:
            break
        rows = rows | _missed_rows(program, implied, relaxed)
        if np.array_equal(rows, relaxed.rows):
            break
    return replace(relaxed, iterations=iterations)


def solve_on_rows(
    program: Program,
    implied: Implied,
    rows: Bools,
    start: Floats,
    rule: BarrierRule,
    stop: Callable[[], bool],
    penalty: Penalty = NO_PENALTY,
) -> Relaxed:
    """One run of the IPM, on the chosen rows and on the variables that they or the Hessian hold."""
    objective, part = search_objective(program), program.with_rows(rows)
    held = hessian_variables(program)
    held[part.rows.indices] = True
    x = np.where(objective.linear < 0, program.upper, program.lower)
    x = np.where(np.isfinite(x), x, np.clip(0.0, program.lower, program.upper))
    multipliers, iterations = np.zeros(len(rows)), 0
    if held.any():
        part = _on_variables(part, held, float(objective.linear @ np.where(held, 0.0, x)))
        solution = minimize(part, direct_newton(part), rule, start[held], penalty, stop)
        x[held], multipliers[rows] = solution.point.x, solution.point.row_multipliers
        iterations = solution.iterations
    x = np.where(held, x, implied.settle(program, x, relaxed=True))
    return Relaxed(np.clip(x, program.lower, program.upper), multipliers, rows, iterations)


def _worst_missed(violations: Floats, tolerance: float) -> Ints:
    """The rows that are missed most, as many as one round takes in."""
    worst = np.argsort(-violations, kind="stable")[:LONG_ROWS_PER_ROUND]
    return worst[violations[worst] > tolerance]


def short_rows(program: Program) -> Bools:
    """The rows that cost little to carry along: all of them, unless many are long."""
    lengths = np.diff(program.rows.indptr)
    short = (lengths <= LONG_ROW) | (program.row_lower == program.row_upper)
    return short | (lengths[~short].sum() <= LONG_ROW // 8 * program.size)


def cheap_rows(program: Program, implied: Implied) -> Bools:
    """The rows that add next to nothing to the cost of a Newton step."""
    objective = search_objective(program)
    if isinstance(objective, StateSpaceObjective):
        return within_one_step(program.rows, objective.width) & _within_hessian(program)
    return short_rows(program) & ~_touch(program, implied.mask)


def _missed_rows(program: Program, implied: Implied, relaxed: Relaxed) -> Bools:
    objective, short = search_objective(program), short_rows(program)
    violations = np.where(relaxed.rows, 0.0, program.row_violations(relaxed.x))
    paid = (objective.linear * (relaxed.x - np.where(implied.mask, program.lower, relaxed.x))).sum()
    unpriced = paid > NOTICED_MISS * abs(objective.value(relaxed.x))
    missed = np.zeros(len(violations), dtype=bool)
    if program.size <= MAX_DENSE_RELAXATION or isinstance(objective, DenseObjective):
        missed |= short & (unpriced or (violations[short] > NOTICED_MISS).any())
        missed[_worst_missed(violations * ~short, NOTICED_MISS / 10)] = True
    elif (
        relaxed.rows & ~within_one_step(program.rows, objective.width)
    ).sum() < LONG_ROWS_PER_ROUND:
        long = np.diff(program.rows.indptr) > LONG_ROW
        missed[_worst_missed(violations * (long & _within_hessian(program)), NOTICED_MISS)] = True
    return missed


def _within_hessian(program: Program) -> Bools:
    """The rows that hold only variables that the Hessian spans."""
    return ~_touch(program, ~hessian_variables(program))


def _touch(program: Program, variables: Bools) -> Bools:
    return abs(program.rows) @ variables > 0


def _on_variables(program: Program, held: Bools, constant: float) -> Program:
    if held.all():
        return program
    objective = search_objective(program)
    linear, constant = objective.linear[held], objective.constant + constant
    if isinstance(objective, StateSpaceObjective):
        objective = replace(objective, linear=linear, constant=constant)
    else:
        objective = DenseObjective(objective.hessian[np.ix_(held, held)], linear, constant)
    return program.on_variables(held, objective)
