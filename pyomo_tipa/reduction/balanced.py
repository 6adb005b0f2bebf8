"""A system's balanced realisation, from which every truncation is a slice."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.reduction.gramians import Dense, UnstableError, balance, split_by_stability
from pyomo_tipa.reduction.krylov import MARGINAL, krylov_space
from pyomo_tipa.reduction.subspace import require_basis_memory

# Up to this many states, dense matrices are as quick as a Krylov space.
DENSE_STATES = 250
# The Krylov error is sampled at a few frequencies, with a few mixtures of the sources.
KRYLOV_SAFETY = 10.0
# Rates of discount times the horizon, tried until each mode decays at the second rate or faster.
DISCOUNTS, LEAST_DECAY = (1.0, 3.0, 6.0, 12.0), 0.3


@dataclass(frozen=True, eq=False)
class Balanced:
    """`x' + stiffness x = load u`, with the full state approximated by `basis @ right @ x`.

    Attributes:
        values: (rank,) the Hankel singular values.
        basis: (states, size) the Krylov space, or the identity.
        right: (size, rank).
        slack: How far the response may be from the full system's with nothing truncated.
        undiscounting: From an error that is discounted over time to one up to the horizon.
    """

    values: Floats
    stiffness: Floats
    load: Floats
    basis: Floats
    right: Floats
    slack: float
    undiscounting: float = 1.0

    @property
    def tails(self) -> Floats:
        """(rank + 1,) entry [r] is the sum of the values that order r leaves out."""
        return np.append(np.cumsum(self.values[::-1])[::-1], 0.0)

    @property
    def error_bounds(self) -> Floats:
        """(rank + 1,) by order."""
        return self.undiscounting * (2 * self.tails + self.slack)


class UnstableSystemError(InputError):
    """The system does not come to rest."""


def balance_over(
    horizon: float | None,
    system: LinearSystem,
    weight: Sparse,
    tolerance: float,
    poll: Callable[[], None],
) -> Balanced:
    """Balance the response discounted by `exp(-rate t)`, with a rate of about 1 / horizon.

    That is the response of `stiffness + rate mass`. Over all time, one mode that is much slower
    than the horizon has so large a Hankel value that the others seem not to matter.
    """
    if horizon is None:
        return balance_system(system, weight, tolerance, poll)
    for discount in DISCOUNTS:
        shifted = replace(system, stiffness=system.stiffness + discount / horizon * system.mass)
        with suppress(UnstableSystemError):
            balanced = balance_system(shifted, weight, tolerance, poll)
            # A mode that the shift only just makes stable is as slow as one that never decays.
            rates = np.linalg.eigvals(balanced.stiffness).real
            if rates.min(initial=np.inf) * horizon > LEAST_DECAY:
                stiffness = balanced.stiffness - discount / horizon * np.eye(len(rates))
                return replace(balanced, stiffness=stiffness, undiscounting=math.exp(discount))
    raise UnstableSystemError(
        f"system grows by more than e^{DISCOUNTS[-1] - 1:g} over the horizon, which is too fast "
        "to be reduced. Check the sign of stiffness, or use the full model."
    )


def balance_system(
    system: LinearSystem, weight: Sparse, tolerance: float, poll: Callable[[], None]
) -> Balanced:
    """Balance for the outputs in the norm of `weight`, or the plain norm for None.

    A large system is first projected on a Krylov space with the relative error `tolerance`.
    """
    if not abs(system.mass).sum(axis=1).all():
        raise InputError("system: mass has a row of zeros, and must be regular to be reduced.")
    try:
        if system.states > DENSE_STATES:
            return _projected(system, weight, tolerance, poll)
        require_basis_memory(system.states, system.states)
        matrices = (system.mass, system.stiffness, system.load, system.observation)
        mass, stiffness, load, observation = (matrix.toarray() for matrix in matrices)
        dense = _explicit(mass, stiffness, load, _weighted(observation, weight))
        return _balanced(dense, np.eye(system.states), 0.0, poll)
    except UnstableError:
        raise UnstableSystemError(
            "system is not asymptotically stable. Balanced truncation needs every eigenvalue of "
            "(stiffness, mass) to have a positive real part. Check the sign of stiffness, which "
            "is -A for x' = Ax + Bu. Give a horizon for an insulated body, or use the full model."
        ) from None


def _projected(
    system: LinearSystem, weight: Sparse, tolerance: float, poll: Callable[[], None]
) -> Balanced:
    norm = sp.eye_array(system.outputs, format="csr") if weight is None else weight
    # A fixed seed makes the result a function of the system alone.
    space, error = krylov_space(system, norm, tolerance, np.random.default_rng(0), poll)
    if not space.size:
        empty = np.empty((0, 0))
        return Balanced(np.empty(0), empty, space.load, space.basis, empty, 0.0)
    outputs, slack = _weighted(space.observation, weight), KRYLOV_SAFETY * error
    dense = _explicit(space.mass, space.stiffness, space.load, outputs)
    with suppress(UnstableError):
        return _balanced(dense, space.basis, slack, poll)
    # Projecting a stable system that is not dissipative can leave unstable poles. By Nehari's
    # theorem, their share of the response is then no larger than the projection's error.
    stable, rest, kept = split_by_stability(*dense, MARGINAL * la.norm(dense[0], 1))
    gain = _peak_gain(*rest)
    balanced = _balanced(stable, space.basis @ kept, slack + gain, poll)
    if gain > KRYLOV_SAFETY * max(slack, tolerance * balanced.values.max(initial=0.0)):
        raise UnstableError
    return balanced


def _explicit(mass: Floats, stiffness: Floats, load: Floats, observation: Floats) -> Dense:
    try:
        decay, load = np.hsplit(np.linalg.solve(mass, np.hstack([stiffness, load])), [len(mass)])
    except la.LinAlgError:
        raise InputError("system: mass is singular, and must be regular to be reduced.") from None
    return decay, load, observation


def _balanced(dense: Dense, basis: Floats, slack: float, poll: Callable[[], None]) -> Balanced:
    # Scaling the states first undoes a poor choice of units.
    decay, (scales, _) = la.matrix_balance(dense[0], permute=False, separate=True)
    if np.linalg.cond(decay, 1) * MARGINAL > 1:
        raise UnstableError
    load = dense[1] / scales[:, None]
    found = balance(decay, load, dense[2] * scales, poll)
    return Balanced(
        found.values,
        found.left @ decay @ found.right,
        found.left @ load,
        basis,
        scales[:, None] * found.right,
        slack + 2 * found.cut_off,
    )


def _peak_gain(decay: Floats, load: Floats, observation: Floats) -> float:
    """The sum of each mode's largest response over all frequencies."""
    if not len(decay):
        return 0.0
    poles, modes = la.eig(decay)
    residues = la.norm(observation @ modes, axis=0) * la.norm(np.linalg.solve(modes, load), axis=1)
    return float(np.sum(residues / abs(poles.real))) if poles.real.all() else np.inf


def _weighted(observation: Floats, weight: Sparse) -> Floats:
    """F with `F'F = observation' weight observation`."""
    if weight is None:
        return observation
    factor, order, rank, _ = la.lapack.dpstrf(observation.T @ (weight @ observation))
    return np.triu(factor)[: max(rank, 1), np.argsort(order)]
