"""Sum-up rounding, which keeps each actuator's running total near the relaxation's."""

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program


def sum_up_round(program: Program, x: Floats) -> Floats:
    """Stage by stage, switch on the actuators that are owed half a step or more.

    Those that are owed most go first, and a binary takes its other value where the one it wants
    would put a row out of reach. So knapsacks always hold, and rows that need foresight may not.
    Continuous variables keep their values.
    """
    rounded = np.clip(x, program.lower, program.upper)
    rows = sp.vstack([program.rows, -program.rows], format="csc")
    rows.eliminate_zeros()
    limits = np.concatenate([program.row_upper, -program.row_lower]) + FEASIBILITY_TOLERANCE
    room = limits - rows.maximum(0) @ program.lower - rows.minimum(0) @ program.upper
    # A binary that belongs to no actuator has an account of its own.
    account = np.where(program.track >= 0, program.track, -1 - np.arange(program.size))
    account = np.unique(account, return_inverse=True)[1]
    owed = np.zeros(program.size)
    for stage in np.unique(program.stage[program.binary]):
        here = np.flatnonzero(program.binary & (program.stage == stage))
        np.add.at(owed, account[here], rounded[here])
        for j in here[np.argsort(-owed[account[here]], kind="stable")]:
            if program.lower[j] < program.upper[j]:
                entries = slice(rows.indptr[j], rows.indptr[j + 1])
                at = rows.indices[entries]
                needs = np.maximum(np.outer([-1, 1], rows.data[entries]), 0)
                fits, value = (needs <= room[at]).all(axis=1), int(owed[account[j]] >= 0.5)
                value = value if fits[value] or not fits.any() else 1 - value
                room[at] -= needs[value]
                rounded[j] = value
            owed[account[j]] -= rounded[j]
    return rounded
