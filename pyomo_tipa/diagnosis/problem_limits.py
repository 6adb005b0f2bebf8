"""A problem's bounds and rules as groups of limits, and in words."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.diagnosis.limits import BOTH, LOWER, UPPER, Cause, Firmness, Group, listed
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.formulate import Layout
from pyomo_tipa.program.rule_rows import DEFINITIONS, RowGroup


def problem_groups(layout: Layout) -> list[Group]:
    """The bounds on outputs, the rules, and the ranges of the continuous sources."""
    problem, rules, first = layout.problem, [], 0
    for rows in layout.rules.groups:
        if not rows.name.startswith(DEFINITIONS):
            order = np.argsort(rows.steps, kind="stable")
            rules.append(
                Group(
                    name=_field(rows),
                    places=first + order,
                    sides=BOTH,
                    firmness=Firmness.RULE,
                    explain=partial(_explain_rule, problem, rows, order),
                )
            )
        first += len(rows.index)
    first += len(layout.bands.step)
    ranges = [
        Group(
            name="continuous",
            places=first + layout.controls[:, source],
            sides=BOTH,
            firmness=Firmness.HARDWARE,
            explain=partial(_explain_range, problem, source),
        )
        for source in problem.continuous
    ]
    return [*_output_groups(layout, first), *rules, *ranges]


def _field(rows: RowGroup) -> str:
    """Either "max_active" or a rule's place such as "rules[0]", as `give_way` takes it."""
    return rows.title.partition(",")[0].partition("=")[0]


def _output_groups(layout: Layout, first_column: int) -> Iterator[Group]:
    problem = layout.problem
    for field, sides in (("output_lower", LOWER), ("output_upper", UPPER)):
        bounds = problem.output_bounds[sides[0]][layout.steps, layout.outputs]
        for name, rows in problem.named_outputs.items():
            at = np.flatnonzero(np.isfinite(bounds) & np.isin(layout.outputs, rows))
            if len(at):
                steps = layout.steps[at]
                yield Group(
                    name=field,
                    places=first_column + layout.probes[at],
                    sides=sides,
                    firmness=Firmness.OUTPUT,
                    explain=partial(_explain_bound, problem, field, name, steps, bounds[at]),
                    shared=steps,
                )


def _explain_bound(
    problem: Problem, field: str, name: str, steps: Ints, bounds: Floats, at: Ints
) -> Iterator[Cause]:
    least, most = bounds[at].min(), bounds[at].max()
    value = f"{least:g}" if least == most else f"{least:g} to {most:g}"
    side = "at least" if field == "output_lower" else "at most"
    text = f"{field}: {name!r} is {side} {value} at the end of {in_words(problem, steps[at])}"
    yield Cause(field, name, tuple(np.unique(steps[at]).tolist()), text)


def _explain_rule(problem: Problem, rows: RowGroup, order: Ints, at: Ints) -> Iterator[Cause]:
    sources, title = rows.sources[order[at]], rows.title.rstrip(",")
    for source in np.unique(sources).tolist():
        steps = np.unique(rows.steps[order[at]][sources == source])
        steps, name = steps[steps >= 0], problem.source_names[source] if source >= 0 else None
        text = title + (f", for {name!r}" if name else "")
        text += f", in {in_words(problem, steps)}" if len(steps) else ""
        yield Cause(_field(rows), name, tuple(steps.tolist()), text)


def _explain_range(problem: Problem, source: int, steps: Ints) -> Iterator[Cause]:
    name, (lower, upper) = problem.source_names[source], problem.continuous[source]
    text = f"continuous: {name!r} is between {lower:g} and {upper:g} in {in_words(problem, steps)}"
    yield Cause("continuous", name, tuple(steps.tolist()), text)


def in_words(problem: Problem, steps: Ints) -> str:
    """Some steps as runs, each with its time."""
    steps = np.unique(steps)
    runs = [
        (int(r[0]), int(r[-1])) for r in np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    ]
    texts = [f"{a if a == b else f'{a} to {b}'} ({problem.period(a, b)})" for a, b in runs]
    return f"step{'s' * (len(steps) > 1)} {listed(texts)}"
