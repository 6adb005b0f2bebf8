"""The default variant: reduce, relax, drive the penalty with a strong search, and bound."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.bounds.proofs import (
    count_binaries,
    is_small,
    prove_after_search,
    prove_before_search,
)
from pyomo_tipa.bounds.semidefinite.pieces import Tangency
from pyomo_tipa.ipm.duality import curved
from pyomo_tipa.mixed.search import search_mixed
from pyomo_tipa.penalty.loop import PenaltyRecord, penalty_loop
from pyomo_tipa.penalty.rounding import smart_round
from pyomo_tipa.program.objective import SparseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.reduction.truncation import Reduction
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.runtime.workers import Workers
from pyomo_tipa.search.beam.guided import BeamSize, guided_beam, memory_of, own_curvature
from pyomo_tipa.search.implied import Implied, find_implied, hessian_variables
from pyomo_tipa.search.portfolio import Portfolio
from pyomo_tipa.search.relaxation import MAX_DENSE_RELAXATION, Relaxed, relax
from pyomo_tipa.search.strong_step import StrongStep
from pyomo_tipa.search.tasks import Shared, finish, run_task
from pyomo_tipa.search.warm_up import warm_up
from pyomo_tipa.solver.statistics import Statistics
from pyomo_tipa.solver.surrogate import ACCURACIES, surrogate
from pyomo_tipa.subproblems.linear import Infeasible, nearest_feasible

# A finer reduction is tried if the best point's reduced objective is off by this share of the gap.
# A gap counts as at least the second share of the objective.
MISMATCH, NARROW_GAP = 0.01, 0.01
# The first penalty adds this share of the gap to the relaxed point; sigma then soon closes it.
FIRST_PENALTY, SIGMA = 0.5, 0.25
# A point goes to the full model once it gains this share. Past this many states, where that
# costs more than a run of the search, it has to gain more.
OFFERED_GAIN, CHEAP_STATES = 0.02, 4000
# A beam this narrow takes a few milliseconds, and tells what rounding costs.
SCOUT_WIDTH = 64
# What rounding is guessed to cost in a stage before that, against an average Hessian entry.
SCOUT_COST = 0.01


def run_default(
    tracker: Tracker,
    statistics: Statistics,
    options: Options,
    reduction: Reduction | None,
    executor: Any,
) -> None:
    with statistics.timed("proof"):
        prove_before_search(tracker, options)
    choices, tangency = True, None
    if _suits_the_beam(tracker.exact):
        choices, tangency = _search_in_time(tracker, statistics, options, reduction, executor)
    if choices and count_binaries(tracker) and not (tracker.done() or statistics.out_of_time):
        with statistics.timed("search"):
            search_mixed(tracker, options, until_stalled=is_small(tracker))
    with statistics.timed("proof"):
        prove_after_search(tracker, options, tangency)


def _suits_the_beam(program: Program) -> bool:
    objective = program.objective
    if isinstance(objective, TrackingObjective):
        return any(factor and problem.weight.nnz for problem, factor, _ in objective.parts())
    return not isinstance(objective, SparseObjective) and bool(curved(program).any())


def _leaves_choices(tracker: Tracker, program: Program, implied: Implied) -> bool:
    """Whether a mixed search can add to the beam's: continuous variables, or a first point."""
    real = ~program.integer & (program.lower < program.upper) & ~implied.mask
    affordable = hessian_variables(program).sum() <= MAX_DENSE_RELAXATION
    return bool(affordable and (tracker.incumbent is None or real.any()))


def _search_in_time(
    tracker: Tracker,
    statistics: Statistics,
    options: Options,
    reduction: Reduction | None,
    executor: Any,
) -> tuple[bool, Tangency | None]:
    """Reduce, relax and search with the beam.

    Says whether a mixed search should follow, and what a bound can take from the relaxation.
    """
    chosen = reduction is not None or options.reduced_order is not None
    accuracies, relaxed, limited = list(ACCURACIES), None, False
    while tracker.exact.binary.any():
        limited |= tracker.outdated
        tracker.update()
        if tracker.done():
            break
        with statistics.timed("reduction"):
            searched = surrogate(
                tracker.exact, accuracies[0], options.reduced_order, reduction, tracker.done
            )
        program, statistics.reduced_order = searched.program, searched.order
        with statistics.timed("relaxation"):
            implied = find_implied(program)
            relaxed = relax(program, implied, tracker.done, known=relaxed)
            tracker.raise_bound(searched.bound(tracker.exact, relaxed), "relaxation")
        if not limited and tracker.misses_deferred(relaxed.x):
            continue
        refinable = not chosen and searched.order is not None and len(accuracies) > 1
        search = _Search(
            tracker, program, implied, relaxed=relaxed, options=options, limited=limited
        )
        checked_before = tracker.checking_seconds
        with statistics.timed("search"):
            search.scout()
            if not refinable or _faithful(tracker, program):
                search.run(executor, statistics)
        checking = tracker.checking_seconds - checked_before
        statistics.spent("search", -checking)
        statistics.spent("checking", checking)
        if refinable and not _faithful(tracker, program):
            accuracies, relaxed = accuracies[1:], None
        elif not tracker.outdated:
            return _leaves_choices(tracker, program, implied), searched.tangency(
                tracker.exact, relaxed
            )
    return False, None


