"""A time step that is exact for loads that are held over it.

Under a constant load r, `M y' + K y = r` takes y to `y + G dt (r - K y)` in the time dt, with
`G = phi(dt M^-1 K) M^-1` and `phi(z) = (1 - exp(-z)) / z`. The classes here apply G, which takes
the place of the inverse of an implicit scheme's matrix. They never invert M, which may be singular.
"""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev
from scipy.special import eval_laguerre

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.problem.factor import factorize
from pyomo_tipa.problem.system import LinearSystem

# Both approximations are polynomials in w = 1 / (1 + POLE z), so one real factorisation serves all
# their terms. This pole makes the series L-stable, and is near the best for both on the real axis.
POLE = 0.168
# With real rates, as in diffusion, the interpolant is right to 4e-5. The series has order 7.
INTERPOLANT_TERMS, SERIES_TERMS = 10, 8
# The error is estimated by this many more terms, which may show only half of it.
MORE_TERMS = 4
# So the error is a fiftieth of a kelvin in a hundred.
TOLERANCE = 1e-4
# A flow needs more substeps the more cells it crosses in a step.
SUBSTEPS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
# Up to this many states G is written out, in half a second at most, to be applied far faster.
DENSE_STATES = 800
# A written G is that of 2**DOUBLINGS substeps, and exact to round-off.
DOUBLINGS = 10
# Products of entries below this share of the largest would be subnormal, and far slower.
NEGLIGIBLE = 1e-100


class Step(Protocol):
    def solve(self, right: Floats, trans: str = "N") -> Floats:
        """G times (n,) or (n, k); its transpose if `trans` is "T"."""


class Interpolant:
    """G by interpolating `phi(z) / w` at Chebyshev's points for w from 0 to 1.

    The ends are among the points, so heat is kept exactly, and the stiffest modes are gone at once.
    """

    def __init__(self, system: LinearSystem, time_step: float) -> None:
        self._factor = factorize(system.mass + POLE * time_step * system.stiffness)
        self._mass = {"N": system.mass, "T": sp.csr_array(system.mass.T)}

    def solve(self, right: Floats, trans: str = "N", more: int = 0) -> Floats:
        def times_x(vector: Floats) -> Floats:
            return 2 * self._factor.solve(self._mass[trans] @ vector, trans) - vector

        first, second, *others = _chebyshev(INTERPOLANT_TERMS + more)
        older = self._factor.solve(right, trans)
        newer = times_x(older)
        total = first * older + second * newer
        for coefficient in others:
            older, newer = newer, 2 * times_x(newer) - older
            total += coefficient * newer
        return total


@cache
def _chebyshev(terms: int) -> Floats:
    """The interpolant's coefficients, in x = 2 w - 1."""
    x = chebyshev.chebpts2(terms)
    w = (x[1:-1] + 1) / 2
    inner = -np.expm1((1 - 1 / w) / POLE) * POLE / (1 - w)
    return chebyshev.chebfit(x, np.r_[POLE, inner, 1.0], terms - 1)


class Substeps:
    """G by `count` substeps of a series that holds for complex rates too.

    exp(-z) is w times a power series in 1 - w, whose coefficients are Laguerre polynomials.
    """

    def __init__(self, system: LinearSystem, time_step: float, count: int) -> None:
        stiffness = POLE * time_step / count * system.stiffness
        self._factor, self._count = factorize(system.mass + stiffness), count
        self._stiffness = {"N": stiffness, "T": sp.csr_array(stiffness.T)}

    def solve(self, right: Floats, trans: str = "N", more: int = 0) -> Floats:
        stiffness, share = self._stiffness[trans], right / self._count
        # phi(z) is POLE w times the sum of these, each times its power of 1 - w.
        coefficients = -np.diff(eval_laguerre(np.arange(SERIES_TERMS + more), 1 / POLE), append=0.0)
        total = np.zeros(right.shape)
        for _ in range(self._count):
            power = self._factor.solve(POLE * share - stiffness @ total, trans)
            total += coefficients[0] * power
            for coefficient in coefficients[1:]:
                power = self._factor.solve(stiffness @ power, trans)
                total += coefficient * power
        return total


@dataclass(frozen=True, eq=False)
class Written:
    """G as a dense matrix."""

    matrix: Floats

    def solve(self, right: Floats, trans: str = "N") -> Floats:
        return (self.matrix if trans == "N" else self.matrix.T) @ right


def exact_step(system: LinearSystem, time_step: float) -> Step:
    """G for a system. Raises `RuntimeError` if its equations determine no state."""
    if system.states <= DENSE_STATES:
        return _by_doubling(system, time_step)
    right, least_size = _probes(system, time_step)
    for count in (1, *SUBSTEPS):
        step = Interpolant(system, time_step) if count == 1 else Substeps(system, time_step, count)
        better = step.solve(right, more=MORE_TERMS)
        error = np.abs(step.solve(right) - better).max(axis=0)
        if (error <= TOLERANCE * np.maximum(np.abs(better).max(axis=0), least_size)).all():
            return step
    raise NumericalError(
        f"The scheme 'exact' cannot follow this system over a step of {time_step:g} in "
        f"{SUBSTEPS[-1]} substeps: it swings or grows too fast. Use shorter steps."
    )


def _by_doubling(system: LinearSystem, time_step: float) -> Written:
    length = time_step / 2**DOUBLINGS
    matrix = Substeps(system, length, 1).solve(np.eye(system.states))
    for _ in range(DOUBLINGS):
        matrix[np.abs(matrix) < NEGLIGIBLE * np.abs(matrix).max()] = 0
        matrix -= length / 2 * matrix @ (system.stiffness @ matrix)
        length *= 2
    return Written(matrix)


def _probes(system: LinearSystem, time_step: float) -> tuple[Floats, Floats]:
    """Loads (states, 3) that show a step's error, and the least size that it is measured by.

    They stand for the sources, for a rough load, and for a uniform state of 1 left to itself.
    """
    draw = np.random.default_rng(0).standard_normal
    sizes = abs(system.load).max(axis=0).toarray().ravel()
    sources: Sparse = system.load @ (draw(system.sources) / np.where(sizes > 0, sizes, 1))
    uniform = time_step * (system.stiffness @ np.ones(system.states))
    right = np.column_stack([sources, system.mass @ draw(system.states), uniform])
    return right, np.array([0.0, 0.0, 1.0])
