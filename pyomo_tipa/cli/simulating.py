"""The simulate command."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from pyomo_tipa.answers.summary import summarize
from pyomo_tipa.answers.thermostat import has_set_point, thermostat_on
from pyomo_tipa.cli.drawing import save_figure
from pyomo_tipa.cli.inspecting import describe
from pyomo_tipa.cli.places import result_folder
from pyomo_tipa.cli.settings import merge_options
from pyomo_tipa.cli.solving import OUTPUTS_NAME
from pyomo_tipa.cli.summaries import or_warn, summary_table
from pyomo_tipa.cli.terminal import Exit, Outputs, answer, progress
from pyomo_tipa.control.controller import Controller
from pyomo_tipa.control.loop import closed_loop, perturbed
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.atomic import staged
from pyomo_tipa.files.by_step import write_outputs
from pyomo_tipa.files.problem_file import load_problem_file
from pyomo_tipa.files.results import SCHEDULE_NAME, software, to_json
from pyomo_tipa.files.schedule import write_schedule
from pyomo_tipa.files.versions import stamp
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem

FIGURES_NAME, PICTURE_NAME = "simulation.json", "simulation.png"
NAMES = (SCHEDULE_NAME, OUTPUTS_NAME, FIGURES_NAME, PICTURE_NAME)
# What a plant's file says. All goals and rules are the controller's.
DYNAMICS = ("system", "scheme", "initial_state", "forcing", "output_offset", "terms", "geometry")


class World(NamedTuple):
    """How the plant and its sensors differ from the model. The fields are the command's flags."""

    noise: float
    missing: float
    disturbance: float
    mismatch: float
    plant: Path | None
    states: bool


def simulate_file(
    file: Path,
    arguments: Mapping[str, Any],
    world: World,
    outputs: Outputs,
    *,
    seed: int | None,
    settings: Sequence[str],
    pictures: bool,
) -> Exit:
    _check(world)
    with progress(f"Reading {file}") as tell:
        problem, from_file, inputs = load_problem_file(file)
        options = merge_options(from_file, settings, {"seed": seed})
        rng = np.random.default_rng(options.get("seed", 0))
        plant, plant_inputs = _plant(problem, world)
        errors = world.noise * rng.normal(size=problem.target.shape)
        errors[rng.random(errors.shape) < world.missing] = np.nan
        plant = perturbed(plant, world.mismatch, world.disturbance, rng)
        inputs = [*inputs, *plant_inputs]
        with result_folder(outputs, f"{file.stem}-simulated", NAMES, inputs) as folder:
            tell("Preparing the controller")
            began = perf_counter()
            controller = Controller(problem, **arguments, noise=world.noise or None, **options)
            preparing, steps = perf_counter() - began, []
            for step in closed_loop(controller, plant, None if world.states else errors):
                steps.append(step)
                tell(f"Step {len(steps)} of {problem.steps}")
            decisions, readings = [d for d, _ in steps], np.array([r for _, r in steps])
            control, rival = np.array([decision.plan[0] for decision in decisions]), None
            if has_set_point(problem):
                tell("Running the thermostat")
                rival = or_warn("the thermostat", lambda: thermostat_on(problem, plant, errors))
            summaries = {"controller": summarize(plant, control)}
            summaries |= {} if rival is None else {"thermostat": summarize(plant, rival)}
            seconds, statuses = [d.seconds for d in decisions], [str(d.status) for d in decisions]
            document = {
                **stamp("simulation"),
                **arguments,
                **world._asdict(),
                "plant": world.plant and str(world.plant),
                "options": options,
                "software": software(),
                "thermostat": None,
                **{name: asdict(summary) for name, summary in summaries.items()},
                "preparing_seconds": preparing,
                "step_seconds": seconds,
                "statuses": statuses,
                "softened": [decision.step for decision in decisions if decision.softened],
            }
            with staged(folder) as scratch:
                write_schedule(scratch / SCHEDULE_NAME, plant, control)
                write_outputs(scratch / OUTPUTS_NAME, plant, control)
                (scratch / FIGURES_NAME).write_text(to_json(document), encoding="utf-8")
            (folder / PICTURE_NAME).unlink(missing_ok=True)
            if pictures:
                from pyomo_tipa.plots.outputs import plot_loop

                tell("Drawing")
                save_figure(folder / PICTURE_NAME, plot_loop(plant, control, readings, rival))
    written = [str(folder / name) for name in NAMES if (folder / name).exists()]
    counts = Counter(statuses + ["with softened bounds"] * len(document["softened"]))
    lines = {
        "problem": describe(problem),
        "steps": ", ".join(f"{count} {status}" for status, count in counts.items()),
        "time": f"{preparing:.2f} s to prepare; a step takes {1e3 * np.median(seconds):,.1f} ms "
        f"in the median, and {1e3 * max(seconds):,.1f} ms at most",
        "summary": summary_table(plant, summaries),
        "broken": list(summaries["controller"].violations),
        "files": written,
    }
    answer(outputs.as_json, document | {"files": written}, lines)
    return Exit.DONE


def _check(world: World) -> None:
    for name in ("noise", "missing", "disturbance"):
        checks.number(f"--{name}", getattr(world, name), least=0)
    if world.missing > 1:
        raise InputError(f"--missing is a share from 0 to 1, not {world.missing:g}.")
    if not -1 < world.mismatch < 1:
        raise InputError(f"--mismatch is a share between -1 and 1, not {world.mismatch:g}.")
    if world.states and (world.noise or world.missing):
        raise InputError("--noise and --missing are for readings. Leave them or --states out.")


def _plant(problem: Problem, world: World) -> tuple[Problem, Sequence[Path]]:
    """The problem with the dynamics of the plant's file, and the files that those came from."""
    if world.plant is None:
        return problem, ()
    other, _, inputs = load_problem_file(world.plant)

    def facts(one: Problem) -> dict[str, object]:
        return {
            "steps": (one.steps, float(f"{one.time_step:.12g}"), one.time_unit or "s"),
            "sources": one.source_names,
            "outputs": one.row_names,
            "states, which --states needs": one.system.states * world.states,
        }

    for name, value in facts(other).items():
        if value != facts(problem)[name]:
            raise InputError(f"--plant: {world.plant} does not have the problem's {name}.")
    return replace(problem, **{name: getattr(other, name) for name in DYNAMICS}), inputs
