"""The solve command."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pyomo_tipa.arrays import Floats
from pyomo_tipa.cli.drawing import save_figure
from pyomo_tipa.cli.inspecting import count_switches, describe
from pyomo_tipa.cli.places import result_folder, spare_earlier
from pyomo_tipa.cli.settings import merge_options
from pyomo_tipa.cli.terminal import Exit, Outputs, answer, number, percent, progress
from pyomo_tipa.files.atomic import staged
from pyomo_tipa.files.paraview import require_mesh, write_states
from pyomo_tipa.files.problem_file import load_problem_file
from pyomo_tipa.files.reductions import read_reduction
from pyomo_tipa.files.results import (
    RESULT_NAME,
    SCHEDULE_NAME,
    control_file,
    read_control,
    summary,
    write_result,
)
from pyomo_tipa.files.schedule import write_schedule
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.rules import MaxSwitches, MinUp, SwitchingCost
from pyomo_tipa.solver.api import solve
from pyomo_tipa.solver.result import Result, Status

OVERVIEW_NAME, PROGRESS_NAME, STATES_NAME = "overview.png", "progress.png", "states.pvd"
NAMES = (SCHEDULE_NAME, RESULT_NAME, OVERVIEW_NAME, PROGRESS_NAME, STATES_NAME)
MEANINGS = {
    Status.OPTIMAL: "proven",
    Status.INFEASIBLE: "no schedule can meet the rules",
    Status.UNBOUNDED: "the objective has no minimum",
    Status.STALLED: "the search stopped gaining; not proven optimal",
    Status.TIME_LIMIT: "not proven optimal",
    Status.INTERRUPTED: "not proven optimal",
}
# A few short runs are no chatter.
LEAST_CHATTERING_RUNS = 5


def solve_file(
    file: Path,
    flags: Mapping[str, Any],
    settings: Sequence[str],
    outputs: Outputs,
    *,
    start: Path | None,
    reduction: Path | None,
    pictures: bool,
    paraview: bool,
) -> Exit:
    with progress(f"Reading {file}") as tell:
        loaded = load_problem_file(file)
        problem, options = loaded.problem, merge_options(loaded.options, settings, flags)
        first = None if start is None else read_control(start, problem)
        reduced = None if reduction is None else read_reduction(reduction, problem.system)
        if paraview:
            require_mesh(problem)
        inputs = [*loaded.inputs, *(control_file(path) for path in (start, reduction) if path)]
        with result_folder(outputs, file.stem, NAMES, inputs) as folder:
            tell("Preparing")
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
            tell("Saving")
            written = _save(folder, problem, result, pictures, paraview)
    document = summary(problem, result) | {"files": list(map(str, written))}
    answer(outputs.as_json, document, _lines(problem, result, written))
    if result.status is Status.INTERRUPTED:
        return Exit.INTERRUPTED
    return Exit.NOT_FEASIBLE if result.control is None else Exit.DONE


def _save(
    folder: Path, problem: Problem, result: Result, pictures: bool, paraview: bool
) -> list[Path]:
    control = result.control
    if control is None or result.status is Status.INTERRUPTED:
        folder = spare_earlier(folder, NAMES)
    # The numbers go first, so that no trouble with a picture can lose them.
    with staged(folder) as scratch:
        write_result(scratch / RESULT_NAME, problem, result)
        if control is not None:
            write_schedule(scratch / SCHEDULE_NAME, problem, control)
    for name in (OVERVIEW_NAME, PROGRESS_NAME, STATES_NAME):
        (folder / name).unlink(missing_ok=True)
    if control is not None and pictures:
        from pyomo_tipa.plots import plot_overview, plot_progress

        save_figure(folder / OVERVIEW_NAME, plot_overview(problem, control))
        save_figure(folder / PROGRESS_NAME, plot_progress(result))
    if control is not None and paraview:
        write_states(folder / STATES_NAME, problem, control)
    return [folder / name for name in NAMES if (folder / name).exists()]


def _lines(problem: Problem, result: Result, written: list[Path]) -> dict[str, object]:
    meaning = MEANINGS[result.status]
    if result.control is None and result.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        meaning = "no feasible schedule was found, though there may be one"
    lines: dict[str, object] = {
        "problem": describe(problem),
        "status": f"{result.status} ({meaning})",
        "objective": number(result.objective),
        "bound": number(result.bound),
        "gap": percent(result.gap),
        "time": f"{result.seconds:.2f} s",
        "files": written,
    }
    if result.control is not None and chatters(problem, result.control):
        lines["hint"] = [
            "Most runs last a single step, to imitate a source at part strength.",
            "If your actuators cannot follow that, add a dwell time to the file:",
            "  [[rules]]",
            '  kind = "min_up"',
            # Between two and three steps, so that it means three however it is rounded.
            f"  time = {2.8 * problem.time_step:.2g}",
        ]
    return lines


def chatters(problem: Problem, control: Floats) -> bool:
    """Whether most runs last one step, and no rule shows that the user has thought of it."""
    if any(isinstance(rule, MinUp | MaxSwitches | SwitchingCost) for rule in problem.rules):
        return False
    switches, on = count_switches(problem, control), control[:, problem.on_off]
    starts = (switches * on)[:-1]
    single = (starts * switches[1:]).sum()
    return bool(single >= LEAST_CHATTERING_RUNS and 2 * single > starts.sum())
