"""Solving a problem without building a Pyomo model."""

import math
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import fields, replace
from typing import Any

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.formulate import complete, formulate
from pyomo_tipa.program.tracker import Progress
from pyomo_tipa.reduction.truncation import Reduction
from pyomo_tipa.runtime.blas import one_blas_thread
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.interrupts import stop_on_interrupt, take_as_request
from pyomo_tipa.runtime.options import parse_options
from pyomo_tipa.runtime.workers import Workers, require_executor
from pyomo_tipa.solver.driver import solve_formulation
from pyomo_tipa.solver.result import Result, Status
from pyomo_tipa.solver.surrogate import shared_reduction

# How long an interrupted sweep waits for its workers' best points. A solve ends within a few steps
# that cannot be cut short.
SWEEP_GRACE_SECONDS = 10.0


def solve(
    problem: Problem,
    *,
    start: Floats | None = None,
    reduction: Reduction | None = None,
    callback: Callable[[Progress], None] | None = None,
    executor: Any = None,
    **options: Any,
) -> Result:
    """Find the best control for a problem, and a bound on how much better one could be.

    Args:
        start: A control (steps, sources). If it is feasible, the result is no worse.
        reduction: A reduction of `problem.system` to search on, in place of a new one.
        callback: Called with a `Progress` on each gain of the objective or the bound.
        executor: A `concurrent.futures` executor or a Dask client for the search's runs.
        options: The fields of `Options`, such as `time_limit` and `seed`.
    """
    _require_problem(problem)
    parsed, shape = parse_options(options), (problem.steps, problem.system.sources)
    if reduction is not None and parsed.reduced_order is not None:
        raise InputError("Give reduction or reduced_order, not both.")
    columns, report = solve_formulation(
        formulate(problem),
        parsed,
        start=None if start is None else complete(problem, checks.array("start", start, shape)),
        reduction=reduction,
        callback=callback,
        executor=executor,
    )
    control = None if columns is None else columns[: shape[0] * shape[1]].reshape(shape)
    return Result(control=control, **{f.name: getattr(report, f.name) for f in fields(report)})


def solve_targets(
    problem: Problem,
    targets: Iterable[Floats],
    *,
    reduction: Reduction | None = None,
    executor: Any = None,
    **options: Any,
) -> list[Result]:
    """Solve the problem for each target (steps, outputs), on one reduction.

    With an executor or a Dask client, each target is one task on one core, and each worker is
    sent the problem and the reduction once. A time limit holds for each target.

    Ctrl-C ends the sweep. There is a result for each target all the same: those that were under
    way have their best control, and those that were not begun have none. Both are `interrupted`.
    """
    _require_problem(problem)
    require_executor(executor)
    parsed, clock = parse_options(options), Clock()
    checked = [checks.array("targets", target, problem.target.shape) for target in targets]
    if reduction is None and parsed.variant == "default":
        try:
            with one_blas_thread():
                reduction = shared_reduction(problem, parsed.reduced_order)
        except KeyboardInterrupt:
            take_as_request(clock)
        options = options | {"reduced_order": None}
    if executor is not None:
        options = {"threads": 1} | options
    shared = (problem, reduction, options)
    unsolved = Result(
        status=Status.INTERRUPTED,
        control=None,
        objective=math.inf,
        bound=-math.inf,
        seconds=0.0,
        options=parsed,
    )
    with (
        stop_on_interrupt(clock),
        closing(
            Workers(_solve_target, shared, clock, 1, executor, grace=SWEEP_GRACE_SECONDS)
        ) as workers,
    ):
        pending = [workers.submit(target) for target in checked]
        return [_awaited(wait, clock) or unsolved for wait in pending]


def _awaited(wait: Callable[[], Result | None], clock: Clock) -> Result | None:
    try:
        return wait()
    except KeyboardInterrupt:
        take_as_request(clock)
        return wait()


def _solve_target(
    shared: tuple[Problem, Reduction | None, dict[str, Any]], target: Floats, clock: Clock
) -> Result | None:
    """The solve takes over the clock's request to stop, by `stop_on_interrupt`."""
    if clock.expired():
        return None
    problem, reduction, options = shared
    return solve(replace(problem, target=target), reduction=reduction, **options)


def _require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, not {type(problem).__name__}. "
            "For a Pyomo model, use SolverFactory('tipa').solve(model)."
        )
