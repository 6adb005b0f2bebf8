"""One run of HiGHS on a tame program. Nothing that it says has been checked yet."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.program.objective import MatrixObjective
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.taming import SMALLEST_ENTRY

SETTINGS = {"output_flag": False, "small_matrix_value": SMALLEST_ENTRY / 10}
CONTINUOUS = {
    "primal_feasibility_tolerance": FEASIBILITY_TOLERANCE / 10,
    "dual_feasibility_tolerance": 1e-9,
    # With less, the QP solver fails on many singular Hessians.
    "qp_regularization_value": 1e-9,
}
# Tighter tolerances make the MILP solver slower and no more reliable. A point's continuous
# variables are solved for again anyway.
MIP_TOLERANCE = 1e-7
# The MILP solver's tolerance times the largest big M is at most this.
LEAK = 1e-4
# More iterations than this for each variable and row mean that the QP solver is cycling.
QP_ITERATIONS = 10
# Presolve costs more than it saves on fewer entries.
FEW_ENTRIES = 300

Outcome = highspy.HighsModelStatus


class Answer(NamedTuple):
    """Attributes:
    multipliers: (rows,) positive where the upper side binds. Without x, a ray of them.
    bound: What the MILP solver claims: infinite for an infeasible program.
    work: Simplex iterations.
    """

    x: Floats | None = None
    multipliers: Floats | None = None
    bound: float = -math.inf
    infeasible: bool = False
    work: int = 0


def run_highs(
    program: Program, clock: Clock, start: Floats | None = None, **options: Any
) -> Answer:
    """Solve an LP, a QP or an MILP. The options are HiGHS's."""
    if clock.expired():
        return Answer()
    highs, mixed = highspy.Highs(), bool(program.integer.any())
    settings = SETTINGS | (_mip_settings(program) if mixed else _continuous_settings(program))
    for name, value in (settings | options | {"time_limit": clock.remaining}).items():
        highs.setOptionValue(name, value)
    if _pass(highs, program) == highspy.HighsStatus.kError:
        return Answer()
    if mixed:
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(clock.expired()))
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    return run_serially(highs, lambda: _answer(highs, mixed))


def run_serially(highs: Any, then: Callable[[], Any] = lambda: None) -> Any:
    """Run HiGHS on one core, and return what `then` does, which may have it run again.

    A thread's first run gives that thread a scheduler with HiGHS's own threads. It refuses any
    other count from then on, and a forked child waits for those threads for ever. So ours is
    ended again, and where the host has made its own, we go to a new thread.
    """
    highs.setOptionValue("threads", 1)
    refused = highs.run() == highspy.HighsStatus.kError
    if refused and highs.getModelStatus() == Outcome.kNotset:

        def again() -> Any:
            highs.run()
            return _end_scheduler_after(then)

        with ThreadPoolExecutor(1) as pool:
            return pool.submit(again).result()
    return _end_scheduler_after(then)


def _end_scheduler_after(then: Callable[[], Any]) -> Any:
    try:
        return then()
    finally:
        highspy.Highs.resetGlobalScheduler(False)


def _answer(highs: Any, mixed: bool) -> Answer:
    status, info = highs.getModelStatus(), highs.getInfo()
    work = max(info.simplex_iteration_count, 0) + max(info.qp_iteration_count, 0)
    if status == Outcome.kInfeasible:
        _, known, ray = (
            (None, False, None) if mixed or info.qp_iteration_count else highs.getDualRay()
        )
        return Answer(None, -np.array(ray) if known else None, math.inf, True, work)
    solution = highs.getSolution()
    x, multipliers = np.array(solution.col_value), -np.array(solution.row_dual)
    feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    found = (feasible or status == Outcome.kOptimal) and np.isfinite(x).all()
    if mixed:
        ended = (Outcome.kOptimal, Outcome.kTimeLimit, Outcome.kSolutionLimit, Outcome.kInterrupt)
        claimed = status in ended and math.isfinite(info.mip_dual_bound)
        return Answer(
            x if found else None, None, info.mip_dual_bound if claimed else -math.inf, work=work
        )
    solved = found and solution.dual_valid and np.isfinite(multipliers).all()
    return Answer(x if found else None, multipliers if solved else None, work=work)


def _mip_settings(program: Program) -> dict[str, Any]:
    rows = program.rows
    largest = np.abs(rows.data[program.integer[rows.indices]]).max(initial=1.0)
    return {"mip_feasibility_tolerance": min(MIP_TOLERANCE, LEAK / largest), "mip_abs_gap": 0.0}


def _continuous_settings(program: Program) -> dict[str, Any]:
    limit = QP_ITERATIONS * (sum(program.rows.shape) + 10)
    presolve = "off" if program.rows.nnz < FEW_ENTRIES else "choose"
    return CONTINUOUS | {"qp_iteration_limit": limit, "presolve": presolve}


def _pass(highs: Any, program: Program) -> Any:
    objective, rows = program.objective, program.rows
    assert isinstance(objective, MatrixObjective)
    hessian = (
        objective.hessian if sp.issparse(objective.hessian) else sp.csr_array(objective.hessian)
    )
    # The upper triangle by rows is the lower one by columns.
    row = np.repeat(np.arange(program.size), np.diff(hessian.indptr))
    half = hessian.indices >= row
    return highs.passModel(
        *(program.size, rows.shape[0], rows.nnz, int(half.sum())),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.HessianFormat.kTriangular)),
        *(int(highspy.ObjSense.kMinimize), objective.constant, objective.linear),
        *(program.lower, program.upper, program.row_lower, program.row_upper),
        *(rows.indptr, rows.indices, rows.data),
        *(np.searchsorted(row[half], np.arange(program.size + 1)), hessian.indices[half]),
        *(hessian.data[half], program.integer.astype(np.int32)),
    )


class HotLinearProgram:
    """A tame LP that is solved again and again, from the last basis."""

    def __init__(self, program: Program) -> None:
        self._highs = highspy.Highs()
        for name, value in SETTINGS.items():
            self._highs.setOptionValue(name, value)
        _pass(self._highs, program)

    def change(self, at: Ints, cost: Floats, lower: Floats, upper: Floats) -> None:
        order = np.argsort(at)
        self._highs.changeColsCost(len(at), at[order], cost[order])
        self._highs.changeColsBounds(len(at), at[order], lower[order], upper[order])

    def solve(self, clock: Clock) -> Floats | None:
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + clock.remaining)
        run_serially(highs)
        solved = highs.getModelStatus() == Outcome.kOptimal
        return np.array(highs.getSolution().col_value) if solved else None
