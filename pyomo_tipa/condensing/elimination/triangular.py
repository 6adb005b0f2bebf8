"""Solving a square sparse system level by level, in its block triangular form."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.problem.factor import factorize
from pyomo_tipa.problem.system import digest
from pyomo_tipa.program.sparse import by_row, per_entry, tidy
from pyomo_tipa.runtime.clock import Stop, poll

# Lets a singular block be factorised all the same, so that its huge solutions give it away.
NUDGE = 1e-14


def levels(matrix: Sparse, stop: Stop) -> tuple[Ints, Ints]:
    """Each unknown's level and height, for a matrix without zeros on its diagonal.

    An equation needs only its own block and lower levels. A block comes as late as those that
    need it allow, and its height is the longest chain of blocks that wait for it.
    """
    count, block = connected_components(matrix, connection="strong")
    needing, needed = per_entry(matrix, block), block[matrix.indices]
    apart = needing != needed
    edges = (np.ones(apart.sum()), (needed[apart], needing[apart]))
    waiting = tidy(sp.coo_array(edges, shape=(count, count)))
    open_needs = np.bincount(waiting.indices, minlength=count)
    ready, waves = np.flatnonzero(open_needs == 0), []
    while len(ready):
        poll(stop)
        waves.append((ready, waiting[ready]))
        served, times = np.unique(waves[-1][1].indices, return_counts=True)
        open_needs[served] -= times
        ready = served[open_needs[served] == 0]
    level, height = np.zeros((2, count), dtype=int)
    for depth, (ready, after) in reversed(list(enumerate(waves))):
        level[ready] = by_row(np.minimum, after, level[after.indices] - 1, depth)
        height[ready] = by_row(np.maximum, after, height[after.indices] + 1, 0)
    return level[block], height[block]


class Triangular:
    """The factors of a matrix whose unknowns are sorted by level."""

    def __init__(self, matrix: Sparse, level: Ints, factors: dict[str, Any], stop: Stop) -> None:
        """`factors` remembers each block's LU, so that equal time steps share one."""
        self._earlier = matrix.copy()
        self._earlier.data[per_entry(matrix, level) == level[matrix.indices]] = 0
        self._earlier.eliminate_zeros()
        self._levels = []
        for start, end in pairwise([0, *(np.flatnonzero(np.diff(level)) + 1), len(level)]):
            poll(stop)
            block = tidy(matrix[start:end, start:end])
            if (key := digest(block)) not in factors:
                factors[key] = factorize_anyhow(block)
            self._levels.append((slice(start, end), factors[key], self._earlier[start:end]))

    def solve(self, right: Floats, stop: Stop = lambda: False) -> Floats:
        """The solution for `right` (unknowns, k), which it overwrites."""
        started = False
        for here, factor, earlier in self._levels:
            poll(stop)
            if started := started or bool(right[here].any()):
                load = right[here] - earlier @ right
                # Controls have no effect before their own step, which saves half the work.
                active = np.flatnonzero(load.any(axis=0))
                right[here] = 0
                right[here, active] = factor.solve(load[:, active])
        return right

    def solve_transposed(self, right: Floats) -> Floats:
        """The transposed system's solution for `right` (unknowns,), which it overwrites."""
        later = sp.csr_array(self._earlier.T)
        for here, factor, _ in reversed(self._levels):
            right[here] = factor.solve(right[here] - later[here] @ right, trans="T")
        return right


def factorize_anyhow(block: Sparse) -> Any:
    try:
        return factorize(block)
    except RuntimeError:
        return factorize(block + sp.diags_array(NUDGE * np.linspace(1, 2, block.shape[0])))
