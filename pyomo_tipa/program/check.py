"""Checking a finished point against the formulation that its author wrote."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Sparse
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.problem import stepping
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.sparse import by_row
from pyomo_tipa.program.units import least_constants, units_of

# How far a row or a bound may be missed: as a share of its usual size, and of its continuous
# terms at the point. Integer terms add their round-off alone, or a big M would excuse anything.
USUAL_SHARE, TERM_SHARE, ROUND_OFF = 1e-7, 1e-9, 1e-14
# A size that no variable of its group comes near at the point was overrated. It counts up to
# this many times the largest of them, and at least by the second share.
OVERRATED, LEAST_TRUST = 100.0, 1e-5
# The share of the objective, and of its small costs, that round-off may blur.
MOST_NOISE = 1e-3
# More messages of one kind tell a reader nothing new.
MESSAGES = 10


def missed_bounds(values: Floats, lower: Any, upper: Any, terms: Floats | None = None) -> Bools:
    """Which of (steps, quantities) are outside their bounds, for their largest size over time."""
    sizes = np.abs(np.nan_to_num(values if terms is None else terms, posinf=0.0, neginf=0.0))
    return _missed(values, lower, upper, USUAL_SHARE * sizes.max(axis=0, initial=0.0))


def missed_rows(rows: Sparse, lower: Floats, upper: Floats, x: Floats) -> Bools:
    """Which of `lower <= rows @ x <= upper` fail, for rows without a big M."""
    return _missed(rows @ x, lower, upper, USUAL_SHARE * (abs(rows) @ np.abs(x)))


def _missed(values: Floats, lower: Any, upper: Any, allowed: Floats) -> Bools:
    with np.errstate(invalid="ignore"):
        return ~(np.isfinite(values) & (values + allowed >= lower) & (values - allowed <= upper))


def violations(formulation: Formulation, columns: Floats) -> list[str]:
    """What `columns` break among bounds, integrality and rows: the first few of each kind."""
    f, activity = formulation, formulation.rows @ columns
    by_column, by_rows = _tolerances(f, np.nan_to_num(columns, posinf=0.0, neginf=0.0))

    def bound(i: int) -> str:
        return _outside(f.column_name(i), columns[i], f.lower[i], f.upper[i])

    def fraction(i: int) -> str:
        return f"{f.column_name(i)} is {float(columns[i])!r}, not a whole number."

    def row(i: int) -> str:
        return _outside(f.row_name(i), activity[i], f.row_lower[i], f.row_upper[i])

    return [
        *_first(_missed(columns, f.lower, f.upper, by_column), bound),
        *_first(f.integer & (columns != np.round(columns)), fraction),
        *_first(_missed(activity, f.row_lower, f.row_upper, by_rows), row),
        *_nonlinear_violations(f, columns, by_column * ~f.integer),
    ]


def _nonlinear_violations(f: Formulation, x: Floats, by_column: Floats) -> list[str]:
    """A row may be missed by what its columns' own tolerances can move it."""
    if (part := f.nonlinear) is None:
        return []
    values, slopes = part.rows_at(x), abs(part.jacobian(x))
    slopes.data = np.nan_to_num(slopes.data, posinf=0.0)
    allowed = slopes @ by_column + ROUND_OFF * (np.abs(values) + slopes @ np.abs(x))
    return _first(
        _missed(values, part.lower, part.upper, allowed),
        lambda i: _outside(part.row_name(i), values[i], part.lower[i], part.upper[i]),
    )


def simulated(formulation: Formulation, columns: Floats) -> Floats:
    """The columns, with the probes that their controls lead to."""
    columns = np.array(columns, dtype=float)
    for plant in formulation.plants:
        if len(plant.probe_columns):
            states = stepping.march(plant.problem, columns[plant.controls])
            probes = np.array([plant.probes @ state for state in states])
            columns[plant.probe_columns] = probes[plant.probe_steps, plant.probe_rows]
    return columns


def objective_at(formulation: Formulation, x: Floats) -> float:
    f = formulation
    costs = (p.cost_factor * stepping.tracking_cost(p.problem, x[p.controls]) for p in f.plants)
    rest = 0.0 if f.nonlinear is None else f.nonlinear.cost_at(x)
    return float(x @ (f.hessian @ x / 2 + f.linear) + f.constant + sum(costs) + rest)


def require_precision(f: Formulation, x: Floats) -> None:
    """Refuse an objective whose large terms cancel at x, so that round-off hides the small ones."""
    terms = np.abs(x) * (abs(f.hessian) @ np.abs(x) + np.abs(f.linear))
    noise, sizes = ROUND_OFF * terms.sum(), units_of(f).columns
    costs = np.abs(f.linear) * sizes + np.abs(f.hessian.diagonal()) * sizes**2
    if not (costs := costs[(costs > 0) & (f.lower < f.upper)]).size:
        return
    if noise > MOST_NOISE * np.quantile(costs, 0.1) and noise > MOST_NOISE * abs(
        objective_at(f, x)
    ):
        raise NumericalError(
            f"The objective's terms in {f.column_name(int(terms.argmax()))} reach "
            f"{terms.max():.0e} and cancel, so that double precision loses the other costs. Lower "
            "their weight, or put it on a variable of its own for the difference."
        )


def _tolerances(f: Formulation, x: Floats) -> tuple[Floats, Floats]:
    """How far the bounds and the rows may be missed at x."""
    units, rows = units_of(f), f.rows
    reached = np.zeros(units.group.max(initial=0) + 1)
    np.maximum.at(reached, units.group, np.abs(x) / units.columns)
    trust = np.clip(OVERRATED * reached[units.group], LEAST_TRUST, 1)
    by_terms = np.where(f.integer, ROUND_OFF, TERM_SHARE) * np.abs(x)
    real = (~f.integer & (f.lower < f.upper))[rows.indices]
    usual = np.abs(rows.data) * (units.columns * trust)[rows.indices] * real
    trusted = np.where(
        by_row(np.logical_or, rows, real, False), by_row(np.maximum, rows, usual, 0.0), np.inf
    )
    trusted = np.fmax(trusted, least_constants(f, units.offsets))
    return (
        USUAL_SHARE * units.columns * trust + by_terms,
        USUAL_SHARE * np.minimum(units.rows, 2 * trusted) + abs(rows) @ by_terms,
    )


def _outside(name: str, value: float, lower: float, upper: float) -> str:
    return f"{name} is {value:.10g}, outside [{lower:.10g}, {upper:.10g}]."


def _first(broken: Bools, describe: Callable[[int], str]) -> list[str]:
    return [describe(int(i)) for i in np.flatnonzero(broken)[:MESSAGES]]
