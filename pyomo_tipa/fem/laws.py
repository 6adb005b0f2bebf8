"""Laws as users give them: a function, a table, or a name with parameters."""

import inspect
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.problem import checks
from pyomo_tipa.symbolic.algebra import in_pyomo
from pyomo_tipa.symbolic.law import Law, trace

# Exact for polynomials of degree 15, and good to 1e-6 for 1 / T from 300 to 1,500 K.
GAUSS_POINTS = 8
# Each row of a table, and each coefficient, is an operation on every node in every iteration.
MOST_ENTRIES = 200

Function = Callable[[Any], Any]


class Curve(NamedTuple):
    """A function, and an antiderivative if it has kinks that quadrature would miss."""

    function: Function
    integral: Function | None = None


def is_law(given: Any) -> bool:
    """Whether this is a law, and neither a number nor a dict by region."""
    if isinstance(given, Mapping):
        return isinstance(given.get("law"), str)
    return callable(given) or isinstance(given, list | tuple) or np.ndim(given) > 0


def law(name: str, given: Any) -> Law:
    return trace(name, curve(name, given).function)


def integral(of: Curve, start: float) -> Function:
    """An antiderivative, which is accurate around `start`."""
    if of.integral is not None:
        return of.integral
    places, weights = (part.tolist() for part in np.polynomial.legendre.leggauss(GAUSS_POINTS))

    def by_quadrature(y: Any) -> Any:
        half = (y - start) / 2
        values = (of.function(start + (1 + place) * half) for place in places)
        return half * sum(weight * value for weight, value in zip(weights, values, strict=True))

    return by_quadrature


def curve(name: str, given: Any) -> Curve:
    if not is_law(given):
        raise InputError(
            f"{name} must be a function, a table of [value, result] rows, or a dict whose 'law' "
            f"is one of {', '.join(NAMED)}."
        )
    if callable(given):
        return Curve(trace(name, given))
    parameters = dict(given) if isinstance(given, Mapping) else {"law": "table", "points": given}
    if (kind := parameters.pop("law")) not in NAMED:
        raise InputError(f"{name}: {unknown_name('law', kind, NAMED)}")
    keys = list(inspect.signature(NAMED[kind]).parameters)
    if parameters.keys() != set(keys):
        raise InputError(f"{name}: The law {kind!r} takes {' and '.join(keys)}, and nothing else.")
    try:
        for key in parameters.keys() - {"points", "coefficients"}:
            parameters[key] = checks.number(key, parameters[key])
        return NAMED[kind](**parameters)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _table(points: Any) -> Curve:
    """Straight between the rows, and constant beyond the first and the last."""
    rows = checks.array("points", points, (None, 2))
    if not 2 <= len(rows) <= MOST_ENTRIES or (np.diff(rows[:, 0]) <= 0).any():
        raise InputError(f"A table needs 2 to {MOST_ENTRIES} rows, whose first entries rise.")
    slopes = np.diff(rows[:, 1]) / np.diff(rows[:, 0])
    bends = np.diff(slopes, prepend=0, append=0).tolist()
    first, kinks = float(rows[0, 1]), list(zip(rows[:, 0].tolist(), bends, strict=True))

    def past(distance: Any) -> Any:
        return (distance + abs(distance)) / 2

    return Curve(
        lambda y: first + sum(bend * past(y - at) for at, bend in kinks),
        lambda y: first * y + sum(bend / 2 * past(y - at) ** 2 for at, bend in kinks),
    )


def _polynomial(coefficients: Any) -> Curve:
    values = checks.array("coefficients", coefficients, (None,)).tolist()
    if not 1 <= len(values) <= MOST_ENTRIES:
        raise InputError(f"coefficients must have 1 to {MOST_ENTRIES} numbers, the constant first.")

    def by_horner(rising: list[float]) -> Function:
        return lambda y: reduce(lambda total, value: total * y + value, reversed(rising))

    return Curve(by_horner(values), by_horner([0.0, *(c / k for k, c in enumerate(values, 1))]))


NAMED: dict[str, Callable[..., Curve]] = {
    "table": _table,
    "polynomial": _polynomial,
    "power": lambda factor, exponent: Curve(lambda y: factor * y**exponent),
    "exponential": lambda factor, rate: Curve(lambda y: factor * (in_pyomo("exp", rate * y) - 1)),
    "arrhenius": lambda factor, activation: Curve(
        lambda y: factor * in_pyomo("exp", -activation / y)
    ),
}
