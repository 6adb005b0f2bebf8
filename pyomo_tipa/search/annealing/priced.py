"""The compiled loop of an annealer whose costs are prices on rows, as soft limits are.

Row r costs `linear[r] v + quadratic[r] v^2 + fixed[r]` once it is missed by v. A trial costs the
entries of the binaries that it flips.
"""

from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE
from pyomo_tipa.runtime.compiling import compiled
from pyomo_tipa.search.annealing.moves import MAX_FLIPS, below, draw, long_move, short_move

# Columns of the table of rows.
ACTIVITY, LOWER, UPPER, LINEAR, QUADRATIC, FIXED = range(6)
# Of sixteen trials, these shift a pulse by up to four steps, and these are long moves.
SHIFTS, LONG_MOVES = 9, 2
SLACK = FEASIBILITY_TOLERANCE / 2


class Columns(NamedTuple):
    """The binaries' entries (CSC) and their own costs, with their cells as in `moves`."""

    pointers: Ints
    row: Ints
    coefficient: Floats
    cost: Floats
    grid: Ints
    cells: Ints


@compiled()
def anneal(
    columns: Columns, rows: Floats, x: Floats, temperature: float, trials: int, state: Ints
) -> None:
    """Change x and the rows' activities in place."""
    grid, flips = columns.grid, np.empty(MAX_FLIPS, np.int64)
    for _ in range(trials):
        where, bits = draw(state), draw(state)
        first, kind = below(where, len(x)), (where >> 40) & 15
        t, a, b = (
            columns.cells[first, 0],
            columns.cells[first, 1],
            below(where >> 20, grid.shape[1]),
        )
        if kind < SHIFTS:
            later = t + (1 + (bits & 3)) * (1 - (bits >> 1 & 2))
            flips[0], flips[1] = first, grid[later, a] if 0 <= later < len(grid) else -1
            count = 2 if flips[1] >= 0 and x[flips[1]] != x[first] else 0
        elif kind < SHIFTS + LONG_MOVES:
            count = long_move(x, grid, t, a, b, bits, flips) if x[first] else 0
        else:
            count = short_move(x, grid, t, a, b, bits if x[first] else 0, flips)
        rise = 0.0
        for k in range(count):
            rise += flip(columns, rows, x, flips[k])
        if count and rise > -temperature * np.log(((bits >> 20) + 0.5) / 2.0**42):
            for k in range(count):
                j = flips[k]
                change, x[j] = 1 - 2 * x[j], 1 - x[j]
                for e in range(columns.pointers[j], columns.pointers[j + 1]):
                    rows[columns.row[e], ACTIVITY] += change * columns.coefficient[e]


@compiled()
def flip(columns: Columns, rows: Floats, x: Floats, j: int) -> float:
    """Flip one binary, and return what that adds to the cost."""
    change, x[j] = 1 - 2 * x[j], 1 - x[j]
    rise = change * columns.cost[j]
    for e in range(columns.pointers[j], columns.pointers[j + 1]):
        r = columns.row[e]
        old = rows[r, ACTIVITY]
        new = rows[r, ACTIVITY] = old + change * columns.coefficient[e]
        before = max(rows[r, LOWER] - old, old - rows[r, UPPER], 0.0)
        after = max(rows[r, LOWER] - new, new - rows[r, UPPER], 0.0)
        if before + after > 0:
            rise += (after - before) * (rows[r, LINEAR] + rows[r, QUADRATIC] * (after + before))
            rise += rows[r, FIXED] * (int(after > SLACK) - int(before > SLACK))
    return rise
