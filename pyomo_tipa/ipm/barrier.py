"""Rules for the barrier parameter: where it starts, how it falls, and when to stop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.iterate import SIDES, Iterate, Residuals, Step, interior
from pyomo_tipa.program.program import Program

Direction = Callable[[Floats | float], Step]
"""The Newton step toward given products of gap and multiplier."""


class BarrierRule(Protocol):
    def start(self, program: Program, x: Floats) -> Iterate: ...

    def barrier(self, point: Iterate, iteration: int) -> float: ...

    def converged(
        self, point: Iterate, residuals: Residuals, barrier: float, objective: Callable[[], float]
    ) -> bool: ...

    def advance(self, point: Iterate, direction: Direction, barrier: float) -> Iterate: ...


@dataclass(frozen=True)
class Adaptive:
    """Mehrotra's predictor and corrector, with tests that ignore the objective's scale.

    Attributes:
        tolerance: Of the duality gap, relative to the objective.
        resolution: A duality gap that is small enough whatever the objective.
        margin: How far the start is pushed inside its bounds.
        first_barrier: Taken from the gradient at the start if left out.
    """

    tolerance: float = 1e-8
    resolution: float = 0.0
    margin: float = 0.1
    first_barrier: float | None = None

    def start(self, program: Program, x: Floats) -> Iterate:
        barrier = self.first_barrier
        if barrier is None:
            inside = interior(program, x, self.margin, 1.0).x
            barrier = self.margin * float(np.abs(program.objective.gradient(inside)).mean()) or 1.0
        return interior(program, x, self.margin, barrier)

    def barrier(self, point: Iterate, iteration: int) -> float:
        return point.barrier

    def converged(
        self, point: Iterate, residuals: Residuals, barrier: float, objective: Callable[[], float]
    ) -> bool:
        reach = 1 + np.abs(point.v)
        if np.any(np.abs(residuals.primal) > min(self.tolerance, 1e-6) / 100 * reach.max()):
            return False
        gap = point.products.sum() + np.abs(residuals.dual) @ reach
        return bool(gap <= max(self.tolerance * abs(objective()), self.resolution))

    def advance(self, point: Iterate, direction: Direction, barrier: float) -> Iterate:
        step = direction(0.0)
        if barrier > 0:
            centring = (point.moved(step, *point.lengths(step)).barrier / barrier) ** 3
            step = direction(min(centring, 1.0) * barrier - SIDES * step.v * step.bound_multipliers)
        length = min(point.lengths(step))
        return point.moved(step, length, length)
