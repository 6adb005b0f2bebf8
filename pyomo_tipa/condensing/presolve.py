"""Simplifications of rows and bounds that keep every feasible point."""

from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.condensing.draft import Draft, Infeasible, keep_rows
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE
from pyomo_tipa.program.propagation import SUM_ERROR, implied_bounds, term_ranges
from pyomo_tipa.program.sparse import by_row, per_entry

# Bounds reach this many rows onwards. Longer chains are for the elimination and the search.
ROUNDS = 4
# Bounds this close, in relation to their size, meet each other or a whole number.
BOUND_TOLERANCE = 1e-9
# A row that can be missed by no more than this is dropped.
IDLE_TOLERANCE = 1e-12
# Bounds are propagated through this many entries in all, and a round costs that many more.
PROPAGATED_ENTRIES, ROUND_OVERHEAD = 1_500_000, 3_000
# A binary's coefficient is worth cutting from here up, and is never cut below the second.
LARGE, LEAST_SWITCH = 4.0, 1e-3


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


def tighter_bounds(draft: Draft) -> tuple[Floats, Floats]:
    """Bounds that every feasible point meets, through as many rows as little work allows."""
    rounds = int(np.clip(PROPAGATED_ENTRIES // (draft.rows.nnz + ROUND_OVERHEAD), ROUNDS, None))
    return implied_bounds(draft, rounds, FEASIBILITY_TOLERANCE)


def shrink_big_coefficients(draft: Draft) -> Draft:
    """Cut a binary's large coefficient in an inequality to what it takes to switch the row off."""
    rows = draft.rows
    sign = np.isfinite(draft.row_upper) * 1.0 - np.isfinite(draft.row_lower)
    large = (np.abs(rows.data) > LARGE) & (draft.binary & ~draft.fixed)[rows.indices]
    if not (large := large & per_entry(rows, sign != 0)).any():
        return draft
    least, most = tighter_bounds(draft)
    real = ~draft.integer & (least < most)
    ends = np.where(real, least, draft.lower), np.where(real, most, draft.upper)
    low, high = term_ranges(rows, *ends)
    signs = per_entry(rows, sign)
    with np.errstate(invalid="ignore"):
        # The large terms are added apart, so that they do not swallow the small ones.
        worst = np.where(signs > 0, high, -low)
        side = np.where(sign > 0, draft.row_upper, -draft.row_lower)
        rest = side - by_row(np.add, rows, np.where(large, worst, 0.0), 0.0)
        excess = by_row(np.add, rows, np.where(large, 0.0, worst), 0.0) - rest
    limit = per_entry(rows, np.where(excess > 0, np.maximum(excess, LEAST_SWITCH), np.inf))
    result = rows.copy()
    result.data = np.where(large, np.clip(rows.data, -limit, limit), rows.data)
    side = rest + by_row(np.add, rows, large * np.maximum(signs * result.data, 0.0), 0.0)
    changed = by_row(np.logical_or, rows, result.data != rows.data, False)
    return replace(
        draft,
        rows=result,
        row_lower=np.where(changed & (sign < 0), -side, draft.row_lower),
        row_upper=np.where(changed & (sign > 0), side, draft.row_upper),
    )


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
    tolerance, ends = FEASIBILITY_TOLERANCE, term_ranges(rows, draft.lower, draft.upper)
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
    idle = (low + IDLE_TOLERANCE >= lower) & (high - IDLE_TOLERANCE <= upper)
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
    slack = FEASIBILITY_TOLERANCE + part.row_noise + SUM_ERROR * (abs(part.rows) @ np.abs(values))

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
