"""Smart rounding: Definition 1 of the paper, for any linear rows."""

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program


def smart_round(program: Program, x: Floats) -> Floats:
    """Switch on the binaries above one half, the largest first, while the rows have room.

    Under one knapsack per step this keeps the `max_active` largest entries of each step. Ties go
    to the first variable. Continuous variables keep their values, within their bounds. The
    result is the nearest binary point whenever that is feasible; it may miss a row that asks
    for more to be switched on.
    """
    rounded = np.clip(np.where(program.binary, x > 0.5, x), program.lower, program.upper)
    rows = sp.vstack([program.rows, -program.rows], format="csr")
    rows.eliminate_zeros()
    # Continuous variables count at their most helpful bound, since they can still be moved.
    least, most = (np.where(program.binary, rounded, b) for b in (program.lower, program.upper))
    limits = np.concatenate([program.row_upper, -program.row_lower]) + FEASIBILITY_TOLERANCE
    room = limits - rows.maximum(0) @ least - rows.minimum(0) @ most
    overfull = room < 0
    if not overfull.any():
        return rounded

    loads = rows[overfull].maximum(0).tocsc()
    free = program.binary & (rounded > program.lower)
    contested = np.flatnonzero(free & (np.diff(loads.indptr) > 0))
    room = room[overfull] + loads[:, contested].sum(axis=1)
    for j in contested[np.argsort(-x[contested], kind="stable")]:
        entries = slice(loads.indptr[j], loads.indptr[j + 1])
        at, load = loads.indices[entries], loads.data[entries]
        if (load <= room[at]).all():
            room[at] -= load
        else:
            rounded[j] = 0.0
    return rounded
