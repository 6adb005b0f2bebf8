"""The components of a model that count, and the refusal of those that tipa cannot honour."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.block import IBlock

from pyomo_tipa.errors import InputError, UnsupportedModelError
from pyomo_tipa.modeling.blocks.equations import Equations
from pyomo_tipa.modeling.blocks.lazy import LazyVar

UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective)
DISCRETISE = (
    "Discretise it first, for instance with TransformationFactory('dae.finite_difference')."
)
GDP = "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first."
SOS = "Model it with binary variables instead (for a pyo.Piecewise, choose pw_repn='INC')."
# By name, so that reading a model imports none of these packages.
WAYS_OUT = {
    "SOSConstraint": SOS,
    "Disjunct": GDP,
    "Disjunction": GDP,
    "LogicalConstraint": "Apply TransformationFactory('core.logical_to_linear') first.",
    "Complementarity": "Apply the transformations 'mpec.simple_disjunction' and 'gdp.bigm' first.",
    "Arc": "Apply TransformationFactory('network.expand_arcs') first.",
    "ContinuousSet": DISCRETISE,
    "DerivativeVar": DISCRETISE,
    "Integral": DISCRETISE,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """The active part of a model, in the order of declaration.

    Attributes:
        plants: The control blocks whose dynamics are untouched.
        constraints: All active rows but those dynamics.
    """

    plants: list[Equations]
    constraints: list[Any]
    objective: Any | None


def survey_model(model: Any) -> Survey:
    if isinstance(model, IBlock):
        raise InputError(
            "tipa cannot take a pyomo.kernel model. Build a ConcreteModel with pyomo.environ."
        )
    if not isinstance(model, BlockData):
        raise InputError(
            f"model must be a Pyomo ConcreteModel or a single Block, not {type(model).__name__}."
        )
    if not model.is_constructed():
        raise InputError(f"Model {model.name} is abstract. Solve model.create_instance(...).")
    if not model.active:
        raise InputError(f"Block {model.name} is deactivated. Activate it to solve it.")
    blocks = list(model.block_data_objects(active=True))
    for block in blocks:
        for component in block.component_objects(active=True, descend_into=False):
            _refuse_unknown(component)
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise UnsupportedModelError(
            f"The model has {len(objectives)} active objectives, among them {objectives[0].name} "
            f"and {objectives[1].name}. Deactivate all but one, or minimise their weighted sum."
        )
    plants = [block.tipa_equations for block in blocks if _is_plant(block)]
    return Survey(
        plants=plants,
        constraints=_constraints(model, {id(plant.dynamics) for plant in plants}),
        objective=objectives[0] if objectives else None,
    )


def declared_variables(model: Any, *, active: bool | None) -> Iterator[Any]:
    """The variables on a model's blocks, without the states that nobody has looked at."""
    for component in model.component_objects(pyo.Var, active=active):
        if isinstance(component, LazyVar) and not component.filled:
            yield from (component.made[index] for index in sorted(component.made))
        else:
            yield from component.values()


def _is_plant(block: Any) -> bool:
    equations = getattr(block, "tipa_equations", None)
    return (
        isinstance(equations, Equations)
        and equations.dynamics.parent_block() is block
        and equations.dynamics.is_untouched()
    )


def _constraints(model: Any, dynamics: set[int]) -> list[Any]:
    rows: dict[int, Any] = {}
    for component in model.component_objects(pyo.Constraint, active=True):
        if id(component) not in dynamics:
            # A Reference shows rows a second time, and may show those of the dynamics.
            rows |= {
                id(row): row
                for row in component.values()
                if row.active and id(row.parent_component()) not in dynamics
            }
    return list(rows.values())


def _refuse_unknown(component: Any) -> None:
    kind = component.ctype.__name__
    if component.ctype is pyo.Suffix:
        # The one suffix that changes the feasible set: AMPL solvers read it as SOS constraints.
        if component.local_name == "sosno" and len(component):
            raise UnsupportedModelError(f"Suffix {component.name} states SOS constraints. {SOS}")
        return
    if kind == "ContinuousSet":
        counts = "scheme" not in component.get_discretization_info()
    elif isinstance(component, ActiveComponent):
        counts = component.ctype not in UNDERSTOOD and _has_active_entry(component)
    else:
        counts = kind in WAYS_OUT
    if counts:
        way_out = WAYS_OUT.get(kind, "Transform it into linear constraints, or deactivate it.")
        raise UnsupportedModelError(f"tipa cannot take the {kind} {component.name}. {way_out}")


def _has_active_entry(component: Any) -> bool:
    return not component.is_indexed() or any(entry.active for entry in component.values())
