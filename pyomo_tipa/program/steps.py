"""Rows in relation to the steps of a state-space objective."""

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.program.sparse import by_row


def row_spans(rows: Sparse, position: Ints) -> tuple[Ints, Ints]:
    """The least and the greatest `position` among each row's variables; 0 for an empty row."""
    places = position[rows.indices]
    return by_row(np.minimum, rows, places, 0), by_row(np.maximum, rows, places, 0)


def within_one_step(rows: Sparse, width: int) -> Bools:
    """Which rows hold controls of a single step, with `width` controls in each."""
    first, last = row_spans(rows, np.arange(rows.shape[1]) // width)
    return first == last


def step_blocks(rows: Sparse, stiffness: Floats, diagonal: Floats, width: int) -> Floats:
    """(steps, width, width): `diag(diagonal) + rows' diag(stiffness) rows`, for one-step rows."""
    matrix = (rows.T @ (sp.diags_array(stiffness) @ rows)).tocoo()
    blocks = np.zeros((len(diagonal) // width, width, width))
    blocks.reshape(-1, width)[matrix.row, matrix.col % width] = matrix.data
    blocks[:, np.arange(width), np.arange(width)] += diagonal.reshape(-1, width)
    return blocks
