"""A quadratic objective whose Hessian is a small linear system, run through time."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.problem.problem import SCHEMES, Problem
from pyomo_tipa.problem.stepping import step_matrices, stepper
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.runtime.limits import require_memory


@dataclass(frozen=True, eq=False)
class StateSpaceObjective:
    """`1/2 sum_t w[t]' cost w[t] + linear' x + constant`, in time linear in the steps.

    The pair w[t] = (s[t], u[t]) holds a state and a step's controls, with s[0] = 0 and
    `s[t+1] = transition w[t]`. The controls are the first variables, step by step. Any others
    appear in `linear` alone.

    Attributes:
        transition: (order, order + width), or one such matrix for each step.
        cost: (order + width, order + width), or one for each step.
        last_cost: Takes the place of `cost` in the last step.
    """

    steps: int
    transition: Floats
    cost: Floats
    last_cost: Floats
    linear: Floats
    constant: float

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Without the cached matrices, which are quicker to compute than to send."""
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def order(self) -> int:
        return self.transition.shape[-2]

    @property
    def width(self) -> int:
        """The controls per step."""
        return self.transition.shape[-1] - self.order

    @property
    def controls(self) -> int:
        return self.steps * self.width

    @cached_property
    def transitions(self) -> list[Floats]:
        """Each step's."""
        return list(np.broadcast_to(self.transition, (self.steps, *self.transition.shape[-2:])))

    @cached_property
    def costs(self) -> list[Floats]:
        """Each step's."""
        each = np.broadcast_to(self.cost, (self.steps, *self.last_cost.shape))
        return [*each[:-1], self.last_cost]

    @property
    def own_costs(self) -> Floats:
        """(steps, width) the diagonal of `cost` at the controls."""
        diagonal = self.cost.diagonal(axis1=-2, axis2=-1)[..., self.order :]
        return np.broadcast_to(diagonal, (self.steps, self.width))

    def value(self, x: Floats) -> float:
        pairs = self._pairs(x)
        return float(np.vdot(pairs, self._weigh(pairs)) / 2 + self.linear @ x) + self.constant

    def gradient(self, x: Floats) -> Floats:
        adjoint = self._weigh(self._pairs(x))
        for t in reversed(range(self.steps - 1)):
            adjoint[t] += adjoint[t + 1, : self.order] @ self.transitions[t]
        gradient = self.linear.astype(float)
        gradient[: self.controls] += adjoint[:, self.order :].ravel()
        return gradient

    def dense(self) -> DenseObjective:
        return self._dense

    @cached_property
    def _dense(self) -> DenseObjective:
        size = len(self.linear)
        require_memory(24 * size**2, f"The Hessian of {size:,} variables", "Use fewer steps.")
        hessian = np.zeros((size, size))
        hessian[: self.controls, : self.controls] = self.hessian_block(0, self.steps)
        return DenseObjective(hessian, self.linear, self.constant)

    def hessian_block(self, start: int, stop: int) -> Floats:
        """The Hessian's diagonal block for the controls of the steps from `start` up to `stop`."""
        order, width = self.order, self.width
        block = np.empty(((stop - start) * width,) * 2)
        reach = np.empty((order, 0))
        for t in range(start, stop):
            done = reach.shape[1]
            here, curvature = slice(done, done + width), self._control_rows[t]
            block[here, here] = curvature[:, order:]
            block[here, :done] = curvature[:, :order] @ reach
            block[:done, here] = block[here, :done].T
            transition = self.transitions[t]
            reach = np.hstack([transition[:, :order] @ reach, transition[:, order:]])
        return block

    def projected_hessian(self, basis: Sparse) -> Floats:
        """`basis' H basis`, for a sparse basis (variables, columns) of few columns."""
        pairs = np.zeros((self.order + self.width, basis.shape[1]))
        projected = np.zeros((basis.shape[1],) * 2)
        for t in range(self.steps):
            pairs[self.order :] = basis[t * self.width : (t + 1) * self.width].toarray()
            projected += pairs.T @ (self.costs[t] @ pairs)
            pairs[: self.order] = self.transitions[t] @ pairs
        return projected

    def coupling(self, start: int, stop: int) -> Floats:
        """How the gradient of those steps' controls depends on s[start]: (controls, order)."""
        order = self.order
        power, rows = np.eye(order), []
        for t in range(start, stop):
            rows.append(self._control_rows[t, :, :order] @ power)
            power = self.transitions[t][:, :order] @ power
        return np.vstack(rows)

    @cached_property
    def _control_rows(self) -> Floats:
        """(steps, width, order + width): the controls' rows of the cost from each step on."""
        order = self.order
        rows = np.empty((self.steps, self.width, order + self.width))
        to_go = np.zeros_like(self.last_cost)
        for t in reversed(range(self.steps)):
            transition = self.transitions[t]
            to_go = self.costs[t] + transition.T @ to_go[:order, :order] @ transition
            rows[t] = to_go[order:]
        return rows

    def _pairs(self, x: Floats) -> Floats:
        pairs = np.zeros((self.steps, self.order + self.width))
        pairs[:, self.order :] = x[: self.controls].reshape(self.steps, self.width)
        for t in range(self.steps - 1):
            pairs[t + 1, : self.order] = self.transitions[t] @ pairs[t]
        return pairs

    def _weigh(self, pairs: Floats) -> Floats:
        weighted = pairs @ self.cost if self.cost.ndim == 2 else (pairs[:, None] @ self.cost)[:, 0]
        weighted[-1] = self.last_cost @ pairs[-1]
        return weighted


def state_space(objective: TrackingObjective) -> StateSpaceObjective:
    """The same function in state-space form. The systems must be small enough to be dense."""
    free, driven, direct, weights = zip(*map(realization, objective.problems), strict=True)
    state = np.hstack([block_diag(*(np.eye(len(a)) for a in free)), block_diag(*direct)])

    def cost(shares: list[float]) -> Floats:
        parts = zip(objective.factors, shares, weights, strict=True)
        matrix = state.T @ block_diag(*(f * share * w for f, share, w in parts)) @ state
        return (matrix + matrix.T) / 2

    zero = np.zeros(len(objective.linear))
    return StateSpaceObjective(
        steps=objective.problems[0].steps,
        transition=np.hstack([block_diag(*free), block_diag(*driven)]),
        cost=cost([1.0] * len(weights)),
        last_cost=cost([1 + problem.terminal_weight for problem in objective.problems]),
        linear=objective.gradient(zero),
        constant=objective.value(zero),
    )


def realization(problem: Problem) -> tuple[Floats, Floats, Floats, Floats]:
    """A, B, D and Q with `s[t+1] = A s[t] + B u[t]`, `y[t] = s[t] + D u[t]` and cost `y' Q y / 2`.

    The state s is y without its own step's control, which takes u[t-1] out of the recursion.
    """
    system, share = problem.system, SCHEMES[problem.scheme].control
    load = problem.time_step * system.load.toarray()
    if problem.scheme == "exact":
        step, identity = stepper(problem), np.eye(system.states)
        free, load = step.advance(identity, 0 * identity), step.factor.solve(load)
    else:
        implicit, explicit = (matrix.toarray() for matrix in step_matrices(problem))
        free, load = np.linalg.solve(implicit, explicit), np.linalg.solve(implicit, load)
    observation = system.observation.toarray()
    weight = observation.T @ (problem.weight @ observation)
    return free, share * free @ load + (1 - share) * load, share * load, weight
