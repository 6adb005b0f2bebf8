"""A first point for a large program, from one stretch of time after the other.

The simplex method slows down faster than a horizon grows. A stretch starts where the last one
ended, and sees what comes after it through the relaxation's multipliers.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.mixed.board import Board
from pyomo_tipa.program.objective import MatrixObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.propagation import term_ranges
from pyomo_tipa.program.sparse import by_row
from pyomo_tipa.subproblems.subprogram import Subprogram, restrict

# The variables that a stretch decides, and the share of those that it looks further ahead.
STRETCH, LOOKAHEAD = 900, 0.4

# What the interior point method leaves of a multiplier that is zero.
NOISE = 1e-7

Solve = Callable[[Subprogram, Ints, float], Floats | None]
"""From a stretch, its integers in the order of time and its share of what is left, to a point."""


def roll(board: Board, solve: Solve) -> Floats | None:
    """A point with whole integers. A stretch that fails is joined with the one before."""
    time = np.where(board.layout.hub, np.inf, board.layout.time)
    ordered = np.sort(time[np.isfinite(time)])
    count = max(round(len(ordered) / STRETCH), 1)

    def time_at(stretches: float) -> float:
        return ordered[int(len(ordered) * stretches / count)] if stretches < count else np.inf

    x, first, last, back = board.relaxation.x.copy(), 0, 1, 1
    while first < count and not board.clock.expired():
        past, future = (
            time < time_at(first),
            np.isfinite(time) & (time >= time_at(last + LOOKAHEAD)),
        )
        part = _stretch(board, x, past, future)
        decided = board.integers[((time < time_at(last)) | (last == count))[board.integers]]
        integers = (np.cumsum(part.free) - 1)[decided[part.free[decided]]]
        if (found := solve(part, integers, (last - first) / (count - first))) is not None:
            x, first, last, back = part.expand(found), last, last + 1, 1
        elif first:
            first, back = max(first - back, 0), 2 * back
        else:
            return None
    return x if first == count else None


def _stretch(board: Board, x: Floats, past: Bools, future: Bools) -> Subprogram:
    """The rows that reach into the future are priced, and hold only as far as its bounds allow."""
    program, objective = board.program, board.program.objective
    assert isinstance(objective, MatrixObjective)
    rows, later = program.rows, future[program.rows.indices]
    moves = term_ranges(rows, program.lower - x, program.upper - x)
    low, high = (by_row(np.add, rows, np.where(later, move, 0.0), 0.0) for move in moves)
    prices = board.relaxation.tangent.multipliers * by_row(np.logical_or, rows, later, False)
    prices[np.abs(prices) < NOISE * np.abs(prices).max(initial=0)] = 0
    priced: Program = replace(
        program,
        objective=replace(objective, linear=objective.linear + prices @ rows),
        row_lower=program.row_lower - high,
        row_upper=program.row_upper - low,
    )
    held = past | future
    return restrict(priced, np.where(held, x, program.lower), np.where(held, x, program.upper))
