"""The annealer's moves, compiled. Each lists binaries to flip.

The binaries lie on a grid of stages and tracks, with -1 where there is none.
"""

from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.runtime.compiling import compiled

# A trial costs the square of its flips, so longer moves are cut off.
MAX_FLIPS = 96


@compiled(inline=True, inner=True)
def draw(state: Ints) -> Any:
    """62 random bits, by SplitMix64. NumPy's generators cost more than a whole trial."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(2))


@compiled(inline=True, inner=True)
def below(bits: int, limit: int) -> int:
    """A number below `limit` from the lowest 20 of some random bits."""
    return ((bits & 0xFFFFF) * limit) >> 20


@compiled(inline=True, inner=True)
def short_move(x: Floats, grid: Ints, t: int, a: int, b: int, bits: int, flips: Ints) -> int:
    """Around the binary on track a in stage t, which is on. Returns the number of flips."""
    kind, later = bits & 7, t + (1 + ((bits >> 3) & 1)) * (1 - ((bits >> 3) & 2))
    flips[0], other = grid[t, a], grid[t, b]
    if kind == 0:
        return 1
    if other < 0 or a == b:
        return 0
    flips[1] = other
    if kind <= 2 or not 0 <= later < len(grid):
        return 2
    there, other_there = grid[later, a], grid[later, b]
    if there < 0 or other_there < 0:
        return 0
    if kind == 3:
        flips[1] = there if bits & 32 else other_there
        return 2
    if kind == 4:
        flips[2] = other_there
        return 3
    # Exchange with a source that is on in the other stage and off in this one.
    for _ in range(grid.shape[1]):
        if min(other, other_there) >= 0 and x[other_there] > x[other]:
            flips[1], flips[2], flips[3] = other, other_there, there
            return 4 if x[there] == 0 else 3
        b = b + 1 if b + 1 < grid.shape[1] else 0
        other, other_there = grid[t, b], grid[later, b]
    return 0


@compiled(inline=True, inner=True)
def long_move(x: Floats, grid: Ints, t: int, a: int, b: int, bits: int, flips: Ints) -> int:
    """Over an interval around stage t, swap tracks a and b, or switch a off, or a or b on.

    These get past dwell times and limits on switches, which forbid almost every short move.
    """
    first, last, kind = t, t, bits & 7
    if bits & 8:
        while first > 0 and grid[first - 1, a] >= 0 and x[grid[first - 1, a]] == 1:
            first -= 1
    else:
        first = max(t - ((bits >> 8) & 3), 0)
    if bits & 16:
        while last + 1 < len(grid) and grid[last + 1, a] >= 0 and x[grid[last + 1, a]] == 1:
            last += 1
    else:
        last = min(t + ((bits >> 10) & 3), len(grid) - 1)
    if (bits >> 12) & 15 == 0:
        first, last = (0, last) if bits & 32 else (first, len(grid) - 1)
    count = 0
    for stage in range(first, last + 1):
        one, two = grid[stage, a], grid[stage, a if kind == 2 else b]
        if one < 0 or two < 0 or count + 2 > MAX_FLIPS:
            return 0
        if (kind == 0 and x[one] == 1) or (kind > 2 and x[one] != x[two]):
            flips[count] = one
            count += 1
        if (kind in (1, 2) and x[two] == 0) or (kind > 2 and x[one] != x[two]):
            flips[count] = two
            count += 1
    return count
