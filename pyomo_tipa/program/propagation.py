"""The bounds that rows imply, one row at a time."""

from typing import Protocol

import numpy as np

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.program.sparse import by_row, per_entry

# The round-off of a sum, as a share of its terms' magnitudes.
SUM_ERROR = 4e-15


class Constrained(Protocol):
    """A formulation or a program."""

    @property
    def rows(self) -> Sparse: ...
    @property
    def row_lower(self) -> Floats: ...
    @property
    def row_upper(self) -> Floats: ...
    @property
    def lower(self) -> Floats: ...
    @property
    def upper(self) -> Floats: ...


def term_ranges(rows: Sparse, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each stored entry's term."""
    stored = rows.data != 0
    ends = [rows.data * np.where(stored, bound[rows.indices], 0.0) for bound in (lower, upper)]
    return np.minimum(*ends), np.maximum(*ends)


@np.errstate(invalid="ignore", over="ignore")
def implied_bounds(
    model: Constrained, rounds: int, tolerance: float, share: float = SUM_ERROR
) -> tuple[Floats, Floats]:
    """Bounds that hold wherever the rows are met to `tolerance`, and to a `share` of their terms.

    Each round reaches one row further. They end early once no range shrinks to a half.
    """
    rows, lower, upper = model.rows, model.lower.astype(float), model.upper.astype(float)
    for _ in range(rounds):
        low, high = term_ranges(rows, lower, upper)
        spans, open_ends = upper - lower, np.isinf(lower).sum() + np.isinf(upper).sum()
        for sign, side, own in ((1, model.row_upper, low), (-1, model.row_lower, high)):
            infinite = np.isinf(own)
            finite = np.where(infinite, 0.0, own)
            slack = tolerance + share * by_row(np.add, rows, np.abs(finite), 0.0)
            room = per_entry(rows, side + sign * slack - by_row(np.add, rows, finite, 0.0)) + finite
            known = per_entry(rows, by_row(np.add, rows, infinite, 0)) == infinite
            for operation, bound, way in ((np.fmin, upper, sign), (np.fmax, lower, -sign)):
                at = known & (way * rows.data > 0)
                operation.at(bound, rows.indices[at], room[at] / rows.data[at])
        closed = np.isinf(lower).sum() + np.isinf(upper).sum() < open_ends
        if not closed and not np.any((upper - lower < spans / 2) & (spans > 0)):
            break
    return lower, upper
