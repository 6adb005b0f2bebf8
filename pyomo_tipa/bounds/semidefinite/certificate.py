"""From any multipliers to an identity that shows a lower bound, in double precision."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import pinv, solve_triangular
from scipy.optimize import minimize_scalar

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.bounds.semidefinite.lifting import Lifting
from pyomo_tipa.bounds.semidefinite.splitting import Multipliers
from pyomo_tipa.ipm.duality import ROUND_OFF
from pyomo_tipa.program.causal import lower_root

# The range of the least eigenvalue after the shift, against the largest.
LEAST_EIGENVALUE, MOST_EIGENVALUE = 1e-12, 1e3


@dataclass(frozen=True, eq=False)
class Certificate:
    """At each feasible point the objective is at least `bound` plus terms that are not negative.

    The terms are `|root @ (1, u[order])|^2` and the products that `multipliers` weighs. `bound`
    has had `allowance` taken off for round-off, and but for that the sum is the objective.

    Attributes:
        order: (binaries,) by time, and within a step the strongest first.
        root: (binaries, 1 + binaries). Row i needs no binary after the i-th.
    """

    bound: float
    allowance: float
    order: Ints
    root: Floats
    multipliers: Multipliers


def certificate(lifting: Lifting, multipliers: Multipliers) -> Certificate:
    """Take the products off the objective, make the rest convex, and complete its square."""
    forms, cuts, scales = lifting.forms, multipliers.cuts, lifting.scales[1 : len(lifting.cost)]
    weighed = cuts.left.T @ sp.diags_array(multipliers.weights) @ cuts.right
    products = multipliers.pairs + weighed.toarray()
    products = (products + products.T) / 2
    diagonal = products.diagonal()[1 : len(lifting.cost)] - multipliers.diagonal
    rest = _shifted(lifting.cost - forms.T @ (forms.T @ products).T, diagonal)
    rest = _held_to_equalities(rest, lifting, scales)
    rest = _shifted(rest, _best_shift(rest, scales) * scales**2)

    order = np.lexsort((-scales, lifting.stage))
    rest = rest[np.ix_(*[np.append(0, 1 + order)] * 2)]
    triangle = lower_root(rest[1:, 1:])
    root = np.c_[solve_triangular(triangle, rest[0, 1:], trans="T", lower=True), triangle]
    left_over = rest - root.T @ root
    least, left_over[0, 0] = left_over[0, 0], 0.0
    reach = abs(forms).sum(axis=1)
    sizes = np.abs(lifting.cost).sum() + np.abs(rest).sum() + reach @ np.abs(products) @ reach
    allowance = float(np.abs(left_over).sum() + ROUND_OFF * sizes)
    return Certificate(float(least) - allowance, allowance, order, root, multipliers)


def _shifted(matrix: Floats, shifts: Floats) -> Floats:
    """With `shifts @ (u^2 - u)` added, which is zero at binary points."""
    shifted = matrix + np.diag(np.append(0, shifts))
    shifted[0, 1:] -= shifts / 2
    shifted[1:, 0] -= shifts / 2
    return shifted


def _held_to_equalities(matrix: Floats, lifting: Lifting, scales: Floats) -> Floats:
    """The form at u's projection on the equalities, plus the squared distance to them."""
    if not lifting.equalities.shape[0]:
        return matrix
    equalities = lifting.equalities.toarray()
    distance = pinv(equalities[:, 1:] / scales, rtol=1e-6) @ equalities
    projection = np.eye(len(matrix))
    projection[1:] -= distance / scales[:, None]
    return projection.T @ matrix @ projection + lifting.scales[0] ** 2 * distance.T @ distance


def _best_shift(matrix: Floats, scales: Floats) -> float:
    """The multiple of the squared scales whose shift gives the highest minimum."""
    values, vectors = np.linalg.eigh(matrix[1:, 1:] / np.outer(scales, scales))
    slopes, pulls = (matrix[0, 1:] / scales) @ vectors, scales @ vectors / 2
    largest = max(np.abs(values).max(), scales.max() ** 2)

    def loss(exponent: float) -> float:
        least = largest * np.exp(exponent)
        return np.sum((slopes - (least - values[0]) * pulls) ** 2 / (values - values[0] + least))

    limits = np.log([LEAST_EIGENVALUE, MOST_EIGENVALUE])
    return largest * np.exp(minimize_scalar(loss, bounds=limits, method="bounded").x) - values[0]
