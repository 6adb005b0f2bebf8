"""Simplifications of rows and bounds that keep every feasible point, and the scaling of rows."""

from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.condensing.draft import Draft, Infeasible, keep_rows
from pyomo_tipa.program.check import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE
from pyomo_tipa.program.sparse import by_row, per_entry, tidy

# Bounds reach this many rows onwards. Longer chains are for the elimination and the search.
ROUNDS = 4
# Bounds this close, in relation to their size, meet each other or a whole number.
BOUND_TOLERANCE = 1e-9
# The round-off of a sum, as a share of its terms' magnitudes.
SUM_ERROR = 1e-13
# A row that is divided by more could pass in the program and fail its author's check.
LARGEST_SCALE = ABSOLUTE_TOLERANCE / FEASIBILITY_TOLERANCE
# Larger coefficients would lose the tolerance in their own round-off.
LARGEST_COEFFICIENT = 1e7


def presolve(draft: Draft) -> Draft:
    """Turn rows of one free column into bounds and drop idle rows, or raise `Infeasible`."""
    draft = _clean_bounds(draft)
    for _ in range(ROUNDS):
        draft = _drop_idle_rows(draft)
        rows = len(draft.row_lower)
        draft = _singletons_to_bounds(draft)
        if len(draft.row_lower) == rows:
            return draft
    return _drop_idle_rows(draft)


def row_scales(draft: Draft) -> Floats:
    """(rows,) the power of two that each row is divided by in the program."""
    rows, sizes = draft.rows, np.abs(draft.rows.data)
    largest = by_row(np.maximum, rows, sizes, 1.0)
    # The terms of a row that is nearly met are at least this large, which widens its tolerance.
    terms = np.minimum(np.abs(draft.row_lower), np.abs(draft.row_upper))
    whole = by_row(np.minimum, rows, sizes * draft.integer[rows.indices], 0.0)
    relative = np.maximum(terms, whole) * RELATIVE_TOLERANCE / FEASIBILITY_TOLERANCE
    most = np.maximum(np.maximum(LARGEST_SCALE, relative), largest / LARGEST_COEFFICIENT)
    least = np.minimum(draft.row_noise / FEASIBILITY_TOLERANCE, 1.0)
    return 2.0 ** np.floor(np.log2(np.clip(largest, least, most)))


def shrink_big_coefficients(draft: Draft) -> Draft:
    """Cut a binary's large coefficient in an inequality to what it takes to switch the row off."""
    rows = draft.rows
    large = (np.abs(rows.data) > LARGEST_SCALE) & (draft.binary & ~draft.fixed)[rows.indices]
    if not large.any():
        return draft
    sign = np.isfinite(draft.row_upper) * 1.0 - np.isfinite(draft.row_lower)
    low, high = (by_row(np.add, rows, e, 0.0) for e in _extremes(draft, draft.lower, draft.upper))
    with np.errstate(invalid="ignore"):
        excess = np.where(sign > 0, high - draft.row_upper, draft.row_lower - low)
    limit = per_entry(rows, np.where((sign != 0) & (excess > 0), excess, np.inf))
    result = rows.copy()
    result.data = np.where(large, np.clip(rows.data, -limit, limit), rows.data)
    moved = by_row(
        np.add, rows, (rows.data - result.data) * (per_entry(rows, sign) * rows.data > 0), 0.0
    )
    lower, upper = draft.row_lower - moved, draft.row_upper - moved
    return replace(draft, rows=tidy(result), row_lower=lower, row_upper=upper)


