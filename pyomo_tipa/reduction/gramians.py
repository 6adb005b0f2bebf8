"""Square-root balancing of a dense system `x' + A x = B u` with the outputs `C x`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from pyomo_tipa.arrays import Floats

# Balancing divides by the Hankel values, so those below this share of the largest are cut off.
RANK_TOLERANCE = 1e-12
# The iteration converges quadratically: one more step after this distance reaches round-off.
SIGN_TOLERANCE = 1e-6
# A pole whose damping ratio is 1e-12 takes about 45 steps.
MAX_SIGN_STEPS = 60


Dense = tuple[Floats, Floats, Floats]
"""A, B and C."""


class UnstableError(ArithmeticError):
    """An eigenvalue of A has no positive real part, so there are no Gramians."""


@dataclass(frozen=True, eq=False)
class Balancing:
    """`left @ A @ right`, `left @ B` and `C @ right` have both Gramians equal to diag(values).

    Attributes:
        values: (rank,) the Hankel singular values, descending.
        left: (rank, states).
        right: (states, rank).
        cut_off: The sum of the values beyond the numerical rank.
    """

    values: Floats
    left: Floats
    right: Floats
    cut_off: float


def balance(
    decay: Floats, load: Floats, observation: Floats, poll: Callable[[], None]
) -> Balancing:
    """With Gramians R R' and L L', and L'R = U S V': left = S^-1/2 U'L', right = R V S^-1/2."""
    reachable, observable = gramian_factors(decay, load, observation, poll)
    left, values, right = la.svd(observable.T @ reachable, full_matrices=False)
    rank = int(np.sum(values > RANK_TOLERANCE * values[0]))
    scales = values[:rank] ** -0.5
    return Balancing(
        values[:rank],
        (observable @ left[:, :rank] * scales).T,
        reachable @ right[:rank].T * scales,
        float(values[rank:].sum()),
    )


def gramian_factors(
    decay: Floats, load: Floats, observation: Floats, poll: Callable[[], None]
) -> tuple[Floats, Floats]:
    """R and L with `A RR' + RR' A' = B B'` and `A' LL' + LL' A = C'C`.

    Newton's iteration for the sign of A serves both equations at once. It works on the factors,
    which keeps small Hankel values to round-off, where Gramians keep them only to its root.
    """
    reachable, observable = load, _narrow(observation.T)
    identity = np.eye(len(decay))
    for _ in range(MAX_SIGN_STEPS):
        poll()
        distance = np.abs(decay - identity).sum(axis=0).max()
        try:
            inverse = np.linalg.inv(decay)
        except la.LinAlgError:
            break
        scale = np.sqrt(np.linalg.norm(decay) / np.linalg.norm(inverse))
        if not np.isfinite(scale) or scale == 0:
            break
        near, far = (2 * scale) ** -0.5, (scale / 2) ** 0.5
        reachable = _narrow(np.hstack([near * reachable, far * (inverse @ reachable)]))
        observable = _narrow(np.hstack([near * observable, far * (inverse.T @ observable)]))
        if distance < SIGN_TOLERANCE:
            return reachable / np.sqrt(2), observable / np.sqrt(2)
        decay = (decay / scale + scale * inverse) / 2
    raise UnstableError


def split_by_stability(
    decay: Floats, load: Floats, observation: Floats, margin: float
) -> tuple[Dense, Dense, Floats]:
    """The response as a sum of two systems: with poles more than `margin` on the stable side,
    and with the rest. Third comes the first one's basis (states, its states).
    """
    form, vectors, count = la.schur(decay, sort=lambda real, _: real > margin)
    if not count:
        raise UnstableError
    first, second = form[:count, :count], form[count:, count:]
    stable, rest = vectors[:, :count], vectors[:, count:]
    coupling = la.solve_sylvester(first, -second, -form[:count, count:])
    return (
        (first, (stable.T - coupling @ rest.T) @ load, observation @ stable),
        (second, rest.T @ load, observation @ (rest + stable @ coupling)),
        stable,
    )


def _narrow(factor: Floats) -> Floats:
    """A factor of the same product `F F'` with no more columns than rows."""
    rows, columns = factor.shape
    return factor if columns <= rows else np.transpose(np.linalg.qr(factor.T, mode="r"))
