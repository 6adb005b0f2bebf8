"""Stages for the variables that are not controls, from the rows that they share with controls."""

import numpy as np

from pyomo_tipa.arrays import Ints, Sparse
from pyomo_tipa.program.sparse import by_row, per_entry

# A row is short if it spans no more steps than this, and has no more steps' worth of entries.
SHORT_STEPS = 3
# How many rows may lie between a variable and the controls that give it a stage.
REACH = 12
LATE = np.iinfo(np.int64).max


def spread_stages(rows: Sparse, stage: Ints, *, short: bool) -> Ints:
    """Fill in those stages of -1 that the rows reach, or that the short ones among them do.

    A row is complete at its latest variable, and a variable is decided with the first row of its
    own that is complete.
    """
    stage = stage.astype(np.int64)
    if (stage >= 0).any() and (stage < 0).any():
        most_entries = SHORT_STEPS * len(stage) / (stage.max() + 1) if short else None
        for _ in range(REACH):
            rows = rows[by_row(np.logical_or, rows, stage[rows.indices] < 0, False)]
            if not _spread(rows, stage, most_entries):
                break
    return stage


def final_stages(rows: Sparse, stage: Ints) -> Ints:
    """Every variable's stage, from 0 without gaps. Long rows count where no short one does."""
    stage = spread_stages(rows, spread_stages(rows, stage, short=True), short=False)
    return np.unique(np.maximum(stage, 0), return_inverse=True)[1]


def _spread(rows: Sparse, stage: Ints, most_entries: float | None) -> bool:
    """Hand stages on through one row, in place, and say whether any variable got one."""
    known = stage[rows.indices]
    last = by_row(np.maximum, rows, known, -1)
    usable = last >= 0
    if most_entries is not None:
        first = by_row(np.minimum, rows, np.where(known < 0, LATE, known), 0)
        usable &= (last - first < SHORT_STEPS) & (np.diff(rows.indptr) <= most_entries)
    entries = (known < 0) & per_entry(rows, usable)
    stage[rows.indices[entries]] = LATE
    np.minimum.at(stage, rows.indices[entries], per_entry(rows, last)[entries])
    return bool(entries.any())
