"""The doubly non-negative relaxation with cuts, by Douglas-Rachford splitting (ADMM).

The matrix that stands for z z' is projected in turn on the polyhedron of signs and cuts, and,
with the cost, on the positive semidefinite matrices that meet the slacks' definitions and the
equalities. Matrices are upper triangles in single precision. Nothing here needs to be exact:
any multipliers that are not negative give a bound.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, eigh, orth

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.bounds.semidefinite.cuts import Products, violated_cuts
from pyomo_tipa.bounds.semidefinite.lifting import Lifting
from pyomo_tipa.runtime.compiling import compiled

# Steps nearly twice as long as the plain method's converge sooner.
OVER_RELAXATION = 1.9
# Sweeps over the cuts per projection. They start from the last multipliers, so few will do.
SWEEPS = 2
# The constant entry's squared scale, per binary and at least. It weighs the mean.
CONSTANT_WEIGHT, LEAST_CONSTANT_WEIGHT = 0.02, 4.0
# A nearly decided binary is stiffer, by this power of its variance plus that floor.
DECIDED_POWER, VARIANCE_FLOOR = 0.2, 0.05
# New cuts per entry in one round, and the rounds that a cut may stay without a multiplier.
NEW_CUTS, IDLE_ROUNDS = 4, 2


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Of the terms that are taken off the objective.

    Attributes:
        pairs: (entries, entries), upper triangular and not negative: of `z[i] z[j]`.
        weights: (cuts,), positive.
        diagonal: (binaries,) what all terms together should take off each binary's square.
    """

    pairs: Floats
    cuts: Products
    weights: Floats
    diagonal: Floats


