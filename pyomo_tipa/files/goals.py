"""What a problem file asks for: targets, bounds, soft bands and rules."""

import dataclasses
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.files import schema
from pyomo_tipa.files.text import located
from pyomo_tipa.files.timeline import AT_END, LIMIT, LOWER, PRICE, UPPER, Timeline
from pyomo_tipa.problem import checks, outputs, rules
from pyomo_tipa.problem.outputs import SoftBand
from pyomo_tipa.problem.problem import Problem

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
    "available": rules.Available,
    "tariff": rules.Tariff,
    "peak_power": rules.PeakPower,
}
# The keys of rules that may be arrays or tables.
BY_SOURCE = {"cost": PRICE, "weights": PRICE, "when": LIMIT}
BY_STEP = {"limit": LIMIT, "price": PRICE, "base": PRICE}


def with_goals(problem: Problem, document: schema.Document, time: Timeline) -> Problem:
    """`problem`, which has its system, with the file's goals."""
    with located("outputs"):
        for name in document.outputs:
            outputs.rows_of(name, problem.named_outputs)
    problem = _with_targets(problem, document, time)
    bands = [_band(f"soft_bands[{k}]", band, time) for k, band in enumerate(document.soft_bands)]
    lower, upper = (_bound(side, problem, document, time) for side in ("lower", "upper"))
    # The rules come last, as their times may count from a start that a table gave.
    stated = [_rule(f"rules[{k}]", entry, time) for k, entry in enumerate(document.rules)]
    return dataclasses.replace(
        problem, soft_bands=bands, rules=stated, output_lower=lower, output_upper=upper
    )


def _with_targets(problem: Problem, document: schema.Document, time: Timeline) -> Problem:
    targets, weights = _by_name(document, "target"), _by_name(document, "weight")
    if document.target is not None:
        for name in (*targets, *weights):
            raise InputError(f"outputs.{name}: Give targets and weights by name, or [target].")
        return dataclasses.replace(problem, target=_target(document, problem, time))
    if document.weight is not None and (targets or problem.weight.nnz):
        raise InputError("weight goes with [target]. In [outputs.NAME], each has its own.")
    bounded = document.given().keys() & {"output_lower", "output_upper"}
    bounded |= {*_by_name(document, "lower"), *_by_name(document, "upper")}
    if not (targets or bounded or document.soft_bands or document.rules):
        raise InputError("There is nothing to aim at. Add [target], or a target or band by name.")
    values = {name: time.vector(f"outputs.{name}.target", v, AT_END) for name, v in targets.items()}
    with located("outputs"):
        return problem.with_targets(values, weights)


def _by_name(document: schema.Document, key: str) -> dict[str, Any]:
    given = {name: getattr(output, key) for name, output in document.outputs.items()}
    return {name: value for name, value in given.items() if value is not None}


def _target(document: schema.Document, problem: Problem, time: Timeline) -> Floats:
    target, shape = document.target, problem.target.shape
    assert target is not None
    if target.readings is not None:
        with located("target.readings"):
            return _readings(target, problem, time)
    if target.values is None:
        return problem.target
    return _by_output("target.values", time.array("target.values", target.values, AT_END), shape)


def _by_output(key: str, values: Any, shape: tuple[int, ...], *, infinite: bool = False) -> Floats:
    if shape[1] == 1 and np.shape(values) == shape[:1]:
        values = values[:, None]
    return checks.array(key, values, shape, broadcast=True, infinite=infinite)


def _readings(target: schema.Target, problem: Problem, time: Timeline) -> Floats:
    arguments, named = target.given("readings"), problem.named_outputs
    if problem.output_names and problem.geometry is not None:
        arguments.setdefault("columns", list(named))
    readings = time.sample(schema.Table(file=str(target.readings), **arguments), AT_END)
    if readings.shape[1] == problem.system.outputs:
        return readings
    # One column is a set point for a whole region. For several sensors, it is a mistake.
    if readings.shape[1] != len(named):
        raise InputError(
            f"{target.readings}: Found {readings.shape[1]} columns of readings for {len(named)} "
            "outputs. List one for each sensor and each region in target.columns."
        )
    return outputs.spread("target", dict(zip(named, readings.T, strict=True)), named, time.steps, 0)


def _bound(side: str, problem: Problem, document: schema.Document, time: Timeline) -> Floats | None:
    """The tighter of the bound on all outputs and those by name."""
    kind, none, tighter = (
        (LOWER, -np.inf, np.maximum) if side == "lower" else (UPPER, np.inf, np.minimum)
    )
    key, bound = f"output_{side}", None
    if (value := getattr(document, key)) is not None:
        bound = _by_output(key, time.array(key, value, kind), problem.target.shape, infinite=True)
    given = _by_name(document, side).items()
    if values := {name: time.vector(f"outputs.{name}.{side}", v, kind) for name, v in given}:
        named = outputs.spread(side, values, problem.named_outputs, time.steps, none)
        bound = named if bound is None else tighter(bound, named)
    return bound


def _band(place: str, band: schema.Band, time: Timeline) -> SoftBand:
    arguments = band.given()
    with located(place):
        for key, kind in (("lower", LOWER), ("upper", UPPER), ("price", PRICE)):
            if key in arguments:
                arguments[key] = time.vector(key, arguments[key], kind)
        return SoftBand(**arguments)


def _rule(place: str, entry: dict[str, Any], time: Timeline) -> rules.Rule:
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
            if key in BY_SOURCE:
                arguments[key] = time.array(key, value, BY_SOURCE[key])
            elif key in BY_STEP:
                arguments[key] = time.vector(key, value, BY_STEP[key])
        for key, default in known.items():
            if default is dataclasses.MISSING and key not in arguments:
                raise InputError(f"The key {key!r} is missing.")
        if kind == "forbidden":
            arguments["start"], arguments["end"] = time.period(arguments["start"], arguments["end"])
        return RULES[kind](**arguments)
