"""The continuous relaxation of a program: a bound that we can back, and a point.

HiGHS or the interior point method solves a tame copy. Their multipliers then give a bound on the
program itself, and that bound tells whether another solver, or another unit, has to be tried.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.barrier import Adaptive
from pyomo_tipa.ipm.direct import direct_newton
from pyomo_tipa.ipm.duality import Tangent, level_plane, tangent
from pyomo_tipa.ipm.loop import minimize
from pyomo_tipa.program.objective import MatrixObjective, linear_objective
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.highs import run_highs
from pyomo_tipa.subproblems.polishing import polish
from pyomo_tipa.subproblems.subprogram import written_out
from pyomo_tipa.subproblems.taming import Costs, TameRows, tame_rows

# Starts ever deeper inside the bounds, for programs whose solution is far from the origin.
MARGINS = (0.3, 1e2, 1e5)
# The gap between point and bound that is good enough: with integers to branch on, and without.
BRANCHING_GAP, FINAL_GAP = 1e-6, 1e-8
# Up to this many variables, HiGHS's active-set method is quicker than the interior point method.
ACTIVE_SET_SIZE = 100
# So is its simplex method on an LP, unless that has this many entries, and so many for each row.
SIMPLEX_ENTRIES, LONG_ROWS = 30_000, 12
# Each further unit takes in a penalty that was capped and is paid all the same.
UNITS = 4
# A ray proves nothing if the rows are missed by less than this, on average over its multipliers.
LEAST_MISS = 1e-12


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The bound of `tangent` is infinite if the program is infeasible. `x` may miss the rows."""

    x: Floats
    tangent: Tangent
    iterations: int


def relax_safely(program: Program, clock: Clock, cutoff: float = math.inf) -> Relaxation:
    """Solve the relaxation, or go as far as it takes to show that it is above `cutoff`.

    A program without integers is solved to round-off, with variables exactly at their bounds.
    """
    objective = written_out(program)
    best = _Best(replace(program, objective=objective), tame_rows(program), clock, cutoff)
    costs = Costs(program, objective)
    unit = costs.unit()
    for _ in range(UNITS):
        tame = replace(best.tame.program.relaxed(), objective=costs.in_unit(unit))
        needed = unit
        for x, multipliers in best.attempts(tame):
            if best.is_settled_by(x, unit * best.tame.factors * multipliers, unit):
                return best.relaxation()
            if (needed := costs.unit(x)) > unit:
                break
        if needed <= unit:
            break
        unit = needed
    return best.relaxation()


def is_infeasible(program: Program, clock: Clock, tame: TameRows | None = None) -> bool:
    """Whether multipliers are found under which the rows contradict the bounds."""
    tame, nothing = tame or tame_rows(program), linear_objective(np.zeros(program.size))
    answer = run_highs(replace(tame.program.relaxed(), objective=nothing), clock, presolve="off")
    return answer.infeasible and _is_ray(program, tame, answer.multipliers)


def _is_ray(program: Program, tame: TameRows, ray: Floats | None) -> bool:
    if ray is None:
        # A row without entries gets no multiplier from HiGHS.
        empty = np.diff(program.rows.indptr) == 0
        return bool((np.maximum(program.row_lower, -program.row_upper)[empty] > LEAST_MISS).any())
    rows = replace(program, objective=linear_objective(np.zeros(program.size)))
    plane = tangent(rows, np.clip(0.0, program.lower, program.upper), tame.factors * ray)
    return bool(plane.bound > LEAST_MISS * np.abs(plane.multipliers).sum())


class _Best:
    """The best point and bound that the attempts on one program have given."""

    def __init__(self, program: Program, tame: TameRows, clock: Clock, cutoff: float) -> None:
        self.program, self.tame, self.clock, self.cutoff = program.relaxed(), tame, clock, cutoff
        self.exact, self.iterations = not program.integer.any(), 0
        self.x, self.value = np.clip(0.0, program.lower, program.upper), math.inf
        self.plane = level_plane(program, -math.inf)

    def relaxation(self) -> Relaxation:
        return Relaxation(self.x, self.plane, self.iterations)

    def attempts(self, tame: Program) -> Iterator[tuple[Floats, Floats]]:
        """Points and multipliers from ever dearer solves. They end where there is no point."""
        assert isinstance(tame.objective, MatrixObjective)
        linear = not tame.objective.hessian.diagonal().any()
        long_rows = tame.rows.nnz > max(SIMPLEX_ENTRIES, LONG_ROWS * len(tame.row_lower))
        if tame.size <= ACTIVE_SET_SIZE or (linear and not long_rows):
            answer = run_highs(tame, self.clock)
            self.iterations += 1 + answer.work // (20 + tame.size // 10)
            if answer.x is not None and answer.multipliers is not None:
                yield answer.x, answer.multipliers
            elif answer.infeasible and self._infeasible(answer.multipliers):
                return
        newton, start = direct_newton(tame), np.clip(0.0, tame.lower, tame.upper)
        for margin in MARGINS:
            if self.clock.expired():
                return
            rule = Adaptive(tolerance=1e-10 if self.exact else 1e-7, margin=margin)
            solution = minimize(tame, newton, rule, start, stop=self.clock.expired)
            self.iterations += solution.iterations
            if not solution.converged and margin == MARGINS[0] and self._infeasible(None):
                return
            yield solution.point.x, solution.point.row_multipliers

    def _infeasible(self, ray: Floats | None) -> bool:
        program = self.program
        if _is_ray(program, self.tame, ray) or is_infeasible(program, self.clock, self.tame):
            self.plane = level_plane(program, math.inf)
        return self.plane.bound == math.inf

    def is_settled_by(self, x: Floats, multipliers: Floats, unit: float) -> bool:
        """Take in a solve's result, and say whether no further solve is needed."""
        program = self.program
        x = np.clip(x, program.lower, program.upper) + 0.0
        # Within round-off of a bound and yet not at it, x is an interior point.
        gaps = np.minimum(x - program.lower, program.upper - x)
        interior = self.exact and bool(np.any((gaps > 0) & (gaps < 1e-5)))
        if self._add(x, multipliers, unit) and not interior:
            return True
        if not (self.exact or self.tame.relaxes) or self.clock.expired():
            return True
        return self._add(*polish(program, x, multipliers, unit), unit)

    def _add(self, x: Floats, multipliers: Floats, unit: float) -> bool:
        program, objective = self.program, self.program.objective
        assert isinstance(objective, MatrixObjective)
        plane = tangent(program, x, multipliers)
        self.plane = plane if plane.bound > self.plane.bound else self.plane
        value = objective.value(x) if program.is_feasible(x) else math.inf
        noise = 1e-14 * (np.abs(objective.linear) @ np.abs(x) + abs(objective.constant) + unit)
        # The later point is the more refined, and wins a tie.
        if value <= self.value + 1e-10 * abs(self.value) + noise:
            self.x, self.value = x, value
        if self.plane.bound >= self.cutoff:
            return True
        reached = self.value if self.exact else objective.value(x)
        allowed = (FINAL_GAP if self.exact else BRANCHING_GAP) * abs(reached) + 10 * noise
        return bool(math.isfinite(reached) and abs(reached - self.plane.bound) <= allowed)
