"""The commands that solve nothing: new, check and evaluate."""

from importlib.resources import files
from pathlib import Path

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.cli.terminal import Exit, answer, number, progress
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.atomic import replacing
from pyomo_tipa.files.problem_file import load_problem_file
from pyomo_tipa.files.results import read_control
from pyomo_tipa.files.text import located
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.stepping import tracking_cost
from pyomo_tipa.program.formulate import evaluate

MOST_LISTED = 10


def start_file(file: Path, kind: str, as_json: bool) -> Exit:
    if file.exists():
        raise InputError(f"{file} exists. Choose another name.")
    templates = files("pyomo_tipa.cli") / "templates"
    parts = (templates / f"{name}.toml" for name in (kind, "common"))
    with replacing(file) as scratch:
        scratch.write_bytes(b"\n".join(part.read_bytes() for part in parts))
    lines = {"created": file, "next": f"Edit it, then run: tipa check {file}"}
    answer(as_json, {"files": [str(file)]}, lines)
    return Exit.DONE


def check_file(file: Path, as_json: bool) -> Exit:
    with progress(f"Reading {file}"):
        loaded = load_problem_file(file)
        problem, system = loaded.problem, loaded.problem.system
        # This factorises the time step, and so finds a singular one.
        with located(file):
            all_off = tracking_cost(problem, np.zeros((problem.steps, system.sources)))
    rules = [str(rule) for rule in problem.rules]
    document = {
        "states": system.states,
        "outputs": system.outputs,
        "source_names": problem.source_names,
        "steps": problem.steps,
        "time_step": problem.time_step,
        "scheme": problem.scheme,
        "max_active": problem.max_active,
        "rules": rules,
        "options": loaded.options,
        "tracking_cost_all_off": all_off,
    }
    lines = {
        "valid": file,
        "problem": describe(problem),
        "sources": ", ".join(_shorten(list(problem.source_names))),
        "time": f"0 to {problem.times[-1]:g} in steps of {problem.time_step:g}, {problem.scheme}",
        "rules": [f"max_active = {problem.max_active}"] * (problem.max_active is not None) + rules,
        "options": [f"{name} = {value}" for name, value in loaded.options.items()],
        "all off": f"tracking cost {all_off:.10g}",
    }
    answer(as_json, document, lines)
    return Exit.DONE


def evaluate_schedule(file: Path, schedule: Path, as_json: bool) -> Exit:
    with progress(f"Reading {file}"):
        problem = load_problem_file(file).problem
        control = read_control(schedule, problem)
        evaluation, tracking = evaluate(problem, control), tracking_cost(problem, control)
    violations, switches = list(evaluation.violations), int(count_switches(problem, control).sum())
    document = {
        "feasible": not violations,
        "objective": evaluation.objective,
        "tracking_cost": tracking,
        "switches": switches,
        "violations": violations,
    }
    lines = {
        "feasible": "no" if violations else "yes",
        "objective": number(evaluation.objective),
        "tracking cost": number(tracking),
        "switches": switches,
        "violations": _shorten(violations),
    }
    answer(as_json, document, lines)
    return Exit.NOT_FEASIBLE if violations else Exit.DONE


def describe(problem: Problem) -> str:
    system = problem.system
    return (
        f"{system.states:,} states, {system.outputs:,} outputs, "
        f"{system.sources:,} sources, {problem.steps:,} steps"
    )


def count_switches(problem: Problem, control: Floats) -> Floats:
    """(steps, on/off sources) 1 where a source changes, from `previous_control` on."""
    before = 0 * control[0] if problem.previous_control is None else problem.previous_control
    return abs(np.diff(control, axis=0, prepend=before[None]))[:, problem.on_off]


def _shorten(items: list[str]) -> list[str]:
    more = len(items) - MOST_LISTED
    return [*items[:MOST_LISTED], f"and {more} more"] if more > 0 else items
