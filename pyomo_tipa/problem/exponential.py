"""A time step that is exact for loads that are held over it.

Under a constant load r, `M y' + K y = r` takes y to `y + G dt (r - K y)` in the time dt, with
`G = phi(dt M^-1 K) M^-1` and `phi(z) = (1 - exp(-z)) / z`. The classes here apply G, which takes
the place of the inverse of an implicit scheme's matrix. They never invert M, which may be singular.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import eval_laguerre

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.problem.factor import factorize
from pyomo_tipa.problem.system import LinearSystem

# With w = 1 / (1 + POLE z), exp(-z) is w times a series in 1 - w whose coefficients are Laguerre
# polynomials, so one real factorisation serves all terms. Eight terms have order 7. This pole makes
# them L-stable, and about as close as they get on the real axis: 5e-4 after two substeps.
POLE, TERMS = 0.164, 8
# The error is estimated by this many terms.
CHECKING_TERMS = 12
# A fiftieth of a kelvin in a hundred.
TOLERANCE = 2e-4
# Diffusion needs one of the first two. A flow needs more the more cells it crosses in a step.
SUBSTEPS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
# Up to this many states G is written out, in half a second at most, to be applied far faster.
DENSE_STATES = 800
# A written G is that of 2**DOUBLINGS substeps, and exact to round-off.
DOUBLINGS = 10
# Products of entries below this share of the largest would be subnormal, and far slower.
NEGLIGIBLE = 1e-100


class Substeps:
    """G by `count` substeps of the series."""

    def __init__(self, system: LinearSystem, time_step: float, count: int) -> None:
        stiffness = POLE * time_step / count * system.stiffness
        self._factor, self._count = factorize(system.mass + stiffness), count
        self._stiffness = {"N": stiffness, "T": sp.csr_array(stiffness.T)}

    def solve(self, right: Floats, trans: str = "N", terms: int = TERMS) -> Floats:
        """G times (n,) or (n, k); its transpose if `trans` is "T"."""
        stiffness, share = self._stiffness[trans], right / self._count
        # phi(z) is POLE w times the sum of these, each times its power of 1 - w.
        coefficients = -np.diff(eval_laguerre(np.arange(terms), 1 / POLE), append=0.0)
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


def exact_step(system: LinearSystem, time_step: float) -> Substeps | Written:
    """G for a system. Raises `RuntimeError` if its equations determine no state."""
    if system.states <= DENSE_STATES:
        return _by_doubling(system, time_step)
    right, least_size = _probes(system, time_step)
    for count in SUBSTEPS:
        step = Substeps(system, time_step, count)
        better = step.solve(right, terms=CHECKING_TERMS)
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
