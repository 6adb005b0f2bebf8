"""What every method shares: condensing, the start, Ctrl-C, the final check and the report."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pyomo_tipa.arrays import Floats
from pyomo_tipa.condensing.condense import Condensed, condense
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.penalty.printed import run_printed
from pyomo_tipa.program.check import violations
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracker import Progress, Tracker
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.reduction.truncation import Reduction
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.interrupts import stop_on_interrupt
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.runtime.workers import as_executor
from pyomo_tipa.solver.default import run_default
from pyomo_tipa.solver.result import Report, Status
from pyomo_tipa.solver.statistics import Statistics
from pyomo_tipa.subproblems.completion import complete
from pyomo_tipa.subproblems.linear import Infeasible, has_descent_ray, nearest_feasible

# Objectives that differ by this share of the size of their terms are equal in floating point.
ROUND_OFF = 2e-14

logger = logging.getLogger(__name__)


def solve_formulation(
    formulation: Formulation,
    options: Options,
    *,
    clock: Clock | None = None,
    start: Floats | None = None,
    reduction: Reduction | None = None,
    callback: Callable[[Progress], None] | None = None,
    executor: Any = None,
) -> tuple[Floats | None, Report]:
    """The best columns that the chosen variant finds, if any, and the report."""
    executor = None if executor is None else as_executor(executor)

    def method(tracker: Tracker, statistics: Statistics) -> None:
        if options.variant == "default":
            run_default(tracker, statistics, options, reduction, executor)
        else:
            with statistics.timed("search"):
                statistics.history, statistics.reduced_order = run_printed(
                    tracker, options, reduction
                )

    return _run(formulation, options, method, clock, start, callback)


def run(
    formulation: Formulation,
    options: Options,
    method: Callable[[Tracker], object],
    *,
    clock: Clock | None = None,
    start: Floats | None = None,
    callback: Callable[[Progress], None] | None = None,
) -> tuple[Floats | None, Report]:
    """The same for any method that offers points and bounds to a tracker."""
    return _run(formulation, options, lambda tracker, _: method(tracker), clock, start, callback)


def _run(
    formulation: Formulation,
    options: Options,
    method: Callable[[Tracker, Statistics], object],
    clock: Clock | None,
    start: Floats | None,
    callback: Callable[[Progress], None] | None,
) -> tuple[Floats | None, Report]:
    clock = clock or Clock(math.inf if options.time_limit is None else options.time_limit)
    statistics, tracker, status, columns = Statistics(), None, None, None
    # The products are small, so the cores are better spent on independent runs than inside BLAS.
    with stop_on_interrupt(clock), threadpool_limits(1):
        try:
            with statistics.timed("condensing"):
                # A start that is feasible has to be returned even when no time is left.
                condensed = condense(formulation, lambda: start is None and clock.expired())
            tracker = Tracker(condensed.program, clock, options.rel_gap, options.abs_gap)
            tracker.callback = callback
            status = _settle_early(condensed, tracker, start)
            if status is None and not tracker.done():
                method(tracker, statistics)
        except TimeoutError:
            if not (clock.expired() or (tracker is not None and tracker.proven)):
                raise
        except KeyboardInterrupt:
            if clock.interrupt.is_set():
                raise
            clock.interrupt.set()
        status = status or _status(tracker, clock, statistics)
        if tracker is not None and tracker.incumbent is not None and status != Status.UNBOUNDED:
            columns = _checked(formulation, condensed.expand(tracker.incumbent))
    unbounded = status == Status.UNBOUNDED
    return columns, Report(
        status=status,
        objective=-math.inf if unbounded else math.inf if tracker is None else tracker.objective,
        bound=-math.inf if unbounded or tracker is None else float(tracker.bound),
        seconds=clock.elapsed,
        options=options,
        timings=statistics.timings,
        trace=() if tracker is None else tuple(tracker.trace),
        history=statistics.history,
        reduced_order=statistics.reduced_order,
    )


def _settle_early(condensed: Condensed, tracker: Tracker, start: Floats | None) -> Status | None:
    """Take in the evident points and bounds. A status says that no method needs to run."""
    program = tracker.exact
    if condensed.infeasible:
        logger.info("The model is infeasible: %s", condensed.reason)
        tracker.raise_bound(math.inf, "presolve")
        return Status.INFEASIBLE
    idle = np.clip(0.0, program.lower, program.upper)
    tracker.offer(idle, "all off")
    at_rest = tracker.objective if tracker.incumbent is not None else program.objective.value(idle)
    tracker.round_off = ROUND_OFF * (abs(at_rest) + _size_of_terms(program))
    if start is not None:
        _offer_start(tracker, condensed.compress(start))
    if isinstance(objective := program.objective, TrackingObjective):
        corner = np.where(objective.linear > 0, program.lower, program.upper)
        priced = objective.linear != 0
        tracker.raise_bound(objective.constant + objective.linear[priced] @ corner[priced], "start")
    if not has_descent_ray(program):
        return None
    try:
        feasible = (
            tracker.incumbent is not None
            or nearest_feasible(program, idle, tracker.clock) is not None
        )
    except Infeasible:
        tracker.raise_bound(math.inf, "presolve")
        return Status.INFEASIBLE
    return Status.UNBOUNDED if feasible else _status(tracker, tracker.clock, Statistics())


def _size_of_terms(program: Program) -> float:
    objective = program.objective
    if isinstance(objective, DenseObjective):
        return float(np.abs(objective.linear).sum() + np.abs(objective.hessian).sum())
    return 0.0


def _offer_start(tracker: Tracker, x: Floats) -> None:
    """Users often set only the binaries, so the other variables are solved for as well."""
    program = tracker.exact
    x = np.nan_to_num(x, nan=0.0, posinf=0.0, neginf=0.0)
    x = np.clip(np.where(program.binary, x.round() + 0.0, x), program.lower, program.upper)
    tracker.offer(x, "start")
    if not program.binary.all() and (completed := complete(program, x, Clock())) is not None:
        tracker.offer(completed, "start")
    elif not program.is_feasible(x):
        logger.warning("The start is not feasible, so it is not used.")


def _status(tracker: Tracker | None, clock: Clock, statistics: Statistics) -> Status:
    if tracker is not None and tracker.proven:
        return Status.INFEASIBLE if tracker.incumbent is None else Status.OPTIMAL
    if clock.interrupt.is_set():
        return Status.INTERRUPTED
    return Status.TIME_LIMIT if clock.expired() or statistics.out_of_time else Status.STALLED


def _checked(formulation: Formulation, columns: Floats) -> Floats:
    if broken := violations(formulation, columns):
        raise NumericalError(
            f"Round-off makes the best point miss the model: {broken[0]} Try rescaling it."
        )
    return columns
