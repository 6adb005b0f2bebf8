"""Rules for the barrier parameter: where it starts, how it falls, and when to stop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.iterate import SIDES, Iterate, Residuals, Step, interior
from pyomo_tipa.program.program import Program

# A corrected step shorter than this gives way to a plain one, with at least this centring.
SHORT_STEP, SAFE_CENTRING = 0.1, 0.3
# A gap or residual this small against the slopes or variables is as near zero as can be had.
ROUND_OFF = 4e-15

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
        inside = interior(program, x, self.margin, 1.0).x
        slopes = np.abs(program.objective.gradient(inside))[program.lower < program.upper]
        scale = float(slopes.mean()) if slopes.any() else 1.0
        barrier = self.margin * scale if self.first_barrier is None else self.first_barrier
        return replace(interior(program, x, self.margin, barrier), scale=scale)

    def barrier(self, point: Iterate, iteration: int) -> float:
        return point.barrier

    def converged(
        self, point: Iterate, residuals: Residuals, barrier: float, objective: Callable[[], float]
    ) -> bool:
        reach = 1 + np.abs(point.v)
        allowed = min(self.tolerance, 1e-6) / 100 + ROUND_OFF
        feasible = np.all(np.abs(residuals.primal) <= allowed * reach.max(initial=1))
        if not feasible:
            return False
        value, gap = objective(), point.products.sum() + np.abs(residuals.dual) @ reach
        noise = ROUND_OFF * point.scale * reach.sum()
        return bool(gap <= max(self.tolerance * abs(value), self.resolution, noise))

    def advance(self, point: Iterate, direction: Direction, barrier: float) -> Iterate:
        step = direction(0.0)
        if barrier > 0:
            predicted = point.lengths(step)
            centring = min(point.moved(step, *predicted).barrier / barrier, 1.0) ** 3
            step = direction(centring * barrier - SIDES * step.v * step.bound_multipliers)
            length = min(point.lengths(step))
            if length < SHORT_STEP or point.moved(step, length, length).barrier > barrier:
                # A predictor that is far off makes a corrector that stalls or cycles.
                step = direction(max(centring, SAFE_CENTRING) * barrier)
        length = min(point.lengths(step))
        return point.moved(step, length, length)
