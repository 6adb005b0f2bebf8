"""A program in the binaries alone whose optimum is not above that of a mixed one."""

import numpy as np
from scipy.linalg import qr

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.ipm.duality import Tangent
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program


def binary_minorant(program: Program, plane: Tangent) -> Program:
    """Price the continuous variables' rows and bounds by the multipliers, and minimise them out.

    Its relaxation is as strong as the tangent, whose bound must be finite. No binary is fixed.
    """
    binary, x = program.binary, plane.x[program.binary]
    kept = abs(program.rows) @ ~binary == 0
    rows, multipliers = program.rows[kept][:, binary], plane.multipliers[kept]
    sides = np.where(multipliers > 0, program.row_upper[kept], program.row_lower[kept])
    hessian, slopes = (
        _least_curvature(program.objective.dense().hessian, binary),
        plane.slopes[binary],
    )
    paid = multipliers[multipliers != 0] @ sides[multipliers != 0]
    constant = plane.bound - slopes[slopes < 0].sum() + paid + x @ hessian @ x / 2
    objective = DenseObjective(hessian, slopes - multipliers @ rows - hessian @ x, float(constant))
    return program.with_rows(kept).on_variables(binary, objective)


def _least_curvature(hessian: Floats, binary: Bools) -> Floats:
    """The Schur complement, or less: a projection needs no decision on a numerical rank."""
    coupled = ~binary & (hessian.diagonal() > 0)
    if not hessian[np.ix_(binary, coupled)].any():
        return hessian[np.ix_(binary, binary)]
    both = np.concatenate([np.flatnonzero(coupled), np.flatnonzero(binary)])
    sizes = np.sqrt(np.abs(hessian.diagonal()[both]))
    divisors = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(hessian[np.ix_(both, both)] / np.outer(divisors, divisors))
    root = np.sqrt(values.clip(0))[:, None] * vectors.T * sizes
    rest = qr(root, mode="r")[0][coupled.sum() :, coupled.sum() :]
    return rest.T @ rest
