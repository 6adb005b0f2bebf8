"""The relaxations of a branch-and-bound tree, solved by HiGHS's active-set QP solver."""

import math
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.ipm.duality import tangent
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.limits import require_memory
from pyomo_tipa.subproblems.highs import run_serially
from pyomo_tipa.subproblems.linear import solve_linear
from pyomo_tipa.subproblems.taming import LARGEST_BOUND, tame_rows

# HiGHS's tolerances are absolute, so the Hessian's largest entry is scaled to this. The solver
# cycles on some degenerate programs, and then another scale usually gets it through.
SCALES = (1e3, 1.0, 1e6)
# HiGHS adds this to the Hessian's diagonal. With less it fails on many singular Hessians.
REGULARIZATION = 1e-9
SETTINGS = {
    "output_flag": False,
    "primal_feasibility_tolerance": FEASIBILITY_TOLERANCE / 10,
    "small_matrix_value": 1e-12,
    "qp_allow_hot_start": True,
    "qp_regularization_value": REGULARIZATION,
}
# Solves of one node at one scale. The later ones start hot and take few iterations.
REFINEMENTS = 3
# More iterations than this for each variable and row mean that the solver is cycling.
ITERATIONS = 30
# The QP solver can't be interrupted, so it runs in slices of time, the first of this length.
FIRST_SLICE = 1.0
# A binary this near 0 or 1 counts as decided.
INTEGRALITY = 1e-7
# The dense Hessian, its triangle with indices, and HiGHS's copies of that for two solvers.
BYTES_PER_ENTRY = 80