def _faithful(tracker: Tracker, program: Program) -> bool:
    if tracker.incumbent is None:
        return True
    gap = tracker.objective - tracker.bound
    mismatch = abs(program.objective.value(tracker.incumbent) - tracker.objective)
    return mismatch <= MISMATCH * max(gap, NARROW_GAP * abs(tracker.objective))


@dataclass(eq=False)
class _Search:
    tracker: Tracker
    surrogate: Program
    implied: Implied
    relaxed: Relaxed
    options: Options
    limited: bool
    offered: float = math.inf
    held_back: tuple[Floats, str] | None = None

    def scout(self) -> None:
        """Find a first point, whose distance from the relaxation sets the search's scales."""
        tracker, program = self.tracker, self.surrogate
        self._try_offer(smart_round(program, self.relaxed.x), "rounding")
        if tracker.done():
            return
        warm_up(tracker.clock)
        if "beam" not in self.options.skip:
            cost = SCOUT_COST * own_curvature(program).mean() / memory_of(program) or 1.0
            size = BeamSize(SCOUT_WIDTH, cost, memory_of(program))
            rng = np.random.default_rng(self.options.seed)
            scout = guided_beam(program, self.implied, self.relaxed, size, rng, tracker.done)
            if scout is not None:
                self._try_offer(scout, "beam")
        if tracker.incumbent is None and not tracker.done():
            try:
                if (near := nearest_feasible(program, self.relaxed.x, tracker.clock)) is not None:
                    self._try_offer(near, "repair")
            except Infeasible:
                tracker.raise_bound(math.inf, "repair")

    def run(self, executor: Any, statistics: Statistics) -> None:
        tracker, options = self.tracker, self.options
        if tracker.done():
            return
        # The last point still has to go to the full model within the limit.
        clock = replace(tracker.clock, limit=tracker.clock.limit - tracker.evaluation_seconds)
        workers = Workers(run_task, Shared(self.surrogate), clock, options.cores, executor)
        portfolio = Portfolio(
            self.surrogate,
            self.relaxed,
            workers,
            on_gain=self._on_gain,
            seed=options.seed,
            effort=options.effort,
            skip=options.skip,
            limited=self.limited,
        )

        def done() -> bool:
            return tracker.proven or tracker.outdated or clock.expired()

        try:
            with closing(workers):
                if tracker.incumbent is not None:
                    self.offered = self.surrogate.objective.value(tracker.incumbent)
                    portfolio.add(tracker.incumbent, self.offered, "start")
                if "penalty" not in options.skip:
                    step = StrongStep(
                        self.surrogate,
                        self.implied,
                        self.relaxed,
                        portfolio=portfolio,
                        clock=clock,
                        done=done,
                        gamma=options.gamma,
                    )
                    statistics.history += self._drive_penalty(step)
                while not (done() or portfolio.stalled):
                    portfolio.step()
                if clock.expired():
                    statistics.out_of_time = True
                    portfolio.drain()
        finally:
            if self.held_back is not None:
                tracker.offer(*self.held_back)

    def _drive_penalty(self, step: StrongStep) -> tuple[PenaltyRecord, ...]:
        x, gap = self.relaxed.x, step.portfolio.gap
        fractional = max(float(np.sum(x * (1 - x), where=self.surrogate.binary)), 1e-3)
        return penalty_loop(
            self.surrogate,
            x,
            step,
            eps0=self.options.eps0 or fractional / (FIRST_PENALTY * gap),
            sigma=self.options.sigma or SIGMA,
            feasibility_tolerance=self.options.feasibility_tolerance,
            scale=gap,
            stop=step.done,
        )[1]

    def _try_offer(self, x: Floats, stage: str) -> None:
        if (found := finish(self.surrogate, self.implied, x, self.tracker.clock)) is not None:
            self.tracker.offer(found, stage)

    def _on_gain(self, x: Floats, value: float, stage: str) -> None:
        tracker, self.held_back = self.tracker, (x, stage)
        exact = tracker.exact.objective
        problems = exact.problems if isinstance(exact, TrackingObjective) else ()
        cost = max(sum(problem.system.states for problem in problems) / CHEAP_STATES, 1.0)
        notable = value <= self.offered - OFFERED_GAIN * cost**3 * abs(value)
        # Only the full model tells whether a point keeps the limits that the search lacks.
        if notable or tracker.deferred or value - tracker.bound <= tracker.allowed_gap(value):
            self.offered, self.held_back = value, None
            tracker.offer(x, stage)
