"""Cheap references for comparisons: solve the relaxation once, and round it."""

from collections.abc import Callable

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.subproblems.completion import complete
from pyomo_tipa.subproblems.convex import relax_safely

Rounding = Callable[[Program, Floats], Floats]


def round_relaxation(tracker: Tracker, rounding: Rounding) -> None:
    """Offer the rounded relaxation, with its best continuous variables. It may break a row."""
    program = tracker.exact
    relaxation = relax_safely(program, tracker.clock)
    tracker.raise_bound(relaxation.tangent.bound, "relaxation")
    if not tracker.proven:
        point = complete(program, rounding(program, relaxation.x), tracker.clock)
        if point is not None:
            tracker.offer(point, "rounding")
