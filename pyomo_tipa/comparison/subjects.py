"""What is compared: a fresh model for each run, and one judge of all the points."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pyomo.environ as pyo

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.errors import InputError, NumericalError
from pyomo_tipa.modeling.blocks.block import build_model
from pyomo_tipa.modeling.blocks.condensed import build_condensed_model
from pyomo_tipa.modeling.reader.read import read_model
from pyomo_tipa.nonlinear.model import Model
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.formulate import evaluate
from pyomo_tipa.program.formulation import Plant

# Solvers return integers to about 1e-6. What is further off is a fraction, and is not rounded.
INTEGRALITY = 1e-5


@dataclass(frozen=True, eq=False)
class Trial:
    """A model for one solver to use up.

    Attributes:
        variables: Those whose values the judge needs, in its order.
        scale: The model's objective over the subject's.
        reduced: Whether the model's bounds and proofs may fail on the judge's model.
    """

    model: Any
    variables: list[Any]
    scale: float = 1.0
    reduced: bool = False


class Subject(Protocol):
    sense: int
    note: str

    def trial(self, formulation: str, reduced_order: int | None) -> Trial: ...

    def judge(self, values: Floats) -> tuple[float, Floats | None]:
        """The objective and the control, or `NumericalError` if the point is infeasible."""


class ProblemSubject:
    sense, note = 1, ""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.nonlinear = problem, bool(problem.terms)

    def trial(self, formulation: str, reduced_order: int | None) -> Trial:
        condensed = formulation == "condensed"
        build = build_condensed_model if condensed else build_model
        model = build(self._problem, reduced_order=reduced_order)
        scale = pyo.value(model.scale) if condensed else 1.0
        return Trial(model, list(model.u.values()), scale, reduced_order is not None)

    def judge(self, values: Floats) -> tuple[float, Floats | None]:
        problem = self._problem
        control = _whole(np.nan_to_num(values).reshape(problem.steps, -1), problem.on_off)
        objective, violations = evaluate(problem, control)
        if violations:
            raise NumericalError(violations[0])
        return objective, control


class ModelSubject:
    """A user's model. Solvers get clones, and the judge undoes its blocks' reductions."""

    def __init__(self, model: Any) -> None:
        if model.parent_block() is not None:
            raise InputError(f"subject must be a whole model, not its block {model.name}.")
        self._model, parsed = model, read_model(model)
        stated = parsed.formulation.plants
        origins = (states.parent_block().tipa_origin for states in parsed.states)
        full = [_full(plant, origin) for plant, origin in zip(stated, origins, strict=True)]
        plants = tuple(new or old for new, old in zip(full, stated, strict=True))
        self._parsed = replace(parsed, formulation=replace(parsed.formulation, plants=plants))
        self._reduced = plants != stated
        # The judge simulates the plants for the other columns.
        probes = np.concatenate([[], *(plant.probe_columns for plant in plants)])
        self._decided = np.setdiff1d(np.arange(len(parsed.variables)), probes)
        self.sense, self.nonlinear = parsed.sense, bool(parsed.formulation.nonlinearity)
        self._simulated = (
            None if parsed.formulation.nonlinear is None else Model(parsed.formulation)
        )
        self.note = "evaluated on the reduced model" if None in full else ""

    def trial(self, formulation: str, reduced_order: int | None) -> Trial:
        model, names = self._model.clone(), dict[int, Any]()
        variables = (self._parsed.variables[column] for column in self._decided)
        ids = (pyo.ComponentUID(variable, cuid_buffer=names) for variable in variables)
        return Trial(model, [one.find_component_on(model) for one in ids], reduced=self._reduced)

    def judge(self, values: Floats) -> tuple[float, Floats | None]:
        formulation = self._parsed.formulation
        # A solver leaves a variable without a value if nothing depends on it.
        columns = np.clip(0.0, formulation.lower, formulation.upper)
        columns[self._decided] = np.where(np.isnan(values), columns[self._decided], values)
        columns = _whole(columns, formulation.integer)
        # Other solvers meet nonlinear equations only to their tolerance, so the states are ours.
        if self._simulated is not None:
            if (point := self._simulated.point(columns, lambda: False)) is None:
                raise NumericalError("Its simulation fails.")
            columns = point.columns
        return self.sense * self._parsed.check(columns), None


def _whole(values: Floats, integer: Bools) -> Floats:
    near = integer & (np.abs(values - values.round()) <= INTEGRALITY)
    return np.where(near, values.round(), values) + 0.0


def _full(plant: Plant, origin: Any) -> Plant | None:
    """The plant on its full system, or None if the model speaks of its reduced states."""
    if origin.reduction is None:
        return plant
    reduced, system = plant.problem, origin.problem.system
    # A reduced block's outputs with all sources off are exact, so they make the offset.
    idle = stepping.observe(reduced, np.zeros(plant.controls.shape))
    homogeneous: dict[str, Any] = dict.fromkeys(("initial_state", "previous_control", "forcing"))
    problem = replace(reduced, system=system, output_offset=idle, rules=(), **homogeneous)
    place = {row.tobytes(): k for k, row in enumerate(reduced.system.observation.toarray())}
    outputs = [place.get(row.tobytes()) for row in plant.probes.toarray()]
    # A probe leaves out the offset, which therefore has to be the same.
    offset = 0 if reduced.output_offset is None else reduced.output_offset
    if None in outputs or (outputs and np.any(idle != offset)):
        return None
    return replace(plant, problem=problem, probes=system.observation[np.array(outputs, int)])
