"""A solve's result as strict JSON, and the way back."""

import json
import math
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.atomic import replacing
from pyomo_tipa.files.schedule import read_schedule
from pyomo_tipa.files.text import MIB, PathLike, located, read_text, require_shallow, shown
from pyomo_tipa.files.validation import explain
from pyomo_tipa.files.versions import check_stamp, stamp
from pyomo_tipa.penalty.loop import PenaltyRecord
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.tracker import Progress
from pyomo_tipa.runtime.options import Options, parse_options
from pyomo_tipa.solver.result import Result, Status

MOST_BYTES = 64 * MIB
RESULT_NAME, SCHEDULE_NAME = "result.json", "schedule.csv"
PACKAGES = ("pyomo-tipa", "numpy", "scipy", "numba", "scikit-fem", "pyomo", "highspy")

Stored = TypeVar("Stored", bound=BaseModel)


class _Gain(BaseModel):
    seconds: float
    stage: str
    objective: float | None
    bound: float | None


class _Saved(BaseModel):
    """The entries that are read back. Others may be added without a new version."""

    status: Status
    objective: float | None
    bound: float | None
    seconds: float
    options: dict[str, Any]
    source_names: list[str]
    control: list[list[float]] | None
    reduced_order: int | None = None
    estimate: float | None = None
    timings: dict[str, float] = {}
    trace: list[_Gain] = []
    history: list[dict[str, int | float | None]] = []


def to_json(document: Mapping[str, Any]) -> str:
    """Strict JSON, with null for what is not finite, and a line for each item of a long list."""

    def entry(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], list | dict):
            return "[\n    " + ",\n    ".join(map(json.dumps, value)) + "\n  ]"
        return json.dumps(value)

    lines = (f"  {json.dumps(key)}: {entry(_finite(value))}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _finite(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def software() -> dict[str, str]:
    """The versions that a result depends on."""
    return {name: version(name) for name in PACKAGES} | {"python": platform.python_version()}


def summary(problem: Problem, result: Result) -> dict[str, Any]:
    """What `write_result` stores."""
    control = result.control
    if control is not None:
        control = checks.array("result.control", control, (problem.steps, problem.system.sources))
        control = control.astype(int) if np.isin(control, (0, 1)).all() else control
    return {
        **stamp("result"),
        "status": result.status.value,
        "objective": result.objective,
        "bound": result.bound,
        "gap": result.gap,
        "estimate": result.estimate,
        "seconds": result.seconds,
        "seed": result.options.seed,
        "options": result.options.model_dump(),
        "software": software(),
        "reduced_order": result.reduced_order,
        "timings": result.timings,
        "time_step": problem.time_step,
        "time_unit": problem.time_unit,
        "start": None if problem.start is None else problem.start.isoformat(),
        "source_names": problem.source_names,
        "control": control,
        "trace": [entry._asdict() for entry in result.trace],
        "history": [entry._asdict() for entry in result.history],
    }


def write_result(path: PathLike, problem: Problem, result: Result) -> None:
    """Write a result as JSON, with its control, options, seed and the software's versions."""
    with replacing(path) as scratch:
        scratch.write_text(to_json(summary(problem, result)), encoding="utf-8")


def read_result(path: PathLike, problem: Problem | None = None) -> Result:
    """A saved result. Given a `problem`, the control is matched to its sources by name."""
    text = read_text(path, MOST_BYTES)
    require_shallow(text, path)
    with located(path):
        saved = parse_stored(text, "result", _Saved)
        # An option of another release says how the result was found, and changes nothing in it.
        options = {name: v for name, v in saved.options.items() if name in Options.model_fields}
        no_objective = -math.inf if saved.status is Status.UNBOUNDED else math.inf
        no_bound = math.inf if saved.status is Status.INFEASIBLE else -math.inf
        return Result(
            status=saved.status,
            objective=_or(saved.objective, no_objective),
            bound=_or(saved.bound, no_bound),
            seconds=saved.seconds,
            options=parse_options(options),
            timings=saved.timings,
            trace=tuple(
                Progress(g.seconds, g.stage, _or(g.objective, math.inf), _or(g.bound, -math.inf))
                for g in saved.trace
            ),
            history=tuple(
                PenaltyRecord._make(_or(row.get(name), math.nan) for name in PenaltyRecord._fields)
                for row in saved.history
            ),
            reduced_order=saved.reduced_order,
            estimate=saved.estimate,
            control=_control(saved, problem),
        )


def read_control(path: PathLike, problem: Problem) -> Floats:
    """The control in a schedule, in a result, or in the folder of a solve."""
    file = control_file(path)
    if file.suffix.lower() != ".json":
        return read_schedule(file, problem)
    result = read_result(file, problem)
    if result.control is None:
        raise InputError(f"{file}: That solve found no schedule (status {result.status}).")
    return result.control


def control_file(path: PathLike) -> Path:
    """A folder stands for its schedule, which is the file that people edit."""
    if not Path(path).is_dir():
        return Path(path)
    schedule = Path(path, SCHEDULE_NAME)
    return schedule if schedule.exists() else Path(path, RESULT_NAME)


def parse_stored(text: str, kind: str, model: type[Stored]) -> Stored:
    """A JSON file of that kind and of a version that we know, with the model's entries."""
    try:
        document = json.loads(text, parse_constant=_refuse_constant)
    except ValueError as error:
        raise InputError(f"Not valid JSON: {error}.") from None
    head = document if isinstance(document, dict) else {}
    check_stamp(kind, head.get("format"), head.get("version"))
    try:
        return model.model_validate(document)
    except ValidationError as error:
        raise InputError(explain(error, model)) from None


def _refuse_constant(name: str) -> None:
    raise ValueError(f"it has no {name}, only null")


def _control(saved: _Saved, problem: Problem | None) -> Floats | None:
    if saved.control is None:
        return None
    names = saved.source_names
    steps = None if problem is None else problem.steps
    control = checks.array("control", saved.control, (steps, len(names)))
    if problem is None:
        return control
    if sorted(names) != sorted(problem.source_names):
        raise InputError(
            f"The result's sources are {shown(names)}, and the problem's "
            f"{shown(list(problem.source_names))}."
        )
    return control[:, [names.index(name) for name in problem.source_names]]


def _or(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value
