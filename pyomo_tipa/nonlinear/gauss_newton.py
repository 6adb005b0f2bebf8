"""The local solver: damped Gauss-Newton steps, each of which the interior point method solves."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.ipm.barrier import Adaptive
from pyomo_tipa.nonlinear.dynamics import Point
from pyomo_tipa.nonlinear.local import Expansion
from pyomo_tipa.nonlinear.model import Model
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.search.relaxation import relax
from pyomo_tipa.subproblems.convex import relax_safely

STEPS, TRIES = 40, 12
# A step is taken if it gains the first share of what it promised, and is good from the second on.
TAKEN, GOOD = 0.05, 0.6
DAMPING_FACTOR = 4
# As shares of the objective's scale: the least damping, and the highest price of missing a limit.
LEAST_DAMPING, HIGHEST_PRICE = 1e-9, 1e4
# A limit counts as met within this share of its reach.
MET = 1e-9
# Steps come to a limit from outside, so from this near they aim inside, by a multiple of the miss.
NEAR, OVERSHOOT = 1e-3, 2.0
# Gains below this share of the objective's scale are the interior point method's round-off.
NEGLIGIBLE = 1e-11
RULE = Adaptive(tolerance=1e-4)


def gauss_newton(
    model: Model,
    point: Point,
    integers: Literal["relaxed", "fixed"],
    tolerance: float,
    clock: Clock,
) -> Iterator[Expansion]:
    """The expansion at each iterate, until a step promises less than `tolerance` of the objective.

    Limits give way at a price, which rises for as long as the steps would rather pay it.
    """
    damping, weight = 0.0, 1.0
    for _ in range(STEPS):
        try:
            expansion = Expansion(model, point, clock.expired)
        except NumericalError:
            return
        yield expansion
        scale, missed = expansion.scale, expansion.miss(point)
        lawful = model.meets_rules(point.columns)
        margin = OVERSHOOT * missed if MET < missed < NEAR else 0.0
        for _ in range(TRIES):
            damping, price = max(damping, LEAST_DAMPING * scale), weight * scale
            try:
                local = expansion.local(integers, damping=damping, price=price, margin=margin)
                x = None if local.condensed.infeasible else _minimum(local.program, clock)
            except NumericalError:
                return
            if x is None:
                return
            left = local.miss(x) - margin
            if left > max(MET, missed / 2) and weight < HIGHEST_PRICE:
                weight *= 10
                continue
            columns, merit = local.columns(x), point.objective + price * missed
            distance = expansion.distance(columns)
            promised = merit - local.program.objective.value(x) + damping * distance
            promised += price * min(local.miss(x), margin)
            small = promised <= tolerance * abs(point.objective) + NEGLIGIBLE * scale
            mends = missed > MET and left <= missed / 2
            if lawful and (not distance or (small and not mends)):
                return
            if (trial := model.point(columns, clock.expired)) is not None:
                gained = merit - trial.objective - price * expansion.miss(trial)
                if not lawful or gained > TAKEN * promised:
                    damping /= DAMPING_FACTOR if gained > GOOD * promised else 1
                    point = trial
                    break
            damping = max(DAMPING_FACTOR * damping, abs(promised) / (distance or 1.0) / 2)
        else:
            return


def _minimum(program: Program, clock: Clock) -> Floats | None:
    if not program.size:
        return np.zeros(0)
    if isinstance(program.objective, StateSpaceObjective):
        return relax(program, find_implied(program), clock.expired, rule=RULE).x
    relaxation = relax_safely(program, clock)
    return None if relaxation.tangent.bound == np.inf else relaxation.x
