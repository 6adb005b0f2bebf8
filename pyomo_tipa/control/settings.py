"""A controller's arguments, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.forecast import AFTERWARDS
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.runtime.options import parse_options

# The steps that are priced beyond the horizon are as many as the problem has, within these limits:
# a few horizons, and two days of quarter-hours.
LEAST_HORIZONS, MOST_BEYOND = 3, 192
# These say how a whole problem is reduced or solved, which a controller decides by itself.
UNUSED_OPTIONS = ("variant", "reduced_order")


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The arguments of `Controller`."""

    ahead: int
    beyond: int
    deadline: float | None
    afterwards: str
    noise: Floats | None
    drift: float
    options: Mapping[str, Any]


def checked_settings(problem: Problem, given: Mapping[str, Any]) -> Settings:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}.")
    ahead, beyond = checks.count("ahead", given["ahead"], least=1), given["beyond"]
    if beyond is None:
        beyond = max(min(problem.steps, MOST_BEYOND), LEAST_HORIZONS * ahead)
    if given["afterwards"] not in AFTERWARDS:
        raise InputError(unknown_name("afterwards", given["afterwards"], AFTERWARDS))
    deadline, noise = given["deadline"], given["noise"]
    if noise is not None:
        noise = by_output("noise", noise, problem, missing=False)
        if not (noise > 0).all():
            raise InputError("noise must be positive for every output. Leave it out for a guess.")
    options = parse_options(given["options"]).model_dump(exclude_unset=True, exclude_defaults=True)
    for name in options.keys() & UNUSED_OPTIONS:
        raise InputError(f"A controller does not take the option {name}. Leave it out.")
    return Settings(
        ahead=ahead,
        beyond=checks.count("beyond", beyond),
        deadline=None if deadline is None else checks.number("deadline", deadline, positive=True),
        afterwards=given["afterwards"],
        noise=noise,
        drift=checks.number("drift", given["drift"], least=0),
        options=options,
    )


def by_output(name: str, values: Any, problem: Problem, *, missing: bool) -> Floats:
    """(outputs,) from that shape or from a mapping by name. If `missing`, NaN and None may be."""
    count = problem.system.outputs
    if isinstance(values, Mapping):
        named, result = problem.named_outputs, np.full(count, np.nan)
        for key, value in values.items():
            if key not in named:
                raise InputError(f"{name}: {unknown_name('output', key, named)}")
            result[named[key]] = _numbers(
                f"{name}[{key!r}]", value, len(named[key]), spread=not missing
            )
        return result
    return _numbers(name, values, count, spread=not missing)


def _numbers(name: str, values: Any, count: int, *, spread: bool) -> Floats:
    try:
        raw = (
            np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
            if np.ma.isMA(values)
            else np.asarray(values)
        )
        if raw.dtype.kind in "cSU":
            raise TypeError
        result = raw.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers.") from None
    if result.shape == () and (spread or count == 1 or np.isnan(result)):
        result = np.full(count, result)
    if result.shape != (count,):
        raise InputError(
            f"{name} must have shape ({count},), one for each output, not {result.shape}."
        )
    if np.isinf(result).any():
        raise InputError(f"{name} contains infinity. A missing reading is NaN.")
    return result
