"""A nonlinear formulation as a function of its independent columns."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.nonlinear.dynamics import Dynamics, Point
from pyomo_tipa.nonlinear.equations import EquationDynamics
from pyomo_tipa.nonlinear.plants import PlantDynamics
from pyomo_tipa.nonlinear.recursion import all_sides, find_recursion
from pyomo_tipa.problem.newton import finite
from pyomo_tipa.program.check import violations
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import mask, selector, tidy
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.program.units import units_of
from pyomo_tipa.runtime.clock import Clock, Stop
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.subproblems.linear import Infeasible, nearest_feasible

# Stands for no lower bound on a priced column, which its rows then hold up.
FAR = 1e300
# The share of its usual size by which a rule may be missed before a simulation.
RULE_TOLERANCE = 1e-7


class Model:
    """Simulates points, and is the objective by which the tracker judges them.

    Its constraints are of two kinds. Rules are linear rows in the independent columns. Limits are
    all others, the bounds of dependent columns among them.

    Attributes:
        rules: (rows,) which of the linear rows are rules.
        limit_sides: (2, limits).
        decided: (columns,) the free ones that neither a simulation nor their rows settle.
        starts, best: The points that were given, and the tracker's best.
        program: For the tracker. It has no rows, as an infeasible point has no finite objective.
    """

    def __init__(self, formulation: Formulation) -> None:
        f = self.formulation = formulation
        self.dynamics = _dynamics(f)
        dependent, size, count = self.dynamics.dependent, len(f.lower), len(f.row_lower)
        sides, rows = all_sides(f), tidy(f.rows.copy())
        limits = ~mask(sides.shape[1], self.dynamics.equations)
        self.rules = abs(rows) @ dependent == 0
        limits[:count] &= ~self.rules
        bounded = np.flatnonzero(dependent & (np.isfinite(f.lower) | np.isfinite(f.upper)))
        self._linear_limits = sp.vstack(
            [selector(bounded, size), rows[limits[:count]]], format="csr"
        )
        self._nonlinear_limits = np.flatnonzero(limits[count:])
        self.limit_sides = np.hstack([[f.lower[bounded], f.upper[bounded]], sides[:, limits]])
        self._rule_rows = rows[self.rules]
        slack = RULE_TOLERANCE * units_of(f).rows[self.rules]
        self._rule_sides = f.row_lower[self.rules] - slack, f.row_upper[self.rules] + slack

        self._priced = _priced(f, rows, self.dynamics)
        self._implied = find_implied(self._priced)
        self.decided = ~dependent & ~self._implied.mask & (f.lower < f.upper)
        lower, upper = np.where(dependent, -np.inf, f.lower), np.where(dependent, np.inf, f.upper)
        self.program = replace(
            self._priced.with_rows(mask(count)), objective=self, lower=lower, upper=upper
        )
        self._offered: Point | None = None
        self.best: Point | None = None
        self.starts: list[Point] = []

    @property
    def rules_alone(self) -> Program:
        """The columns under the rules, without limits, dynamics or a meaningful objective."""
        integer = self.formulation.integer & ~self.dynamics.dependent
        rules = self._priced.with_rows(self.rules)
        return replace(rules, lower=self.formulation.lower, integer=integer)

    def point(self, columns: Floats, stop: Stop) -> Point | None:
        """The point that the decided ones among `columns` lead to, or None if there is none."""
        f = self.formulation
        with np.errstate(all="ignore"):
            point = self.dynamics.simulate(np.clip(columns, f.lower, f.upper), stop)
            if point is None:
                return None
            x = self._settled(point.columns)
            objective = point.objective + float(x @ (f.hessian @ x / 2 + f.linear)) + f.constant
        sound = math.isfinite(objective) and np.isfinite(self.limits(x)).all()
        return Point(x, objective, point.states) if sound else None

    def meets_rules(self, columns: Floats) -> bool:
        """A quick test, which needs no simulation."""
        (lower, upper), activity = self._rule_sides, self._rule_rows @ self._settled(columns)
        return bool(((lower <= activity) & (activity <= upper)).all())

    def limits(self, x: Floats) -> Floats:
        values, part = self._linear_limits @ x, self.formulation.nonlinear
        if part is None or not len(self._nonlinear_limits):
            return values
        return np.r_[values, part.rows_at(x)[self._nonlinear_limits]]

    def limit_rows(self, x: Floats) -> Sparse:
        """(limits, columns) their derivative, with all columns taken as independent."""
        if (part := self.formulation.nonlinear) is None:
            return self._linear_limits
        rows = sp.vstack(
            [self._linear_limits, part.jacobian(x)[self._nonlinear_limits]], format="csr"
        )
        rows.data = finite(rows.data)
        return rows

    def offer(self, tracker: Tracker, point: Point | None, stage: str) -> bool:
        """Whether the point is feasible and the best so far."""
        self._offered = point
        if point is None or not tracker.offer(point.columns, stage):
            return False
        self.best = point
        return True

    def value(self, x: Floats) -> float:
        point = self._offered
        assert point is not None
        assert x is point.columns, "Points reach the tracker through `offer`."
        behind = self.best is not None and point.objective >= self.best.objective
        return point.objective if behind or self.is_feasible(point) else math.inf

    def gradient(self, x: Floats) -> Floats:
        raise NotImplementedError("An `Expansion` has the derivatives.")

    def dense(self) -> DenseObjective:
        raise NotImplementedError("An `Expansion` has the derivatives.")

    def is_feasible(self, point: Point) -> bool:
        return not violations(self.formulation, point.columns)

    def evident_bound(self, clock: Clock) -> float:
        """The least of the linear costs, if all others are squares. Infinite if the rules clash."""
        f, diagonal = self.formulation, self.formulation.hessian.diagonal()
        if self.best is None:
            try:
                nearest_feasible(self.rules_alone, np.clip(0.0, f.lower, f.upper), clock)
            except Infeasible:
                return math.inf
        squares = (abs(f.hessian).sum(axis=1) == diagonal).all()
        if f.nonlinear is not None or not squares or any(p.cost_factor < 0 for p in f.plants):
            return -math.inf
        priced = np.flatnonzero(f.linear)
        return f.constant + float(
            f.linear[priced] @ np.where(f.linear > 0, f.lower, f.upper)[priced]
        )

    def _settled(self, x: Floats) -> Floats:
        if not self._implied.mask.any():
            return x
        relaxed = bool((x[self.decided & self.formulation.integer] % 1).any())
        return self._implied.settle(self._priced, x, relaxed=relaxed)


def _dynamics(f: Formulation) -> Dynamics:
    if f.nonlinear is None:
        return PlantDynamics(f)
    recursion = find_recursion(f)
    assert recursion is not None, "The reader refuses a model without dynamics."
    return EquationDynamics(f, recursion)


def _priced(f: Formulation, rows: Sparse, dynamics: Dynamics) -> Program:
    """The linear rows, with a negative cost on each column that might not want to be low."""
    size, diagonal = len(f.lower), f.hessian.diagonal()
    alone = abs(f.hessian).sum(axis=1) == diagonal
    rising = alone & ((diagonal == 0) | (f.lower >= 0))
    passive = rising & ~dynamics.dependent & ~mask(size, dynamics.drivers)
    passive &= ~f.integer | ((f.lower >= 0) & (f.upper <= 1))
    held_up = passive & (f.linear > 0) & mask(size, rows.indices)
    return Program(
        objective=DenseObjective(
            np.broadcast_to(0.0, (size, size)), np.where(passive, f.linear, -1.0), 0.0
        ),
        rows=rows,
        row_lower=f.row_lower,
        row_upper=f.row_upper,
        lower=np.where(held_up, np.maximum(f.lower, -FAR), f.lower),
        upper=f.upper,
        integer=f.integer,
        stage=dynamics.timeline[0],
        track=dynamics.timeline[1],
    )
