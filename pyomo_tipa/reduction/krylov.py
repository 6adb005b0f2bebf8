"""An adaptive block rational Krylov space V for a sparse system's low-rank Gramians.

The space grows until, at the frequencies w that are probed, the Galerkin solution x of
`(K + iwM) x = B` has a small residual r, measured by what it does to the outputs:
`C (K + sM)^-1 r`, with a shift s of about the size of w. The plain residual of the Lyapunov
equation would overrate fast modes that no output sees, and ask for twice the blocks.
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.problem.factor import Factor, factorize
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.reduction.gramians import UnstableError
from pyomo_tipa.reduction.subspace import Subspace, orthonormalize
from pyomo_tipa.runtime.limits import require_memory

# Real shifts this far apart need hardly more blocks than ideal ones, and few factorisations.
SHIFT_RATIO = 16.0
# This many random mixtures of the sources miss a norm tenfold with a chance of 2 in 10,000.
PROBES = 4
# The slowest pole is needed only roughly.
POWER_STEPS = 4
# Real shifts give way to imaginary ones when a sweep over them leaves more of the error.
STALL = 0.5
# With imaginary shifts, the error must be small at this many peaks of the residual in a row.
QUIET_PEAKS = 3
# Past this, a step's dense eigenvalue problem takes many seconds.
MAX_OSCILLATING_SIZE = 2_000
# A pole this much slower than the fastest is zero up to round-off.
MARGINAL = 1e-14

logger = logging.getLogger(__name__)


def krylov_space(
    system: LinearSystem,
    weight: Sparse,
    tolerance: float,
    generator: np.random.Generator,
    poll: Callable[[], None],
) -> tuple[Subspace, float]:
    """A space whose response has the relative error `tolerance`, and the absolute error found.

    Outputs are measured in the norm of `weight`. `poll` is called between shifts.
    """
    growth = _Growth(system, weight, tolerance, generator, poll)
    converged = growth.by_real_shifts()
    if growth.space.size and not (converged and _is_sectorial(growth.space)):
        growth.by_imaginary_shifts()
    logger.debug("Krylov space of %d vectors, error %.1e", growth.space.size, growth.error)
    return growth.space, growth.error


class _Growth:
    def __init__(
        self,
        system: LinearSystem,
        weight: Sparse,
        tolerance: float,
        generator: np.random.Generator,
        poll: Callable[[], None],
    ) -> None:
        self.system, self.weight, self.tolerance, self.poll = system, weight, tolerance, poll
        self.space = Subspace(system)
        few = system.sources <= PROBES
        mixtures = generator.standard_normal((system.sources, PROBES)) / np.sqrt(PROBES)
        self.mixtures = np.eye(system.sources) if few else mixtures
        self.mixed_load = system.load @ self.mixtures
        self.gains: dict[float, float] = {}
        self.error = 0.0

    @property
    def allowed(self) -> float:
        return self.tolerance * max(self.gains.values())

    def by_real_shifts(self) -> bool:
        """Sweep over a ladder of shifts, each factorised once. False if that stalls."""
        system, space = self.system, self.space
        factors = [self._factorize(0.0)]
        block = space.extend(factors[0].solve(orthonormalize(system.load.toarray(), space.basis)))
        if not space.size:
            return True
        frequencies = self._ladder(factors[0])
        errors, before = np.full(len(frequencies), np.inf), np.inf
        pending = list(range(len(frequencies)))
        while pending:
            for rung in pending:
                self.poll()
                # A lower shift overrates the error, so it can show that a rung is not needed.
                errors[rung] = self._probe(frequencies[rung], factors[min(rung, len(factors) - 1)])
                if errors[rung] > self.allowed:
                    if rung >= len(factors):
                        factors.append(self._factorize(frequencies[rung]))
                    block = space.extend(factors[rung].solve(system.mass @ block))
                elif rung >= len(factors):
                    errors[rung + 1 :] = 0
                    break
            self.error = float(errors.max())
            if self.error > max(STALL * before, self.allowed):
                return False
            pending, before = np.flatnonzero(errors > self.allowed).tolist(), self.error
        return True

    def by_imaginary_shifts(self) -> None:
        """Interpolate where the residual peaks, until the exact errors found there are small."""
        space = self.space
        errors: list[float] = []
        while len(errors) < QUIET_PEAKS:
            self.poll()
            if space.size > MAX_OSCILLATING_SIZE:
                raise NumericalError(
                    f"system: {space.size:,} basis vectors do not capture its response, so "
                    "balanced truncation gains little. Use the full model."
                )
            frequency = self._worst_frequency()
            factor = self._factorize(1j * frequency)
            self.error = self._probe(frequency, factor, exact=True)
            states = factor.solve(self.system.load.toarray().astype(complex))
            grown = space.extend(np.hstack([states.real, states.imag])).size
            errors = [] if grown and self.error > self.allowed else [*errors, self.error]
        self.error = max(errors)

    def _factorize(self, shift: complex) -> Factor:
        self.poll()
        # Unlike +, this keeps zeros, so that every shift has one pattern and shares its ordering.
        first, second = self.system.stiffness.tocoo(), self.system.mass.tocoo()
        entries = np.r_[first.data, shift * second.data]
        places = np.r_[first.row, second.row], np.r_[first.col, second.col]
        try:
            return factorize(sp.csr_array((entries, places), shape=first.shape))
        except RuntimeError:
            raise UnstableError from None

    def _ladder(self, factor: Factor) -> Floats:
        """Frequencies from the slowest pole to the fastest. `factor` is that of the stiffness."""
        space, mass, stiffness = self.space, self.system.mass, self.system.stiffness
        if space.symmetric_mass and space.symmetric_stiffness and mass.diagonal().min() > 0:
            # Sylvester's law of inertia finds growing modes even if no source reaches them.
            pivots = factor.diagonal_pivots
            if pivots is not None and pivots.min() <= 0:
                raise UnstableError
        vector = space.basis.sum(axis=1)
        for _ in range(POWER_STEPS):
            vector = factor.solve(mass @ (vector / la.norm(vector)))
        slowest = 1 / la.norm(vector)
        masses = abs(mass).sum(axis=1)
        fastest = np.max(abs(stiffness).sum(axis=1)[masses > 0] / masses[masses > 0])
        if not slowest > MARGINAL * fastest:
            raise UnstableError
        rungs = 1 + max(np.ceil(np.log(fastest / slowest) / np.log(SHIFT_RATIO)), 1)
        return slowest * SHIFT_RATIO ** np.arange(rungs)

    def _probe(self, frequency: float, factor: Factor, *, exact: bool = False) -> float:
        """The size of the outputs that `factor` makes of the residual at `frequency`."""
        space = self.space
        shifted = space.stiffness + 1j * frequency * space.mass
        try:
            coordinates = np.linalg.solve(shifted, space.load @ self.mixtures)
        except la.LinAlgError:
            return np.inf
        self.gains[frequency] = self._size(space.observation @ coordinates)
        residual = self._residual(self.mixed_load, coordinates, frequency)
        error = factor.solve(residual if exact else residual.view(float))
        return self._size(self.system.observation @ error)

    def _residual(self, load: Floats, coordinates: Floats, frequency: Any) -> Floats:
        states = self.space.lift(coordinates)
        return load - self.system.stiffness @ states - 1j * frequency * (self.system.mass @ states)

    def _size(self, outputs: Floats) -> float:
        return float(np.sqrt(abs(np.vdot(outputs, self.weight @ outputs))))

    def _worst_frequency(self) -> float:
        """Among past probes and the poles: where residual times sensitivity is largest."""
        space = self.space
        # Unlike the system's, the projection's stiffness and mass may each be singular.
        shift = next(iter(self.gains))
        shifted = space.stiffness + shift * space.mass
        inverse_poles, modes = la.eig(np.linalg.solve(shifted, space.mass))
        poles = 1 / inverse_poles[inverse_poles != 0] - shift
        oscillates = abs(poles.imag) > abs(poles.real)
        frequencies = np.where(oscillates, abs(poles.imag), abs(poles))
        frequencies = np.union1d(frequencies[frequencies > shift / SHIFT_RATIO], list(self.gains))
        distances = 1 + np.outer(inverse_poles, 1j * frequencies - shift)
        responses = 1 / np.where(abs(distances) < MARGINAL, MARGINAL, distances)
        to_modes = np.linalg.inv(shifted @ modes)
        shares = to_modes @ space.load @ self.mixtures.sum(axis=1)
        require_memory(
            4 * 16 * self.system.states * len(frequencies), "The reduction", "Use a coarser mesh."
        )
        load = self.mixed_load.sum(axis=1, keepdims=True)
        residuals = self._residual(load, modes @ (shares[:, None] * responses), frequencies)
        seen = la.norm(space.observation @ modes, axis=0)
        sensitivities = la.norm(to_modes.T @ (seen[:, None] * responses), axis=0)
        return float(frequencies[np.argmax(la.norm(residuals, axis=0) * sensitivities)])


def _is_sectorial(space: Subspace) -> bool:
    """Whether the field of values lies within 45 degrees of the real axis.

    A real shift then stands in for the imaginary one of its size, up to a small factor.
    """
    if not space.symmetric_mass:
        return False
    turned = (1 + 1j) * space.stiffness
    try:
        np.linalg.cholesky(space.mass)
        np.linalg.cholesky(turned + turned.conj().T)
    except la.LinAlgError:
        return False
    return True
