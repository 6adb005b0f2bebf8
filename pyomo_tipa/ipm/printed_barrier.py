"""The barrier rule of section 5.1 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.barrier import Direction
from pyomo_tipa.ipm.iterate import Iterate, Residuals, interior
from pyomo_tipa.program.program import Program

# The paper's figures. They are absolute, so they suit objectives of the paper's size only.
FIRST_BARRIER = 1.0
BARRIER_FACTOR = 0.1
LAST_BARRIER = 1e-15
TOLERANCE = 1e-6
# Fifteen steps do not reach the central path, so the start is remembered if it is left near its
# bounds. Pushed further in, most perturbed starts lead to worse points or back to the same one.
WARM_MARGIN = 1e-8
# For a start that means nothing.
COLD_MARGIN = 1e-2


@dataclass(frozen=True)
class PrintedBarrier:
    """One Newton step for each mu = 1, 0.1, 0.01, ..., until three residuals are small.

    Attributes:
        margin: How far the start is pushed inside its bounds, which the paper leaves open.
    """

    margin: float = WARM_MARGIN

    def start(self, program: Program, x: Floats) -> Iterate:
        return interior(program, x, self.margin, FIRST_BARRIER)

    def barrier(self, point: Iterate, iteration: int) -> float:
        return FIRST_BARRIER / (1 / BARRIER_FACTOR) ** iteration

    def converged(
        self, point: Iterate, residuals: Residuals, barrier: float, objective: Callable[[], float]
    ) -> bool:
        misses = (residuals.primal, residuals.dual, point.products - barrier)
        return barrier <= LAST_BARRIER or all(np.linalg.norm(m) <= TOLERANCE for m in misses)

    def advance(self, point: Iterate, direction: Direction, barrier: float) -> Iterate:
        step = direction(barrier)
        return point.moved(step, *point.lengths(step))
