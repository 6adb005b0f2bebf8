"""Many long rows, such as limits on outputs, at the cost of short ones.

Such a row has an entry for every earlier control. The kernel meets only those of its last few
segments, and what the earlier ones add is worked out for all prefixes at once when it gets there.
The row is then still met exactly, and prunes prefixes from those segments on.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.program.sparse import per_entry
from pyomo_tipa.program.steps import row_spans

# The segments in which the kernel carries a long row. Heat takes a few steps to reach a limit.
CARRIED = 4


@dataclass(frozen=True, eq=False)
class EarlyEntries:
    """Attributes:
    rows: The rows that the kernel meets late, in the order in which it opens them.
    starts: (segments + 1,) where each segment's begin among `rows`.
    matrix: (rows, positions) their entries before that segment.
    loads: (positions,) how much each variable pushes the rows toward their sides, at most one.
    """

    rows: Ints
    starts: Ints
    matrix: Sparse
    loads: Floats


def split_rows(
    matrix: Sparse, long: Bools, sign: Floats, segment: Ints
) -> tuple[Sparse, EarlyEntries | None]:
    """The entries for the kernel, and the others. Columns are positions.

    `sign` (rows,) is 1 for an upper side, -1 for a lower one, and 0 for both.
    """
    first, last = row_spans(matrix, segment)
    # A budget ends with the horizon, and has to be known all the way.
    late = long & (last - first >= CARRIED) & (last < segment[-1])
    if not late.any():
        return matrix, None
    early = per_entry(matrix, late) & (segment[matrix.indices] <= per_entry(matrix, last - CARRIED))
    near, far = (
        sp.csr_array((matrix.data * kept, matrix.indices, matrix.indptr), matrix.shape, copy=True)
        for kept in (~early, early)
    )
    near.eliminate_zeros()
    opening = row_spans(near, segment)[0]
    rows = np.flatnonzero(late)[np.argsort(opening[late], kind="stable")]
    starts = np.searchsorted(opening[rows], np.arange(segment[-1] + 2))
    loads = (sign * late) @ near
    return near, EarlyEntries(rows, starts, far[rows], loads / (np.abs(loads).max() or 1.0))
