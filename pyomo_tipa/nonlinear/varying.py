"""A plant's linearisation along a trajectory: a small linear system that varies in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh

from pyomo_tipa.arrays import Floats
from pyomo_tipa.problem.newton import control_matrix, finite
from pyomo_tipa.problem.problem import SCHEMES, Problem, first_state
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.runtime.clock import Stop, poll
from pyomo_tipa.runtime.limits import require_memory

# Directions of the past that cost less than this share of the dearest are forgotten. It is the
# square of a share of Hankel values.
FORGOTTEN = 1e-8


@dataclass(frozen=True, eq=False)
class VaryingSystem:
    """`y[t] = free[t] y[t-1] + driven[t] (share u[t] + (1 - share) u[t-1])`, from y[-1] = 0.

    Attributes:
        free: (steps, order, order).
        driven: (steps, order, sources).
    """

    free: Floats
    driven: Floats
    share: float

    def pull_back(self, by_state: Any, count: int) -> Floats:
        """(count, steps, sources) from `by_state(t)`, which is (count, order)."""
        steps, order, sources = self.driven.shape
        adjoint, by_loads = np.zeros((count, order)), np.zeros((count, steps + 1, sources))
        for t in reversed(range(steps)):
            adjoint = adjoint + by_state(t)
            by_loads[:, t], adjoint = adjoint @ self.driven[t], adjoint @ self.free[t]
        return self.share * by_loads[:, :-1] + (1 - self.share) * by_loads[:, 1:]

    def squares(self, weight: Floats, factors: Floats, sizes: Floats) -> StateSpaceObjective:
        """`1/2 sum_t factors[t] y[t]' weight y[t]`, by balanced truncation in each step.

        The state is what the past controls, in units of `sizes`, have in the directions that cost
        most in the future. Each step projects orthogonally, so the result is stable.
        """
        steps, order, sources = self.driven.shape
        direct, to_go = self.share * self.driven * sizes, np.zeros((steps + 1, order, order))
        for t in reversed(range(1, steps)):
            after = self.free[(t + 1) % steps]
            to_go[t] = abs(factors[t]) * weight + after.T @ to_go[t + 1] @ after
        reach, transitions, costs, dearest = np.zeros((order, 0)), [], [], 0.0
        for t in range(steps):
            state = np.hstack([reach, direct[t]])
            costs.append(factors[t] * state.T @ weight @ state)
            following = self.free[(t + 1) % steps] @ state
            following[:, -sources:] += (1 - self.share) * self.driven[(t + 1) % steps] * sizes
            values, vectors = eigh(following.T @ to_go[t + 1] @ following, driver="evd")
            dearest = values[-1] if values[-1] > 0 else dearest
            kept = vectors[:, values > FORGOTTEN * dearest]
            reach = following @ kept
            transitions.append(kept.T)
        return in_units(_padded(transitions, costs, sources), 1 / sizes)


def in_units(objective: StateSpaceObjective, sizes: Floats) -> StateSpaceObjective:
    """The quadratic part alone, as a function of the controls over `sizes` (sources,)."""
    scale = np.r_[np.ones(objective.order), sizes]
    cost = objective.cost * np.outer(scale, scale)
    zero = np.zeros(objective.controls)
    return StateSpaceObjective(
        objective.steps, objective.transition * scale, cost, cost[-1], zero, 0.0
    )


def _padded(transitions: list[Floats], costs: list[Floats], sources: int) -> StateSpaceObjective:
    """All steps at the greatest order."""
    steps, order = len(costs), max(1, *map(len, transitions))
    transition = np.zeros((steps, order, order + sources))
    cost = np.zeros((steps, order + sources, order + sources))
    for t, (step, square) in enumerate(zip(transitions, costs, strict=True)):
        first = order + sources - len(square)
        transition[t, order - len(step) :, first:] = step
        cost[t, first:, first:] = (square + square.T) / 2
    return StateSpaceObjective(steps, transition, cost, cost[-1], np.zeros(steps * sources), 0.0)


def along(
    problem: Problem, basis: Floats, states: Floats, control: Floats, stop: Stop
) -> VaryingSystem:
    """The Galerkin projection of the linearised steps. `control` acts, and leads to `states`."""
    system, terms, order = problem.system, problem.terms, basis.shape[1]
    require_memory(24 * problem.steps * order**2, "The reduced model", "Use fewer steps.")
    (share, own), dt = SCHEMES[problem.scheme], problem.time_step
    mass, stiffness = (basis.T @ (matrix @ basis) for matrix in (system.mass, system.stiffness))
    sides = [((term.scatter.T @ basis).T, term.gather @ basis) for term in terms]
    known: list[tuple[Any, Any]] = [(None, None)] * len(terms)
    switched, load = any(t.source is not None for t in terms), (system.load.T @ basis).T

    def side(state: Floats, t: int, length: float) -> Floats:
        matrix = mass + length * stiffness
        for k, (term, (left, right)) in enumerate(zip(terms, sides, strict=True)):
            if factor := term.factor(control[t], length):
                # A step starts at the state that the last one ended on, and mostly at its slopes.
                if not np.array_equal(slopes := finite(term.slopes(state, t)), known[k][0]):
                    known[k] = slopes, left @ (slopes[:, None] * right)
                matrix += factor * known[k][1]
        return matrix

    solved, before = np.empty((problem.steps, order, order + system.sources)), first_state(problem)
    for t, state in enumerate(states):
        poll(stop)
        if switched:
            old, new = (control_matrix(problem, at, t) for at in (before, state))
            load = basis.T @ (share * new + (1 - share) * old)
        right = np.hstack([side(before, t, (share - 1) * dt), dt * load])
        solved[t], before = np.linalg.solve(side(state, t, share * dt), right), state
    return VaryingSystem(solved[:, :, :order].copy(), solved[:, :, order:].copy(), own)
