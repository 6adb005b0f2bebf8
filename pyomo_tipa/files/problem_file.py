"""From a problem file to a `Problem` and the solver's options."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.fem.build import COPIES, step_length
from pyomo_tipa.fem.mesh_problem import mesh_problem
from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.files import schema
from pyomo_tipa.files.matrices import linear_system, read_system
from pyomo_tipa.files.meshes import read_mesh
from pyomo_tipa.files.references import References
from pyomo_tipa.files.tables.series import read_readings
from pyomo_tipa.files.text import PathLike, located
from pyomo_tipa.problem import checks, rules
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.runtime.limits import require_memory
from pyomo_tipa.runtime.options import parse_options

RULES: dict[str, type[rules.Rule]] = {
    "min_up": rules.MinUp,
    "min_down": rules.MinDown,
    "max_up": rules.MaxUp,
    "max_switches": rules.MaxSwitches,
    "switching_cost": rules.SwitchingCost,
    "running_cost": rules.RunningCost,
    "on_time": rules.OnTime,
    "forbidden": rules.Forbidden,
    "knapsack": rules.Knapsack,
}
TARGET_KINDS = ("values", "centers", "seed", "readings")
BY_STEP = ("forcing", "output_offset", "output_lower", "output_upper")


class ProblemFile(NamedTuple):
    """A file's content, and the paths of all that was read for it."""

    problem: Problem
    options: dict[str, Any]
    inputs: list[Path]


def read_problem(path: PathLike) -> Problem:
    """The problem in a TOML file. Paths in it are relative to the file."""
    return load_problem_file(path).problem


def read_options(path: PathLike) -> dict[str, Any]:
    """The options that a problem file sets, as in `solve(problem, **options)`."""
    return _options(path, schema.read_document(path))


def load_problem_file(path: PathLike) -> ProblemFile:
    document = schema.read_document(path)
    options = _options(path, document)
    files = References(Path(path).parent, [Path(path)])
    with located(path):
        return ProblemFile(_problem(document, files), options, files.used)


def _options(path: PathLike, document: schema.Document) -> dict[str, Any]:
    with located(f"{path}: solver"):
        return parse_options(document.solver).model_dump(exclude_unset=True)


def _problem(document: schema.Document, files: References) -> Problem:
    kind = _only_one(document, ("pde", "mesh", "matrices"), "Give one of the tables")
    _check_target(document.target, kind)
    steps = checks.count("time.steps", document.time.steps, least=1)
    stated = [_rule(f"rules[{k}]", entry, files, steps) for k, entry in enumerate(document.rules)]
    fields = _fields(document, files)
    # This is checked against the continuous sources, whose names the builder gives.
    previous = fields.pop("previous_control", None)
    if document.pde is not None:
        problem = _built_in(document.pde, document.target, fields)
    elif document.mesh is not None:
        problem = _on_mesh(document.mesh, files, fields)
    elif document.matrices is not None:
        problem = _from_system(_system(document.matrices, files), fields)
    return dataclasses.replace(
        problem,
        target=_target(document, problem, files),
        continuous=_continuous(document.continuous, problem),
        previous_control=previous,
        rules=stated,
    )


def _only_one(section: schema.Section, keys: tuple[str, ...], message: str) -> str:
    present = [key for key in keys if key in section.model_fields_set]
    if len(present) != 1:
        raise InputError(f"{message} {', '.join(keys)}; found {' and '.join(present) or 'none'}.")
    return present[0]


def _fields(document: schema.Document, files: References) -> dict[str, Any]:
    """The arguments that every builder takes."""
    time, given = document.time, document.given()
    if time.step is not None and time.horizon is not None:
        raise InputError("time: Give step or horizon, not both.")
    if time.step is None and time.horizon is None and document.pde is None:
        raise InputError("time: Give step or horizon.")
    fields = {key: given[key] for key in given.keys() & {"source_names", "terminal_weight"}}
    for key in ("initial_state", "previous_control", "held_for", *BY_STEP):
        if key in given:
            fields[key] = files.array(key, given[key], rows=time.steps if key in BY_STEP else None)
    if "weight" in given:
        fields["weight"] = files.matrix("weight", document.weight)
    return fields | time.given("step") | {"time_step": time.step, "max_active": document.max_active}


def _built_in(pde: schema.Pde, target: schema.Target, fields: dict[str, Any]) -> Problem:
    if pde.kind == "poisson" and pde.wind is not None:
        raise InputError('pde: wind needs kind = "convection_diffusion".')
    arguments = pde.given("kind")
    arguments.update(target_centers=target.centers, seed=target.seed)
    if target.centers is None and target.seed is None:
        arguments["target"] = 0.0
    if pde.observation == "everywhere":
        arguments["observation"] = None
    return (poisson if pde.kind == "poisson" else convection_diffusion)(**arguments, **fields)


