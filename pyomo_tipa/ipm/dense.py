"""Newton steps by a Cholesky factorisation of the condensed Hessian."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse.linalg import splu

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.ipm.newton import NewtonSolve
from pyomo_tipa.program.program import Program

# Shares of its own diagonal that are added to a matrix, in turn, until it factorises.
REGULARIZATIONS = (1e-15, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6)
# No row is stiffer than this, against the objective, or dependent rows would let their
# multipliers run away. The next step mends the small miss.
MAX_STIFFNESS = 1e11
# BLAS squares a row faster than a sparse product does once this share of it is filled.
DENSE_ROW_SHARE = 0.1
# Up to this many entries, a dense array is quicker than the overhead of a sparse one.
SMALL_MATRIX = 20_000
# Variables without a quadratic term get a sparse factorisation if there are more than this.
# A row with more of them would fill it in, and goes to the Schur complement.
MANY_FLAT = 100

Solve = Callable[[Floats], Floats]


def cholesky(matrix: Floats) -> Solve:
    """The solver for a matrix that is positive definite but for round-off."""
    if not len(matrix):
        return lambda right: right
    diagonal = np.abs(matrix.diagonal())
    for share in REGULARIZATIONS:
        shifted = matrix.copy()
        np.fill_diagonal(shifted, np.where(diagonal > 0, (1 + share) * diagonal, 1.0))
        root, failed = dpotrf(shifted.T, lower=True, overwrite_a=True, clean=False)
        if not failed:
            return lambda right: dpotrs(root, right, lower=True)[0]
    raise NumericalError("A Newton matrix is not positive definite. Try rescaling the model.")


class DenseNewton:
    """Folds the rows into the Hessian as springs, and meets equalities by a Schur complement.

    An equality is a spring too, of moderate stiffness. That changes no step, and keeps the
    matrix definite where only equalities hold a variable in place.
    """

    krylov_iterations = 0

    def __init__(self, program: Program) -> None:
        objective, rows = program.objective.dense(), program.rows
        curvature = objective.hessian.diagonal()
        flat = (curvature == 0) & (np.sum(curvature == 0) > MANY_FLAT)
        long = (rows != 0) @ flat.astype(int) > MANY_FLAT
        small = np.prod(rows.shape) <= SMALL_MATRIX and not flat.any()
        self._filled = ~long & ((np.diff(rows.indptr) > DENSE_ROW_SHARE * program.size) | small)
        self._short = ~long & ~self._filled
        self._schur = long | (program.row_lower == program.row_upper)
        flat &= abs(rows).T @ self._filled == 0
        self._flat, self._core = np.flatnonzero(flat), np.flatnonzero(~flat)
        self._hessian = objective.hessian[np.ix_(self._core, self._core)]
        self._filled_rows = rows[self._filled][:, self._core].toarray()
        self._short_rows = rows[self._short]
        self._schur_rows = rows[self._schur].toarray()
        self._rows = rows.toarray() if small or 2 * self._filled.sum() > len(long) else rows
        self._columns = self._rows.T
        slope = np.abs(objective.linear).max(initial=0)
        scale = curvature.max(initial=0) or slope or 1.0
        self._moderate = np.where(long, 0.0, scale)
        self._least_compliance = 1 / (MAX_STIFFNESS * max(scale, slope))

    def factor(self, diagonal: Floats, row_diagonal: Floats, barrier: float) -> NewtonSolve:
        schur, held = self._schur, self._schur_rows
        row_diagonal = np.maximum(row_diagonal, self._least_compliance)
        stiffness = np.divide(1, row_diagonal, out=self._moderate.copy(), where=~schur)
        inverse = self._factor_springs(diagonal, stiffness)
        if len(held):
            reach = inverse(held.T)
            schur_inverse = cholesky(held @ reach + np.diag(row_diagonal[schur]))

        def solve(right: Floats, row_right: Floats) -> tuple[Floats, Floats]:
            dx = inverse(right + self._columns @ (stiffness * row_right))
            forces = np.zeros_like(row_right)
            # The second pass removes what round-off in an ill-conditioned complement left.
            for _ in range(2 if len(held) else 0):
                misses = held @ dx - row_diagonal[schur] * forces[schur] - row_right[schur]
                change = schur_inverse(misses)
                forces[schur] += change
                dx -= reach @ change
            return dx, forces + stiffness * (self._rows @ dx - row_right)

        return solve

    def _factor_springs(self, diagonal: Floats, stiffness: Floats) -> Solve:
        """The solver for `hessian + diag(diagonal) + rows' diag(stiffness) rows`."""
        core, flat, short = self._core, self._flat, self._short_rows
        matrix = self._hessian.copy()
        matrix.flat[:: len(core) + 1] += diagonal[core]
        if self._filled.any():
            scaled = np.sqrt(stiffness[self._filled, None]) * self._filled_rows
            matrix += scaled.T @ scaled
        if not len(flat) and not short.nnz:
            return cholesky(matrix)
        springs = short.T.tocsr() @ sp.diags_array(stiffness[self._short]) @ short
        within = (springs[core][:, core] if len(flat) else springs).tocoo()
        matrix[within.row, within.col] += within.data
        if not len(flat):
            return cholesky(matrix)
        flat_inverse = _sparse_solver(springs[flat][:, flat] + sp.diags_array(diagonal[flat]))
        coupling = springs[core][:, flat]
        core_inverse = cholesky(matrix - coupling @ flat_inverse(coupling.T.toarray()))

        def solve(right: Floats) -> Floats:
            dx = np.empty_like(right)
            dx[core] = core_inverse(right[core] - coupling @ flat_inverse(right[flat]))
            dx[flat] = flat_inverse(right[flat] - coupling.T @ dx[core])
            return dx

        return solve


def _sparse_solver(matrix: sp.csr_array) -> Solve:
    """Like `cholesky`, for a sparse matrix."""
    diagonal = matrix.diagonal()
    shifted = matrix + sp.diags_array(np.where(diagonal > 0, REGULARIZATIONS[1] * diagonal, 1.0))
    if shifted.nnz == len(diagonal):
        return lambda right: (right.T / shifted.diagonal()).T
    try:
        return splu(shifted.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
    except RuntimeError as error:
        raise NumericalError("A Newton matrix is singular. Try rescaling the model.") from error
