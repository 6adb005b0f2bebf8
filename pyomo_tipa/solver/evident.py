"""The points and bounds that need no search: all off, the user's start, and a ray."""

import logging
import math
from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.condensing.condense import Condensed, condense
from pyomo_tipa.errors import TipaError
from pyomo_tipa.program.check import objective_at, simulated, violations
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.objective import MatrixObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import mask
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.solver.result import Status
from pyomo_tipa.subproblems.completion import complete, grace
from pyomo_tipa.subproblems.linear import Infeasible, nearest_feasible
from pyomo_tipa.subproblems.rays import has_descent_ray

# The round-off of an objective near zero: as a share of a simulated cost with all sources off, or
# else of the least cost of a variable.
ROUND_OFF = 2e-14

logger = logging.getLogger(__name__)


def settle_early(condensed: Condensed, tracker: Tracker, start: Floats | None) -> Status | None:
    """Take in the evident points and bounds. A status says that no method needs to run."""
    program = tracker.exact
    if condensed.infeasible:
        logger.info("The model is infeasible: %s", condensed.reason)
        tracker.raise_bound(math.inf, "presolve")
        return Status.INFEASIBLE
    idle = np.clip(0.0, program.lower, program.upper)
    tracker.offer(idle, "all off")
    if isinstance(objective := program.objective, TrackingObjective):
        at_rest = objective.value(idle) if tracker.incumbent is None else tracker.objective
        tracker.round_off = ROUND_OFF * abs(at_rest - objective.linear @ idle)
    elif isinstance(objective, MatrixObjective):
        costs = np.abs(objective.linear) + objective.hessian.diagonal()
        tracker.round_off = ROUND_OFF * min(costs[costs > 0], default=0.0)
    if start is not None:
        _offer_start(tracker, condensed.compress(start))
    tracker.raise_bound(_bound_without_rows(program), "start")
    if not has_descent_ray(program, tracker.clock):
        return None
    tracker.update(everything=True)
    if condensed.deferred and not has_descent_ray(tracker.exact, tracker.clock):
        return None
    try:
        if tracker.incumbent is not None:
            return Status.UNBOUNDED
        if nearest_feasible(tracker.exact, idle, tracker.clock) is not None:
            return Status.UNBOUNDED
    except Infeasible:
        tracker.raise_bound(math.inf, "presolve")
        return Status.INFEASIBLE
    return Status.TIME_LIMIT if tracker.clock.expired() else Status.STALLED


def last_resort(formulation: Formulation, start: Floats | None) -> tuple[Floats, float, str] | None:
    """The start or all off, with its objective and its stage, for a solve that has no point."""
    f, idle = formulation, np.clip(0.0, formulation.lower, formulation.upper)
    clock = grace(Clock(0))
    for stage, given in (("start", start), ("all off", idle)):
        if given is None:
            continue
        given = np.clip(np.nan_to_num(given, posinf=0.0, neginf=0.0), f.lower, f.upper)
        x: Floats | None = simulated(f, np.where(f.integer, given.round(), given))
        if x is not None and violations(f, x):
            x = _completed(f, x, clock)
        if x is not None and not violations(f, x):
            return x, objective_at(f, x), stage
    return None


def _completed(f: Formulation, x: Floats, clock: Clock) -> Floats | None:
    """x's integers and plants, with the best values for the other columns."""
    held = f.integer | mask(len(x), *(at for p in f.plants for at in (p.controls, p.probe_columns)))
    if held.all() or clock.expired():
        return None
    rest = replace(f, plants=(), lower=np.where(held, x, f.lower), upper=np.where(held, x, f.upper))
    try:
        condensed = condense(rest, clock.expired, "sparse")
    except (TipaError, TimeoutError):
        return None
    found = complete(condensed.program, condensed.compress(x), clock)
    return None if found is None else condensed.expand(found)


def _bound_without_rows(program: Program) -> float:
    """The least value within the bounds, where that is evident."""
    objective = program.objective
    if isinstance(objective, TrackingObjective):
        curvature = np.zeros(program.size)
    elif isinstance(objective, MatrixObjective) and objective.separate.all():
        curvature = objective.hessian.diagonal()
    else:
        return -math.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        best = np.where(objective.linear == 0, 0.0, -objective.linear / curvature)
    if not np.isfinite(x := np.clip(best, program.lower, program.upper)).all():
        return -math.inf
    return float(objective.constant + x @ (objective.linear + curvature * x / 2))


def _offer_start(tracker: Tracker, x: Floats) -> None:
    """Users often set only the integers, so the other variables are solved for as well."""
    program = tracker.exact
    x = program.rounded(np.nan_to_num(x, nan=0.0, posinf=0.0, neginf=0.0))
    tracker.offer(x, "start")
    clock = grace(tracker.clock)
    if not program.integer.all() and (completed := complete(program, x, clock)) is not None:
        tracker.offer(completed, "start")
    elif not program.is_feasible(x):
        logger.warning("The start is not feasible, so it is not used.")
