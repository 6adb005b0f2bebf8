"""The beam on one stretch's rows, prepared for any linear term."""

import math
from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.decision import Outcome
from pyomo_tipa.control.planning.relaxation import Inequalities
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.search.beam.guided import LEAST_VARIANCE, SPRING_ENERGIES
from pyomo_tipa.search.beam.plan import make_plan
from pyomo_tipa.search.beam.scoring import Guide, make_scoring
from pyomo_tipa.search.beam.sweep import Widths, sweep
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.solver.result import Status

# Closed loops cost the same from 100 prefixes to 1,500, since each step starts from the last plan.
# Under a deadline a narrow beam goes first, so that there is an answer to the state in any case.
WIDTH, NARROW = 200, 8
# That of an objective, over the sum of the sizes of its terms.
ROUND_OFF = 4e-15


class Window:
    def __init__(self, rules: Program, hessian: Floats, steps: int) -> None:
        """`rules` has linear costs. `hessian` is by its first variables, the on/off controls."""
        self._hessian, self._steps, size = hessian, steps, len(hessian)
        self._costs, others = rules.objective.gradient(np.zeros(rules.size)), rules.size - size
        self._padded = np.pad(hessian, (0, others)) if others else hessian
        self._program = replace(rules, objective=DenseObjective(self._padded, self._costs, 0.0))
        self._implied, self._size = find_implied(self._program), float(np.abs(hessian).sum())
        # The strongest source goes first, so that the others can still make up for it.
        priority = np.pad(np.tile(hessian.diagonal()[: size // steps], steps), (0, others))
        self._plan = make_plan(self._program, self._implied, priority)
        self._rows = Inequalities(rules, np.arange(size), float(np.median(hessian.diagonal())))

    def search(
        self, value: float, gradient: Floats, starts: list[Floats], clock: Clock, seed: list[int]
    ) -> Outcome:
        """The tracking cost has that value and gradient at the first of `starts`.

        Those and the plan are flat. Without an objective, no plan was found that keeps the rows.
        """
        tracker, rows, size = (
            self.tracker(value, gradient, starts, clock),
            self._rows,
            len(gradient),
        )
        if clock.expired():
            return outcome_of(tracker, starts[0])
        program, center = tracker.exact, self._completed(starts[0])
        rounded = min(tracker.objective, program.objective.value(center))
        found, _ = rows.relax(self._hessian, gradient + self._costs[:size], center[:size])
        multipliers = 1.0 * np.bincount(rows.origins, rows.signs * found, len(program.row_lower))
        energy = max(abs(rounded - program.objective.value(center)), tracker.noise) / self._steps
        # Each step draws other springs, and so tries what the steps before did not.
        energy *= 10 ** np.random.default_rng(seed).uniform(*SPRING_ENERGIES)
        springs = energy / (np.abs(center * (1 - center)) + LEAST_VARIANCE)
        guide = Guide(center, multipliers, springs, 0.0 * multipliers)
        scoring = make_scoring(program, self._implied, self._plan, guide)
        tracker.raise_bound(scoring.base - tracker.round_off, "relaxation")
        for width in (WIDTH,) if clock.limit == math.inf else (NARROW, WIDTH):
            x = sweep(self._plan, scoring, Widths(width, width // 2), tracker.done).x
            if x is not None:
                tracker.offer(x, "beam")
        return outcome_of(tracker, starts[0])

    def tracker(
        self, value: float, gradient: Floats, starts: list[Floats], clock: Clock
    ) -> Tracker:
        """For the step's program, with the starts offered."""
        at, linear = starts[0], self._costs.copy()
        linear[: len(at)] += (own := gradient - self._hessian @ at)
        objective = DenseObjective(self._padded, linear, value - float(at @ (own + gradient)) / 2)
        error = ROUND_OFF * (self._size + np.abs(linear).sum() + abs(objective.constant))
        tracker = Tracker(replace(self._program, objective=objective), clock, round_off=error)
        for start in starts:
            tracker.offer(self._completed(start), "start")
        return tracker

    def _completed(self, controls: Floats) -> Floats:
        """With switches, peaks and slacks, each as low as it can be."""
        x = np.concatenate([controls, self._program.lower[len(controls) :]])
        if len(x) > len(controls):
            x[len(controls) :] = self._implied.settle(self._program, x)[len(controls) :]
        return x


def outcome_of(tracker: Tracker, otherwise: Floats) -> Outcome:
    status = Status.TIME_LIMIT if tracker.clock.expired() else Status.STALLED
    if tracker.incumbent is None:
        return Outcome(otherwise, None, float(tracker.bound), status)
    plan, status = tracker.incumbent[: len(otherwise)], Status.OPTIMAL if tracker.proven else status
    return Outcome(plan, float(tracker.objective), float(tracker.bound), status)
