"""Factors L'L of a Hessian with L lower triangular, so that row i needs no later variable.

A Newton step is two substitutions with such a factor, and the beam search adds up its rows.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.program.state_space import StateSpaceObjective

# Shares of its own diagonal that are added to a matrix, in turn, until it factorises.
SHIFTS = (0.0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)


class CausalFactor(Protocol):
    """L, a segment of variables at a time, for many vectors at once.

    A row of `memory` holds all that later segments need to know of one vector's earlier ones.
    """

    def first_memory(self) -> Floats:
        """(1, any) for a vector with no entries yet."""

    def block(self, segment: int) -> Floats:
        """The segment's diagonal block of L."""

    def offsets(self, segment: int, memory: Floats) -> Floats:
        """(vectors, segment's length): what the earlier segments add to this one's rows."""

    def advance(self, segment: int, memory: Floats, values: Floats) -> Floats:
        """The memory after a segment's entries `values` (vectors, segment's length)."""


def lower_root(matrix: Floats) -> Floats:
    """The lower triangular L with L'L = matrix, which is positive definite but for round-off."""
    flipped = matrix[::-1, ::-1]
    for shift in SHIFTS:
        shifted = (
            flipped + np.diag(shift * np.abs(flipped.diagonal()) + 1e-300) if shift else flipped
        )
        upper, failed = dpotrf(shifted)
        if not failed:
            return np.ascontiguousarray(upper[::-1, ::-1])
    raise NumericalError("The Hessian is not positive semidefinite. Try rescaling the model.")


@dataclass(frozen=True, eq=False)
class DenseFactor:
    """`root` is L, and segment k runs from `starts[k]` to `starts[k + 1]`."""

    root: Floats
    starts: Ints

    def first_memory(self) -> Floats:
        return np.zeros((1, 0))

    def block(self, segment: int) -> Floats:
        here = slice(*self.starts[segment : segment + 2])
        return self.root[here, here]

    def offsets(self, segment: int, memory: Floats) -> Floats:
        start, stop = self.starts[segment : segment + 2]
        return memory @ self.root[start:stop, :start].T

    def advance(self, segment: int, memory: Floats, values: Floats) -> Floats:
        return np.hstack([memory, values])


class RiccatiFactor:
    """L of a state-space Hessian plus one block per step, by the Riccati recursion.

    Step t's rows of `L u` are `roots[t] u[t] + gains[t] s[t]`.

    Attributes:
        cost_to_go: (order, order) the Hessian of the least cost by s[0].
    """

    def __init__(self, objective: StateSpaceObjective, blocks: Floats) -> None:
        """`blocks` is (steps, width, width)."""
        order = self._order = objective.order
        self._transitions = objective.transitions
        self._roots, self._inverses = np.empty_like(blocks), np.empty_like(blocks)
        self._gains = np.empty((objective.steps, objective.width, order))
        remaining = np.zeros((order, order))
        for t in reversed(range(objective.steps)):
            transition = self._transitions[t]
            to_go = objective.costs[t] + transition.T @ ((remaining + remaining.T) / 2) @ transition
            self._roots[t] = lower_root(to_go[order:, order:] + blocks[t])
            self._inverses[t] = dtrtri(self._roots[t], lower=True)[0]
            gain = self._gains[t] = self._inverses[t].T @ to_go[order:, :order]
            remaining = to_go[:order, :order] - gain.T @ gain
        self.cost_to_go = (remaining + remaining.T) / 2

    def first_memory(self) -> Floats:
        return np.zeros((1, self._order))

    def block(self, segment: int) -> Floats:
        return self._roots[segment]

    def offsets(self, segment: int, memory: Floats) -> Floats:
        return memory @ self._gains[segment].T

    def advance(self, segment: int, memory: Floats, values: Floats) -> Floats:
        return np.hstack([memory, values]) @ self._transitions[segment].T

    def inverse_diagonal(self) -> Floats:
        """Of L'L: the variances of the controls if `L u` is white noise."""
        order, variances = self._order, np.empty(self._gains.shape[:2])
        covariance = np.zeros((order, order))
        for t, transition in enumerate(self._transitions):
            inverse, driven = self._inverses[t], transition[:, order:]
            feedback, noise = inverse @ self._gains[t], driven @ inverse
            variances[t] = (feedback @ covariance * feedback).sum(axis=1) + (inverse**2).sum(axis=1)
            closed = transition[:, :order] - driven @ feedback
            covariance = closed @ covariance @ closed.T + noise @ noise.T
        return variances.ravel()

    def control_rows(self) -> Floats:
        """(steps, width, order + width) the controls' rows of the Hessian from each step on."""
        return self._roots.transpose(0, 2, 1) @ np.concatenate([self._gains, self._roots], axis=2)

    def solve(self, right: Floats) -> Floats:
        """The solution of `L'L u = right`, for one right-hand side or for columns of them."""
        order, (steps, width, _) = self._order, self._gains.shape
        free = [transition[:, :order] for transition in self._transitions]
        driven = [transition[:, order:] for transition in self._transitions]
        work = right.reshape(steps, width, *right.shape[1:]).astype(float)
        adjoint = np.zeros((order, *right.shape[1:]))
        for t in reversed(range(steps)):
            work[t] = self._inverses[t].T @ (work[t] - driven[t].T @ adjoint)
            adjoint = free[t].T @ adjoint + self._gains[t].T @ work[t]
        state = np.zeros_like(adjoint)
        for t in range(steps):
            work[t] = self._inverses[t] @ (work[t] - self._gains[t] @ state)
            state = free[t] @ state + driven[t] @ work[t]
        return work.reshape(right.shape)
