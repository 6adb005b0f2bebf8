"""The one model reader: any Pyomo model as a `Formulation`, with the way back."""

import logging
import math
import zlib
from array import array
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.visitor import identify_variables

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import UnsupportedModelError
from pyomo_tipa.modeling.reader.nonlinear import NonlinearReader
from pyomo_tipa.modeling.reader.parsed import ParsedModel
from pyomo_tipa.modeling.reader.plants import PlantReader
from pyomo_tipa.modeling.reader.survey import Survey, declared_variables, survey_model
from pyomo_tipa.modeling.reader.terms import NonlinearError, TermReader, nonlinear, quadratic
from pyomo_tipa.modeling.reader.variables import variable_range
from pyomo_tipa.nonlinear.recursion import find_recursion
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE

logger = logging.getLogger(__name__)


class Rows:
    """Linear rows by the ids of their variables, each with the component that it came from."""

    def __init__(self) -> None:
        self.owners: list[Any] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self._starts, self._ids, self._values = [0], array("Q"), array("d")

    def add(self, owner: Any, lower: float, terms: Mapping[int, float], upper: float) -> None:
        self.owners.append(owner)
        self.lower.append(lower)
        self.upper.append(upper)
        self._ids.fromlist(list(terms))
        self._values.fromlist(list(terms.values()))
        self._starts.append(len(self._ids))

    def add_contradiction(self, owner: Any, why: str) -> None:
        """Add the row 0 >= 1, so that every algorithm proves the model infeasible."""
        logger.warning("The model is infeasible: %s %s.", owner.name, why)
        self.add(owner, 1.0, {}, math.inf)

    def matrix(self, variables: list[Any]) -> Sparse:
        ids = np.array([id(variable) for variable in variables], dtype=np.uint64)
        order = np.argsort(ids)
        columns = order[np.searchsorted(ids[order], np.asarray(self._ids))]
        shape = (len(self.owners), len(variables))
        matrix = sp.csr_array((np.array(self._values), columns, self._starts), shape=shape)
        matrix.sort_indices()
        return matrix


def read_model(model: Any) -> ParsedModel:
    """Read a model as it now stands, without changing it.

    Raises:
        UnsupportedModelError: For a component outside the solver's class, which it names.
    """
    with PauseGC():
        survey = survey_model(model)
        plants = [PlantReader(equations) for equations in survey.plants]
        reader = TermReader({key: stand_in for p in plants for key, stand_in in p.stand_ins()})
        costs = {id(plant.cost) for plant in plants}
        rest = NonlinearReader(allowed=not plants)
        terms = _read_objective(survey.objective, reader, costs, rest)
        rows = _read_rows(survey.constraints, reader, costs, rest)
        variables = _choose_columns(model, plants, reader.var_map | rest.variables)
        lower, upper, integer = _read_ranges(model, survey, variables, rows)
    column = {id(variable): index for index, variable in enumerate(variables)}
    sense = 1 if survey.objective is None else int(survey.objective.sense)
    factors = [sense * float(terms.linear.pop(id(plant.cost), 0)) for plant in plants]
    formulation = Formulation(
        hessian=sense * _hessian(terms.quadratic or {}, column),
        linear=sense * _vector(terms.linear, column),
        constant=sense * float(terms.constant),
        rows=rows.matrix(variables),
        row_lower=np.array(rows.lower, dtype=float),
        row_upper=np.array(rows.upper, dtype=float),
        lower=lower,
        upper=upper,
        integer=integer.astype(bool),
        plants=tuple(p.plant(column, factor) for p, factor in zip(plants, factors, strict=True)),
        family=np.array([_family(variable) for variable in variables], dtype=np.int64),
        nonlinear=None if rest.refusal is None else rest.part(variables),
        column_name=Names(variables),
        row_name=Names(rows.owners),
    )
    if rest.refusal is not None and find_recursion(formulation) is None:
        raise rest.refusal
    return ParsedModel(
        formulation=formulation,
        sense=sense,
        objective=survey.objective,
        variables=variables,
        constraints=survey.constraints,
        row_owners=rows.owners,
        states=[plant.equations.states for plant in plants],
    )


def _family(variable: Any) -> int:
    """One number for an indexed variable, also where each block of an indexed block has its own."""
    component = variable.parent_component()
    return 0 if component is None else zlib.crc32(str(component.local_name).encode())


