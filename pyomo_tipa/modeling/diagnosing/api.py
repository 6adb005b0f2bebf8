"""What to do when there is no schedule."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo.core.base.block import BlockData

from pyomo_tipa.answers.thermostat import has_set_point, thermostat
from pyomo_tipa.arrays import Floats
from pyomo_tipa.diagnosis.compromise import nearest_point
from pyomo_tipa.diagnosis.conflict import Conflict, conflict_among
from pyomo_tipa.diagnosis.limits import Firmness, Group
from pyomo_tipa.diagnosis.problem_limits import problem_groups
from pyomo_tipa.errors import InputError, UnsupportedModelError, unknown_name
from pyomo_tipa.modeling.diagnosing.model_limits import model_groups
from pyomo_tipa.modeling.reader.parsed import ParsedModel
from pyomo_tipa.modeling.reader.read import read_model
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.check import violations
from pyomo_tipa.program.formulate import Layout, complete, evaluate
from pyomo_tipa.runtime.options import parse_options


class Compromise(NamedTuple):
    """A problem's control (steps, sources) or, for a model, None; and what it breaks, in words."""

    control: Floats | None
    objective: float
    violations: tuple[str, ...]


def find_conflict(subject: Any, **options: Any) -> Conflict | None:
    """Bounds and rules of a problem or a Pyomo model that conflict, or None if it is feasible.

    None of them can be left out. There may be other conflicts besides. The options are those of
    `solve`, and `time_limit` is 60 seconds if left out.
    """
    parsed_options = parse_options(options)
    if isinstance(subject, Problem):
        layout = Layout(replace(subject, soft_bands=()))
        return conflict_among(layout.formulation(), problem_groups(layout), parsed_options)
    parsed = _read(subject)
    return conflict_among(parsed.formulation, model_groups(parsed), parsed_options)


def solve_least_violating(
    subject: Any, *, give_way: Sequence[Any] | None = None, **options: Any
) -> Compromise:
    """The best schedule among those that break a problem or a Pyomo model least.

    Bounds on outputs and states give way, by the least sum of their distances. Rules give way only
    where they conflict among themselves, and equations never. A model gets the point's values.

    Args:
        give_way: Only these may be broken: a model's components or their names, or a problem's
            "output_lower", "output_upper", "max_active", "rules[0]" and so on.
        options: Those of `solve`.
    """
    parsed_options = parse_options(options)
    if isinstance(subject, Problem):
        layout = Layout(subject)
        groups = _yielding(problem_groups(layout), give_way)
        tunable = has_set_point(subject) and not subject.terms
        start = complete(subject, thermostat(subject)) if tunable else None
        columns, _ = nearest_point(layout.formulation(), groups, parsed_options, start)
        control = columns[layout.controls]
        return Compromise(control, *evaluate(subject, control))
    parsed = _read(subject)
    groups = _yielding(model_groups(parsed), give_way)
    columns, objective = nearest_point(parsed.formulation, groups, parsed_options)
    parsed.load(columns)
    return Compromise(
        None, parsed.sense * objective, tuple(violations(parsed.formulation, columns))
    )


def _read(model: Any) -> ParsedModel:
    if not isinstance(model, BlockData):
        raise InputError(f"subject must be a Problem or a Pyomo model, not {type(model).__name__}.")
    parsed = read_model(model)
    if (part := parsed.formulation.nonlinear) is not None:
        raise UnsupportedModelError(
            f"Conflicts are sought among linear constraints, and this model has {part.owner}. "
            "Give its limits slack variables with a price, and solve it."
        )
    return parsed


def _yielding(groups: list[Group], give_way: Any) -> list[Group]:
    if give_way is None:
        return [group for group in groups if group.firmness <= Firmness.RULE]
    chosen = give_way if isinstance(give_way, list | tuple | set) else [give_way]
    names = {getattr(entry, "name", entry) for entry in chosen}
    known = {group.name for group in groups}
    for name in names - known:
        raise InputError(f"give_way: {unknown_name('bound or rule', name, known)}")
    return [
        group if group.firmness <= Firmness.RULE else replace(group, firmness=Firmness.OUTPUT)
        for group in groups
        if group.name in names
    ]
