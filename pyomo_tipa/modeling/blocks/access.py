"""Whole arrays into and out of a control block, without a Pyomo object for each entry."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.modeling.blocks.block import Origin
from pyomo_tipa.modeling.blocks.equations import Equations, Trajectory
from pyomo_tipa.modeling.blocks.rule_components import update_rules
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.stepping import observe
from pyomo_tipa.program.band_rows import band_rows
from pyomo_tipa.program.rule_rows import rule_rows

# A reduced block keeps the response to these in its output offset.
RESPONSES = {"initial_state", "previous_control", "forcing"}


def set_parameters(
    block: Any,
    *,
    target: Floats | None = None,
    initial_state: Floats | None = None,
    previous_control: Floats | None = None,
    held_for: Floats | None = None,
    forcing: Floats | None = None,
    max_active: int | None = None,
) -> None:
    """Change a block's data between solves. What is left out stays as it is.

    The arguments are as for `Problem`. For a reduced block too, `initial_state` and `forcing`
    are those of the full system.
    """
    equations, old = _equations(block), block.tipa_origin
    arrays = {
        "target": target,
        "initial_state": initial_state,
        "previous_control": previous_control,
        "forcing": forcing,
    }
    given: dict[str, Any] = {name: v for name, v in arrays.items() if v is not None}
    if target is not None:
        given["target"] = checks.array("target", target, old.problem.target.shape)
    if max_active is not None:
        max_active = checks.count("max_active", max_active)
    names = set(given)
    if old.reduction is not None and names & RESPONSES:
        given.setdefault("previous_control", equations.parameters["previous_control"].get_array())
        names |= RESPONSES | {"output_offset"}
    if held_for is not None:
        given["held_for"] = held_for
    new = Origin(replace(old.problem, **given), old.reduction)
    stated = new.stated() if names & RESPONSES else new.problem
    if held_for is not None:
        update_rules(block, old.problem, new.problem)
    for name in names:
        equations.parameters[name].set_array(getattr(stated, name))
    if max_active is not None:
        block.max_active = max_active
    block.tipa_origin = new


def set_control(block: Any, control: Floats) -> None:
    """Give a block's free variables the values under a control (steps, sources), as a start."""
    equations = _equations(block)
    problem = equations.problem()
    control = checks.array("control", control, (problem.steps, problem.system.sources))
    _set_free(block.tipa_columns[: control.size], control.ravel())
    control = get_control(block)
    _set_free(block.tipa_columns, rule_rows(problem).columns(problem, control))
    if slacks := getattr(block, "tipa_slacks", None):
        _set_free(slacks, band_rows(problem).least_slacks(observe(problem, control)))
    equations.states.set_array(Trajectory(problem, control))


def _set_free(variables: list[Any], values: Floats) -> None:
    for variable, value in zip(variables, values.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value)


def get_control(block: Any) -> Floats:
    """The values of a block's `u`, as (steps, sources)."""
    values = [[variable.value for variable in step] for step in _equations(block).controls]
    return _complete("u", np.array(values, dtype=float))


def get_states(block: Any) -> Floats:
    """The values of a block's `y`, as (steps, states). A reduced block has reduced states."""
    return _complete("y", _equations(block).states.get_array())


def _complete(name: str, values: Floats) -> Floats:
    if np.isnan(values).any():
        at = ",".join(map(str, np.argwhere(np.isnan(values))[0]))
        raise InputError(f"block: {name}[{at}] has no value. Solve the model first.")
    return values


def _equations(block: Any) -> Equations:
    equations = getattr(block, "tipa_equations", None)
    if not isinstance(equations, Equations):
        raise InputError(
            "block must come from build_model or control_block. In a larger model, pass the "
            "block itself, such as model.plant or model.plants[0]."
        )
    return equations
