"""The beam's scores without springs, searched depth first. That drops nothing, and so is a proof.

It needs no tables but the rows by column, and so no preparation when they change. A node holds
each row's room, with every undecided variable at its most favourable value, and then how far each
implied variable has been pushed up.
"""

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE
from pyomo_tipa.runtime.compiling import compiled


@compiled()
def search(
    columns: Floats,
    center: Floats,
    slopes: Floats,
    pointers: Ints,
    rows: Ints,
    entries: Floats,
    table: Floats,
    multipliers: Floats,
    prices: Floats,
    best: Floats,
    margin: float,
    budget: int,
) -> tuple[float, bool]:
    """The least score, and whether every node was seen within `budget` of them.

    Args:
        columns: (binaries, binaries) row j is column j of L.
        slopes: (binaries,) the Lagrangian's gradient at `center`.
        table: (rows, 4) each row's room at the root, its last binary, the implied variable that
            it pushes up or -1, and how far for each unit of excess.
        prices: (implied,) the implied variables' costs.
        best: (binaries,) a start, which is replaced by any vector that is better by `margin`.
    """
    size, count = len(center), len(table)
    nodes = np.zeros((size + 1, count + len(prices)))
    residuals, scores = np.zeros((size + 1, size)), np.zeros(size + 1)
    values, tried = np.zeros(size), np.zeros(size + 1, np.int64)
    for r in range(count):
        nodes[0, r] = table[r, 0]
    for r in range(count):
        scores[0] += _use(nodes[0], r, 0.0, pointers[size:], rows, entries, table, prices)
    least = np.inf
    # The first pass only prices the start.
    for following in (True, False):
        j, tried[0] = 0, 0
        while j >= 0 and (following or budget > 0):
            if j == size:
                least = scores[j]
                for k in range(size):
                    best[k] = values[k]
            if j == size or tried[j] == 2 - following:
                j -= 1
                continue
            off = residuals[j, j] - columns[j, j] * center[j]
            by_off = scores[j] + off**2 / 2 + max(-slopes[j], 0.0)
            by_on = scores[j] + (off + columns[j, j]) ** 2 / 2 + max(slopes[j], 0.0)
            on = best[j] > 0 if following else (by_on < by_off) != (tried[j] == 1)
            score, tried[j], budget = by_on if on else by_off, tried[j] + 1, budget - 1
            if not score < least - margin:
                tried[j] = 2 - following
                continue
            node = nodes[j + 1]
            for r in range(len(node)):
                node[r] = nodes[j, r]
            for e in range(pointers[j], pointers[j + 1]):
                r = rows[e]
                if (entries[e] > 0) == on:
                    used = abs(entries[e])
                    score += _use(node, r, used, pointers[size:], rows, entries, table, prices)
                if table[r, 1] == j:
                    score += multipliers[r] * node[r]
            if score < least - margin:
                values[j], change = on, on - center[j]
                for k in range(j + 1, size):
                    residuals[j + 1, k] = residuals[j, k] + change * columns[j, k]
                j += 1
                scores[j], tried[j] = score, 0
    return least, j < 0


@compiled(inner=True, inline=True)
def _use(
    node: Floats,
    r: int,
    used: float,
    pointers: Ints,
    rows: Ints,
    entries: Floats,
    table: Floats,
    prices: Floats,
) -> float:
    """Take from a row's room. Returns what that costs, which is infinite if a row is broken."""
    node[r] -= used
    implied = int(table[r, 2])
    if implied < 0:
        return 0.0 if node[r] >= -FEASIBILITY_TOLERANCE else np.inf
    push = -node[r] * table[r, 3] - node[len(table) + implied]
    if push <= 0:
        return 0.0
    node[len(table) + implied] += push
    for e in range(pointers[implied], pointers[implied + 1]):
        if entries[e] > 0:
            node[rows[e]] -= push * entries[e]
            if node[rows[e]] < -FEASIBILITY_TOLERANCE:
                return np.inf
    return prices[implied] * push
