"""What the rules ask of each later step by itself, which is enough for pricing those steps."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.control.rules.stretch import Stretch


class Outlook(NamedTuple):
    """The rows `rows @ controls <= sides`, and the controls' `costs` (steps, sources).

    `by_column` has the pointers, rows and values of the entries.
    """

    rows: Sparse
    sides: Floats
    by_column: tuple[Ints, Ints, Floats]
    costs: Floats

    @classmethod
    def of(cls, stretch: Stretch) -> "Outlook":
        program, steps = stretch.program, stretch.problem.steps
        size = steps * stretch.problem.system.sources
        rows = sp.vstack([program.rows, -program.rows], format="csr")
        sides = np.concatenate([program.row_upper, -program.row_lower])
        kept = np.isfinite(sides) & (np.diff(rows[:, size:].indptr) == 0)
        own = sp.csc_array(rows[kept][:, :size])
        by_column = (own.indptr.astype(np.int64), own.indices.astype(np.int64), own.data)
        return cls(own, sides[kept], by_column, stretch.rules.linear[:size].reshape(steps, -1))
