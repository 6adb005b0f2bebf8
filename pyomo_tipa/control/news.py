"""A user's forecast as rows of the controller's series."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.forecast import Forecast, series_of
from pyomo_tipa.control.identity import differences, structure
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.rules import Tariff

News = dict[str, tuple[Floats, bool]]
"""By series: rows from the next step on, and whether the last one holds for good."""


def from_problem(forecast: Forecast, problem: Problem) -> News:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, not {type(problem).__name__}. Give arrays by name, as in "
            "forecast(target=...)."
        )
    given = dict(series_of(problem, forecast.afterwards == "repeat"))
    changed = differences(structure(forecast.problem), structure(problem))
    if changed := changed or sorted(given.keys() ^ forecast.series.keys()):
        raise InputError(
            f"problem differs from the controller's in {', '.join(changed)}. A forecast changes "
            "only values over time. Make a new Controller for anything else."
        )
    return {name: (values, False) for name, values in given.items()}


def from_arrays(forecast: Forecast, now: int, target: Any, tariff: Any, forcing: Any) -> News:
    problem, news = forecast.problem, {}
    if target is not None:
        if not problem.weight.nnz:
            raise InputError(
                "target has no effect, since the problem's weight is 0. To move soft bands or "
                "bounds, give forecast a problem that has the new ones."
            )
        by_name = isinstance(target, Mapping)
        outputs = problem.system.outputs
        news["target"] = (
            _named(forecast, now, target) if by_name else _rows("target", target, outputs)
        )
    if forcing is not None:
        news["forcing"] = _rows("forcing", forcing, problem.system.states)
    if tariff is not None:
        places = [k for k, rule in enumerate(problem.rules) if isinstance(rule, Tariff)]
        if len(places) != 1:
            raise InputError(
                f"tariff needs a problem with one Tariff, and this one has {len(places)}."
                + " Give forecast a problem that has the new prices." * (len(places) > 1)
            )
        news[f"rules[{places[0]}].price"] = _column("tariff", tariff)
    return news


def _rows(name: str, values: Any, width: int) -> tuple[Floats, bool]:
    """A number or (width,) holds for good. A table has a row for each step."""
    given = np.asarray(checks.numbers(name, values))
    if given.ndim == 1 and len(given) != width:
        raise InputError(
            f"{name} must be a number, ({width},) for all steps to come, or have a row for each "
            f"step: (steps, {width}) or (steps, 1). It has the shape {given.shape}."
        )
    steps = len(given) if given.ndim > 1 else 1
    if not steps:
        raise InputError(f"{name} has no steps.")
    return checks.array(name, given, (steps, width), broadcast=True), given.ndim < 2


def _column(name: str, values: Any) -> tuple[Floats, bool]:
    given = np.asarray(checks.numbers(name, values))
    if not given.size:
        raise InputError(f"{name} has no steps.")
    return checks.by_step(name, given, len(given) if given.ndim else 1), not given.ndim


def _named(forecast: Forecast, now: int, targets: Mapping[str, Any]) -> tuple[Floats, bool]:
    """The outputs that are not named keep their targets."""
    named, series = forecast.problem.named_outputs, forecast.series["target"]
    columns = {}
    for name, values in targets.items():
        if name not in named:
            raise InputError(f"target: {unknown_name('output', name, named)}")
        if not forecast.problem.weight.diagonal()[named[name]].any():
            raise InputError(f"target: {name!r} has no weight in the problem, so it has no target.")
        columns[name] = _column(f"target[{name!r}]", values)
    lasting = any(holds for _, holds in columns.values())
    steps = max((len(column) for column, _ in columns.values()), default=1)
    table = series.at(now, max(steps, series.known - now) if lasting else steps)
    for name, (column, holds) in columns.items():
        table[: len(table) if holds else len(column), named[name]] = column[:, None]
    return table, lasting
