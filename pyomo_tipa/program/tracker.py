"""What a solve knows so far, and whether it should go on."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock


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
        round_off: Differences of objectives below this mean nothing in floating point.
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

    def offer(self, x: Floats, stage: str) -> bool:
        """Keep x if it is feasible and better than the best; say whether it was."""
        if not self.exact.is_feasible(x):
            return False
        start = time.perf_counter()
        objective = self.exact.objective.value(x)
        self.evaluation_seconds = time.perf_counter() - start
        self.checking_seconds += self.evaluation_seconds
        if not objective < self.objective:
            return False
        self.incumbent, self.objective = x.copy(), objective
        self.bound = min(self.bound, objective)
        self._report(stage)
        return True

    def raise_bound(self, bound: float, stage: str) -> None:
        """Note that no feasible point has an objective below `min(bound, self.objective)`."""
        bound = min(bound, self.objective)
        if bound > self.bound:
            self.bound = bound
            self._report(stage)

    @property
    def cutoff(self) -> float:
        """A bound of this size closes the gap."""
        return (
            math.inf
            if self.incumbent is None
            else self.objective - self.allowed_gap(self.objective)
        )

    def allowed_gap(self, objective: float) -> float:
        return max(self.rel_gap * abs(objective), self.abs_gap, self.round_off)

    @property
    def proven(self) -> bool:
        """Whether the best point is optimal or, where there is none, that none exists."""
        return self.bound >= self.cutoff

    def done(self) -> bool:
        return self.proven or self.clock.expired()

    def _report(self, stage: str) -> None:
        self.trace.append(Progress(self.clock.elapsed, stage, self.objective, self.bound))
        if self.callback is not None:
            self.callback(self.trace[-1])
