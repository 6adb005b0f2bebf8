"""A schedule in a few figures."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_tipa.answers.prediction import all_bounds, outputs_under, tracked
from pyomo_tipa.arrays import Floats
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.check import missed_bounds
from pyomo_tipa.program.judge import Judge
from pyomo_tipa.program.rule_rows import WATTS_PER_KILOWATT, previous_control


@dataclass(frozen=True, kw_only=True)
class OutputSummary:
    """One named output over the ends of all steps. What has no meaning for it is None.

    Attributes:
        lowest, highest: Of any of its points.
        rms_error: The root mean square of its distance from the target.
        time_outside: The length of the steps that end outside a hard or soft band.
        worst_miss: Its greatest distance from such a band.
    """

    lowest: float
    highest: float
    rms_error: float | None
    time_outside: float | None
    worst_miss: float | None


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What a schedule costs, and what it does to the outputs.

    Attributes:
        costs: The parts of `objective` that the problem has, among "tracking", "energy",
            "peak_power", "soft_bands", "running" and "switching".
        energy_kwh, peak_watts: What all sources draw, or None without `source_power`.
        switches: Of the on/off sources, from `previous_control` on.
        violations: The rules and hard bounds that are broken, in words.
    """

    objective: float
    costs: Mapping[str, float]
    energy_kwh: float | None
    peak_watts: float | None
    switches: int
    outputs: Mapping[str, OutputSummary]
    violations: tuple[str, ...]


def summarize(problem: Problem, control: Floats) -> Summary:
    """Energy, costs, switches and each output's range under a control (steps, sources)."""
    outputs, judge = outputs_under(problem, control), Judge(problem)
    control = np.asarray(control, dtype=float)
    costs, energy, peak = judge.costs(control, outputs), None, None
    if problem.source_power is not None:
        watts = (problem.source_power * control).sum(axis=1)
        energy = float(watts.sum() * problem.step_hours / WATTS_PER_KILOWATT)
        peak = float(watts.max())
    return Summary(
        objective=sum(costs.values(), 0.0),
        costs=costs,
        energy_kwh=energy,
        peak_watts=peak,
        switches=int(np.count_nonzero(switches(problem, control))),
        outputs=_by_name(problem, outputs),
        violations=(*judge.broken_rules(control), *judge.broken_bounds(outputs)),
    )


def switches(problem: Problem, control: Floats) -> Floats:
    """(steps, on/off sources) 1 where a source changes, from `previous_control` on."""
    return abs(np.diff(control, axis=0, prepend=previous_control(problem)[None]))[:, problem.on_off]


def _by_name(problem: Problem, outputs: Floats) -> dict[str, OutputSummary]:
    (lower, upper), has_target = all_bounds(problem), tracked(problem)
    bounded = np.isfinite(lower) | np.isfinite(upper)
    outside = missed_bounds(outputs, lower, upper)
    misses = np.where(outside, np.maximum(lower - outputs, outputs - upper), 0.0)
    squares, result = ((outputs - problem.target) ** 2).mean(axis=0), {}
    for name, rows in problem.named_outputs.items():
        aimed, banded = rows[has_target[rows]], bounded[:, rows].any()
        steps_outside = int(outside[:, rows].any(axis=1).sum())
        result[name] = OutputSummary(
            lowest=float(outputs[:, rows].min()),
            highest=float(outputs[:, rows].max()),
            rms_error=float(squares[aimed] @ problem.shares(aimed)) ** 0.5 if len(aimed) else None,
            time_outside=problem.time_step * steps_outside if banded else None,
            worst_miss=float(misses[:, rows].max()) if banded else None,
        )
    return result
