"""Newton steps by a Cholesky factorisation of the condensed Hessian."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.ipm.newton import NewtonSolve
from pyomo_tipa.program.program import Program

# Shares of its own diagonal that are added to a matrix, in turn, until it factorises.
REGULARIZATIONS = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6)


def cholesky(matrix: Floats) -> tuple[Floats, bool]:
    """`cho_factor` of a matrix that is positive definite but for round-off."""
    for share in REGULARIZATIONS:
        shifted = matrix.copy()
        np.fill_diagonal(shifted, (1 + share) * matrix.diagonal() + np.finfo(float).tiny)
        try:
            return cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:
            continue
    raise NumericalError("A Newton matrix is not positive definite. Try rescaling the model.")


class DenseNewton:
    """Eliminates the inequality rows, and solves for the equalities by their Schur complement."""

    krylov_iterations = 0

    def __init__(self, program: Program) -> None:
        self._hessian = program.objective.dense().hessian
        self._equal = program.row_lower == program.row_upper
        self._inequalities = program.rows[~self._equal]
        self._equalities = program.rows[self._equal].toarray()

    def factor(self, diagonal: Floats, row_diagonal: Floats, barrier: float) -> NewtonSolve:
        rows, equalities, equal = self._inequalities, self._equalities, self._equal
        stiffness = 1 / row_diagonal[~equal]
        added = rows.T @ sp.diags_array(stiffness) @ rows + sp.diags_array(diagonal)
        factor = cholesky(self._hessian + added.toarray())
        reach = cho_solve(factor, equalities.T, check_finite=False)
        schur = cholesky(equalities @ reach) if equal.any() else None

        def solve(right: Floats, row_right: Floats) -> tuple[Floats, Floats]:
            pushed = right + rows.T @ (stiffness * row_right[~equal])
            dx, dy = cho_solve(factor, pushed, check_finite=False), np.empty_like(row_right)
            if schur is not None:
                dy[equal] = cho_solve(schur, equalities @ dx - row_right[equal], check_finite=False)
                dx -= reach @ dy[equal]
            dy[~equal] = stiffness * (rows @ dx - row_right[~equal])
            return dx, dy

        return solve
