"""What the method needs of dynamics, whether they are a plant's or a plain model's."""

from dataclasses import dataclass
from typing import Protocol

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.runtime.clock import Stop


@dataclass(frozen=True, eq=False)
class Point:
    """A formulation's columns, of which the dependent ones follow from the others.

    Attributes:
        states: (steps, states) for each plant.
    """

    columns: Floats
    objective: float
    states: tuple[Floats, ...] = ()


class Tangent(Protocol):
    """Derivatives at a point by the independent columns, with the dependent ones following.

    Attributes:
        gradient: (columns,) the objective's.
        recursive: Its Hessian by the drivers in state-space form, where that is all of it.
    """

    gradient: Floats
    recursive: StateSpaceObjective | None

    def hessian(self, chosen: Ints) -> Floats:
        """(chosen, chosen) the objective's, or the Gauss-Newton part of it."""

    def slopes(self, rows: Sparse) -> Floats:
        """(rows, drivers): what the drivers add to `rows @ x` through the dependent columns."""


class Dynamics(Protocol):
    """Attributes:
    dependent: (columns,) those that a simulation gives.
    drivers: The free columns that a simulation or a nonlinear term reads.
    equations: The rows that a simulation meets: linear ones, and then nonlinear ones.
    timeline: (2, columns) stages and tracks, or -1.
    seconds: Roughly what a simulation takes, by a count of its operations.
    unique: Whether no other values of the dependent columns could meet the equations.
    order: The states of the reduced model, if there is one.
    """

    dependent: Bools
    drivers: Ints
    equations: Ints
    timeline: Ints
    seconds: float
    unique: bool
    order: int | None

    def simulate(self, columns: Floats, stop: Stop) -> Point | None:
        """With the objective's terms that the matrices lack. None if the simulation fails."""

    def tangent(self, point: Point, stop: Stop) -> Tangent: ...
