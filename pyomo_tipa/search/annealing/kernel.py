"""The annealer's compiled loop. The gradient is kept up to date, so a trial costs O(1)."""

from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE
from pyomo_tipa.runtime.compiling import compiled
from pyomo_tipa.search.annealing.moves import MAX_FLIPS, below, draw, long_move, short_move

# A rise of this many temperatures is as good as never accepted.
HOPELESS = 20.0
SLACK = FEASIBILITY_TOLERANCE / 2


class Rows(NamedTuple):
    """The rows by column (CSC), with the implied variables that they define, and the bounds."""

    pointers: Ints
    row: Ints
    coefficient: Floats
    row_lower: Floats
    row_upper: Floats
    defines: Ints
    lower: Floats
    upper: Floats
    binary: Bools


@compiled()
def anneal(
    hessian: Floats,
    gradient: Floats,
    relief: Floats,
    grid: Ints,
    cells: Ints,
    rows: Rows,
    activity: Floats,
    x: Floats,
    temperatures: Floats,
    trials: int,
    long_share: float,
    state: Ints,
) -> Floats:
    """The best feasible point met in `trials` trials at each temperature, from a feasible x.

    The movable binaries are the first `len(hessian)` variables, at `cells` of the grid. Flipping
    one lowers the implied variables' cost by at most its `relief`.
    """
    movable, best = len(hessian), np.empty(len(x))
    _copy(x, best)
    flips = np.empty(MAX_FLIPS, np.int64)
    changed, changes = np.empty(len(x) + MAX_FLIPS, np.int64), np.empty(len(x) + MAX_FLIPS)
    on = np.empty(movable + 1, np.int64)
    lit = 0
    for i in range(movable):
        on[lit] = i
        lit += x[i] == 1
    value, best_value = 0.0, 0.0
    for temperature in temperatures:
        for _ in range(trials):
            where, bits = draw(state), draw(state)
            if lit == 0 or (bits >> 16) & 15 == 0:
                first = below(where, movable)
            else:
                first = on[below(where, lit)]
            t, a, b = cells[first, 0], cells[first, 1], below(where >> 20, grid.shape[1])
            if (where >> 40) & 0xFFFFF < long_share * 0x100000:
                count = long_move(x, grid, t, a, b, bits, flips)
            else:
                count = short_move(x, grid, t, a, b, bits, flips)
            rise, hope = 0.0, 0.0
            for k in range(count):
                i = flips[k]
                pull = 0.0
                for other in range(k):
                    pull += hessian[i, flips[other]] * (1 - 2 * x[flips[other]])
                rise += (1 - 2 * x[i]) * (gradient[i] + pull) + 0.5 * hessian[i, i]
                hope += relief[i]
            if count == 0 or rise - hope > HOPELESS * temperature:
                continue
            allowed = -temperature * np.log(((bits >> 20) + 0.5) / 2.0**42)
            if rise - hope > allowed:
                continue
            touched, feasible = _try(rows, activity, x, flips[:count], changed, changes)
            for k in range(count, touched):
                rise += gradient[changed[k]] * changes[k]
            if not feasible or rise > allowed:
                for k in range(touched):
                    _shift(rows, activity, x, changed[k], -changes[k])
                continue
            for k in range(count):
                column, change = hessian[flips[k]], changes[k]
                for i in range(movable):
                    gradient[i] += change * column[i]
                lit = _relist(on, lit, flips[k], change)
            value += rise
            if value < best_value:
                best_value = value
                _copy(x, best)
    return best


@compiled(inline=True, inner=True)
def _copy(source: Floats, target: Floats) -> None:
    """NumPy's ways to copy take far longer to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@compiled(inline=True, inner=True)
def _relist(on: Ints, lit: int, j: int, change: float) -> int:
    """Keep `on[:lit]` the list of the binaries that are on."""
    if change > 0:
        on[lit] = j
        return lit + 1
    place = 0
    while on[place] != j:
        place += 1
    on[place] = on[lit - 1]
    return lit - 1


@compiled(inline=True, inner=True)
def _shift(rows: Rows, activity: Floats, x: Floats, j: int, change: float) -> None:
    x[j] += change
    for e in range(rows.pointers[j], rows.pointers[j + 1]):
        activity[rows.row[e]] += change * rows.coefficient[e]


@compiled(inner=True)
def _try(
    rows: Rows, activity: Floats, x: Floats, flips: Ints, changed: Ints, changes: Floats
) -> tuple[int, bool]:
    """Flip, and settle the implied variables. Lists the changes, and says if the rows hold."""
    touched = 0
    for j in flips:
        changed[touched], changes[touched] = j, 1 - 2 * x[j]
        _shift(rows, activity, x, j, changes[touched])
        touched += 1
    for j in flips:
        for e in range(rows.pointers[j], rows.pointers[j + 1]):
            r = rows.row[e]
            defined = rows.defines[r]
            if defined < 0:
                continue
            least = rows.lower[defined]
            for own in range(rows.pointers[defined], rows.pointers[defined + 1]):
                r, coefficient = rows.row[own], rows.coefficient[own]
                if rows.defines[r] == defined:
                    side = rows.row_lower[r] if coefficient > 0 else rows.row_upper[r]
                    least = max(least, x[defined] + (side - activity[r]) / coefficient)
            if rows.binary[defined]:
                least = np.ceil(least - SLACK)
            change = min(least, rows.upper[defined]) - x[defined]
            if abs(change) > SLACK / 1000 and touched < len(changed):
                changed[touched], changes[touched] = defined, change
                _shift(rows, activity, x, defined, change)
                touched += 1
    for j in changed[:touched]:
        for e in range(rows.pointers[j], rows.pointers[j + 1]):
            r = rows.row[e]
            if not rows.row_lower[r] - SLACK <= activity[r] <= rows.row_upper[r] + SLACK:
                return touched, False
    return touched, True
