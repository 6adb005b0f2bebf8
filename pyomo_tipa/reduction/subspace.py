"""A growing orthonormal basis, and a sparse system's Galerkin projection on it."""

import numpy as np

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.runtime.limits import require_memory

# A Gram matrix's eigenvalues below this share of the largest are round-off.
GRAM_NOISE = 1e-14
# Two passes that each allow this much drop directions below 1e-12 of a block's strongest.
GRAM_DEPENDENT = 1e-10
# A pass that shrinks no direction below this leaves them orthogonal up to round-off.
GRAM_SETTLED = 0.01
# Assembly leaves a symmetric form's matrix this far from symmetric.
SYMMETRY_TOLERANCE = 1e-13
# Heat problems need about this many blocks; storage doubles when they are used up.
FIRST_BLOCKS = 12
# Balancing holds about this many square matrices at once.
DENSE_COPIES = 20


def is_symmetric(matrix: Sparse) -> bool:
    return bool(abs(matrix - matrix.T).max() <= SYMMETRY_TOLERANCE * abs(matrix).max())


def require_basis_memory(states: int, size: int) -> None:
    require_memory(
        8 * size * (states + DENSE_COPIES * size),
        f"Reducing {states:,} states through {size:,} basis vectors",
        "Use fewer sources or a coarser mesh.",
    )


class Subspace:
    """With the basis V: `mass` is V'MV, `stiffness` V'KV, `load` V'B and `observation` CV."""

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        self.symmetric_mass = is_symmetric(system.mass)
        self.symmetric_stiffness = is_symmetric(system.stiffness)
        self.mass: Floats = np.empty((0, 0))
        self.stiffness: Floats = np.empty((0, 0))
        self.load: Floats = np.empty((0, system.sources))
        self.observation: Floats = np.empty((system.outputs, 0))
        self._rows: Floats = np.empty((0, system.states))

    @property
    def size(self) -> int:
        return len(self.mass)

    @property
    def basis(self) -> Floats:
        """(states, size)."""
        return self._rows[: self.size].T

    def lift(self, coordinates: Floats) -> Floats:
        """`basis @ coordinates` for complex (size, k), without a complex copy of the basis."""
        return (self.basis @ np.ascontiguousarray(coordinates).view(float)).view(complex)

    def extend(self, vectors: Floats) -> Floats:
        """Add what is new in `vectors` (states, k), and return it as orthonormal columns."""
        system, block = self.system, orthonormalize(vectors, self.basis)
        size = self.size + block.shape[1]
        if size > len(self._rows):
            capacity = max(size, min((2 if self.size else FIRST_BLOCKS) * size, system.states))
            require_basis_memory(system.states, capacity)
            rows = np.empty((capacity, system.states))
            rows[: self.size] = self.basis.T
            self._rows = rows
        self._rows[self.size : size] = block.T
        self.stiffness = self._border(
            self.stiffness, system.stiffness, block, self.symmetric_stiffness
        )
        self.mass = self._border(self.mass, system.mass, block, self.symmetric_mass)
        self.load = np.vstack([self.load, (system.load.T @ block).T])
        self.observation = np.hstack([self.observation, system.observation @ block])
        return block

    def _border(self, known: Floats, matrix: Sparse, block: Floats, symmetric: bool) -> Floats:
        old = len(known)
        right = self._rows[: old + block.shape[1]] @ (matrix @ block)
        below = right[:old] if symmetric else self._rows[:old] @ (matrix.T @ block)
        return np.hstack([np.vstack([known, below.T]), right])


def orthonormalize(vectors: Floats, basis: Floats) -> Floats:
    """Orthonormal columns for what `vectors` (states, k) add to the orthonormal `basis`.

    Two or three passes through the small Gram matrix take a fraction of the time of a QR.
    """
    if not vectors.any():
        return vectors[:, :0]
    noise = GRAM_NOISE * np.abs(vectors).max()
    vectors = vectors - basis @ (basis.T @ vectors)
    values, directions = np.linalg.eigh(vectors.T @ vectors)
    floor = max(GRAM_NOISE * values[-1], noise**2 / GRAM_DEPENDENT)
    vectors = vectors @ (directions / np.sqrt(np.maximum(values, floor)))
    while True:
        vectors -= basis @ (basis.T @ vectors)
        values, directions = np.linalg.eigh(vectors.T @ vectors)
        new = values > GRAM_DEPENDENT
        vectors = vectors @ (directions[:, new] / np.sqrt(values[new]))
        if (values[new] > GRAM_SETTLED).all():
            return vectors
