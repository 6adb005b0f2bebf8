"""The program that every algorithm sees."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.program.objective import Objective

# How far a row may be missed. Rows are scaled so that their usual terms are of order one.
FEASIBILITY_TOLERANCE = 1e-8
# A row may also be missed by this share of its continuous terms, where those come out larger, and
# by the round-off of adding all of them. More would let a big M excuse anything.
RELATIVE_TOLERANCE, SUM_ROUND_OFF = 1e-11, 1e-15


@dataclass(frozen=True, eq=False, kw_only=True)
class Program:
    """Minimise a convex quadratic over integer and continuous variables, under linear rows.

    Attributes:
        rows: (rows, variables), with `row_lower <= rows @ x <= row_upper`. At least one of a row's
            sides is finite.
        lower, upper: (variables,), possibly infinite, equal for a fixed variable.
        integer: (variables,), with finite bounds. Only the sparse form has others than binaries.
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
    integer: Bools
    stage: Ints
    track: Ints

    @property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def binary(self) -> Bools:
        return self.integer & (self.lower >= 0) & (self.upper <= 1)

    def relaxed(self) -> "Program":
        return replace(self, integer=np.zeros(self.size, bool))

    def with_integers_at(self, x: Floats) -> "Program":
        """The continuous program that is left when the integers are fixed at x's."""
        lower, upper = (np.where(self.integer, x, side) for side in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper, integer=np.zeros(self.size, bool))

    def rounded(self, x: Floats) -> Floats:
        """The nearest point within the bounds whose integers are whole."""
        return np.clip(np.where(self.integer, x.round(), x), self.lower, self.upper) + 0.0

    def with_rows(self, kept: Bools | Ints) -> "Program":
        """The relaxation that has only some of the rows."""
        lower, upper = self.row_lower[kept], self.row_upper[kept]
        return replace(self, rows=self.rows[kept], row_lower=lower, row_upper=upper)

    def on_variables(self, kept: Bools, objective: Objective) -> "Program":
        """The same rows and sides with only some of the variables, and an objective in those."""
        return replace(
            self,
            objective=objective,
            rows=sp.csr_array(self.rows[:, kept]),
            lower=self.lower[kept],
            upper=self.upper[kept],
            integer=self.integer[kept],
            stage=self.stage[kept],
            track=self.track[kept],
        )

    def row_violations(self, x: Floats) -> Floats:
        """(rows,) by how much each row is missed; not positive where it holds."""
        activity = self.rows @ x
        return np.maximum(self.row_lower - activity, activity - self.row_upper)

    def is_feasible(self, x: Floats) -> bool:
        """Whether x has whole integers, is within its bounds, and meets the rows."""
        if not np.array_equal(x, self.rounded(x)):
            return False
        excess = self.row_violations(x) - FEASIBILITY_TOLERANCE
        if np.all(excess <= 0):
            return True
        shares = np.where(self.integer, SUM_ROUND_OFF, RELATIVE_TOLERANCE)
        return bool(np.all(excess <= abs(self.rows) @ (shares * np.abs(x))))
