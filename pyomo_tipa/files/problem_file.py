"""From a problem file to a `Problem` and the solver's options."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.fem.build import COPIES
from pyomo_tipa.fem.mesh_problem import mesh_problem
from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.files import schema
from pyomo_tipa.files.goals import with_goals
from pyomo_tipa.files.matrices import linear_system, read_system
from pyomo_tipa.files.meshes import read_mesh
from pyomo_tipa.files.references import References
from pyomo_tipa.files.text import PathLike, located
from pyomo_tipa.files.timeline import AT_END, LOAD, PRICE, Timeline, timeline
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.runtime.limits import require_memory
from pyomo_tipa.runtime.options import parse_options

TARGET_KINDS = ("values", "centers", "seed", "readings")
GOALS = ("target", "weight", "lower", "upper")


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
    time = timeline(document, files)
    fields = _fields(document, time)
    # This is checked against the continuous sources, whose names the builder gives.
    previous = fields.pop("previous_control", None)
    places = {name: at for name, out in document.outputs.items() if (at := out.given(*GOALS))}
    if places and document.mesh is None:
        raise InputError(f"outputs.{next(iter(places))}: A place needs [mesh].")
    if document.pde is not None:
        problem = _built_in(document.pde, document.target or schema.Target(), fields)
    elif document.mesh is not None:
        problem = _on_mesh(document.mesh, places, time, fields)
    elif document.matrices is not None:
        problem = _from_matrices(document.matrices, time, fields)
    problem = dataclasses.replace(
        problem,
        continuous=_by_source("continuous", document.continuous, problem),
        previous_control=previous,
        source_power=_source_power(document.source_power, problem, time),
    )
    return dataclasses.replace(with_goals(problem, document, time), **time.fields())


def _only_one(section: schema.Section, keys: tuple[str, ...], message: str) -> str:
    present = [key for key in keys if key in section.model_fields_set]
    if len(present) != 1:
        raise InputError(f"{message} {', '.join(keys)}; found {' and '.join(present) or 'none'}.")
    return present[0]


def _fields(document: schema.Document, time: Timeline) -> dict[str, Any]:
    """The arguments that every builder takes."""
    given, files = document.given(), time.files
    plain = given.keys() & {"source_names", "output_names", "terminal_weight"}
    fields = {key: given[key] for key in plain}
    for key in ("initial_state", "previous_control", "held_for", "output_shares"):
        if key in given:
            by_region = key == "initial_state" and document.mesh and _is_by_name(given[key])
            fields[key] = given[key] if by_region else files.array(key, given[key])
    for key, kind in (("forcing", LOAD), ("output_offset", AT_END)):
        if key in given:
            fields[key] = time.array(key, given[key], kind)
    if "weight" in given:
        weight = files.matrix("weight", document.weight)
        is_vector = np.ndim(weight) == 2 and 1 in np.shape(weight)
        fields["weight"] = (
            np.squeeze(files.array("weight", document.weight)) if is_vector else weight
        )
    if document.time.scheme is not None:
        fields["scheme"] = document.time.scheme
    return fields | {"steps": time.steps, "time_step": time.step, "max_active": document.max_active}


def _is_by_name(value: Any) -> bool:
    return isinstance(value, dict) and not isinstance(value.get("file"), str)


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


def _on_mesh(
    mesh: schema.Mesh, places: dict[str, Any], time: Timeline, fields: dict[str, Any]
) -> Problem:
    arguments: dict[str, Any] = mesh.given("file") | ({"outputs": places} if places else {})
    arguments["sources"] = [source.given() for source in mesh.sources]
    for position, source in enumerate(arguments["sources"]):
        if "ambient" in source:
            place = f"mesh.sources[{position}].ambient"
            source["ambient"] = time.vector(place, source["ambient"], LOAD)
    for key in arguments.keys() & {"dirichlet", "neumann", "robin", "radiation"}:
        given = arguments[key].items()
        arguments[key] = {name: _condition(f"mesh.{key}.{name}", key, v, time) for name, v in given}
    if mesh.loads:
        arguments["loads"] = [load.given() for load in mesh.loads]
        for position, load in enumerate(arguments["loads"]):
            for key in load.keys() & {"power", "height"}:
                load[key] = time.vector(f"mesh.loads[{position}].{key}", load[key], LOAD)
    with located("mesh.file"):
        cells = read_mesh(time.files.path(mesh.file))
    return mesh_problem(cells, target=0.0, **arguments, **fields)


def _condition(place: str, kind: str, value: Any, time: Timeline) -> Any:
    if kind not in ("robin", "radiation"):
        return time.vector(place, value, LOAD)
    return [value[0], time.vector(place, value[1], LOAD)] if len(value) == 2 else value


def _system(matrices: schema.Matrices, files: References) -> LinearSystem:
    given = matrices.given("file", "loads")
    if matrices.file is not None and not given:
        with located("matrices.file"):
            return read_system(files.path(matrices.file))
    if matrices.file is not None or not {"stiffness", "load", "observation"} <= set(given):
        raise InputError("matrices: Give either file, or stiffness, load and observation.")
    parts = {key: files.matrix(f"matrices.{key}", value) for key, value in given.items()}
    with located("matrices"):
        return linear_system(**parts)


def _from_matrices(matrices: schema.Matrices, time: Timeline, fields: dict[str, Any]) -> Problem:
    system, steps = _system(matrices, time.files), fields.pop("steps")
    require_memory(8 * COPIES * steps * system.outputs, "The target", "Use fewer steps.")
    problem = Problem(system=system, target=np.zeros((steps, system.outputs)), **fields)
    if not matrices.loads:
        return problem
    require_memory(8 * COPIES * steps * system.states, "The loads", "Use fewer steps.")
    forcing: Any = 0.0 if problem.forcing is None else problem.forcing
    for position, load in enumerate(matrices.loads):
        with located(f"matrices.loads[{position}]"):
            vector = time.files.array("vector", load.vector)
            values = checks.by_step("values", time.vector("values", load.values, LOAD), steps)
            vector = checks.array("vector", vector, (system.states,), broadcast=True)
        forcing = forcing + np.outer(values, vector)
    return dataclasses.replace(problem, forcing=forcing)


def _check_target(target: schema.Target | None, system: str) -> None:
    if target is None:
        return
    kind = _only_one(target, TARGET_KINDS, "target: Give one of")
    if kind in ("centers", "seed") and system != "pde":
        raise InputError(f"target: {kind} is for [pde] only. Give values or readings.")
    if kind != "readings" and (others := target.given(kind)):
        raise InputError(f"target: {', '.join(others)} goes with readings only.")


def _by_source(key: str, values: dict[str, Any], problem: Problem) -> dict[int, Any]:
    names = problem.source_names
    for name in values:
        if name not in names:
            raise InputError(f"{key}: {unknown_name('source', name, names)}")
    return {names.index(name): value for name, value in values.items()}


def _source_power(value: Any, problem: Problem, time: Timeline) -> Floats | None:
    """By name, it changes just those sources, and the others draw what they deliver."""
    if not _is_by_name(value):
        return problem.source_power if value is None else time.array("source_power", value, PRICE)
    shape = (problem.steps, problem.system.sources)
    power = np.full(shape, np.nan) if problem.watts is None else problem.watts.copy()
    for source, given in _by_source("source_power", value, problem).items():
        power[:, source] = time.vector(f"source_power.{problem.source_names[source]}", given, PRICE)
    for source in np.flatnonzero(np.isnan(power[0]))[:1]:
        raise InputError(
            f"source_power: The watts of {problem.source_names[source]!r} are missing."
        )
    return power if np.ptp(power, axis=0).any() else power[0]
