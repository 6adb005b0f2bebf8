"""Cheap references for comparisons: solve the relaxation once, and round it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats
from pyomo_tipa.penalty.rounding import smart_round
from pyomo_tipa.penalty.sum_up import sum_up_round
from pyomo_tipa.program.objective import linear_objective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import selector
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.solver.nonlinear import FINE_TOLERANCE, model_of, polished, relax_nonlinear
from pyomo_tipa.subproblems.completion import complete
from pyomo_tipa.subproblems.convex import relax_safely
from pyomo_tipa.subproblems.linear import solve_linear

# CIA leaves this share of the time for judging its point.
RESERVE = 0.1

Rounding = Callable[[Program, Floats, Clock], Floats | None]


def round_relaxation(tracker: Tracker, rounding: Rounding) -> None:
    """Offer the rounded relaxation, with its best continuous variables. It may break a row."""
    program = tracker.exact
    relaxation = relax_safely(program, tracker.clock)
    tracker.raise_bound(relaxation.tangent.bound, "relaxation")
    rounded = None if tracker.proven else rounding(program, relaxation.x, tracker.clock)
    if rounded is not None and (point := complete(program, rounded, tracker.clock)) is not None:
        tracker.offer(point, "rounding")


def round_nonlinear_relaxation(tracker: Tracker, rounding: Rounding) -> None:
    """The same from a local minimum. The rounding knows the rules, and nothing of the states."""
    model = model_of(tracker)
    if (relaxed := relax_nonlinear(model, tracker, FINE_TOLERANCE)) is None:
        return
    rounded = rounding(model.rules_alone, relaxed.point.columns, tracker.clock)
    point = None if rounded is None else model.point(rounded, lambda: False)
    if point is not None:
        polished(model, tracker, point, "rounding")


def cia_round(program: Program, x: Floats, clock: Clock) -> Floats | None:
    """The combinatorial integral approximation of Sager, Jung and Kirches, as a MILP.

    Under all rows, it minimises the largest distance of an actuator's running total from x's.
    """
    at = np.flatnonzero(program.binary & (program.track >= 0))
    at = at[np.lexsort((program.stage[at], program.track[at]))]
    count, size = len(at), program.size
    if not count:
        return smart_round(program, x)
    # The new variables are the running distances, and then their bound.
    own, ones = sp.eye_array(count, format="csr"), np.ones((count, 1))
    carried = sp.diags_array(1.0 * (np.diff(program.track[at]) == 0), offsets=-1, shape=own.shape)
    blocks = [
        [program.rows, None, None],
        [selector(at, size), carried - own, None],
        [None, own, -ones],
        [None, -own, -ones],
    ]
    cost, endless = np.r_[np.zeros(size + count), 1.0], np.full(count, np.inf)
    extended = replace(
        program,
        objective=linear_objective(cost),
        rows=sp.block_array(blocks, format="csr"),
        row_lower=np.r_[program.row_lower, x[at], -endless, -endless],
        row_upper=np.r_[program.row_upper, x[at], np.zeros(2 * count)],
        lower=np.r_[program.lower, np.full(count, -count), 0.0],
        upper=np.r_[program.upper, np.full(count + 1, count)],
        integer=np.r_[program.integer, np.zeros(count + 1, bool)],
        stage=np.r_[program.stage, np.zeros(count + 1, int)],
        track=np.r_[program.track, np.full(count + 1, -1)],
    )
    found = solve_linear(extended, cost, clock.within((1 - RESERVE) * clock.remaining)).x
    return None if found is None else np.where(program.integer, found[:size], x)


ROUNDINGS: dict[str, Rounding] = {
    "relax-and-round": lambda program, x, _: smart_round(program, x),
    "sum-up-rounding": lambda program, x, _: sum_up_round(program, x),
    "cia": cia_round,
}
