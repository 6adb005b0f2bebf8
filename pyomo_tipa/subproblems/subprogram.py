"""What is left of a program within tighter bounds."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.ipm.duality import curved, hessian_block, sparse_hessian
from pyomo_tipa.program.objective import DenseObjective, MatrixObjective, SparseObjective
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, SUM_ROUND_OFF, Program
from pyomo_tipa.program.sparse import per_entry

# Each round follows a chain of rows one link further. What is missed is left to the solver.
PROPAGATION_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Subprogram:
    """`program` has the `free` variables alone. `base` has the values of the others."""

    program: Program
    free: Bools
    base: Floats

    def compress(self, x: Floats) -> Floats:
        return x[self.free]

    def expand(self, x: Floats) -> Floats:
        whole = self.base.copy()
        whole[self.free] = x
        return whole


class Propagator:
    """Tightens bounds by what each row implies alone."""

    def __init__(self, program: Program) -> None:
        self._program = program
        rows, count = program.rows, len(program.row_lower)
        row, limit = (
            per_entry(rows, np.arange(count)),
            np.append(program.row_upper, -program.row_lower),
        )
        row, entry = np.append(row, row + count), np.append(rows.data, -rows.data)
        kept = np.isfinite(limit)[row] & (entry != 0)
        self._row, self._column, self._entry = (
            row[kept],
            np.tile(rows.indices, 2)[kept],
            entry[kept],
        )
        self._limit = limit
        self._tolerance = FEASIBILITY_TOLERANCE + SUM_ROUND_OFF * np.abs(limit)

    @np.errstate(invalid="ignore")
    def tighten(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """The new bounds, or None if a row cannot be met.

        A continuous variable is bounded only by a row in which it is the last free one.
        """
        row, column, entry, count = self._row, self._column, self._entry, len(self._limit)
        whole, rising, tolerance = self._program.integer[column], entry > 0, self._tolerance
        lower, upper = lower.copy(), upper.copy()
        for _ in range(PROPAGATION_ROUNDS):
            free, near = lower < upper, np.where(rising, lower[column], upper[column])
            least = entry * near
            room = self._limit - np.bincount(row, least, count)
            if np.any(room < -tolerance):
                return None
            loose = free[column]
            # The round-off of a big M's term must not force its binary.
            steps = np.floor((room + tolerance)[row] / np.abs(entry) + SUM_ROUND_OFF)
            forced = loose & whole & (steps < (upper - lower)[column])
            alone = loose & ~whole & (np.bincount(row, loose, count)[row] == 1)
            rest = self._limit - np.bincount(row, np.where(loose, 0.0, least), count)
            limit = np.where(forced, near + np.sign(entry) * steps, rest[row] / entry)
            limit = np.clip(limit, lower[column], upper[column])
            capped, raised = (forced | alone) & rising, (forced | alone) & ~rising
            np.minimum.at(upper, column[capped], limit[capped])
            np.maximum.at(lower, column[raised], limit[raised])
            # Bounds that cross meet instead, and the next round judges by how much a row is missed.
            lower = np.minimum(lower, upper)
            if np.array_equal(free, lower < upper):
                break
        return lower, upper


def written_out(program: Program) -> MatrixObjective:
    """The objective as a matrix: a dense one, unless most variables have no quadratic term."""
    objective = program.objective
    if isinstance(objective, MatrixObjective):
        return objective
    return _restricted(program, np.ones(program.size, bool), np.zeros(program.size))


def _restricted(program: Program, free: Bools, base: Floats) -> MatrixObjective:
    objective = program.objective
    linear, constant = objective.gradient(base)[free], objective.value(base)
    if isinstance(objective, SparseObjective) or 2 * curved(program)[free].sum() < free.sum():
        return SparseObjective(sparse_hessian(program, free), linear, constant)
    return DenseObjective(hessian_block(program, free), linear, constant)


def restrict(program: Program, lower: Floats, upper: Floats) -> Subprogram:
    """Without the fixed variables, and without the rows that the bounds make idle."""
    free, rows = lower < upper, program.rows
    base, kept = np.where(free, 0.0, lower), free[rows.indices] & (rows.data != 0)
    row, column, entry = (
        per_entry(rows, np.arange(rows.shape[0]))[kept],
        rows.indices[kept],
        rows.data[kept],
    )
    used, count = rows @ base, rows.shape[0]
    row_lower, row_upper = program.row_lower - used, program.row_upper - used
    ends = entry * lower[column], entry * upper[column]
    least, most = (np.bincount(row, end(*ends), count) for end in (np.minimum, np.maximum))
    slack = np.where(least == most, FEASIBILITY_TOLERANCE + SUM_ROUND_OFF * np.abs(used), 1e-12)
    binding = (least < row_lower - slack) | (most > row_upper + slack)
    kept, starts = binding[row], np.append(0, np.cumsum(np.bincount(row, minlength=count)[binding]))
    entries = entry[kept], (np.cumsum(free) - 1)[column[kept]], starts
    smaller = Program(
        objective=_restricted(program, free, base),
        rows=sp.csr_array(entries, shape=(len(starts) - 1, int(free.sum()))),
        row_lower=row_lower[binding],
        row_upper=row_upper[binding],
        lower=lower[free],
        upper=upper[free],
        integer=program.integer[free],
        stage=program.stage[free],
        track=program.track[free],
    )
    return Subprogram(smaller, free, base)
