"""A Pyomo model's constraints and bounds as groups of limits, and in words."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Bools, Ints
from pyomo_tipa.diagnosis.limits import BOTH, LOWER, UPPER, Cause, Firmness, Group, listed
from pyomo_tipa.diagnosis.problem_limits import in_words
from pyomo_tipa.modeling.blocks.rule_components import constraint_name
from pyomo_tipa.modeling.reader.parsed import ParsedModel
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.rule_rows import DEFINITIONS, rule_rows


def model_groups(parsed: ParsedModel) -> list[Group]:
    """One group for each component and firmness, the least firm first."""
    f, count = parsed.formulation, len(parsed.row_owners)
    owners = [*parsed.row_owners, *parsed.variables]
    members: dict[tuple[Firmness, int, str, tuple[int, ...]], list[int]] = {}

    def add(place: int, firmness: Firmness, kind: str, sides: tuple[int, ...]) -> None:
        if not _only_defines(component := _component(owners[place])):
            members.setdefault((firmness, id(component), kind, sides), []).append(place)

    equations, on_states, states = _roles(f)
    for row, empty in enumerate(np.diff(f.rows.indptr) == 0):
        firmness = Firmness.OUTPUT if on_states[row] else Firmness.RULE
        firmness = Firmness.HARDWARE if empty else Firmness.EQUATION if equations[row] else firmness
        add(row, firmness, "", BOTH)
    for column, variable in enumerate(parsed.variables):
        firmness = Firmness.OUTPUT if states[column] else Firmness.HARDWARE
        if variable.fixed and (variable.is_binary() or not f.integer[column]):
            add(count + column, min(firmness, Firmness.RULE), "the fixed value of ", BOTH)
        elif not f.integer[column]:
            if np.isfinite(f.lower[column]):
                add(count + column, firmness, "the lower bound of ", LOWER)
            if np.isfinite(f.upper[column]):
                add(count + column, firmness, "the upper bound of ", UPPER)
    groups = [
        Group(
            name=_component(owners[places[0]]).name,
            places=np.array(places),
            sides=sides,
            firmness=firmness,
            explain=partial(_explain, kind, [owners[place] for place in places]),
        )
        for (firmness, _, kind, sides), places in members.items()
    ]
    return sorted(groups, key=lambda group: group.firmness)


def _roles(f: Formulation) -> tuple[Bools, Bools, Bools]:
    """The rows that are equations, the rows that hold states, and the columns that are states.

    A state is a plant's state or output, or a continuous variable of an equation but no control.
    """
    pattern, free = (f.rows != 0).astype(float), ~f.integer & (f.lower < f.upper)
    probes = np.zeros(len(free), dtype=bool)
    for plant in f.plants:
        free[plant.controls], probes[plant.probe_columns] = False, True
    equations = (f.row_lower == f.row_upper) & (pattern.sum(axis=1) > 1)
    equations &= pattern @ (free & ~probes) > 0
    states = probes | (free & (pattern.T @ equations > 0))
    return equations, pattern @ states > 0, states


def _component(owner: Any) -> Any:
    # The symbol that stands for a block's output belongs to no component.
    return owner if (component := owner.parent_component()) is None else component


def _only_defines(component: Any) -> bool:
    """Whether a control block made it for a variable of its own, so that it forbids nothing."""
    own = (*DEFINITIONS, "soft_bands", "switch", "peak", "outside")
    block = component.parent_block()
    return hasattr(block, "tipa_columns") and component.local_name.rstrip("_0123456789") in own


def _explain(kind: str, owners: list[Any], at: Ints) -> Iterator[Cause]:
    chosen = [owners[position] for position in at]
    component = _component(chosen[0])
    meanings = _meanings(component, [owner.index() for owner in chosen])
    for subject in dict.fromkeys(subject for subject, _ in meanings):
        pairs = [(o, step) for o, (s, step) in zip(chosen, meanings, strict=True) if s == subject]
        text = kind + listed([owner.name for owner, _ in pairs])
        text += f", for {subject!r}" if subject else ""
        if steps := [step for _, step in pairs if step >= 0]:
            text += (
                f", in {in_words(component.parent_block().tipa_origin.problem, np.array(steps))}"
            )
        yield Cause(component.name, subject, tuple(owner.index() for owner, _ in pairs), text)


def _meanings(component: Any, indices: list[Any]) -> list[tuple[str | None, int]]:
    """The output or source and the step of each index, for a control block's own component."""
    origin, name = getattr(component.parent_block(), "tipa_origin", None), component.local_name
    known: dict[Any, tuple[str | None, int]] = {}
    if origin is not None:
        problem = origin.problem
        if name in ("output_bounds", "u"):
            names = problem.source_names if name == "u" else problem.row_names
            return [(names[k], step) for step, k in indices]
        if name == "knapsack":
            return [(None, step) for step in indices]
        for rows in rule_rows(problem).groups:
            if constraint_name(rows) == name:
                keys = (tuple(key) if len(key) != 1 else key[0] for key in rows.index.tolist())
                subjects = (problem.source_names[s] if s >= 0 else None for s in rows.sources)
                known = dict(
                    zip(keys, zip(subjects, rows.steps.tolist(), strict=True), strict=True)
                )
    return [known.get(index, (None, -1)) for index in indices]
