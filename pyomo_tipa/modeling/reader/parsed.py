"""A model as it was read, and the way from a point of its formulation back into it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.staleflag import StaleFlagManager

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.modeling.blocks.equations import Trajectory
from pyomo_tipa.modeling.blocks.lazy import LazyVar
from pyomo_tipa.problem import stepping
from pyomo_tipa.program.check import objective_at, simulated, violations
from pyomo_tipa.program.formulation import Formulation


@dataclass(frozen=True, eq=False, kw_only=True)
class ParsedModel:
    """A model's formulation, which is always a minimisation, and the components behind it.

    Attributes:
        sense: The model's objective is `sense` times the formulation's.
        objective: The active Pyomo objective, if there is one.
        variables: The Pyomo variable of each column.
        constraints: The active constraints that were read, with or without a row.
        row_owners: The Pyomo component of each row.
        states: The state variables of each plant.
    """

    formulation: Formulation
    sense: int
    objective: Any | None
    variables: list[Any]
    constraints: list[Any]
    row_owners: list[Any]
    states: list[LazyVar]

    def start(self) -> Floats | None:
        """The variables' present values as columns, with the value nearest zero for a gap."""
        values = np.array([variable.value for variable in self.variables], dtype=float)
        given = np.isfinite(values)
        if not given.any():
            return None
        formulation = self.formulation
        values = np.clip(np.where(given, values, 0), formulation.lower, formulation.upper)
        values = np.where(formulation.integer, values.round(), values)
        # A nonlinear solve simulates its start itself, and goes on if that fails.
        return values if formulation.nonlinearity else simulated(formulation, values)

    def check(self, columns: Floats) -> float:
        """The formulation's objective at a point, or `NumericalError` if the point is infeasible.

        The plants are simulated afresh, so this relies on nothing that an algorithm did.
        """
        form, x = self.formulation, simulated(self.formulation, columns)
        if broken := violations(form, x):
            raise NumericalError(
                f"The point that was found is infeasible, so it was not loaded: {broken[0]} Its "
                "terms may differ by more than double precision can carry."
            )
        return objective_at(form, x)

    def magnitude(self, columns: Floats) -> float:
        """The size of the objective's terms at a point, to which its round-off is in proportion."""
        form, x = self.formulation, np.abs(columns)
        size = abs(form.constant) + x @ (abs(form.hessian) @ x + abs(form.linear))
        size += 0 if form.nonlinear is None else abs(form.nonlinear.cost_at(columns))
        for plant in form.plants:
            target = plant.problem.target
            size += abs(plant.cost_factor) * np.vdot(target, stepping.weigh(plant.problem, target))
        return float(size)

    def load(self, columns: Floats) -> None:
        """Set the model's free variables to a point, the plants' states included."""
        StaleFlagManager.mark_all_as_stale()
        for variable, value in self._decisions(columns):
            variable.set_value(value, skip_validation=True)
        for states, trajectory in self._trajectories(columns):
            states.set_array(trajectory)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def values(self, columns: Floats, wanted: list[Any] | None = None) -> Any:
        """A `ComponentMap` of a point's values, for the `wanted` variables or for all."""
        values = ComponentMap(self._decisions(columns))
        for states, trajectory in self._trajectories(columns):
            entries = states.values() if wanted is None else states.made.values()
            values.update((y, float(trajectory()[y.index()])) for y in entries if not y.fixed)
        if wanted is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in wanted)

    def existing(self) -> list[Any]:
        """The variables that are Pyomo objects so far, which most of a plant's states are not."""
        decisions = self._decisions(np.zeros(len(self.variables)))
        states = (state for plant in self.states for state in plant.made.values())
        return [*(variable for variable, _ in decisions), *states]

    def _decisions(self, columns: Floats) -> list[tuple[Any, float]]:
        """The free variables that are not probes, with their values."""
        decided = np.ones(len(columns), dtype=bool)
        for plant in self.formulation.plants:
            decided[plant.probe_columns] = False
        # Adding zero turns -0.0 into 0.0.
        values = columns + 0.0
        triples = zip(self.variables, values.tolist(), decided.tolist(), strict=True)
        return [(variable, value) for variable, value, own in triples if own and not variable.fixed]

    def _trajectories(self, columns: Floats) -> list[tuple[LazyVar, Trajectory]]:
        return [
            (states, Trajectory(plant.problem, columns[plant.controls]))
            for states, plant in zip(self.states, self.formulation.plants, strict=True)
        ]
