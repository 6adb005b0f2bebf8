"""The condensed program that every algorithm sees."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.program.objective import Objective

# How far a row may be missed. Rows are scaled so that this is safe in their author's units.
FEASIBILITY_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """Minimise a convex quadratic over binary and continuous variables, under linear rows.

    Attributes:
        rows: (rows, variables), with `row_lower <= rows @ x <= row_upper`. A row's largest
            coefficient is of order one, and at least one of its sides is finite.
        lower, upper: (variables,), possibly infinite, equal for a fixed variable.
        binary: (variables,). The bounds of these are 0 or 1.
        stage: (variables,) the step in time, from 0, at which each variable is decided.
        track: (variables,) a label shared by the variables that are one actuator at different
            stages, or -1.
    """

    objective: Objective
    rows: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    binary: Bools
    stage: Ints
    track: Ints

    @property
    def size(self) -> int:
        return len(self.lower)

    def with_rows(self, kept: Bools | Ints) -> "Program":
        """The relaxation that has only some of the rows."""
        lower, upper = self.row_lower[kept], self.row_upper[kept]
        return replace(self, rows=self.rows[kept], row_lower=lower, row_upper=upper)

    def row_violations(self, x: Floats) -> Floats:
        """(rows,) by how much each row is missed; not positive where it holds."""
        activity = self.rows @ x
        return np.maximum(self.row_lower - activity, activity - self.row_upper)

    def is_feasible(self, x: Floats) -> bool:
        """Whether x is exactly binary and within its bounds, and meets the rows."""
        return bool(
            np.all((self.lower <= x) & (x <= self.upper))
            and np.isin(x[self.binary], (0, 1)).all()
            and np.all(self.row_violations(x) <= FEASIBILITY_TOLERANCE)
        )
