"""The cheapest of the largest matchings in a sparse matrix, by shortest augmenting paths.

SciPy's matchings take time quadratic in the rows, or worse, on shuffled time-stepping matrices.
"""

import heapq

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.runtime.clock import Stop, poll
from pyomo_tipa.runtime.compiling import compiled

# Dearer than any path of real entries, and still exact in sums of whole costs.
UNMATCHED_COST = 1e10
ROWS_BETWEEN_POLLS = 256


def assign(costs: Sparse, stop: Stop) -> Ints:
    """Each row's column, or -1. The stored entries are the choices, at positive costs."""
    rows, columns = costs.shape
    graph = sp.hstack([costs, UNMATCHED_COST * sp.eye_array(rows, format="csr")], format="csr")
    starts, targets = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    entry_of, (row_of, seen, via, source) = np.full(rows, -1), np.full((4, rows + columns), -1)
    price, distance = np.zeros((2, rows + columns))
    for first in range(0, rows, ROWS_BETWEEN_POLLS):
        poll(stop)
        last = min(first + ROWS_BETWEEN_POLLS, rows)
        _augment(
            first,
            last,
            starts,
            targets,
            graph.data,
            entry_of,
            row_of,
            price,
            distance,
            seen,
            via,
            source,
        )
    return np.where(targets[entry_of] < columns, targets[entry_of], -1)


@compiled()
def _augment(
    first: int,
    last: int,
    starts: Ints,
    targets: Ints,
    costs: Floats,
    entry_of: Ints,
    row_of: Ints,
    price: Floats,
    distance: Floats,
    seen: Ints,
    via: Ints,
    source: Ints,
) -> None:
    """Match further rows by Dijkstra's search, under prices that keep every cost non-negative."""
    for root in range(first, last):
        heap, settled = [(np.inf, 0, 0)], [root][:0]
        row, base = root, 0.0
        while row >= 0:
            for entry in range(starts[row], starts[row + 1]):
                column = targets[entry]
                length = base + costs[entry] - price[column]
                if seen[column] != root or length < distance[column]:
                    seen[column], distance[column] = root, length
                    via[column], source[column] = entry, row
                    # Among equally near columns, a free one ends the search.
                    heapq.heappush(heap, (length, min(row_of[column], 0), column))
            length, _, column = heapq.heappop(heap)
            while length > distance[column]:
                length, _, column = heapq.heappop(heap)
            settled.append(column)
            row = row_of[column]
            base = length - costs[entry_of[row]] + price[column]
        for other in settled:
            price[other] += distance[other] - length
        while row != root:
            row = row_of[column] = source[column]
            entry_of[row], column = via[column], targets[entry_of[row]]