class Names:
    """The names of components by their place, worked out only when a message needs one."""

    def __init__(self, components: list[Any]) -> None:
        self._components = components

    def __call__(self, index: int) -> str:
        return self._components[index].name


def _read_objective(
    objective: Any | None, reader: TermReader, costs: set[int], rest: NonlinearReader
) -> Any:
    if objective is None:
        return reader.walk_expression(0)
    try:
        terms = reader.objective(objective)
    except NonlinearError as error:
        rest.note(objective, error)
        rest.add_objective(objective)
        return reader.walk_expression(0)
    if costs and any(not costs.isdisjoint(pair) for pair in terms.quadratic or ()):
        raise nonlinear(f"Objective {objective.name}")
    return terms


def _read_rows(
    constraints: Iterable[Any], reader: TermReader, costs: set[int], rest: NonlinearReader
) -> Rows:
    rows = Rows()
    for constraint in constraints:
        try:
            lower, terms, upper = reader.row(constraint)
        except NonlinearError as error:
            rest.note(constraint, error)
            rest.add_constraint(constraint)
            continue
        if any(cost in terms for cost in costs):
            raise quadratic(constraint)
        if not terms:
            if lower > FEASIBILITY_TOLERANCE or upper < -FEASIBILITY_TOLERANCE:
                rows.add_contradiction(constraint, "has no free variable and does not hold")
        elif lower > upper + FEASIBILITY_TOLERANCE * abs(upper):
            rows.add_contradiction(constraint, "has its lower side above its upper side")
        elif lower > -math.inf or upper < math.inf:
            rows.add(constraint, min(lower, upper), terms, upper)
    return rows


def _choose_columns(model: Any, plants: list[PlantReader], used: dict[int, Any]) -> list[Any]:
    """The plants' controls, the other variables in use as they were declared, and the probes."""
    controls = {id(control): control for plant in plants for control in plant.controls()}
    probes = {id(probe): probe for plant in plants for probe in plant.choose_probes(used)}
    declared = {id(v): v for v in declared_variables(model, active=None) if id(v) in used}
    apart = probes.keys() | {id(plant.cost) for plant in plants}
    others = [v for key, v in (controls | declared | used).items() if key not in apart]
    return [*others, *probes.values()]


def _read_ranges(model: Any, survey: Survey, variables: list[Any], rows: Rows) -> Floats:
    """(3, columns) lower bounds, upper bounds and integrality. Empty ranges become rows."""
    ranges = np.array([variable_range(v) for v in variables], dtype=float).reshape(-1, 3)
    lower, upper, _ = ranges.T
    empty = [variables[index] for index in np.flatnonzero(lower > upper)]
    ranges[lower > upper] = 0
    for variable in empty + _empty_without_column(model, survey, variables):
        why = "is fixed outside its bounds or domain" if variable.fixed else "has no value left"
        rows.add_contradiction(variable, why)
    return ranges.T.copy()


def _empty_without_column(model: Any, survey: Survey, variables: list[Any]) -> list[Any]:
    """The variables that are fixed or in no row, and whose bounds still cannot be met."""
    seen = {id(variable) for variable in variables}
    empty = [
        variable
        for variable in declared_variables(model.model(), active=None)
        if id(variable) not in seen and _is_empty(variable)
    ]
    if not empty:
        return []
    # One on a deactivated block counts only if something active uses it.
    counted = {id(variable) for variable in declared_variables(model, active=True)}
    owners = survey.constraints + ([] if survey.objective is None else [survey.objective])
    if any(id(variable) not in counted for variable in empty):
        counted |= {id(v) for owner in owners for v in identify_variables(owner.expr)}
    return [variable for variable in empty if id(variable) in counted]


def _is_empty(variable: Any) -> bool:
    try:
        lower, upper, _ = variable_range(variable)
    except UnsupportedModelError:
        # Nothing that is active needs this variable's value, or its row would have said so.
        return False
    return lower > upper


def _vector(terms: Mapping[int, float], column: Mapping[int, int]) -> Floats:
    vector = np.zeros(len(column))
    vector[[column[key] for key in terms]] = list(terms.values())
    return vector


def _hessian(terms: Mapping[tuple[int, int], float], column: Mapping[int, int]) -> Sparse:
    pairs = np.array([column[key] for pair in terms for key in pair], dtype=int).reshape(-1, 2)
    values = np.array(list(terms.values()), dtype=float)
    half = sp.csr_array((values, tuple(pairs.T)), shape=(len(column), len(column)))
    return sp.csr_array(half + half.T)
