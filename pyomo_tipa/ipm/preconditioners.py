"""Two preconditioners for the five-block Newton matrix.

Each costs one sweep forwards and one backwards through time.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.ipm.kronecker import Blocks, NewtonMatrix
from pyomo_tipa.ipm.newton import NewtonSolver
from pyomo_tipa.problem.factor import factorize

Inverse = Callable[[Blocks], Blocks]
Preconditioner = Callable[[NewtonMatrix], Inverse]

# Stands in for the zero that a variable without bounds has in D; the size of the paper's gamma.
FREE_DIAGONAL = 1e-6
# The share of its diagonal that keeps S regular where equalities repeat each other.
SCHUR_SHIFT = 1e-12


def block_preconditioner(matrix: NewtonMatrix) -> Inverse:
    """The paper's, of section 3.2.1. With `S = 1/Theta_z + A D^-1 A'` and the rows in N's order:

        [ M~   0      0      -K~'   0 ]
        [ 0    D      0       0     0 ]
        [ 0    0   Theta_z    0     0 ]
        [ K~   0      0       0     0 ]
        [ 0    A      I       0     S ]

    The paper's matrix lacks the I of its own block B1, and its inverse has the wrong sign on A.
    """
    space_time, rows = matrix.space_time, matrix.rows
    diagonal = np.where(matrix.diagonal > 0, matrix.diagonal, FREE_DIAGONAL)
    schur = rows @ sp.diags_array(1 / diagonal) @ rows.T + sp.diags_array(matrix.row_diagonal)
    shift = SCHUR_SHIFT * schur.diagonal() + (schur.diagonal() == 0)
    factor = factorize(schur + sp.diags_array(shift))

    def inverse(w: Blocks) -> Blocks:
        y = space_time.solve(w.p)
        u = w.u / diagonal
        z = w.z * matrix.row_diagonal[matrix.slacks]
        p = space_time.solve(space_time.weigh(y) - w.y, transposed=True)
        return Blocks(y, u, z, p, factor.solve(w.q - rows @ u - matrix.spread(z)))

    return inverse


def reduced_preconditioner(reduced: NewtonSolver) -> Preconditioner:
    """Takes the controls from the reduced model's direct solve, and the states from the full model.

    The paper's leaves the condensed Hessian H = Phi~' K~^-T M~ K~^-1 Phi~ out, which is all that
    holds a fractional control once D has fallen with mu. Here only the reduction's error in H is
    left to GMRES, and the Hankel singular values bound that on every mesh.
    """

    def prepare(matrix: NewtonMatrix) -> Inverse:
        space_time, slacks, compliance = matrix.space_time, matrix.slacks, matrix.row_diagonal
        solve = reduced.factor(matrix.diagonal, compliance, 0.0)

        def inverse(w: Blocks) -> Blocks:
            u, q = solve(w.u, w.q - compliance * matrix.spread(w.z))
            y = space_time.solve(w.p + space_time.load(u))
            p = space_time.solve(w.y - space_time.weigh(y), transposed=True)
            return Blocks(y, u, compliance[slacks] * (w.z - q[slacks]), p, q)

        return inverse

    return prepare