def implied_bounds(draft: Draft) -> tuple[Floats, Floats]:
    """Bounds that every feasible point meets, tightened by one row at a time."""
    rows, lower, upper = draft.rows, draft.lower.copy(), draft.upper.copy()
    tolerance = FEASIBILITY_TOLERANCE * row_scales(draft)
    for _ in range(ROUNDS):
        low, high = _extremes(draft, lower, upper)
        for sign, side, own in ((1, draft.row_upper, low), (-1, draft.row_lower, high)):
            infinite = np.isinf(own)
            finite = np.where(infinite, 0.0, own)
            slack = tolerance + SUM_ERROR * by_row(np.add, rows, np.abs(finite), 0.0)
            room = per_entry(rows, side + sign * slack - by_row(np.add, rows, finite, 0.0)) + finite
            known = per_entry(rows, by_row(np.add, rows, infinite, 0)) == infinite
            for operation, bound, way in ((np.minimum, upper, sign), (np.maximum, lower, -sign)):
                at = known & (way * rows.data > 0)
                operation.at(bound, rows.indices[at], room[at] / rows.data[at])
    return lower, upper


def _extremes(draft: Draft, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each stored entry's term."""
    ends = [draft.rows.data * bound[draft.rows.indices] for bound in (lower, upper)]
    return np.minimum(*ends), np.maximum(*ends)


def _clean_bounds(draft: Draft) -> Draft:
    lower = np.where(draft.integer, np.ceil(draft.lower - BOUND_TOLERANCE) + 0.0, draft.lower)
    upper = np.where(draft.integer, np.floor(draft.upper + BOUND_TOLERANCE), draft.upper)
    near = ~draft.integer & np.isclose(lower, upper, rtol=SUM_ERROR, atol=BOUND_TOLERANCE)
    empty = ((lower > upper) & ~near) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        raise Infeasible(f"The bounds of {draft.column_name(int(empty.argmax()))} leave no value.")
    return replace(draft, lower=np.minimum(lower, upper), upper=upper)


def _drop_idle_rows(draft: Draft) -> Draft:
    rows, lower, upper = draft.rows, draft.row_lower, draft.row_upper
    tolerance, ends = (
        FEASIBILITY_TOLERANCE * row_scales(draft),
        _extremes(draft, draft.lower, draft.upper),
    )
    low, high = (by_row(np.add, rows, end, 0.0) for end in ends)
    below, above = (
        tolerance + draft.row_noise + SUM_ERROR * by_row(np.add, rows, np.abs(end), 0.0)
        for end in ends
    )
    missed = (
        (low - below > upper) | (high + above < lower) | (lower - tolerance > upper + tolerance)
    )
    missed |= (lower == np.inf) | (upper == -np.inf)
    if missed.any():
        raise Infeasible(
            f"No point within the bounds meets {draft.row_name(int(missed.argmax()))}."
        )
    idle = (low + tolerance / 2 >= lower) & (high - tolerance / 2 <= upper)
    draft = replace(draft, row_lower=np.minimum(lower, upper))
    return keep_rows(draft, ~(idle | (low == high)))


def _singletons_to_bounds(draft: Draft) -> Draft:
    free = ~draft.fixed
    single = by_row(np.add, draft.rows, free[draft.rows.indices], 0) == 1
    if not single.any():
        return draft
    part, values = keep_rows(draft, single), np.where(free, 0.0, draft.lower)
    entry = free[part.rows.indices]
    column, factor = part.rows.indices[entry], part.rows.data[entry]
    ends = np.sort(
        (np.array([part.row_lower, part.row_upper]) - part.rows @ values) / factor, axis=0
    )
    slack = FEASIBILITY_TOLERANCE * row_scales(part) + SUM_ERROR * (abs(part.rows) @ np.abs(values))

    def narrowed(margin: Floats) -> tuple[Floats, Floats]:
        lower, upper = draft.lower.copy(), draft.upper.copy()
        np.maximum.at(lower, column, ends[0] - margin)
        np.minimum.at(upper, column, ends[1] + margin)
        return lower, upper

    (lower, upper), (least, most) = narrowed(0 * slack), narrowed(slack / np.abs(factor))
    # Bounds that cross by no more than the rows' tolerance meet in a point that suits them all.
    crossed = (lower > upper) & (least <= most)
    lower[crossed] = upper[crossed] = np.clip(lower, least, most)[crossed]
    lower = np.where(draft.integer, np.ceil(least), lower)
    upper = np.where(draft.integer, np.floor(most), upper)
    return _clean_bounds(replace(keep_rows(draft, ~single), lower=lower, upper=upper))
