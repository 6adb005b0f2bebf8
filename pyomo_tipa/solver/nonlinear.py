"""The default variant on nonlinear dynamics: relax, and then linearise and search in rounds."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.condensing.condense import Condensed
from pyomo_tipa.errors import NumericalError, UnsupportedModelError
from pyomo_tipa.nonlinear.dynamics import Point
from pyomo_tipa.nonlinear.gauss_newton import gauss_newton
from pyomo_tipa.nonlinear.local import Expansion, Local
from pyomo_tipa.nonlinear.model import Model
from pyomo_tipa.nonlinear.trials import enumerate_all, shift_switches
from pyomo_tipa.penalty.sum_up import sum_up_round
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.objective import SparseObjective
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Stop
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.search.warm_up import warm_up
from pyomo_tipa.solver.default import run_default
from pyomo_tipa.solver.result import Status
from pyomo_tipa.solver.statistics import Statistics
from pyomo_tipa.subproblems.completion import GRACE_SECONDS

# Where in their ranges the drivers are put for a first point, since all off may blow up.
FIRST_SHARES = (0.0, 0.5, 0.25, 0.75, 1.0, 0.1)
# A simulation of up to this many seconds is cheap enough to try schedules one by one.
CHEAP = 5e-3
# Seconds of simulations, at an effort of 1, for trying all schedules and for shifting switches.
ENUMERATION, SHIFTING = 2.0, 0.15
# Of each pair below, the second is for a cheap simulation. A local solve ends when it can gain
# less than this share of its objective: one that only guides, and one that gives the answer.
GUIDE_TOLERANCE, FINE_TOLERANCE = (1e-2, 1e-4), 1e-7
# It takes no further step after this share of a time limit.
GUIDE_SHARE = 0.3
# A relaxed point gives an estimate if it misses no limit by more than this share of its reach.
NEARLY_MET = 1e-4
# The search ends after this many rounds in all, or in a row that gain less than a share of the gap.
ROUNDS, PATIENCE, NOTABLE_GAIN = (8, 30), (2, 8), 0.005
# Each round's search, in efforts of a linear solve.
ROUND_EFFORT = (0.5, 0.25)
# The sparse form's search uses all the time that it gets.
SPARSE_SECONDS = 1.0
# Of a round's points, the best this many are simulated.
JUDGED = (2, 6)


logger = logging.getLogger(__name__)


def require_default(formulation: Formulation, options: Options, reduction: object) -> None:
    for what, given in (
        (f"The variant {options.variant!r}", options.variant != "default"),
        ("reduced_order", options.reduced_order is not None),
        ("A reduction", reduction is not None),
    ):
        if given:
            raise UnsupportedModelError(
                f"{what} is for linear dynamics, and this model has {formulation.nonlinearity}. "
                "Leave it out: the default variant reduces such a model by itself."
            )


def as_simulated(formulation: Formulation) -> Condensed:
    """In place of condensing: the columns as they are, with a `Model` as their objective."""
    return Condensed(Model(formulation).program, ())


def model_of(tracker: Tracker) -> Model:
    assert isinstance(tracker.exact.objective, Model)
    return tracker.exact.objective


def settle_nonlinear(tracker: Tracker, start: Floats | None) -> Status | None:
    """Offer the start and all off, even a little past the time limit, and the evident bound."""
    model, clock = model_of(tracker), tracker.clock
    f = model.formulation
    idle = np.clip(0.0, f.lower, f.upper)
    for stage, given in (("start", start), ("all off", idle)):
        if given is not None and not (tracker.incumbent is not None and clock.expired()):
            columns = tracker.exact.rounded(np.nan_to_num(given, posinf=0.0, neginf=0.0))
            point = model.point(columns, lambda: False)
            model.offer(tracker, point, stage)
            model.starts += [point] if point else []
    tracker.raise_bound(model.evident_bound(clock), "start")
    return Status.INFEASIBLE if tracker.incumbent is None and tracker.proven else None


def relax_nonlinear(
    model: Model, tracker: Tracker, tolerance: float, enough: Stop = lambda: False
) -> Expansion | None:
    """The expansion at a local minimum of the relaxation, or None if no simulation succeeds."""
    for point in _first_points(model, tracker):
        expansion = None
        for expansion in gauss_newton(model, point, "relaxed", tolerance, tracker.clock):
            model.offer(tracker, expansion.point, "relaxation")
            if enough():
                break
        if expansion is not None:
            return expansion
    return None


def _first_points(model: Model, tracker: Tracker) -> Iterator[Point]:
    f, drivers = model.formulation, model.dynamics.drivers
    spans = np.nan_to_num(f.upper - f.lower, posinf=1.0)[drivers]

    def others() -> Iterator[Point]:
        for share in FIRST_SHARES:
            columns = np.clip(0.0, f.lower, f.upper)
            low = np.where(np.isfinite(f.lower), f.lower, columns)[drivers]
            columns[drivers] = low + share * spans
            if point := model.point(columns, tracker.clock.expired):
                yield point

    if model.dynamics.seconds <= CHEAP:
        yield from sorted([*model.starts, *others()], key=lambda point: point.objective)
    else:
        yield from model.starts
        yield from others()


def polished(
    model: Model, tracker: Tracker, point: Point, stage: str, tolerance: float = FINE_TOLERANCE
) -> Point:
    """Offer a point, and the same with the best continuous columns for its integers."""
    model.offer(tracker, point, stage)
    if (model.decided & ~model.formulation.integer).any():
        for expansion in gauss_newton(model, point, "fixed", tolerance, tracker.clock):
            model.offer(tracker, point := expansion.point, stage)
    return point


def run_nonlinear(
    tracker: Tracker, statistics: Statistics, options: Options, executor: Any
) -> None:
    model = model_of(tracker)
    with statistics.timed("proof"):
        seconds = math.inf if options.prove else ENUMERATION * options.effort
        if "tree" not in options.skip and enumerate_all(model, tracker, seconds) and tracker.proven:
            return
    if model.best is None:
        # Where all off is too hot or too cold, all on often is not.
        f, columns = model.formulation, np.clip(0.0, tracker.exact.lower, tracker.exact.upper)
        columns = np.where(model.decided & np.isfinite(f.upper), f.upper, columns)
        if model.meets_rules(columns):
            model.offer(tracker, model.point(columns, tracker.clock.expired), "all on")
    whole = bool((model.decided & model.formulation.integer).any())
    cheap = model.dynamics.seconds <= CHEAP
    with statistics.timed("relaxation"):
        tolerance = GUIDE_TOLERANCE[cheap] if whole else FINE_TOLERANCE
        share = tracker.clock.within(tracker.clock.remaining * (GUIDE_SHARE if whole else 1))
        relaxed = relax_nonlinear(model, tracker, tolerance, share.expired)
    statistics.reduced_order = model.dynamics.order
    if relaxed is None:
        logger.warning(
            "No control was found under which the dynamics can be simulated. Give a start."
        )
        return
    met = relaxed.miss(relaxed.point) <= NEARLY_MET and model.meets_rules(relaxed.point.columns)
    if met and not share.expired():
        statistics.estimate = relaxed.point.objective
    if whole:
        _Rounds(model, tracker, statistics, options, executor, relaxed, cheap).run()
    if last := model.best if whole else relaxed.point:
        with statistics.timed("checking"):
            polished(model, tracker, last, "polishing")


@dataclass
class _Collector(Tracker):
    """The tracker of a local program, which keeps each point that was the best for a while."""

    found: list[Floats] = field(default_factory=list)

    def offer(self, x: Floats, stage: str) -> bool:
        if better := super().offer(x, stage):
            self.found.append(x.copy())
        return better


@dataclass(eq=False)
class _Rounds:
    """Each round searches the local program of one point, and simulates the best that it finds.

    Attributes:
        damping: Keeps a round near its point, after rounds that promised more than they gained.
        margin: Tightens the limits, after rounds whose points missed them.
    """

    model: Model
    tracker: Tracker
    statistics: Statistics
    options: Options
    executor: Any
    relaxed: Expansion
    cheap: bool
    damping: float = 0.0
    margin: float = 0.0
    count: int = 0

    def run(self) -> None:
        model, tracker, effort = self.model, self.tracker, self.options.effort
        center, idle = self.relaxed, 0
        # A model can be flat at the relaxed point, and then only this rounding stays near it.
        self._refined(
            [self._simulated(sum_up_round(model.rules_alone, center.point.columns), "rounding")]
        )
        # Compiling must not use up the time of a round.
        warm_up(tracker.clock)
        while self.count < ROUNDS[self.cheap] * effort and not tracker.done():
            before = tracker.objective
            found = self._round(center)
            self.count += 1
            gap = abs(tracker.objective - self.relaxed.point.objective)
            gained = before - tracker.objective > NOTABLE_GAIN * gap
            # A better point that still misses a limit is a reason to go on.
            near = found is not None and found.objective < tracker.objective
            idle = 0 if gained or near or model.best is None else idle + 1
            late = tracker.done() or self.statistics.out_of_time
            if late or idle >= max(PATIENCE[self.cheap] * effort, 2):
                break
            center = self._next_center(center, found, gained, idle)

    def _next_center(
        self, center: Expansion, found: Point | None, gained: bool, idle: int
    ) -> Expansion:
        """The best point after a gain. Otherwise, in turn, the last one found and a fresh start."""
        best = self.model.best
        point = best if gained or found is None else found
        if idle % 3 == 2 or point is None or not (gained or found or self.damping):
            self.damping = 0.0
            return self.relaxed
        if point is center.point:
            return center
        try:
            with self.statistics.timed("reduction"):
                return Expansion(self.model, point, self.tracker.clock.expired)
        except NumericalError:
            return self.relaxed

    def _round(self, center: Expansion) -> Point | None:
        """The best of the new points, or the one that misses the limits least."""
        model, tracker = self.model, self.tracker
        with self.statistics.timed("search"):
            local, found = self._search(center, price=0.0)
            if not found and len(center.limits) and not tracker.done():
                self.margin /= 2
                local, found = self._search(center, price=10 * center.scale)
        points = []
        with self.statistics.timed("checking"):
            for x in found[::-1][: JUDGED[self.cheap]]:
                columns = tracker.exact.rounded(local.columns(x))
                if np.array_equal(columns[model.decided], center.point.columns[model.decided]):
                    continue
                points.append(self._simulated(columns, "search"))
                if x is found[-1]:
                    self._adapt(center, local.program.objective.value(x), columns, points[-1])
        return self._refined(points)

    def _simulated(self, columns: Floats, stage: str) -> Point | None:
        point = self.model.point(columns, self._late)
        self.model.offer(self.tracker, point, stage)
        return point

    def _refined(self, points: list[Point | None]) -> Point | None:
        """The best of some points, with its continuous columns and its switches improved."""
        model, tracker, relaxed = self.model, self.tracker, self.relaxed
        if not (sound := [p for p in points if p is not None and model.meets_rules(p.columns)]):
            return None
        point = min(sound, key=lambda p: p.objective + relaxed.scale * relaxed.miss(p))
        with self.statistics.timed("checking"):
            point = polished(model, tracker, point, "search", self._tolerance)
        if self.cheap and "annealing" not in self.options.skip and model.is_feasible(point):
            with self.statistics.timed("search"):
                rng = np.random.default_rng([self.options.seed, self.count])
                # Every other walk goes downhill only.
                gap = abs(point.objective - relaxed.point.objective) * (self.count % 2)
                seconds = SHIFTING * self.options.effort
                shifted = shift_switches(model, tracker, point, rng=rng, seconds=seconds, gap=gap)
                point = (
                    point
                    if shifted is point
                    else polished(model, tracker, shifted, "shifts", self._tolerance)
                )
        return point

    @property
    def _tolerance(self) -> float:
        return GUIDE_TOLERANCE[self.cheap]

    def _late(self) -> bool:
        """A point that was found in time may take a little longer to be simulated."""
        clock = self.tracker.clock
        return clock.elapsed > clock.limit + GRACE_SECONDS

    def _adapt(self, center: Expansion, value: float, columns: Floats, point: Point | None) -> None:
        """Learn from how a round's best point differs from its promise."""
        distance = center.distance(columns) or 1.0
        if point is None:
            self.damping = max(4 * self.damping, center.scale / len(columns))
            return
        missed = center.miss(point)
        self.margin = self.margin + missed if not self.model.is_feasible(point) else self.margin / 2
        error = point.objective - value + self.damping * distance
        worse = center is not self.relaxed and point.objective > center.point.objective
        self.damping = max(error, 0.0) / distance / 2 if worse else self.damping / 4

    def _search(self, center: Expansion, price: float) -> tuple[Local, list[Floats]]:
        """The linear solver's points on the local program, the best last."""
        options, clock = self.options, self.tracker.clock
        local = center.local("free", damping=self.damping, price=price, margin=self.margin)
        program, seconds = local.program, clock.remaining - self.model.dynamics.seconds
        sparse = isinstance(program.objective, SparseObjective)
        mixed = sparse or (self.model.decided & ~self.model.formulation.integer).any()
        # Limits may leave no point, and looking for one must leave time for other rounds.
        seconds /= 2 if len(center.limits) else 1
        if mixed:
            seconds = min(seconds, SPARSE_SECONDS * options.effort * max(program.size / 100, 1))
        inner, statistics = _Collector(program, clock.within(seconds), rel_gap=1e-4), Statistics()
        if not local.condensed.infeasible:
            if center is not self.relaxed:
                inner.offer(local.variables(center.point.columns), "start")
            changes = {
                "seed": options.seed + 1000 * self.count,
                "effort": options.effort * ROUND_EFFORT[self.cheap],
                "skip": options.skip if sparse else (*options.skip, "tree"),
                "prove": False,
            }
            inner.deferred = local.condensed.deferred
            inner.update(everything=True)
            try:
                run_default(
                    inner, statistics, options.model_copy(update=changes), None, self.executor
                )
            except TimeoutError:
                if not inner.done():
                    raise
        self.statistics.history += statistics.history
        if clock.remaining <= self.model.dynamics.seconds:
            self.statistics.out_of_time = True
        return local, inner.found
