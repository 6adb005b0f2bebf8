"""Lowering a peak that is paid for. No one neighbourhood can, since all times have to give way."""

import numpy as np

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.mixed.approximation import approximate
from pyomo_tipa.mixed.board import Board
from pyomo_tipa.mixed.effort import Effort
from pyomo_tipa.mixed.improving import ACCURACY, FIRST_SECONDS, FIRST_SIZE, OPTIONS, OVERRUN
from pyomo_tipa.mixed.neighbourhoods import with_continuous
from pyomo_tipa.program.check import missed_rows
from pyomo_tipa.program.sparse import mask, per_entry
from pyomo_tipa.subproblems.completion import complete
from pyomo_tipa.subproblems.subprogram import restrict

# The bisection goes on while peaks cause this share of the gap, for at most so many levels.
PEAKS_SHARE, LEVELS = 0.25, 3
# A window that fails is doubled, up to this factor. Stores may have to be filled long before.
WIDEST = 4


def lower_peaks(board: Board, effort: Effort, seconds: float) -> None:
    """Bisect between the peaks of the best point and those of the relaxation."""
    floor, ends = board.relaxation.x, effort.spent + seconds
    peaks = board.layout.hub & ~board.program.integer
    if not (peaks.any() and board.by_tangents):
        return
    prices = board.program.objective.gradient(floor)
    peaks &= prices > 0
    for _ in range(LEVELS):
        x = board.best.incumbent
        if x is None or prices[peaks] @ (x - floor)[peaks] <= PEAKS_SHARE * board.gap:
            return
        lowered = np.where(peaks, np.minimum((x + floor) / 2, x), x)
        if (mended := _mended(board, effort, lowered, peaks, ends)) is not None:
            board.offer(complete(board.program, mended, board.clock), "windows")
        floor = lowered if board.best.incumbent is x else floor


def _mended(board: Board, effort: Effort, x: Floats, peaks: Bools, ends: float) -> Floats | None:
    """x with one window after the other solved again, wherever it passes its peaks."""
    program, integers, last, reach = board.program, board.integers, -1, FIRST_SIZE
    rows, seconds = program.rows, OVERRUN * FIRST_SECONDS
    capped = abs(rows) @ peaks > 0
    while effort.spent < ends and not board.clock.expired():
        missed = capped & missed_rows(rows, program.row_lower, program.row_upper, x)
        involved = mask(program.size, rows.indices[per_entry(rows, missed)])[integers]
        if not (at := last + 1 + np.flatnonzero(involved[last + 1 :])).size:
            return x
        window = integers[max(at[0] - reach, 0) : at[0] + reach]
        free = with_continuous(program, board.layout, [window], open_ended=False) & ~peaks
        part = restrict(program, *(np.where(free, b, x) for b in (program.lower, program.upper)))
        gap = len(window) / len(integers) * board.gap
        # Rows that later windows will mend have no free variable here.
        own = part.program.with_rows(np.diff(part.program.rows.indptr) > 0)
        linear = approximate(own, part.compress(x), gap)
        options = OPTIONS | effort.limits(seconds)
        found = linear.solve(effort.clock(seconds), None, 10 * ACCURACY * gap, **options)
        effort.charge(iterations=found.work)
        if found.x is not None:
            x, last, reach = part.expand(found.x), at[0], FIRST_SIZE
        elif (reach := 2 * reach) > WIDEST * FIRST_SIZE:
            return None
    return None
