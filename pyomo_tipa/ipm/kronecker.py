"""The paper's space-time matrices and its five-block Newton matrix, none of them formed."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.problem.problem import SCHEMES, Problem
from pyomo_tipa.problem.stepping import fastest, step_matrices, stepper
from pyomo_tipa.program.tracking import TrackingObjective


class _Factors:
    """One plant's Kronecker factors, with its place among all states and all variables."""

    def __init__(self, problem: Problem, factor: float, columns: Ints, first_state: int) -> None:
        step, (implicit, explicit) = stepper(problem), step_matrices(problem)
        self.states = slice(first_state, first_state + problem.system.states)
        self.columns = columns
        self.advance = step.advance
        # Each with its transpose, since making one costs as much as a small product.
        self.implicit, self.explicit, self.load, self.observation = (
            (m, m.T) for m in (implicit, fastest(explicit), step.load, step.observation)
        )
        self.share = SCHEMES[problem.scheme].control
        self.weight, self.step_weights = problem.weight, factor * problem.step_weights[:, None]


class SpaceTime:
    """The paper's K~, Phi~ and M~, for the plants of an objective side by side.

    States y and adjoints p are (steps, states). Variables u are those of the program.
    """

    def __init__(self, objective: TrackingObjective) -> None:
        self._plants: list[_Factors] = []
        states = 0
        for problem, factor, columns in objective.parts():
            self._plants.append(_Factors(problem, factor, columns, states))
            states += problem.system.states
        self.shape = (objective.problems[0].steps, states)
        self.variables = len(objective.linear)

    def dynamics(self, y: Floats, *, transposed: bool = False) -> Floats:
        """`K~ y`, with `K~ = I1 x K1 - I2 x K2`. The transpose runs backwards in time."""
        result, time = np.empty(self.shape), _time(transposed)
        for plant in self._plants:
            pair = (plant.implicit, plant.explicit)
            now, before = (_each(m[transposed], y[time, plant.states]) for m in pair)
            now[1:] -= before[:-1]
            result[time, plant.states] = now
        return result

    def solve(self, right: Floats, *, transposed: bool = False) -> Floats:
        """The inverse of `dynamics`, by one sweep through time."""
        result, trans = np.empty(self.shape), "T" if transposed else "N"
        for plant in self._plants:
            state: Floats = np.zeros(plant.states.stop - plant.states.start)
            for t in range(self.shape[0])[_time(transposed)]:
                state = plant.advance(state, right[t, plant.states], trans)
                result[t, plant.states] = state
        return result

    def load(self, u: Floats) -> Floats:
        """`Phi~ u`, with `Phi~ = dt (b I1 + (1 - b) I2) x B` and the scheme's share b."""
        result = np.empty(self.shape)
        for plant in self._plants:
            mixed = plant.share * u[plant.columns]
            mixed[1:] += (1 - plant.share) * u[plant.columns[:-1]]
            result[:, plant.states] = _each(plant.load[0], mixed)
        return result

    def load_transposed(self, p: Floats) -> Floats:
        result = np.zeros(self.variables)
        for plant in self._plants:
            by_loads = _each(plant.load[1], p[:, plant.states])
            result[plant.columns] = plant.share * by_loads
            result[plant.columns[:-1]] += (1 - plant.share) * by_loads[1:]
        return result

    def weigh(self, y: Floats) -> Floats:
        """`M~ y`, with `M~ = I1 x C' M_obs C`."""
        result = np.empty(self.shape)
        for plant in self._plants:
            weighted = _each(plant.weight, _each(plant.observation[0], y[:, plant.states]))
            result[:, plant.states] = _each(plant.observation[1], plant.step_weights * weighted)
        return result


def _each(matrix: Sparse, vectors: Floats) -> Floats:
    """`I1 x matrix` applied to one vector per step."""
    return (matrix @ vectors.T).T


def _time(backwards: bool) -> slice:
    return slice(None, None, -1 if backwards else 1)


class Blocks(NamedTuple):
    """A vector of the Newton system, in the paper's letters: states, variables, slacks, and
    the multipliers of the dynamics and of the rows."""

    y: Floats
    u: Floats
    z: Floats
    p: Floats
    q: Floats

    def flat(self) -> Floats:
        return np.concatenate([block.ravel() for block in self])


@dataclass(frozen=True, eq=False)
class NewtonMatrix:
    """The paper's N, with the rows A and the diagonal block `D = -2/eps + Theta_u`:

        [ M~     0       0       K~'    0  ]
        [ 0      D       0     -Phi~'   A' ]
        [ 0      0    Theta_z    0      I  ]
        [ K~  -Phi~      0       0      0  ]
        [ 0      A       I       0      0  ]

    Attributes:
        diagonal: (variables,) D.
        row_diagonal: (rows,) the inverse of Theta_z. Zero for an equality, which has no slack.
    """

    space_time: SpaceTime
    rows: Sparse
    diagonal: Floats
    row_diagonal: Floats

    @cached_property
    def slacks(self) -> Bools:
        """(rows,) which rows have a slack."""
        return self.row_diagonal > 0

    @cached_property
    def _columns(self) -> Sparse:
        return self.rows.T

    def split(self, vector: Floats) -> Blocks:
        shape = self.space_time.shape
        sizes = [shape[0] * shape[1], len(self.diagonal), self.slacks.sum(), shape[0] * shape[1]]
        y, u, z, p, q = np.split(vector, np.cumsum(sizes))
        return Blocks(y.reshape(shape), u, z, p.reshape(shape), q)

    def spread(self, z: Floats) -> Floats:
        """The slacks as one entry per row."""
        result = np.zeros(len(self.row_diagonal))
        result[self.slacks] = z
        return result

    def times(self, v: Blocks) -> Blocks:
        space_time, slacks = self.space_time, self.slacks
        return Blocks(
            space_time.weigh(v.y) + space_time.dynamics(v.p, transposed=True),
            self.diagonal * v.u - space_time.load_transposed(v.p) + self._columns @ v.q,
            v.z / self.row_diagonal[slacks] + v.q[slacks],
            space_time.dynamics(v.y) - space_time.load(v.u),
            self.rows @ v.u + self.spread(v.z),
        )
