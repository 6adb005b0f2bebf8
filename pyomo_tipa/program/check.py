"""Checking a finished point against the formulation that its author wrote."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Sparse
from pyomo_tipa.program.formulation import Formulation

# How far a row or a bound may be missed, in its author's units.
ABSOLUTE_TOLERANCE = 1e-6
# The same, as a share of the terms' magnitudes: the round-off of adding large numbers.
RELATIVE_TOLERANCE = 1e-9
# More messages of one kind tell a reader nothing new.
MESSAGES = 10


def missed_bounds(values: Floats, lower: Any, upper: Any, terms: Floats | None = None) -> Bools:
    """Which values are outside their bounds by more than the tolerance, or not finite."""
    allowed = ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * np.abs(values if terms is None else terms)
    with np.errstate(invalid="ignore"):
        return ~(np.isfinite(values) & (values + allowed >= lower) & (values - allowed <= upper))


def missed_rows(rows: Sparse, lower: Floats, upper: Floats, x: Floats) -> Bools:
    """Which of `lower <= rows @ x <= upper` fail."""
    return missed_bounds(rows @ x, lower, upper, abs(rows) @ np.abs(x))


def violations(formulation: Formulation, columns: Floats) -> list[str]:
    """What `columns` break among bounds, integrality and rows: the first few of each kind."""
    f, activity = formulation, formulation.rows @ columns

    def bound(i: int) -> str:
        return _outside(f.column_name(i), columns[i], f.lower[i], f.upper[i])

    def fraction(i: int) -> str:
        return f"{f.column_name(i)} is {float(columns[i])!r}, not a whole number."

    def row(i: int) -> str:
        return _outside(f.row_name(i), activity[i], f.row_lower[i], f.row_upper[i])

    return [
        *_first(missed_bounds(columns, f.lower, f.upper), bound),
        *_first(f.integer & (columns != np.round(columns)), fraction),
        *_first(missed_rows(f.rows, f.row_lower, f.row_upper, columns), row),
    ]


def _outside(name: str, value: float, lower: float, upper: float) -> str:
    return f"{name} is {value:.10g}, outside [{lower:.10g}, {upper:.10g}]."


def _first(broken: Bools, describe: Callable[[int], str]) -> list[str]:
    return [describe(int(i)) for i in np.flatnonzero(broken)[:MESSAGES]]
