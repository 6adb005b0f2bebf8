"""A schedule's figures in a table, alone or beside a thermostat's."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, TypeVar

from pyomo_tipa.answers.finer import StepCheck, check_steps
from pyomo_tipa.answers.summary import Summary, summarize
from pyomo_tipa.answers.thermostat import has_set_point, thermostat
from pyomo_tipa.arrays import Floats
from pyomo_tipa.cli.terminal import columns, duration, number
from pyomo_tipa.errors import LimitError, NumericalError, UnsupportedModelError
from pyomo_tipa.problem.problem import Problem

Answer = TypeVar("Answer")

logger = logging.getLogger(__name__)


def assess(
    problem: Problem, control: Floats, *, checks: bool
) -> tuple[dict[str, Any], dict[str, object]]:
    """The summary for programs and for people. `checks` adds the thermostat and the finer steps."""
    summaries, check = {"schedule": summarize(problem, control)}, None
    if checks:
        check = or_warn("the check in finer steps", lambda: check_steps(problem, control))
        for warning in check.warnings if check else ():
            logger.warning("%s", warning)
    if checks and has_set_point(problem):
        tuned = or_warn("the thermostat", lambda: summarize(problem, thermostat(problem)))
        summaries |= {"thermostat": tuned} if tuned else {}
    parts = {"thermostat": None, **summaries, "finer_steps": check}
    document = {name: part and asdict(part) for name, part in sorted(parts.items())}
    lines: dict[str, object] = {"summary": summary_table(problem, summaries)}
    return document, lines | ({"finer steps": _verdict(check)} if check else {})


def or_warn(what: str, compute: Callable[[], Answer]) -> Answer | None:
    try:
        return compute()
    except (LimitError, NumericalError, UnsupportedModelError) as error:
        logger.warning("Left out %s. %s", what, error)
        return None


def _verdict(check: StepCheck) -> str:
    return (
        f"{'do not confirm' if check.warnings else 'confirm'} it: in {check.substeps} substeps, "
        f"outputs differ by {check.difference:.2g} and swing by {check.swing:.2g} within a step"
    )


def summary_table(problem: Problem, summaries: Mapping[str, Summary]) -> list[str]:
    figures = [_figures(problem, summary) for summary in summaries.values()]
    head = [["", *summaries]] * (len(summaries) > 1)
    return columns([*head, *([name, *(each[name] for each in figures)] for name in figures[0])])


def _figures(problem: Problem, summary: Summary) -> dict[str, str]:
    figures = {"objective": number(summary.objective)}
    if set(summary.costs) != {"tracking"}:
        figures |= {
            f"  for {name.replace('_', ' ')}": number(v) for name, v in summary.costs.items()
        }
    if summary.energy_kwh is not None:
        figures["energy"] = f"{summary.energy_kwh:.5g} kWh"
        figures["peak power"] = f"{summary.peak_watts:,.6g} W"
    figures["switches"] = str(summary.switches)
    for title, field, pick in (
        ("highest output", "highest", max),
        ("lowest output", "lowest", min),
        ("worst RMS error", "rms_error", max),
        ("worst miss of a band", "worst_miss", max),
    ):
        values = [(getattr(output, field), name) for name, output in summary.outputs.items()]
        if values := [entry for entry in values if entry[0] is not None]:
            value, name = pick(values)
            figures[title] = f"{value:.4g}" + (
                f" ({name})" if value or "worst" not in title else ""
            )
    outside = [o.time_outside for o in summary.outputs.values() if o.time_outside is not None]
    if outside:
        title = "time outside bands" + ", summed" * (len(outside) > 1)
        figures[title] = duration(sum(outside), problem.time_unit, problem.start is not None)
    return figures | {"rules and bounds": "broken" if summary.violations else "kept"}
