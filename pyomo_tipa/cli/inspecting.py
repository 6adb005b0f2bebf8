"""The commands that solve nothing: new, check and evaluate."""

import logging
import math
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path

import numpy as np

from pyomo_tipa.answers.prediction import soft_bounds, tracked
from pyomo_tipa.answers.survey import Survey, survey
from pyomo_tipa.cli.summaries import assess
from pyomo_tipa.cli.terminal import Exit, answer, columns, duration, progress
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.atomic import replacing
from pyomo_tipa.files.problem_file import load_problem_file
from pyomo_tipa.files.results import read_control
from pyomo_tipa.files.text import located
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.stepping import tracking_cost

MOST_LISTED = 25

logger = logging.getLogger(__name__)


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
            found = survey(problem)
    for warning in shorten(list(found.warnings)):
        logger.warning("%s", warning)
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
        "output_names": list(problem.named_outputs),
        **asdict(found),
    }
    period = problem.period(0, problem.steps - 1).removeprefix("time ")
    step = duration(problem.time_step, problem.time_unit, problem.start is not None)
    lines = {
        "valid": file,
        "problem": describe(problem),
        "time": f"{period} in steps of {step}, {problem.scheme}",
        **_physics(problem, found),
        "rules": [f"max_active = {problem.max_active}"] * (problem.max_active is not None) + rules,
        "options": [f"{name} = {value}" for name, value in loaded.options.items()],
        "all off": [f"tracking cost {all_off:.10g}"] * bool(problem.weight.nnz),
    }
    answer(as_json, document, lines)
    return Exit.DONE


def _physics(problem: Problem, found: Survey) -> dict[str, object]:
    def lasting(time: float | None) -> str:
        if time is None or math.isinf(time):
            return "unknown" if time is None else "never settles"
        text = duration(time, problem.time_unit, problem.start is not None)
        return f"{text} ({time / problem.time_step:.3g} steps)"

    table = {"": list(found.sources)}
    for title, field in (("delivers", "delivered"), ("draws", "drawn")):
        if None not in (watts := [getattr(source, field) for source in found.sources.values()]):
            table[title] = [f"{power:,.6g} W" for power in watts]
    sources = found.sources.values()
    table["moves most"] = [source.output or "nothing" for source in sources]
    table["in the end by"] = [f"{source.gain:+.4g}" if source.gain else "" for source in sources]
    table["time constant"] = [lasting(s.time_constant) if s.output else "" for s in sources]
    head, *rows = columns([list(table), *zip(*table.values(), strict=True)])
    modes = [f"slowest {lasting(found.slowest)}, fastest {lasting(found.fastest)}"]
    if (
        problem.scheme in ("crank_nicolson", "piecewise_constant")
        and problem.time_step > 2 * found.fastest
    ):
        modes.append('Modes under half a step ring with this scheme, and not with "exact".')
    return {
        "sources": [head, *shorten(rows)],
        "outputs": shorten(_goals(problem)),
        "regions": shorten(
            columns([[name, f"{size:.6g}"] for name, size in found.regions.items()])
        ),
        "modes": modes,
    }


def _goals(problem: Problem) -> list[str]:
    """Each named output with the range of its target and of its bounds."""
    target = np.where(tracked(problem), problem.target, np.nan)
    kinds = ("target", "at least", "at most", "soft lower", "soft upper")
    tables = dict(zip(kinds, (target, *problem.output_bounds, *soft_bounds(problem)), strict=True))
    rows = []
    for name, at in problem.named_outputs.items():
        goals = []
        for kind, table in tables.items():
            if len(values := table[:, at][np.isfinite(table[:, at])]):
                ends = dict.fromkeys(f"{end:.5g}" for end in (values.min(), values.max()))
                goals.append(f"{kind} {' to '.join(ends)}")
        rows.append([name + f" ({len(at):,} nodes)" * (len(at) > 1), ", ".join(goals) or "free"])
    return columns(rows)


def evaluate_schedule(file: Path, schedule: Path, checks: bool, as_json: bool) -> Exit:
    with progress(f"Reading {file}"):
        problem = load_problem_file(file).problem
        summaries, table = assess(problem, read_control(schedule, problem), checks=checks)
    summary = summaries["schedule"]
    violations, tracking = list(summary["violations"]), summary["costs"].get("tracking", 0.0)
    document = {
        "feasible": not violations,
        "objective": summary["objective"],
        "tracking_cost": tracking,
        "switches": summary["switches"],
        "violations": violations,
        "summary": summaries,
    }
    lines = {"feasible": "no" if violations else "yes", **table, "violations": shorten(violations)}
    answer(as_json, document, lines)
    return Exit.NOT_FEASIBLE if violations else Exit.DONE


def describe(problem: Problem) -> str:
    system = problem.system
    return (
        f"{system.states:,} states, {system.outputs:,} outputs, "
        f"{system.sources:,} sources, {problem.steps:,} steps"
    )


def shorten(items: list[str]) -> list[str]:
    more = len(items) - MOST_LISTED
    return [*items[:MOST_LISTED], f"and {more} more"] if more > 0 else items
