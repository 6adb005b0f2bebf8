"""One window's half of the splitting: the projection on the positive semidefinite matrices."""

import numpy as np
from scipy.linalg import qr

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.bounds.semidefinite.windows import Window
from pyomo_tipa.runtime.compiling import compiled

# Steps nearly twice as long as the plain method's converge sooner.
OVER_RELAXATION = 1.9
# A form among the zeros that adds less than this to the others depends on them.
DEPENDENT = 1e-6


class Cone:
    """The matrices on a window's entries that are positive semidefinite and vanish on its zeros.

    Attributes:
        place: (entries, entries) where each product is among the moments of all windows.
        state: (entries, entries) the splitting's iterate.
    """

    def __init__(self, window: Window, place: Ints) -> None:
        self.window, self.place = window, place
        self.state = (place == 0).astype("f")
        self._scales: Floats = np.ones(len(place))

    def rescale(self, scales: Floats, unit: float, moments: Floats) -> None:
        """Measure distances in other `scales`, and keep the multipliers as they are."""
        own, present = scales[self.window.entries], moments[self.place]
        change = ((self._scales / own) ** 2).astype("f")
        self.state = present + (self.state - present) * np.outer(change, change)
        zeros = self.window.zeros / own
        zeros /= np.linalg.norm(zeros, axis=1, keepdims=True)
        basis, triangle, _ = qr(zeros.T, pivoting=True, check_finite=False)
        basis = basis[:, np.sum(np.abs(triangle.diagonal()) > DEPENDENT) :]
        self._down, self._up = ((basis * own[:, None] ** p).astype("f") for p in (1, -1))
        self._cost = (self.window.cost / unit / np.outer(own, own) ** 2).astype("f")
        self._scales = own

    def advance(self, moments: Floats, *, exact: bool) -> None:
        """One step. Unless `exact`, the projection is linearised about the last exact one.

        That takes four products with the positive eigenvectors, in place of a decomposition.
        """
        matrix = _reflected(moments, self.place, self.state, self._cost)
        if exact:
            values, vectors = _eigen(self._down.T @ matrix @ self._down)
            first = int(np.searchsorted(values, 0, side="right"))
            self._into, self._back = vectors.T @ self._down.T, vectors.T @ self._up.T
            positive = values[first:, None]
            self._shares = positive / (positive + np.abs(values))
            self._shares[:, first:] = 0.5
            half = positive / 2 * self._back[first:]
        else:
            first = len(self._into) - len(self._shares)
            half = (self._shares * (self._into[first:] @ matrix @ self._into.T)) @ self._back
        _move(self.state, self._back[first:].T @ half, moments, self.place)


@compiled()
def _eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """SciPy's holds the interpreter's lock, and NumPy's works in double precision."""
    return np.linalg.eigh(matrix)


@compiled(fastmath=True)
def _reflected(moments: Floats, place: Ints, state: Floats, cost: Floats) -> Floats:
    matrix = np.empty_like(state)
    for i in range(len(state)):
        for j in range(len(state)):
            matrix[i, j] = 2 * moments[place[i, j]] - state[i, j] - cost[i, j]
    return matrix


@compiled(fastmath=True)
def _move(state: Floats, half: Floats, moments: Floats, place: Ints) -> None:
    """The projection is `half` plus its transpose."""
    for i in range(len(state)):
        for j in range(len(state)):
            state[i, j] += OVER_RELAXATION * (half[i, j] + half[j, i] - moments[place[i, j]])


@compiled(fastmath=True)
def add_up(sums: Floats, place: Ints, state: Floats) -> None:
    """Add a window's upper triangle to the sums over all windows."""
    for i in range(len(state)):
        for j in range(i, len(state)):
            sums[place[i, j]] += state[i, j]
