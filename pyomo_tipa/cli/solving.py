"""The solve command."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_tipa.answers.summary import switches
from pyomo_tipa.answers.survey import idle_sources
from pyomo_tipa.arrays import Floats
from pyomo_tipa.cli.drawing import save_figure
from pyomo_tipa.cli.inspecting import describe, shorten
from pyomo_tipa.cli.places import result_folder, spare_earlier
from pyomo_tipa.cli.settings import merge_options
from pyomo_tipa.cli.summaries import assess
from pyomo_tipa.cli.terminal import Exit, Outputs, answer, number, percent, progress
from pyomo_tipa.errors import LimitError
from pyomo_tipa.files.atomic import remove_outdated, replacing, staged
from pyomo_tipa.files.by_step import write_outputs
from pyomo_tipa.files.paraview import require_mesh, write_states
from pyomo_tipa.files.problem_file import load_problem_file
from pyomo_tipa.files.reductions import read_reduction
from pyomo_tipa.files.results import (
    RESULT_NAME,
    SCHEDULE_NAME,
    control_file,
    read_control,
    summary,
    to_json,
    write_result,
)
from pyomo_tipa.files.schedule import write_schedule
from pyomo_tipa.files.text import located
from pyomo_tipa.files.versions import stamp
from pyomo_tipa.modeling.diagnosing.api import find_conflict, solve_least_violating
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.rules import MaxSwitches, MinUp, SwitchingCost
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.interrupts import stop_on_interrupt
from pyomo_tipa.solver.api import solve
from pyomo_tipa.solver.result import Result, Status

OUTPUTS_NAME, SUMMARY_NAME, STATES_NAME = "outputs.csv", "summary.json", "states.pvd"
PICTURE_NAMES = ("outputs.png", "overview.png", "progress.png")
NAMES = (SCHEDULE_NAME, OUTPUTS_NAME, RESULT_NAME, SUMMARY_NAME, *PICTURE_NAMES, STATES_NAME)
MEANINGS = {
    Status.OPTIMAL: "proven",
    Status.INFEASIBLE: "no schedule can meet the bounds and rules",
    Status.UNBOUNDED: "the objective has no minimum",
    Status.STALLED: "the search stopped gaining; not proven optimal",
    Status.TIME_LIMIT: "not proven optimal",
    Status.INTERRUPTED: "not proven optimal",
}
# A few short runs are no chatter.
LEAST_CHATTERING_RUNS = 5
# A smaller share of the objective is not worth another solve.
NOTABLE = 1e-3
# Finding a cause takes many solves, each about as long as the proof that there is no schedule.
LEAST_SECONDS_FOR_A_CAUSE = 10.0

logger = logging.getLogger(__name__)


class Extras(NamedTuple):
    """What a solve does beside finding a schedule."""

    pictures: bool
    paraview: bool
    checks: bool
    least_violating: bool


def solve_file(
    file: Path,
    flags: Mapping[str, Any],
    settings: Sequence[str],
    outputs: Outputs,
    *,
    start: Path | None,
    reduction: Path | None,
    extras: Extras,
) -> Exit:
    with progress(f"Reading {file}") as tell:
        loaded = load_problem_file(file)
        problem, options = loaded.problem, merge_options(loaded.options, settings, flags)
        first = None if start is None else read_control(start, problem)
        reduced = None if reduction is None else read_reduction(reduction, problem.system)
        if extras.paraview:
            require_mesh(problem)
        with located(file):
            for warning in shorten(list(idle_sources(problem).values())):
                logger.warning("%s", warning)
        inputs = [*loaded.inputs, *(control_file(path) for path in (start, reduction) if path)]
        with result_folder(outputs, file.stem, NAMES, inputs) as folder:
            tell("Preparing")
            # Until the numbers are saved, so that no single Ctrl-C can lose them.
            with stop_on_interrupt(clock := Clock()):
                result = solve(
                    problem,
                    start=first,
                    reduction=reduced,
                    callback=lambda now: tell(
                        f"objective {number(now.objective)}  bound {number(now.bound)}  "
                        f"last gain: {now.stage}  (Ctrl-C keeps the best)"
                    ),
                    **options,
                )
                feasible, lines = result.control is not None, _lines(problem, result)
                document: dict[str, Any] = {}
                if not feasible and result.status not in (Status.UNBOUNDED, Status.INTERRUPTED):
                    tell("Looking for the cause")
                    try:
                        result = _diagnose(problem, result, options, extras, document, lines)
                    except KeyboardInterrupt:
                        clock.interrupt.set()
                tell("Saving")
                if not feasible or result.status is Status.INTERRUPTED:
                    folder = spare_earlier(folder, NAMES)
                _save_numbers(folder, problem, result)
            if result.control is not None:
                tell("Checking the schedule")
                document["summary"], table = assess(problem, result.control, checks=extras.checks)
                lines |= table | {"hint": _hints(problem, result.control, document["summary"])}
                tell("Drawing")
                _save_extras(folder, problem, result, document["summary"], extras)
    written = [folder / name for name in NAMES if (folder / name).exists()]
    document = summary(problem, result) | document | {"files": list(map(str, written))}
    answer(outputs.as_json, document, lines | {"files": written})
    if result.status is Status.INTERRUPTED or clock.interrupt.is_set():
        return Exit.INTERRUPTED
    return Exit.DONE if feasible else Exit.NOT_FEASIBLE


def _diagnose(
    problem: Problem,
    result: Result,
    options: dict[str, Any],
    extras: Extras,
    document: dict[str, Any],
    lines: dict[str, object],
) -> Result:
    """Add the cause to `document` and `lines`, and to the result the nearest schedule if asked."""
    conflict = None
    if result.status is Status.INFEASIBLE:
        limit = options.get("time_limit")
        patient = options | {
            "time_limit": None if limit is None else max(limit, LEAST_SECONDS_FOR_A_CAUSE)
        }
        with suppress(LimitError):
            conflict = find_conflict(problem, **patient)
    if conflict is not None:
        document["conflict"] = [cause._asdict() for cause in conflict.causes]
        document["conflict_is_minimal"], lines["cause"] = conflict.minimal, conflict.lines()
    if not extras.least_violating:
        lines["next"] = [
            "--least-violating saves the schedule that comes nearest.",
            "[[soft_bands]] put a price on a bound, in place of a ban.",
        ]
        return result
    nearest = solve_least_violating(problem, **options)
    lines["nearest"] = shorten(list(nearest.violations)) or "A feasible schedule, after all."
    return replace(result, control=nearest.control, objective=nearest.objective)


def _save_numbers(folder: Path, problem: Problem, result: Result) -> None:
    """They go first, so that no trouble with a check or a picture can lose them."""
    with staged(folder) as scratch:
        write_result(scratch / RESULT_NAME, problem, result)
        if result.control is not None:
            write_schedule(scratch / SCHEDULE_NAME, problem, result.control)
            write_outputs(scratch / OUTPUTS_NAME, problem, result.control)
    for name in (SUMMARY_NAME, *PICTURE_NAMES, STATES_NAME):
        remove_outdated(folder / name)


def _save_extras(
    folder: Path, problem: Problem, result: Result, summaries: dict[str, Any], extras: Extras
) -> None:
    control = result.control
    assert control is not None
    with replacing(folder / SUMMARY_NAME) as scratch:
        scratch.write_text(to_json(stamp("summary") | summaries), encoding="utf-8")
    if extras.pictures:
        from pyomo_tipa.plots import plot_outputs, plot_overview, plot_progress

        outputs, overview, gains = (folder / name for name in PICTURE_NAMES)
        save_figure(outputs, plot_outputs(problem, control))
        save_figure(overview, plot_overview(problem, control))
        save_figure(gains, plot_progress(result))
    if extras.paraview:
        write_states(folder / STATES_NAME, problem, control)


def _lines(problem: Problem, result: Result) -> dict[str, object]:
    meaning = MEANINGS[result.status]
    if result.control is None and result.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        meaning = "no feasible schedule was found, though there may be one"
    lines: dict[str, object] = {
        "problem": describe(problem),
        "status": f"{result.status} ({meaning})",
    }
    if result.status is not Status.INFEASIBLE:
        lines["objective"], lines["bound"] = number(result.objective), number(result.bound)
        lines["gap"] = percent(result.gap)
    if result.estimate is not None:
        lines["estimate"] = f"{number(result.estimate)} (a local relaxed value, and no bound)"
    return lines | {"time": f"{result.seconds:.2f} s"}


def _hints(problem: Problem, control: Floats, summaries: dict[str, Any]) -> list[str]:
    hints, ours, theirs = [], summaries["schedule"], summaries["thermostat"]
    allowed = theirs and not theirs["violations"]
    if allowed and ours["objective"] - theirs["objective"] > NOTABLE * abs(ours["objective"]):
        hints.append("The thermostat does better. Give the search more time or effort.")
    if chatters(problem, control):
        hints += [
            "Most runs last a single step, to imitate a source at part strength.",
            "If your actuators cannot follow that, add a dwell time to the file:",
            "  [[rules]]",
            '  kind = "min_up"',
            # Between two and three steps, so that it means three however it is rounded.
            f"  time = {float(f'{2.8 * problem.time_step:.2g}'):g}",
        ]
    return hints


def chatters(problem: Problem, control: Floats) -> bool:
    """Whether most runs last one step, and no rule shows that the user has thought of it."""
    if any(isinstance(rule, MinUp | MaxSwitches | SwitchingCost) for rule in problem.rules):
        return False
    changes, on = switches(problem, control), control[:, problem.on_off]
    starts = (changes * on)[:-1]
    single = (starts * changes[1:]).sum()
    return bool(single >= LEAST_CHATTERING_RUNS and 2 * single > starts.sum())
