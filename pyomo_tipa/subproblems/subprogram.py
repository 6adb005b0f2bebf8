"""What is left of a program within tighter bounds."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.ipm.duality import hessian_block
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program

# Each round follows a chain of rows one link further. What is missed is left to the solver.
PROPAGATION_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Subprogram:
    """`program` has the `free` variables alone. `base` has the values of the others."""

    program: Program
    free: Bools
    base: Floats

    def expand(self, x: Floats) -> Floats:
        whole = self.base.copy()
        whole[self.free] = x
        return whole


class Propagator:
    """Tightens bounds by what each row implies alone."""

    def __init__(self, program: Program) -> None:
        self._program = program
        above, below = np.isfinite(program.row_upper), np.isfinite(program.row_lower)
        rows = sp.vstack([program.rows[above], -program.rows[below]], format="coo")
        rows.eliminate_zeros()
        self._row, self._column, self._entry = rows.row, rows.col, rows.data
        self._limit = np.concatenate([program.row_upper[above], -program.row_lower[below]])

    def tighten(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """The new bounds, or None if a row cannot be met.

        A continuous variable is bounded only by a row in which it is the last free one.
        """
        row, column, entry, count = self._row, self._column, self._entry, len(self._limit)
        binary, rising = self._program.binary[column], entry > 0
        lower, upper = lower.copy(), upper.copy()
        for _ in range(PROPAGATION_ROUNDS):
            free = lower < upper
            least = entry * np.where(rising, lower[column], upper[column])
            room = self._limit - np.bincount(row, least, count)
            if np.any(room < -FEASIBILITY_TOLERANCE):
                return None
            loose = free[column]
            forced = loose & binary & (np.abs(entry) > room[row] + FEASIBILITY_TOLERANCE)
            alone = loose & ~binary & (np.bincount(row, loose, count)[row] == 1)
            rest = self._limit - np.bincount(row, np.where(loose, 0.0, least), count)
            limit = np.where(forced, ~rising, rest[row] / entry)
            limit = np.clip(limit, lower[column], upper[column])
            capped, raised = (forced | alone) & rising, (forced | alone) & ~rising
            np.minimum.at(upper, column[capped], limit[capped])
            np.maximum.at(lower, column[raised], limit[raised])
            # Bounds that cross meet instead, and the next round judges by how much a row is missed.
            lower = np.minimum(lower, upper)
            if np.array_equal(free, lower < upper):
                break
        return lower, upper


def restrict(program: Program, lower: Floats, upper: Floats) -> Subprogram:
    """Without the fixed variables, and without the rows that the bounds make idle."""
    free = lower < upper
    base, rows = np.where(free, 0.0, lower), program.rows[:, free]
    lower, upper, used = lower[free], upper[free], program.rows @ base
    row_lower, row_upper = program.row_lower - used, program.row_upper - used
    row = np.repeat(np.arange(len(used)), np.diff(rows.indptr))[rows.data != 0]
    entry, column = rows.data[rows.data != 0], rows.indices[rows.data != 0]
    ends = np.sort([entry * lower[column], entry * upper[column]], axis=0)
    least, most = (np.bincount(row, end, len(used)) for end in ends)
    slack = np.where(least == most, FEASIBILITY_TOLERANCE, 1e-4 * FEASIBILITY_TOLERANCE)
    binding = (least < row_lower - slack) | (most > row_upper + slack)
    objective = DenseObjective(
        hessian_block(program, free),
        program.objective.gradient(base)[free],
        program.objective.value(base),
    )
    smaller = Program(
        objective=objective,
        rows=rows[binding],
        row_lower=row_lower[binding],
        row_upper=row_upper[binding],
        lower=lower,
        upper=upper,
        binary=program.binary[free],
        stage=program.stage[free],
        track=program.track[free],
    )
    return Subprogram(smaller, free, base)
