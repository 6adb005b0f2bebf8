"""One solve: read the model, run an algorithm, check and load."""

import logging
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, Protocol

from pyomo.common.config import ADVANCED_OPTION, ConfigValue
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.modeling.plugins.config import configure
from pyomo_tipa.modeling.plugins.loader import Loader
from pyomo_tipa.modeling.plugins.log import Log, timing_table
from pyomo_tipa.modeling.reader.parsed import ParsedModel
from pyomo_tipa.modeling.reader.read import read_model
from pyomo_tipa.program.tracker import Progress
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.interrupts import stop_on_interrupt
from pyomo_tipa.runtime.notices import on_compiling
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.result import Report, Status

logger = logging.getLogger(__name__)

# How far the algorithm's objective may be from the model's own: as a share of that, and as a share
# of its terms, which eliminating states sums in another order.
AGREEMENT = 1e-6
ROUND_OFF = 1e-9
TERMINATION = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.STALLED: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
}


class Solver(Protocol):
    """What a solve needs of a plugin."""

    name: str
    config: Any

    @property
    def run(self) -> Callable[..., tuple[Floats | None, Report]]: ...

    def version(self) -> tuple[int, ...]: ...


def solve_model(solver: Solver, model: Any, keywords: dict[str, Any]) -> Any:
    """The `Results` of one call. No status raises an error unless the configuration says so."""
    clock, began = Clock(), datetime.now(UTC)
    config, options = configure(solver.config, keywords)
    clock.limit = math.inf if options.time_limit is None else options.time_limit
    timer = HierarchicalTimer() if config.timer is None else config.timer
    with _timed(timer, "read"):
        parsed = read_model(model)
    reading_time = clock.elapsed
    StaleFlagManager.mark_all_as_stale()
    # Until the point is loaded, since a Ctrl-C that raised on the way would lose it.
    with stop_on_interrupt(clock), ExitStack() as stack:
        log = Log([*config.tee, *_logfile(config.logfile, stack)])
        log.begin(solver.name, parsed.formulation)
        with _timed(timer, "solve"), on_compiling(log.notice):
            columns, report = _run(solver, parsed, options, config, clock, log)
        solved = clock.elapsed
        loader = Loader(model, parsed, columns, report.status is Status.OPTIMAL)
        with _timed(timer, "load"):
            report = _in_model_sense(_checked(report, parsed, columns), parsed.sense)
            _load(loader, report, config)
        timings = {"read": reading_time, **report.timings, "load": clock.elapsed - solved}
        report = replace(report, timings=timings, seconds=clock.elapsed)
        log.end(report)
    if config.report_timing:
        sys.stdout.write(timing_table(report))
    results = _results(report, loader)
    results.solver_name, results.solver_version = solver.name, solver.version()
    results.solver_config, results.solver_log = config, log.text
    results.timing_info.start_timestamp, results.timing_info.timer = began, timer
    return results


def _run(
    solver: Solver,
    parsed: ParsedModel,
    options: Options,
    config: Any,
    clock: Clock,
    log: Log,
) -> tuple[Floats | None, Report]:
    def callback(progress: Progress) -> None:
        progress = _signed(progress, parsed.sense)
        log.progress(progress)
        if config.callback is not None:
            config.callback(progress)

    warm = config.warmstart or config.warmstart_discrete_vars
    return solver.run(
        parsed.formulation,
        options,
        clock=clock,
        start=parsed.start() if warm else None,
        callback=callback,
        executor=config.executor,
        reduction=config.reduction,
    )


@contextmanager
def _timed(timer: Any, stage: str) -> Iterator[None]:
    timer.start(stage)
    try:
        yield
    finally:
        timer.stop(stage)


def _logfile(path: str | None, stack: ExitStack) -> list[Any]:
    if path is None:
        return []
    try:
        return [stack.enter_context(open(path, "w", encoding="utf-8"))]
    except OSError as error:
        raise InputError(f"logfile: cannot write {path}: {error.strerror}.") from None


def _checked(report: Report, parsed: ParsedModel, columns: Floats | None) -> Report:
    """The report with the objective that the model itself gives to the point."""
    if columns is None or report.status is Status.UNBOUNDED:
        return report
    objective = parsed.check(columns)
    noise = AGREEMENT * abs(objective) + ROUND_OFF * max(parsed.magnitude(columns), _first(report))
    if abs(objective - report.objective) > noise:
        logger.warning(
            "The model gives the point the objective %.10g, and the algorithm gave it %.10g, so "
            "no bound is claimed. The model may be badly scaled.",
            parsed.sense * objective,
            parsed.sense * report.objective,
        )
        status = Status.STALLED if report.status is Status.OPTIMAL else report.status
        return replace(report, status=status, objective=objective, bound=-math.inf)
    return replace(report, objective=objective, bound=min(report.bound, objective))


def _first(report: Report) -> float:
    """The size of the first objective found, which is the scale that the algorithm worked at."""
    return next((abs(step.objective) for step in report.trace if math.isfinite(step.objective)), 0)


def _signed(progress: Progress, sense: int) -> Progress:
    return progress._replace(objective=sense * progress.objective, bound=sense * progress.bound)


def _in_model_sense(report: Report, sense: int) -> Report:
    return replace(
        report,
        objective=sense * report.objective,
        bound=sense * report.bound,
        estimate=None if report.estimate is None else sense * report.estimate,
        trace=tuple(_signed(progress, sense) for progress in report.trace),
        history=tuple(step._replace(objective=sense * step.objective) for step in report.history),
    )


def _load(loader: Loader, report: Report, config: Any) -> None:
    if config.raise_exception_on_nonoptimal_result and report.status is not Status.OPTIMAL:
        raise NoOptimalSolutionError()
    if not config.load_solutions:
        return
    if loader.get_number_of_solutions():
        loader.load_solution()
    else:
        hint = " pyomo_tipa.find_conflict(model) says why." * (report.status is Status.INFEASIBLE)
        logger.warning("No solution was loaded: the solve ended as %s.%s", report.status, hint)


def _results(report: Report, loader: Loader) -> Any:
    results = Results()
    results.declare("report", ConfigValue(visibility=ADVANCED_OPTION))
    results.report, results.solution_loader = report, loader
    results.termination_condition = TERMINATION[report.status]
    if loader.get_number_of_solutions():
        optimal = report.status is Status.OPTIMAL
        results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    if loader.parsed.objective is not None:
        results.objective_bound = report.bound
        if math.isfinite(report.objective):
            results.incumbent_objective = report.objective
    results.timing_info.wall_time = report.seconds
    return results
