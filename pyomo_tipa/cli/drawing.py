"""The plot command, and saving figures."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo_tipa.arrays import Floats
from pyomo_tipa.cli.places import OUTPUT, check_targets
from pyomo_tipa.cli.terminal import Exit, Outputs, answer, progress
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.atomic import replacing
from pyomo_tipa.files.paraview import write_states
from pyomo_tipa.files.problem_file import load_problem_file
from pyomo_tipa.files.results import RESULT_NAME, control_file, read_control, read_result
from pyomo_tipa.problem.problem import Problem

# The first suffix is the default.
STILL = (".png", ".svg", ".pdf", ".jpg")
SUFFIXES = {"animation": (".gif",), "paraview": (".pvd",)}
DOTS_PER_INCH = 100


@contextmanager
def _drawing(path: Path) -> Iterator[Path]:
    with replacing(path) as scratch, warnings.catch_warnings():
        # A missing font has been reported once, which Matplotlib would do for each character.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield scratch


def save_figure(path: Path, figure: Any) -> None:
    with _drawing(path) as scratch:
        figure.savefig(scratch, dpi=DOTS_PER_INCH)


def draw(file: Path, schedule: Path, kind: str, step: int, outputs: Outputs) -> Exit:
    suffixes = SUFFIXES.get(kind, STILL)
    path = outputs.path or _unused(OUTPUT / f"{file.stem}-{kind}{suffixes[0]}", outputs.overwrite)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"--output must end in {' or '.join(suffixes)} for --kind {kind}.")
    with progress(f"Drawing the {kind}"):
        problem, _, inputs = load_problem_file(file)
        check_targets([path], [*inputs, control_file(schedule)], outputs.overwrite)
        if kind == "progress":
            _draw_progress(path, schedule / RESULT_NAME if schedule.is_dir() else schedule)
        else:
            _draw_control(path, kind, problem, read_control(schedule, problem), step)
    answer(outputs.as_json, {"files": [str(path)]}, {"files": path})
    return Exit.DONE


def _unused(wish: Path, overwrite: bool) -> Path:
    path, count = wish, 1
    while path.exists() and not overwrite:
        count += 1
        path = wish.with_stem(f"{wish.stem}-{count}")
    return path


def _draw_progress(path: Path, result: Path) -> None:
    from pyomo_tipa import plots

    if result.suffix.lower() != ".json":
        raise InputError(f"--kind progress needs a {RESULT_NAME} or its folder, not {result}.")
    save_figure(path, plots.plot_progress(read_result(result)))


def _draw_control(path: Path, kind: str, problem: Problem, control: Floats, step: int) -> None:
    from pyomo_tipa import plots

    if kind == "paraview":
        write_states(path, problem, control)
    elif kind == "animation":
        with _drawing(path) as scratch:
            plots.animate(problem, control).save(scratch, writer="pillow", dpi=0.8 * DOTS_PER_INCH)
    elif kind == "outputs":
        save_figure(path, plots.plot_outputs(problem, control))
    elif kind == "schedule":
        save_figure(path, plots.plot_schedule(problem, control))
    else:
        plot = plots.plot_state if kind == "state" else plots.plot_overview
        save_figure(path, plot(problem, control, step=step))