class Splitting:
    """Call `retune` before the first `iterate`, and then every few."""

    def __init__(self, lifting: Lifting) -> None:
        self._lifting, size = lifting, lifting.size
        self._binary = np.arange(1, 1 + lifting.binaries)
        # In these units no choice depends on the objective's scale.
        self._unit = lifting.scales[0] ** 4
        self._state = np.zeros((size, size), np.float32)
        self._state[0, 0] = 1
        self._moments: Floats = self._state.copy()
        self._scales: Floats = np.ones(size)
        rows = lifting.inequalities.copy()
        rows.resize((rows.shape[0], size))
        ones = sp.csr_array(np.ones((rows.shape[0], 1))) @ sp.eye_array(1, size, format="csr")
        self._cuts = Products(ones, rows)
        self._weights, self._idle = np.zeros(len(self._cuts)), np.zeros(len(self._cuts), int)
        self._rng = np.random.default_rng(0)

    def iterate(self) -> None:
        moments = self._project_on_polyhedron()[1]
        matrix = ((2 * moments - self._state) * self._outer - self._cost).T
        if self._normals.size:
            across = blas.ssymm(1.0, matrix, self._normals, lower=True)
            across -= self._normals @ (self._normals.T @ across) / 2
            matrix = blas.ssyr2k(-1.0, across, self._normals, 1.0, matrix, lower=True)
        values, vectors = eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
        first = min(int(np.searchsorted(values, 0)), len(values) - 1)
        root = vectors[:, first:] * np.sqrt(values[first:].clip(0))
        definite = blas.ssyrk(1.0, root, lower=True).T / self._outer
        self._state += OVER_RELAXATION * (definite - moments)
        self._moments = moments

    def retune(self, step: float, *, separate: bool) -> None:
        """Set the step, relative to the curvature, and exchange idle cuts for violated ones."""
        lifting, binary, moments = self._lifting, self._binary, self._moments
        scales = lifting.scales / lifting.scales[0] * step**0.25
        scales[0] *= np.sqrt(max(CONSTANT_WEIGHT * lifting.binaries, LEAST_CONSTANT_WEIGHT))
        mean = moments[0, binary].clip(0, 1)
        scales[binary] *= (
            (mean * (1 - mean) + VARIANCE_FLOOR) / (3 * VARIANCE_FLOOR)
        ) ** -DECIDED_POWER
        change = ((self._scales / scales) ** 2).astype("f")
        self._state = moments + (self._state - moments) * np.outer(change, change)
        self._set_scales(scales)
        if separate:
            self._exchange_cuts()
        self._rows = self._cuts.as_rows(lifting.binaries)
        self._norms = self._rows.power(2) @ self._compliance.ravel()

    def multipliers(self) -> Multipliers:
        unclipped, moments = self._project_on_polyhedron()
        binary, used = self._binary, self._weights > 0
        pairs = np.zeros(moments.shape)
        np.divide(
            -unclipped, self._compliance, out=pairs, where=(unclipped < 0) & (self._compliance > 0)
        )
        pairs[binary, binary] = 0
        diagonal = (moments - self._state)[binary, binary] * self._scales[binary] ** 4
        unit = self._unit
        return Multipliers(
            unit * pairs, self._cuts[used], unit * self._weights[used], unit * diagonal
        )

    def _set_scales(self, scales: Floats) -> None:
        lifting, binary, inner = self._lifting, self._binary, 1 + self._lifting.binaries
        self._scales, self._outer = scales, np.outer(scales.astype("f"), scales.astype("f"))
        self._cost = np.zeros_like(self._outer)
        self._cost[:inner, :inner] = (
            np.triu(lifting.cost) / self._unit / self._outer[:inner, :inner]
        )
        stiffness = 2 * self._outer**2
        np.fill_diagonal(stiffness, scales**4)
        stiffness[0, binary] += scales[binary] ** 4
        self._diagonal_share = scales[binary] ** 4 / stiffness[0, binary]
        self._compliance = 1 / stiffness
        self._compliance[0, 0] = 0
        slacks = lifting.size - inner
        zeros = np.zeros((lifting.equalities.shape[0], slacks))
        normals = np.block(
            [
                [lifting.forms[inner:].toarray(), -np.eye(slacks)],
                [lifting.equalities.toarray(), zeros],
            ]
        )
        self._normals = (orth((normals / scales).T) if len(normals) else normals.T).astype("f")

    def _exchange_cuts(self) -> None:
        lifting = self._lifting
        self._idle = np.where(self._weights > 0, 0, self._idle + 1)
        kept = self._idle < IDLE_ROUNDS
        kept[: lifting.inequalities.shape[0]] = True
        found = violated_cuts(self._moments, lifting.whole, self._scales, self._rng)
        keys, first = np.unique(found.keys(), return_index=True)
        new = np.sort(first[~np.isin(keys, self._cuts.keys()[kept])])[: NEW_CUTS * lifting.size]
        self._cuts = self._cuts[kept] + found[new]
        self._weights = np.append(self._weights[kept], np.zeros(len(new)))
        self._idle = np.append(self._idle[kept], np.zeros(len(new), int))

    def _project_on_polyhedron(self) -> tuple[Floats, Floats]:
        """The projection before its negative entries are set to zero, and after."""
        binary, rows, unclipped = self._binary, self._rows, self._state.copy()
        mean, square = unclipped[0, binary], unclipped[binary, binary]
        unclipped[0, binary], unclipped[0, 0] = mean + self._diagonal_share * (square - mean), 1
        entries = rows.indptr.astype(np.int64), rows.indices.astype(np.int64, copy=False), rows.data
        sweep_cuts(
            unclipped.ravel(), self._compliance.ravel(), *entries, self._norms, self._weights
        )
        moments = np.maximum(unclipped, 0)
        moments[binary, binary] = moments[0, binary]
        return unclipped, moments


@compiled(fastmath=True)
def sweep_cuts(
    point: Floats,
    compliance: Floats,
    starts: Ints,
    places: Ints,
    values: Floats,
    norms: Floats,
    weights: Floats,
) -> None:
    """Hildreth's method: each cut's multiplier in turn moves as far as its violation asks."""
    for sweep in range(SWEEPS + 1):
        for cut in range(len(weights)):
            change = weights[cut]
            if sweep and norms[cut] > 0:
                violation = 0.0
                for at in range(starts[cut], starts[cut + 1]):
                    violation -= values[at] * max(point[places[at]], 0)
                change = max(violation / norms[cut], -weights[cut])
                weights[cut] += change
            if change:
                for at in range(starts[cut], starts[cut + 1]):
                    point[places[at]] += change * values[at] * compliance[places[at]]
