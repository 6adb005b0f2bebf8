"""The default variant: reduce, relax, drive the penalty with a strong search, and bound."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.reduction.truncation import Reduction
from pyomo_tipa.search.beam.guided import BeamSize, guided_beam, memory_of, own_curvature
from pyomo_tipa.search.followers import Followers, find_followers
from pyomo_tipa.search.linear import Infeasible, nearest_feasible
from pyomo_tipa.search.orders import Terrain, carry_out, finish
from pyomo_tipa.search.penalty import PenaltyRecord, penalty_loop
from pyomo_tipa.search.portfolio import Portfolio
from pyomo_tipa.search.relaxation import Relaxed, relax
from pyomo_tipa.search.rounding import smart_round
from pyomo_tipa.search.strong_step import StrongStep
from pyomo_tipa.search.tracker import Tracker
from pyomo_tipa.search.warm_up import warm_up
from pyomo_tipa.search.workers import Workers
from pyomo_tipa.solver.notes import Notes
from pyomo_tipa.solver.options import Options
from pyomo_tipa.solver.proofs import prove_after_search, prove_before_search
from pyomo_tipa.solver.surrogate import ACCURACIES, surrogate

# A finer reduction is tried if the best point's reduced objective is off by this share of the gap.
MISMATCH = 0.01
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
    tracker: Tracker, notes: Notes, options: Options, reduction: Reduction | None, executor: Any
) -> None:
    with notes.timed("proof"):
        prove_before_search(tracker, options)
    for accuracy in ACCURACIES:
        if tracker.done() or not tracker.program.binary.any():
            break
        with notes.timed("reduction"):
            searched = surrogate(
                tracker.program, accuracy, options.reduced_order, reduction, tracker.done
            )
        program, notes.reduced_order = searched.program, searched.order
        with notes.timed("relaxation"):
            followers = find_followers(program)
            relaxed = relax(program, followers, tracker.done)
            tracker.raise_bound(searched.bound(tracker.program, relaxed), "relaxation")
        checked_before = tracker.checking_seconds
        with notes.timed("search"):
            _Search(tracker, program, followers, relaxed, options).run(executor, notes)
        checking = tracker.checking_seconds - checked_before
        notes.spent("search", -checking)
        notes.spent("checking", checking)
        chosen = reduction is not None or options.reduced_order is not None
        if chosen or notes.reduced_order is None or _faithful(tracker, program):
            break
    with notes.timed("proof"):
        prove_after_search(tracker, options)


def _faithful(tracker: Tracker, program: Program) -> bool:
    if tracker.best is None:
        return True
    mismatch = abs(program.objective.value(tracker.best) - tracker.objective)
    return mismatch <= MISMATCH * (tracker.objective - tracker.bound)


@dataclass(eq=False)
class _Search:
    tracker: Tracker
    program: Program
    followers: Followers
    relaxed: Relaxed
    options: Options
    offered: float = math.inf
    held_back: tuple[Floats, str] | None = None

    def run(self, executor: Any, notes: Notes) -> None:
        tracker, options = self.tracker, self.options
        self._try_offer(smart_round(self.program, self.relaxed.x), "rounding")
        if tracker.done():
            return
        warm_up(tracker.clock)
        # The last point still has to go to the full model within the limit.
        clock = replace(tracker.clock, limit=tracker.clock.limit - tracker.evaluation_seconds)
        workers = Workers(carry_out, Terrain(self.program), clock, options.cores, executor)
        portfolio = Portfolio(
            *(self.program, self.relaxed, workers, self._on_gain),
            seed=options.seed,
            effort=options.effort,
            skip=options.skip,
        )

        def done() -> bool:
            return tracker.proven or clock.expired()

        try:
            with closing(workers):
                self._seed(portfolio)
                if "penalty" not in options.skip:
                    step = StrongStep(
                        *(self.program, self.followers, self.relaxed, portfolio, clock, done),
                        gamma=options.gamma,
                    )
                    notes.history += self._drive_penalty(step)
                while not (done() or portfolio.stalled):
                    portfolio.step()
                if clock.expired():
                    notes.out_of_time = True
                    portfolio.drain()
        finally:
            if self.held_back is not None:
                tracker.offer(*self.held_back)

    def _seed(self, portfolio: Portfolio) -> None:
        """Give the portfolio a first point, whose distance from the relaxation sets its scales."""
        tracker, program = self.tracker, self.program
        if "beam" not in self.options.skip:
            cost = SCOUT_COST * own_curvature(program).mean() / memory_of(program) or 1.0
            size = BeamSize(SCOUT_WIDTH, cost, memory_of(program))
            rng = np.random.default_rng(self.options.seed)
            scout = guided_beam(program, self.followers, self.relaxed, size, rng, tracker.done)
            if scout is not None:
                self._try_offer(scout, "beam")
        if tracker.best is None:
            try:
                if (near := nearest_feasible(program, self.relaxed.x, tracker.clock)) is not None:
                    self._try_offer(near, "repair")
            except Infeasible:
                tracker.raise_bound(math.inf, "repair")
        if tracker.best is not None:
            self.offered = program.objective.value(tracker.best)
            portfolio.add(tracker.best, self.offered, "start")

    def _drive_penalty(self, step: StrongStep) -> tuple[PenaltyRecord, ...]:
        x, gap = self.relaxed.x, step.portfolio.gap
        fractional = max(float(np.sum(x * (1 - x), where=self.program.binary)), 1e-3)
        return penalty_loop(
            *(self.program, x, step),
            eps0=self.options.eps0 or fractional / (FIRST_PENALTY * gap),
            sigma=self.options.sigma or SIGMA,
            feasibility_tolerance=self.options.feasibility_tolerance,
            scale=gap,
            stop=step.done,
        )[1]

    def _try_offer(self, x: Floats, stage: str) -> None:
        if (found := finish(self.program, self.followers, x, self.tracker.clock)) is not None:
            self.tracker.offer(found, stage)

    def _on_gain(self, x: Floats, value: float, stage: str) -> None:
        tracker, self.held_back = self.tracker, (x, stage)
        exact = tracker.program.objective
        problems = exact.problems if isinstance(exact, TrackingObjective) else ()
        cost = max(sum(problem.system.states for problem in problems) / CHEAP_STATES, 1.0)
        notable = value <= self.offered - OFFERED_GAIN * cost**3 * abs(value)
        if notable or value - tracker.bound <= tracker.allowed_gap(value):
            self.offered, self.held_back = value, None
            tracker.offer(x, stage)