def _on_mesh(mesh: schema.Mesh, files: References, fields: dict[str, Any]) -> Problem:
    arguments = mesh.given("file")
    arguments["sources"] = [source.given() for source in mesh.sources]
    if mesh.sensors is not None:
        arguments["sensors"] = list(mesh.sensors.values())
    with located("mesh.file"):
        cells = read_mesh(files.path(mesh.file))
    return mesh_problem(cells, target=0.0, **arguments, **fields)


def _system(matrices: schema.Matrices, files: References) -> LinearSystem:
    given = matrices.given("file")
    if matrices.file is not None and not given:
        with located("matrices.file"):
            return read_system(files.path(matrices.file))
    if matrices.file is not None or not {"stiffness", "load", "observation"} <= set(given):
        raise InputError("matrices: Give either file, or stiffness, load and observation.")
    parts = {key: files.matrix(f"matrices.{key}", value) for key, value in given.items()}
    with located("matrices"):
        return linear_system(**parts)


def _from_system(system: LinearSystem, fields: dict[str, Any]) -> Problem:
    steps = fields.pop("steps")
    require_memory(8 * COPIES * steps * system.outputs, "The target", "Use fewer steps.")
    fields["time_step"] = step_length(fields.pop("horizon", None), fields["time_step"], steps)
    return Problem(system=system, target=np.zeros((steps, system.outputs)), **fields)


def _check_target(target: schema.Target, system: str) -> None:
    kind = _only_one(target, TARGET_KINDS, "target: Give one of")
    if kind in ("centers", "seed") and system != "pde":
        raise InputError(f"target: {kind} is for [pde] only. Give values or readings.")
    if kind != "readings" and (others := target.given(kind)):
        raise InputError(f"target: {', '.join(others)} goes with readings only.")


def _target(document: schema.Document, problem: Problem, files: References) -> Floats:
    target, shape = document.target, problem.target.shape
    if target.readings is not None:
        with located("target.readings"):
            return _readings(document, problem, files.path(target.readings))
    if target.values is None:
        return problem.target
    values = files.array("target.values", target.values, rows=problem.steps)
    if shape[1] == 1 and np.shape(values) == shape[:1]:
        values = values[:, None]
    return checks.array("target.values", values, shape, broadcast=True)


def _readings(document: schema.Document, problem: Problem, path: Path) -> Floats:
    arguments = document.target.given("readings")
    if document.mesh is not None and document.mesh.sensors:
        arguments.setdefault("columns", list(document.mesh.sensors))
    readings = read_readings(path, problem.times, **arguments)
    # One column is a set point for a whole region. For several sensors, it is a mistake.
    is_region = problem.geometry is not None and len(problem.geometry.observed_cells) > 0
    if readings.shape[1] not in (problem.system.outputs, 1 if is_region else None):
        raise InputError(
            f"{path}: Found {readings.shape[1]} columns of readings for "
            f"{problem.system.outputs} outputs. List one for each output in target.columns"
            + (", or a single one for the whole region." if is_region else ".")
        )
    return np.broadcast_to(readings, problem.target.shape)


def _continuous(bounds: dict[str, list[float]], problem: Problem) -> dict[int, Any]:
    names = problem.source_names
    for name in bounds:
        if name not in names:
            raise InputError(f"continuous: {unknown_name('source', name, names)}")
    return {names.index(name): pair for name, pair in bounds.items()}


def _rule(place: str, entry: dict[str, Any], files: References, steps: int) -> rules.Rule:
    arguments = dict(entry)
    with located(place):
        if (kind := arguments.pop("kind", None)) is None:
            raise InputError(f"The key 'kind' is missing. Choose from: {', '.join(RULES)}.")
        if not isinstance(kind, str) or kind not in RULES:
            raise InputError(unknown_name("kind", kind, RULES))
        known = {field.name: field.default for field in dataclasses.fields(RULES[kind])}
        for key, value in arguments.items():
            if key not in known:
                raise InputError(unknown_name("key", key, known))
            if key in ("cost", "weights", "limit"):
                arguments[key] = files.array(key, value, rows=None if key == "limit" else steps)
        for key, default in known.items():
            if default is dataclasses.MISSING and key not in arguments:
                raise InputError(f"The key {key!r} is missing.")
        return RULES[kind](**arguments)
