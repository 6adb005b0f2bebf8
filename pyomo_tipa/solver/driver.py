"""What every method shares: condensing, the start, Ctrl-C, the final check and the report."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.condensing.forms import Form
from pyomo_tipa.condensing.scaling import in_source_units
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.penalty.printed import run_printed
from pyomo_tipa.program.check import require_precision, violations
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.tracker import Progress, Tracker
from pyomo_tipa.reduction.truncation import Reduction
from pyomo_tipa.runtime.blas import one_blas_thread
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.interrupts import stop_on_interrupt, take_as_request
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.runtime.workers import require_executor
from pyomo_tipa.solver.default import run_default
from pyomo_tipa.solver.evident import last_resort, settle_early
from pyomo_tipa.solver.nonlinear import (
    as_simulated,
    require_default,
    run_nonlinear,
    settle_nonlinear,
)
from pyomo_tipa.solver.result import Report, Status
from pyomo_tipa.solver.statistics import Statistics

# NumPy's own defaults. A host that has it raise would end a solve at a harmless underflow.
FLOAT_ERRORS: dict[str, Any] = {"all": "warn", "under": "ignore"}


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
    require_executor(executor)
    if formulation.nonlinearity:
        require_default(formulation, options, reduction)
        search = partial(run_nonlinear, options=options, executor=executor)
        return run(
            formulation, options, search, form=None, clock=clock, start=start, callback=callback
        )
    reduction = None if reduction is None else in_source_units(formulation, reduction)
    reduces = reduction is not None or options.reduced_order is not None
    free = options.variant == "default" and not (reduces and formulation.plants)

    def method(tracker: Tracker, statistics: Statistics) -> None:
        if options.variant == "default":
            run_default(tracker, statistics, options, reduction, executor)
        else:
            with statistics.timed("search"):
                statistics.history, statistics.reduced_order = run_printed(
                    tracker, options, reduction
                )

    form: Form = "cheaper" if free else "condensed"
    return run(formulation, options, method, form=form, clock=clock, start=start, callback=callback)


def run(
    formulation: Formulation,
    options: Options,
    method: Callable[[Tracker, Statistics], object],
    *,
    form: Form | None = "condensed",
    clock: Clock | None = None,
    start: Floats | None = None,
    callback: Callable[[Progress], None] | None = None,
) -> tuple[Floats | None, Report]:
    """The same for any method that offers points and bounds to a tracker.

    Without a form, the model is nonlinear, and the tracker judges by simulation.
    """
    clock = clock or Clock(math.inf if options.time_limit is None else options.time_limit)
    statistics, tracker, status, columns = Statistics(), None, None, None
    with stop_on_interrupt(clock), one_blas_thread(), np.errstate(**FLOAT_ERRORS):
        try:
            with statistics.timed("condensing"):
                condensed = (
                    condense(formulation, clock.expired, form)
                    if form
                    else as_simulated(formulation)
                )
            tracker = Tracker(condensed.program, clock, options.rel_gap, options.abs_gap)
            tracker.callback, tracker.deferred = callback, condensed.deferred
            status = (
                settle_early(condensed, tracker, start)
                if form
                else settle_nonlinear(tracker, start)
            )
            while status is None and not (tracker.proven or clock.expired()):
                tracker.update()
                method(tracker, statistics)
                if not tracker.outdated:
                    break
        except TimeoutError:
            if not (clock.expired() or (tracker is not None and tracker.proven)):
                raise
        except KeyboardInterrupt:
            take_as_request(clock)
        status = status or _status(tracker, clock, statistics)
        objective, bound = (
            (math.inf, -math.inf) if tracker is None else (tracker.objective, tracker.bound)
        )
        trace = () if tracker is None else tuple(tracker.trace)
        if status == Status.UNBOUNDED:
            objective = bound = -math.inf
        elif tracker is not None and tracker.incumbent is not None:
            columns = _checked(formulation, condensed.expand(tracker.incumbent))
        elif form and status != Status.INFEASIBLE and (found := last_resort(formulation, start)):
            columns, objective, stage = found
            bound = min(bound, objective)
            trace += (Progress(clock.elapsed, stage, objective, bound),)
    return columns, Report(
        status=status,
        objective=objective,
        bound=float(bound),
        seconds=clock.elapsed,
        options=options,
        timings=statistics.timings,
        trace=trace,
        history=statistics.history,
        reduced_order=statistics.reduced_order,
        estimate=statistics.estimate,
    )


def _status(tracker: Tracker | None, clock: Clock, statistics: Statistics) -> Status:
    if tracker is not None and tracker.proven:
        return Status.INFEASIBLE if tracker.incumbent is None else Status.OPTIMAL
    if clock.interrupt.is_set():
        return Status.INTERRUPTED
    return Status.TIME_LIMIT if clock.expired() or statistics.out_of_time else Status.STALLED


def _checked(formulation: Formulation, columns: Floats) -> Floats:
    if broken := violations(formulation, columns):
        raise NumericalError(
            f"The best point misses the model: {broken[0]} Its terms differ by more than double "
            "precision can carry. Use a smaller big M, or bounds nearer to the usual values."
        )
    require_precision(formulation, columns)
    return columns
