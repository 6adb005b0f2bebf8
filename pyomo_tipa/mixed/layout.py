"""Which variables of a program lie near each other, in time or along its rows."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.mixed.approximation import has_short_squares
from pyomo_tipa.program.objective import MatrixObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import per_entry

# A row or a column that touches this share of the others, and more than a few, is a budget or a
# peak. It links all times, and says nothing of what is near.
HUB_SHARE, FEW = 0.04, 24
# Rounds of averaging over the rows, which order the variables that are equally far from the start.
SMOOTHING = 6


class Layout:
    """Attributes:
    time: (variables,) the stage, or else the distance along the rows from one end of the model.
    hub: (variables,) those that belong to no time.
    """

    def __init__(self, program: Program) -> None:
        rows, size, objective = program.rows, program.size, program.objective
        assert isinstance(objective, MatrixObjective)
        if has_short_squares(objective):
            # A product in the objective ties its variables as a row does.
            rows = sp.vstack([rows, sp.csr_array(objective.hessian)[~objective.separate]], "csr")
        count = rows.shape[0]
        lengths, uses = np.diff(rows.indptr), np.bincount(rows.indices, minlength=size)
        self.hub = uses > max(FEW, HUB_SHARE * count)
        row = per_entry(rows, np.arange(count))
        near = (lengths <= max(FEW, HUB_SHARE * size))[row] & ~self.hub[rows.indices]
        # Through a long row, variables are further apart than through a short one.
        edges = lengths[row][near] ** 1.5, (rows.indices[near], size + row[near])
        self._graph = sp.csr_array(edges, shape=(size + count,) * 2)
        self._graph = sp.csr_array(self._graph + self._graph.T)
        self._size = size
        self.time = program.stage * 1.0 if program.stage.any() else self._distances_from_an_end()

    def distances(self, seeds: Ints) -> Floats:
        """(variables,) from the nearest of the seeds."""
        return dijkstra(self._graph, indices=seeds, min_only=True)[: self._size]

    def _distances_from_an_end(self) -> Floats:
        graph = self._graph
        part = connected_components(graph)[1]
        ends = np.unique(part, return_index=True)[1]
        for sweep in range(3):
            steps = dijkstra(graph, indices=ends, min_only=True, unweighted=True) / 2
            order = np.lexsort((-steps, part))
            ends = order[np.unique(part[order], return_index=True)[1]] if sweep < 2 else ends
        # Rows are mostly written in the order of time.
        of_rows, place = part[self._size :], np.arange(len(part) - self._size, dtype=float)
        sums = [np.bincount(of_rows, w, len(ends)) for w in (None, place, steps[self._size :])]
        backward = (
            sums[0] * np.bincount(of_rows, place * steps[self._size :], len(ends))
            < sums[1] * sums[2]
        )
        furthest = np.zeros(len(ends))
        np.maximum.at(furthest, part, steps)
        steps = np.where(backward[part], furthest[part] - steps, steps)
        linked = sp.csr_array(graph > 0, dtype=float)
        degrees = linked.sum(axis=1)
        for _ in range(SMOOTHING):
            steps = (linked @ steps + steps) / (degrees + 1)
        # Parts that no short row joins follow each other.
        return (steps + (np.cumsum(furthest + 1) - furthest)[part])[: self._size]
