"""A problem as a formulation, and a given control judged against it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.problem import checks, stepping
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.check import missed_bounds, missed_rows
from pyomo_tipa.program.formulation import Formulation, Plant
from pyomo_tipa.program.rule_rows import RowGroup, RuleRows, previous_control, rule_rows


class Evaluation(NamedTuple):
    """A control's objective, the rules' costs included, and what it breaks, in words."""

    objective: float
    violations: tuple[str, ...]


def formulate(problem: Problem) -> Formulation:
    """The columns are the controls step by step, then the switches, then the bounded outputs."""
    rules, shape = rule_rows(problem), (problem.steps, problem.system.sources)
    controls, decided = np.arange(shape[0] * shape[1]).reshape(shape), len(rules.linear)
    steps, outputs = np.nonzero(_bounded(problem))
    size = decided + len(steps)
    lower, upper, integer = np.zeros(size), np.ones(size), np.zeros(size, dtype=bool)
    lower[controls], upper[controls] = _control_bounds(problem)
    lower[decided:], upper[decided:] = (side[steps, outputs] for side in _output_bounds(problem))
    integer[controls] = problem.on_off
    rows = sp.vstack([sp.csr_array((0, decided)), *(g.matrix for g in rules.groups)], format="csr")
    rows.resize(rows.shape[0], size)
    row_lower, row_upper = np.hstack([np.zeros((2, 0)), *(g.sides(problem) for g in rules.groups)])

    def column_name(column: int) -> str:
        if column >= decided:
            return f"output[{steps[column - decided]},{outputs[column - decided]}]"
        if column < controls.size:
            return "u[{},{}]".format(*divmod(column, shape[1]))
        step, place = divmod(column - controls.size, len(rules.switched))
        return f"switch[{step},{rules.switched[place]}]"

    plant = Plant(
        problem=problem,
        controls=controls,
        cost_factor=1.0,
        probe_columns=np.arange(decided, size),
        probe_steps=steps,
        probe_rows=outputs,
        probes=problem.system.observation,
    )
    return Formulation(
        hessian=sp.csr_array((size, size)),
        linear=np.pad(rules.linear, (0, len(steps))),
        constant=0.0,
        rows=rows,
        row_lower=row_lower,
        row_upper=row_upper,
        lower=lower,
        upper=upper,
        integer=integer,
        plants=(plant,),
        column_name=column_name,
        row_name=lambda row: _row_name(rules.groups, row),
    )


def complete(problem: Problem, control: Floats) -> Floats:
    """The columns of `formulate(problem)` under a control (steps, sources)."""
    control = checks.array("control", control, (problem.steps, problem.system.sources))
    columns, bounded = _with_switches(problem, rule_rows(problem), control), _bounded(problem)
    if not bounded.any():
        return columns
    return np.concatenate([columns, _state_outputs(problem, control)[bounded]])


def evaluate(problem: Problem, control: Floats) -> Evaluation:
    """Simulate a control (steps, sources), and check it against every rule and bound."""
    control = checks.array("control", control, (problem.steps, problem.system.sources))
    rules = rule_rows(problem)
    columns = _with_switches(problem, rules, control)
    objective = stepping.tracking_cost(problem, control) + float(rules.linear @ columns)
    broken = (text for group in rules.groups for text in _broken_rule(problem, group, columns))
    return Evaluation(
        objective, (*_bad_values(problem, control), *broken, *_bad_outputs(problem, control))
    )


def _row_name(groups: Sequence[RowGroup], row: int) -> str:
    for group in groups:
        if row < len(group.index):
            return group.name + (f"[{','.join(map(str, group.index[row]))}]" if group.axes else "")
        row -= len(group.index)
    raise IndexError(row)


def _control_bounds(problem: Problem) -> Floats:
    """(2, sources)."""
    return np.array(
        [problem.continuous.get(s, (0, 1)) for s in range(problem.system.sources)], float
    ).T


def _output_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """(steps, outputs) each: the bounds on `C y`, which lacks the offset."""
    offset = 0.0 if problem.output_offset is None else problem.output_offset
    lower = -np.inf if problem.output_lower is None else problem.output_lower - offset
    upper = np.inf if problem.output_upper is None else problem.output_upper - offset
    shape = problem.target.shape
    return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)


def _bounded(problem: Problem) -> Bools:
    lower, upper = _output_bounds(problem)
    return np.isfinite(lower) | np.isfinite(upper)


def _state_outputs(problem: Problem, control: Floats) -> Floats:
    return np.array([problem.system.observation @ y for y in stepping.march(problem, control)])


def _with_switches(problem: Problem, rules: RuleRows, control: Floats) -> Floats:
    changes = np.diff(control, axis=0, prepend=previous_control(problem)[None])
    return np.concatenate([control.ravel(), np.abs(changes[:, rules.switched]).ravel()])


def _when(problem: Problem, steps: Ints) -> str:
    first, *later = np.unique(steps)
    period = f"time {first * problem.time_step:g} to {(first + 1) * problem.time_step:g}"
    more = f" and in {len(later)} more step{'s' * (len(later) > 1)}" if later else ""
    return f"in step {first} ({period}){more}"


def _bad_values(problem: Problem, control: Floats) -> Iterator[str]:
    lower, upper = _control_bounds(problem)
    bad = np.where(problem.on_off, ~np.isin(control, (0, 1)), missed_bounds(control, lower, upper))
    for source in np.flatnonzero(bad.any(axis=0)).tolist():
        steps = np.flatnonzero(bad[:, source])
        between = f"between {lower[source]:g} and {upper[source]:g}"
        yield (
            f"Source {problem.source_names[source]!r} is not "
            f"{'0 or 1' if problem.on_off[source] else between} {_when(problem, steps)}: "
            f"it is {float(control[steps[0], source])!r}."
        )


def _broken_rule(problem: Problem, group: RowGroup, columns: Floats) -> Iterator[str]:
    """One sentence for each source that breaks the rule."""
    missed = missed_rows(group.matrix, *group.sides(problem), columns)
    place = dict(zip(group.axes, group.index[missed].T, strict=True))
    sources = place.get("source", np.full(missed.sum(), -1))
    for source in np.unique(sources):
        who = f" by source {problem.source_names[source]!r}" if source >= 0 else ""
        when = ""
        if "step" in place:
            steps = place["step"] + place.get("ahead", 0)
            when = " " + _when(problem, steps[sources == source])
        yield f"{group.title} is broken{who}{when}."


def _bad_outputs(problem: Problem, control: Floats) -> Iterator[str]:
    if not _bounded(problem).any():
        return
    values, (lower, upper) = _state_outputs(problem, control), _output_bounds(problem)
    for name, sides in (("output_lower", (lower, np.inf)), ("output_upper", (-np.inf, upper))):
        steps, outputs = np.nonzero(missed_bounds(values, *sides))
        if len(steps):
            yield f"{name} is broken {_when(problem, steps)}, first by output {outputs[0]}."
