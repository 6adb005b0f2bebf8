"""Several solvers on one problem, all judged on the full model."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_tipa.comparison.runs import (
    OWN_SOLVERS,
    VARIANTS,
    Claim,
    MissingSolver,
    find_solver,
    run_solver,
)
from pyomo_tipa.comparison.subjects import ModelSubject, ProblemSubject, Subject, Trial
from pyomo_tipa.comparison.table import Comparison, Row
from pyomo_tipa.errors import InputError, NumericalError, unknown_name
from pyomo_tipa.modeling.plugins.config import option_values
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem, require_linear
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.interrupts import stop_on_interrupt
from pyomo_tipa.runtime.options import parse_options
from pyomo_tipa.solver.result import relative_gap

logger = logging.getLogger(__name__)

DEFAULT_SOLVERS = ("tipa", "highs_miqp", "scip_direct", "relax-and-round", "sum-up-rounding")
NONLINEAR_SOLVERS = ("tipa", "bonmin", "cia", "sum-up-rounding")
FORMULATIONS = ("full", "reduced", "condensed")
# Ten times what most solvers call optimal. Beyond it, their absolute tolerances have bitten.
OPTIMAL_GAP = 1e-3
LONGEST_NOTE = 200
# Pyomo reads SCIP's log from a pipe in a thread that can't run during the solve, so a log that
# fills the pipe would block SCIP for good.
STANDING_OPTIONS = {name: {"display/verblevel": 0} for name in ("scip_direct", "scip_persistent")}


@dataclass(frozen=True, eq=False)
class Entry:
    """A solver with settings of its own, which override those given to `compare`.

    Attributes:
        label: Its name in the table. The solver's if left out.
    """

    solver: str
    _: KW_ONLY
    label: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    time_limit: float | None = None
    formulation: str | None = None
    reduced_order: int | None = None


def compare(
    subject: Any,
    *,
    solvers: Sequence[str | Entry] | None = None,
    time_limit: float | None = 60.0,
    formulation: str | None = None,
    reduced_order: int | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable[[Row], None] | None = None,
) -> Comparison:
    """Run solvers one after another, each on a fresh model and with empty caches.

    A solver that is missing, fails or finds nothing gets a row that says so. After Ctrl-C, the
    remaining solvers are skipped.

    Args:
        subject: A `Problem` or a Pyomo model. It is left as it is.
        solvers: Names of Pyomo solvers, "mor-tipa", "full-tipa", "relax-and-round",
            "sum-up-rounding", "cia", "bonmin", or `Entry` objects. If left out, the usual peers
            for linear or for nonlinear dynamics.
        time_limit: Seconds for each solver, or None for no limit.
        formulation: How a `Problem` is stated: "full" for (P), "reduced" for (P_red), or
            "condensed". If left out, this package's solvers get (P), or (P_red) if there is an
            order, and all others get the condensed model. A nonlinear problem has only (P).
        reduced_order: The order of the reduced or the condensed model.
        options: For "tipa" and its printed variants.
        callback: Gets each row as it is finished.
    """
    if not isinstance(subject, Problem | BlockData):
        raise InputError(f"subject must be a Problem or a model, not {type(subject).__name__}.")
    common = Entry(
        "",
        options=options or {},
        time_limit=time_limit,
        formulation=formulation,
        reduced_order=reduced_order,
    )
    judge = ProblemSubject(subject) if isinstance(subject, Problem) else ModelSubject(subject)
    if solvers is None:
        solvers = NONLINEAR_SOLVERS if judge.nonlinear else DEFAULT_SOLVERS
    if judge.nonlinear and isinstance(subject, Problem):
        if formulation not in (None, "full") or reduced_order is not None:
            require_linear(subject, "A reduced or condensed formulation")
        common = replace(common, formulation="full")
    entries = _entries(solvers, common, isinstance(subject, Problem))
    rows, clock = [], Clock()
    with stop_on_interrupt(clock):
        for entry in entries:
            row = Row(solver=str(entry.label), formulation=str(entry.formulation), status="skipped")
            rows.append(row if clock.expired() else _attempt(judge, entry, row, clock))
            if callback is not None:
                callback(rows[-1])
    return Comparison(tuple(rows))


def _entries(solvers: Sequence[str | Entry], common: Entry, is_problem: bool) -> list[Entry]:
    """The entries with every choice made, so that a mistake shows before the first run."""
    given = [solvers] if isinstance(solvers, str | Entry) else list(solvers)
    if not given or not all(isinstance(one, str | Entry) for one in given):
        raise InputError("solvers must be a list of names or Entry objects, with at least one.")
    entries = [_settled(Entry(e) if isinstance(e, str) else e, common, is_problem) for e in given]
    labels = [entry.label for entry in entries]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"solvers has {label!r} twice. Use Entry to give each a label.")
    return entries


def _settled(entry: Entry, common: Entry, is_problem: bool) -> Entry:
    options = STANDING_OPTIONS.get(entry.solver, {}) | dict(entry.options)
    if entry.solver in VARIANTS:
        options = option_values(common.options) | VARIANTS[entry.solver] | option_values(options)
        parse_options(options)
    limit = common.time_limit if entry.time_limit is None else entry.time_limit
    if limit is not None:
        limit = None if limit == math.inf else checks.number("time_limit", limit, positive=True)
    order = common.reduced_order if entry.reduced_order is None else entry.reduced_order
    order = None if order is None else checks.count("reduced_order", order, least=1)
    chosen = entry.formulation or common.formulation
    if not is_problem and (chosen or order):
        raise InputError("formulation and reduced_order are for a Problem, not for a model.")
    if chosen not in (None, *FORMULATIONS):
        raise InputError(unknown_name("formulation", chosen, FORMULATIONS))
    if chosen == "reduced" and order is None:
        raise InputError("The formulation 'reduced' needs reduced_order.")
    usual = "condensed" if entry.solver not in OWN_SOLVERS else "reduced" if order else "full"
    return Entry(
        entry.solver,
        label=entry.label or entry.solver,
        options=options,
        time_limit=limit,
        formulation=(chosen or usual) if is_problem else "given",
        reduced_order=None if chosen == "full" else order,
    )


def _attempt(subject: Subject, entry: Entry, row: Row, clock: Clock) -> Row:
    """The row filled in. If the user has asked to stop, the clock has expired."""
    try:
        with stop_on_interrupt(clock, raising=True):
            solver = find_solver(entry.solver)
            trial = subject.trial(row.formulation, entry.reduced_order)
            run = run_solver(solver, trial, entry.options, entry.time_limit)
        # Some solvers catch Ctrl-C themselves.
        if run.ending == "interrupted":
            clock.interrupt.set()
        return _judged(subject, trial, run, row)
    except MissingSolver as error:
        return replace(row, status="missing", note=_short(str(error)))
    except KeyboardInterrupt:
        clock.interrupt.set()
        return replace(row, status="no solution", note="interrupted")
    except Exception as error:
        logger.debug("%s failed.", row.solver, exc_info=True)
        return replace(row, status="failed", note=_short(f"{type(error).__name__}: {error}"))


def _judged(subject: Subject, trial: Trial, run: Claim, row: Row) -> Row:
    row, rejection = _with_best_point(subject, trial, run, replace(row, seconds=run.seconds))
    bound = run.bounds[subject.sense < 0]
    if isinstance(bound, Real) and math.isfinite(bound) and not trial.reduced:
        row = replace(row, bound=float(bound) / trial.scale)
    if row.objective is not None and row.bound is not None:
        gap = relative_gap(row.objective, row.bound)
        row = replace(row, gap=gap if math.isfinite(gap) else None)
    status, note = _verdict(row, run.ending, trial.reduced, rejection)
    return replace(row, status=status, note="; ".join(filter(None, (note, run.note, subject.note))))


def _with_best_point(subject: Subject, trial: Trial, run: Claim, row: Row) -> tuple[Row, str]:
    """The row with the best of the solver's feasible points, and what the last other one broke."""
    sense, rejection = subject.sense, ""
    # The last gain in the solver's own trace is the point that it returned.
    claimed = [(at, value / trial.scale) for at, value in _gains(run.trace, sense)]
    found = claimed[:-1]
    for seconds, values in run.points:
        try:
            objective, control = subject.judge(values)
        except NumericalError as error:
            rejection = str(error)
            continue
        if row.objective is None or sense * objective < sense * row.objective:
            found.append((claimed[-1][0] if claimed else seconds, objective))
            row = replace(row, objective=objective, control=control, trace=tuple(found))
    return row, rejection


def _gains(trace: list[tuple[float, float]], sense: int) -> list[tuple[float, float]]:
    gains: list[tuple[float, float]] = []
    for seconds, objective in trace:
        if sense * objective < (sense * gains[-1][1] if gains else math.inf):
            gains.append((seconds, objective))
    return gains


def _verdict(row: Row, ending: str, reduced: bool, rejection: str) -> tuple[str, str]:
    """A row's status and note."""
    if row.objective is None and rejection:
        return "rejected", _short(f"Its point is infeasible. {rejection}")
    if ending not in ("optimal", "infeasible", "unbounded"):
        return "no solution" if row.objective is None else "feasible", ending
    if reduced or (ending == "optimal" and row.objective is None):
        where = " on the reduced model" * reduced
        return "no solution" if row.objective is None else "feasible", ending + where
    if ending == "optimal" and (row.gap or 0) > OPTIMAL_GAP:
        return "feasible", "optimal within the solver's tolerances"
    return ending, ""


def _short(text: str) -> str:
    line = " ".join(text.split())
    return line if len(line) <= LONGEST_NOTE else line[: LONGEST_NOTE - 3] + "..."
