"""A rough relaxation, in microseconds. Any multipliers give a bound, and good ones prune more."""

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.compiling import compiled

# The most sweeps, and the largest move in one that is not worth another.
SWEEPS, SETTLED = 60, 1e-3
# The rows' stiffness over the usual curvature.
ROW_STIFFNESS = 0.1


class Inequalities:
    """A program's rows as `matrix @ x <= sides`, with its first variables in a given order.

    Attributes:
        origins, signs: (rows,) the program's row, and -1 where that is its lower side.
        by_column: The pointers, rows and values of the matrix's entries.
    """

    def __init__(self, program: Program, order: Ints, curvature: float) -> None:
        """`order` lists the controls, which lie from 0 to 1."""
        sides = np.concatenate([program.row_upper, -program.row_lower])
        finite = np.flatnonzero(np.isfinite(sides))
        lower, self.origins = np.divmod(finite, max(len(program.row_upper), 1))
        self.signs, self.sides = 1.0 - 2 * lower, sides[finite]
        columns = np.concatenate([order, np.arange(len(order), program.size)])
        self.matrix = self.signs[:, None] * program.rows.toarray()[self.origins][:, columns]
        column, row = (np.ascontiguousarray(index) for index in np.nonzero(self.matrix.T))
        pointers = np.searchsorted(column, np.arange(program.size + 1))
        self.by_column = (pointers, row, self.matrix[row, column])
        self._stiffness = ROW_STIFFNESS * curvature * ~self.matrix[:, len(order) :].any(axis=1)

    def relax(self, hessian: Floats, gradient: Floats, x: Floats) -> tuple[Floats, float]:
        """Multipliers, and how far the bound that they give lies above the value at `x`.

        The controls `x` are moved in place, and their `gradient` becomes the Lagrangian's there.
        Rows that hold other variables are not heeded.
        """
        multipliers = np.zeros(len(self.sides))
        rows = (*self.by_column, -self.sides, self._stiffness)
        return multipliers, _descend(hessian, gradient, x, *rows, multipliers)


@compiled(fastmath=True)
def _descend(
    hessian: Floats,
    gradient: Floats,
    x: Floats,
    pointers: Ints,
    rows: Ints,
    entries: Floats,
    excess: Floats,
    stiffness: Floats,
    multipliers: Floats,
) -> float:
    """Coordinate descent on the augmented Lagrangian. `excess` is given at zero."""
    gained = 0.0
    for j in range(len(x)):
        for e in range(pointers[j], pointers[j + 1]):
            excess[rows[e]] += x[j] * entries[e]
    for _ in range(SWEEPS):
        moved = 0.0
        for j in range(len(x)):
            slope, curvature = gradient[j], hessian[j, j] + 1e-300
            for e in range(pointers[j], pointers[j + 1]):
                r = rows[e]
                slope += entries[e] * max(multipliers[r] + stiffness[r] * excess[r], 0.0)
                curvature += stiffness[r] * entries[e] ** 2
            change = min(max(-slope, -x[j] * curvature), (1 - x[j]) * curvature) / curvature
            if change != 0:
                x[j], moved = x[j] + change, max(moved, abs(change))
                gained += change * (gradient[j] + change * hessian[j, j] / 2)
                for k in range(len(x)):
                    gradient[k] += change * hessian[j, k]
                for e in range(pointers[j], pointers[j + 1]):
                    excess[rows[e]] += change * entries[e]
        for r in range(len(excess)):
            multipliers[r] = max(multipliers[r] + stiffness[r] * excess[r], 0.0)
        if moved < SETTLED:
            break
    for r in range(len(excess)):
        gained += multipliers[r] * excess[r]
    for j in range(len(x)):
        for e in range(pointers[j], pointers[j + 1]):
            gradient[j] += multipliers[rows[e]] * entries[e]
        gained += min(gradient[j], 0.0) - gradient[j] * x[j]
    return gained
