"""Newton steps near a vertex, where the barrier holds most variables and few need a factor."""

import numpy as np
from scipy.linalg.blas import dsymv

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.dense import DenseNewton, cholesky
from pyomo_tipa.ipm.newton import NewtonSolve
from pyomo_tipa.program.program import Program

# A variable is held if its barrier term is this many times the sum of its row of the Hessian.
DOMINANCE = 100.0
# The refinement ends at a correction of this share of the step, or else Cholesky takes over.
ACCURACY, REFINEMENTS = 1e-7, 8
# With a larger share of loose variables, or of rows, the whole factorisation is as quick.
LOOSE_SHARE = 0.7


class DeflatedNewton:
    """Leaves the held variables' products out of the factor, and puts them back by refinement."""

    krylov_iterations = 0

    def __init__(self, program: Program) -> None:
        self._whole, self._rows = DenseNewton(program), program.rows
        self._hessian = program.objective.dense().hessian
        self._row_sums = np.abs(self._hessian).sum(axis=1)

    def factor(self, diagonal: Floats, row_diagonal: Floats, barrier: float) -> NewtonSolve:
        hessian, rows = self._hessian, self._rows
        loose = np.flatnonzero(diagonal <= DOMINANCE * self._row_sums)
        if len(loose) + len(row_diagonal) > LOOSE_SHARE * len(diagonal) or not row_diagonal.all():
            return self._whole.factor(diagonal, row_diagonal, barrier)
        columns = rows.T.toarray()
        core = cholesky(hessian[np.ix_(loose, loose)] + np.diag(diagonal[loose]))
        own = np.maximum(diagonal + hessian.diagonal(), 1e-300)

        def inverse(right: Floats) -> Floats:
            result = (right.T / own).T
            result[loose] = core(right[loose])
            return result

        reach = inverse(columns)
        schur = cholesky(rows @ reach + np.diag(row_diagonal))

        def solve(right: Floats, row_right: Floats) -> tuple[Floats, Floats]:
            dx, dy, miss, row_miss = 0 * right, 0 * row_right, right, row_right
            for _ in range(REFINEMENTS):
                free = inverse(miss)
                forces = schur(rows @ free - row_miss)
                change = free - reach @ forces
                dx, dy = dx + change, dy + forces
                if np.dot(own, change**2) <= ACCURACY**2 * np.dot(own, dx**2):
                    return dx, dy
                miss = right - dsymv(1.0, hessian.T, dx) - diagonal * dx - columns @ dy
                row_miss = row_right - rows @ dx + row_diagonal * dy
            return self._whole.factor(diagonal, row_diagonal, barrier)(right, row_right)

        return solve
