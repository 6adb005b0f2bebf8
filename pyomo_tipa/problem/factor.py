"""Sparse LU factorisation, ordered for the symmetric pattern of finite element matrices."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.errors import LimitError
from pyomo_tipa.problem.system import digest
from pyomo_tipa.runtime.cache import Cache
from pyomo_tipa.runtime.compiling import compiled
from pyomo_tipa.runtime.limits import require_memory
from pyomo_tipa.runtime.superlu import SuperLU

# From here on, nested dissection repays its cost: threefold in 3-D, a little in 2-D.
DISSECTION_SIZE = 20_000
# SuperLU counts its entries in 32 bits.
MOST_ENTRIES = 2**31 - 1
# An entry has a value and an index, and SuperLU copies its storage as it grows.
WORDS_PER_ENTRY = 2.5

_orderings: Cache[tuple[Ints, int]] = Cache(size=4)


@dataclass(frozen=True, eq=False)
class Factor:
    """SuperLU's factors of a matrix, whose rows and columns were first put in `order`."""

    factors: SuperLU
    order: Ints | None = None

    def solve(self, right: Floats, trans: str = "N") -> Floats:
        """Solve for (n,) or (n, k); with the transposed matrix if `trans` is "T"."""
        if self.order is None:
            return self.factors.solve(right, trans)
        ordered = self.factors.solve(right[self.order], trans)
        solution = np.empty_like(ordered)
        solution[self.order] = ordered
        return solution

    @property
    def diagonal_pivots(self) -> Floats | None:
        return self.factors.diagonal_pivots


def factorize(matrix: Sparse) -> Factor:
    """The LU factors. Raises `RuntimeError` if the matrix is exactly singular."""
    size = matrix.shape[0]
    if size < DISSECTION_SIZE:
        return Factor(_superlu(matrix, "MMD_AT_PLUS_A"))
    pattern = sp.csr_array(matrix, copy=True)
    pattern.data = np.ones(pattern.nnz)
    order, entries = _orderings.get(digest(pattern), lambda: _dissect(pattern))
    what, way_out = f"Factorising a matrix of {size:,} rows", "Use a coarser mesh."
    if entries > MOST_ENTRIES:
        raise LimitError(f"{what} would take over {MOST_ENTRIES:,} entries. {way_out}")
    require_memory(WORDS_PER_ENTRY * matrix.dtype.itemsize * entries, what, way_out)
    return Factor(_superlu(sp.csr_array(matrix)[order][:, order], "NATURAL"), order)


def _superlu(matrix: Sparse, ordering: str) -> SuperLU:
    return SuperLU(
        sp.csc_array(matrix),
        permc_spec=ordering,
        diag_pivot_thresh=0.1,
        options={"SymmetricMode": True},
    )


def _dissect(pattern: Sparse) -> tuple[Ints, int]:
    """A fill-reducing order, and the number of entries that the factors get under it."""
    upper = sp.triu(pattern + pattern.T, k=1)
    graph = sp.csr_array(upper + upper.T)
    order = _order(graph) if graph.nnz else np.arange(graph.shape[0])
    graph = graph[order][:, order]
    return order, 2 * (len(order) + _count_fill(graph.indptr, graph.indices, MOST_ENTRIES // 2))


def _order(graph: Sparse) -> Ints:
    """By nested dissection, or by minimum degree on the platforms that have no pymetis."""
    try:
        import pymetis
    except ImportError:
        # SciPy tells SuperLU's order only with factors, so these drop all that they can.
        dominant = sp.csc_array(sp.diags_array(2 * graph.sum(axis=1) + 1) - graph)
        rough = spilu(
            dominant,
            drop_tol=1.0,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        return np.argsort(rough.perm_c)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


@compiled()
def _count_fill(starts: Ints, columns: Ints, enough: int) -> int:
    """The entries below a Cholesky factor's diagonal, by walking up its elimination tree."""
    size = len(starts) - 1
    parents, visited = np.full(size, -1), np.full(size, -1)
    count = 0
    for row in range(size):
        for node in columns[starts[row] : starts[row + 1]]:
            while node < row and visited[node] != row:
                visited[node] = row
                count += 1
                if parents[node] < 0:
                    parents[node] = row
                node = parents[node]
        if count > enough:
            break
    return count
