"""What a solve knows so far, and whether it should go on."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.program.deferred import Deferred
from pyomo_tipa.program.objective import MatrixObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock

# Objectives that differ by this share of the size of their terms are equal in floating point.
ROUND_OFF = 8e-15
# A point this many allowed gaps below a bound shows that the bound was wrong.
REFUTED = 10

logger = logging.getLogger(__name__)


class Progress(NamedTuple):
    """The best objective and bound, `seconds` into a solve, and the stage that got there."""

    seconds: float
    stage: str
    objective: float
    bound: float


@dataclass
class Tracker:
    """The best point and the best bound of `exact`, which is the user's own, not a reduction.

    Attributes:
        round_off: Differences of objectives below this mean nothing in floating point. Near a
            point, the round-off of the objective's terms there is added.
        deferred: The rows that `exact` lacks so far, which every point has to meet too.
        evaluation_seconds, checking_seconds: How long the last offer took, and all of them.
    """

    exact: Program
    clock: Clock = field(default_factory=Clock)
    rel_gap: float = 1e-6
    abs_gap: float = 0.0
    round_off: float = 0.0
    callback: Callable[[Progress], None] | None = None
    incumbent: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    evaluation_seconds: float = 0.0
    checking_seconds: float = 0.0
    trace: list[Progress] = field(default_factory=list)
    deferred: tuple[Deferred, ...] = ()
    _wanted: list[Ints] = field(default_factory=list)
    _point_round_off: float = 0.0

    def offer(self, x: Floats, stage: str) -> bool:
        """Keep x if it is feasible and better than the best; say whether it was."""
        if not self.exact.is_feasible(x):
            return False
        start = time.perf_counter()
        objective = self.exact.objective.value(x)
        better = objective < self.objective
        if better and self.misses_deferred(x):
            # Where the rows are soft, the point is still one, at a higher price.
            for rows in self.deferred:
                x = rows.covered(x)
            met = self.exact.is_feasible(x) and not any(len(r.wanted(x)) for r in self.deferred)
            objective = self.exact.objective.value(x) if met else math.inf
            better = objective < self.objective
        self.evaluation_seconds = time.perf_counter() - start
        self.checking_seconds += self.evaluation_seconds
        if not better:
            return False
        self.incumbent, self.objective = x.copy(), objective
        if isinstance(function := self.exact.objective, MatrixObjective):
            terms = np.abs(x) @ (abs(function.hessian) @ np.abs(x) + np.abs(function.linear))
            self._point_round_off = ROUND_OFF * (terms + abs(function.constant))
        if self.refutes(self.bound):
            logger.info("A point refutes the bound %.10g, which is withdrawn.", self.bound)
            self.bound = max(
                (p.bound for p in self.trace if p.bound < objective), default=-math.inf
            )
        self._set_bound(self.bound)
        self._report(stage)
        return True

    def raise_bound(self, bound: float, stage: str) -> None:
        """Note that no feasible point has an objective below `min(bound, self.objective)`."""
        if min(bound, self.objective) > self.bound:
            self._set_bound(bound)
            self._report(stage)

    def refutes(self, bound: float) -> bool:
        """Whether the best point shows that a bound on all points is wrong."""
        return bound > self.objective + REFUTED * max(1e-6 * abs(self.objective), self.noise)

    def _set_bound(self, bound: float) -> None:
        # A gap that is all round-off would be a wide one beside an objective of nearly zero.
        gap = self.objective - bound if bound < self.objective else 0.0
        closed = gap <= 0 or self.rel_gap * abs(self.objective) < gap <= self.noise
        self.bound = self.objective if closed else bound

    def misses_deferred(self, x: Floats) -> bool:
        """Whether x misses a deferred row. The program is then outdated."""
        wanted = [rows.wanted_around(self.exact, x) for rows in self.deferred]
        if missed := any(map(len, wanted)):
            self._wanted = list(map(np.union1d, wanted, self._wanted or wanted))
        return missed

    @property
    def outdated(self) -> bool:
        """Whether a method should end, and start again after `update`."""
        return bool(self._wanted)

    def update(self, *, everything: bool = False) -> None:
        """Add the deferred rows that points have missed to `exact`, or all of them."""
        deferred = list(self.deferred)
        if everything:
            self._wanted = [np.flatnonzero(rows.pending) for rows in deferred]
        for k, at in enumerate(self._wanted):
            if len(at):
                self.exact, deferred[k] = deferred[k].moved(self.exact, at)
        self.deferred, self._wanted = tuple(deferred), []

    @property
    def noise(self) -> float:
        return max(self.round_off, self._point_round_off)

    @property
    def cutoff(self) -> float:
        """A bound of this size closes the gap."""
        return (
            math.inf
            if self.incumbent is None
            else self.objective - self.allowed_gap(self.objective)
        )

    def allowed_gap(self, objective: float) -> float:
        return max(self.rel_gap * abs(objective), self.abs_gap, self.noise)

    @property
    def proven(self) -> bool:
        """Whether the best point is optimal or, where there is none, that none exists."""
        return self.bound >= self.cutoff

    def done(self) -> bool:
        return self.proven or self.outdated or self.clock.expired()

    def _report(self, stage: str) -> None:
        self.trace.append(Progress(self.clock.elapsed, stage, self.objective, self.bound))
        if self.callback is not None:
            self.callback(self.trace[-1])