Outcome = highspy.HighsModelStatus


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A node's relaxation. The bound is infinite if the node is infeasible.

    Attributes:
        x: A point within the node's bounds, if there is one.
        slopes: What moving each variable off its better bound adds to `bound`, at least.
    """

    bound: float
    x: Floats | None = None
    slopes: Floats | None = None


class Relaxations:
    """Solves a program's relaxation for one set of bounds after another.

    HiGHS starts hot only from a feasible point, which a parent's solution is not. So a binary
    is held at its value by a steep cost instead of a bound, and all nodes share one feasible
    set. Where that fails, the node is solved from scratch. Either way, its bound is worked out
    from HiGHS's multipliers and the true bounds, and does not rest on HiGHS's tolerances.
    """

    def __init__(self, program: Program, clock: Clock) -> None:
        what = f"The Hessian of {program.size:,} variables in HiGHS"
        require_memory(BYTES_PER_ENTRY * program.size**2, what, "Use the solver 'tipa'.")
        self.objective = program.objective.dense()
        self._program, self._clock = replace(program, objective=self.objective), clock
        hessian, linear = self.objective.hessian, self.objective.linear
        self._steep = 4 * np.max(np.abs(hessian).sum(axis=1) + np.abs(linear), initial=0)
        self._hot = _Quadratic(self._program, SCALES[0], clock)

    def solve(self, lower: Floats, upper: Floats, cutoff: float, tolerance: float) -> Relaxed:
        """The relaxation within these bounds, to `tolerance` of its value or up to `cutoff`."""
        root, node = self._program, replace(self._program, lower=lower, upper=upper)
        if not _rows_can_hold(node):
            return Relaxed(math.inf)
        if (lower == upper).all():
            return Relaxed(self.objective.value(lower), lower)
        push = np.where(root.binary, 1.0 * (upper < root.upper) - (lower > root.lower), 0.0)
        answer = self._hot.solve(self.objective.linear + self._steep * push)
        if answer is not None:
            relaxed = _certified(node, *answer)
            held = np.all(np.abs(np.clip(answer[0], lower, upper) - answer[0]) <= INTEGRALITY)
            if relaxed.bound >= cutoff or (held and self._is_tight(relaxed, tolerance)):
                return relaxed
        return self.solve_cold(lower, upper, tolerance)

    def solve_cold(self, lower: Floats, upper: Floats, tolerance: float) -> Relaxed:
        """The same from scratch, over the free variables alone."""
        node, free = replace(self._program, lower=lower, upper=upper), lower < upper
        if not _rows_can_hold(node):
            return Relaxed(math.inf)
        x = np.clip(0.0, lower, upper)
        rest, best = _restricted(node, free), Relaxed(-math.inf)
        for scale in SCALES:
            quadratic = _Quadratic(rest, scale, self._clock)
            for _ in range(REFINEMENTS):
                if (answer := quadratic.solve(rest.objective.dense().linear)) is None:
                    break
                x[free] = answer[0]
                best = max(_certified(node, x, answer[1]), best, key=lambda one: one.bound)
                if self._is_tight(best, tolerance):
                    return best
            if quadratic.infeasible or self._clock.expired():
                break
        return best if best.x is not None else self._linearised(node, x)

    def _is_tight(self, relaxed: Relaxed, tolerance: float) -> bool:
        assert relaxed.x is not None
        value = self.objective.value(relaxed.x)
        noise = 1e-13 * (abs(self.objective.constant) + self._steep)
        return value - relaxed.bound <= tolerance * abs(value) + noise

    def _linearised(self, node: Program, x: Floats) -> Relaxed:
        """A weak bound, or the proof of infeasibility, from the tangent at x and the LP solver."""
        continuous, slopes = replace(node, integer=node.binary & False), self.objective.gradient(x)
        solution = solve_linear(continuous, slopes, self._clock)
        if solution.x is None:
            solution = solve_linear(continuous, 0 * slopes, self._clock)
            return Relaxed(math.inf if solution.bound == math.inf else -math.inf, solution.x)
        return Relaxed(self.objective.value(x) + solution.bound - float(slopes @ x), solution.x)


class _Quadratic:
    """One HiGHS model, solved for one linear term after another."""

    def __init__(self, program: Program, scale: float, clock: Clock) -> None:
        tame = tame_rows(program)
        program, self._factors = tame.program, tame.factors
        objective, rows, size = program.objective.dense(), program.rows, program.size
        largest = objective.hessian.diagonal().max(initial=0)
        self._scale = scale / (largest or np.abs(objective.linear).max(initial=0) or 1.0)
        self._clock, self._start = clock, list[Any]()
        self._highs = highs = highspy.Highs()
        limit = {"qp_iteration_limit": ITERATIONS * (size + rows.shape[0] + 10)}
        for name, value in (SETTINGS | limit).items():
            highs.setOptionValue(name, value)
        highs.addVars(size, program.lower, program.upper)
        entries = rows.nnz, rows.indptr, rows.indices, rows.data
        highs.addRows(rows.shape[0], program.row_lower, program.row_upper, *entries)
        half = sp.csc_array(np.tril(self._scale * objective.hessian))
        if half.nnz:
            triangular = highspy.HessianFormat.kTriangular
            highs.passHessian(size, half.nnz, triangular, half.indptr, half.indices, half.data)

    @property
    def infeasible(self) -> bool:
        return bool(self._highs.getModelStatus() == Outcome.kInfeasible)

    def solve(self, linear: Floats) -> tuple[Floats, Floats] | None:
        """The point and the row multipliers, or None if HiGHS does not get there.

        The regularisation pulls toward the last point, so solving again takes off its error.
        """
        highs, seconds = self._highs, FIRST_SLICE
        centre = np.array(self._start[0].col_value) if self._start else 0.0
        cost = (
            np.clip(self._scale * linear, -LARGEST_BOUND, LARGEST_BOUND) - REGULARIZATION * centre
        )
        highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
        while not self._clock.expired():
            limit = highs.getRunTime() + min(seconds, self._clock.remaining)
            highs.setOptionValue("time_limit", limit)
            if self._start:
                highs.setSolution(self._start[0])
                highs.setBasis(self._start[1])
            run_serially(highs)
            outcome, solution, basis = highs.getModelStatus(), highs.getSolution(), highs.getBasis()
            usable = outcome in (Outcome.kOptimal, Outcome.kTimeLimit) and basis.valid
            self._start = [solution, basis] if usable else []
            if outcome == Outcome.kOptimal:
                x, multipliers = np.array(solution.col_value), np.array(solution.row_dual)
                sound = np.isfinite(x).all() and np.isfinite(multipliers).all()
                return (x, -multipliers * self._factors / self._scale) if sound else None
            if outcome != Outcome.kTimeLimit:
                break
            # Taking up a solve again has its own cost, which a slice must outgrow.
            seconds *= 2
        return None


def _certified(node: Program, x: Floats, multipliers: Floats) -> Relaxed:
    plane = tangent(node, x, multipliers)
    return Relaxed(plane.bound, np.clip(x, node.lower, node.upper) + 0.0, plane.slopes)


def _rows_can_hold(node: Program) -> bool:
    """False if some row is out of reach of the bounds."""
    rising, falling = node.rows.maximum(0), node.rows.minimum(0)
    least = rising @ node.lower + falling @ node.upper
    most = rising @ node.upper + falling @ node.lower
    missed = np.maximum(least - node.row_upper, node.row_lower - most)
    return not (missed > FEASIBILITY_TOLERANCE).any()


def _restricted(node: Program, free: Bools) -> Program:
    """The program over the free variables, with the others at their values."""
    objective, fixed = node.objective.dense(), np.where(free, 0.0, node.lower)
    rest = DenseObjective(
        objective.hessian[np.ix_(free, free)], objective.gradient(fixed)[free], 0.0
    )
    part, used = node.on_variables(free, rest), node.rows @ fixed
    # A row without free variables has been checked, and its round-off must not count again.
    touched = np.diff(part.rows.indptr) > 0
    return replace(
        part,
        row_lower=np.where(touched, node.row_lower - used, -np.inf),
        row_upper=np.where(touched, node.row_upper - used, np.inf),
    )
