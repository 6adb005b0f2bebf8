"""Newton steps by a sparse LDL' factorisation of the whole saddle point matrix."""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.ipm.newton import NewtonSolve

# With both diagonal blocks definite by this much, any order of pivots will do. The objective's
# usual slopes are taken to be of order one.
REGULARIZATION = 1e-8
# Refinement takes the regularisation's error off again, until this share of the residual is left.
REFINEMENTS, REFINED = 4, 1e-10


class SparseNewton:
    """QDLDL orders the matrix once, and then factorises it anew for each diagonal."""

    krylov_iterations = 0

    def __init__(self, hessian: Sparse, rows: Sparse) -> None:
        self._size, size = rows.shape[1], sum(rows.shape)
        upper, entries, diagonal = (
            sp.triu(hessian, k=1, format="coo"),
            rows.tocoo(),
            np.arange(size),
        )
        places = (
            np.concatenate([upper.row, entries.col, diagonal]),
            np.concatenate([upper.col, self._size + entries.row, diagonal]),
        )
        values = np.concatenate([upper.data, entries.data, np.ones(size)])
        self._upper = sp.csc_matrix((values, places), shape=(size, size))
        self._upper.sort_indices()
        self._diagonal = self._upper.indptr[1:] - 1
        self._upper.data[self._diagonal] = 0
        self._off_diagonal = sp.csr_array(self._upper + self._upper.T)
        self._curvature = hessian.diagonal()
        self._shift = REGULARIZATION * np.where(diagonal < self._size, 1.0, -1.0)
        self._factors: Any = None

    def factor(self, diagonal: Floats, row_diagonal: Floats, barrier: float) -> NewtonSolve:
        own = np.concatenate([self._curvature + diagonal, -row_diagonal])
        self._upper.data[self._diagonal] = own + self._shift
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._upper, upper=True)
            else:
                self._factors.update(self._upper, upper=True)
        except (ValueError, RuntimeError) as error:
            raise NumericalError("A Newton matrix is singular.") from error

        def solve(right: Floats, row_right: Floats) -> tuple[Floats, Floats]:
            both = np.concatenate([right, row_right])
            step, residual, left = np.zeros_like(both), both, np.inf
            goal = REFINED * np.abs(both).max(initial=0)
            for _ in range(REFINEMENTS):
                better = step + self._factors.solve(residual)
                residual = both - self._off_diagonal @ better - own * better
                before, left = left, np.abs(residual).max(initial=0)
                step = better if not left >= before else step
                if not goal < left < before / 2:
                    break
            return step[: self._size], step[self._size :]

        return solve
