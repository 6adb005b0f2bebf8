"""Some steps of a problem, under a stretch's rules, handed to the solver."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.decision import Outcome
from pyomo_tipa.control.model import ReducedModel
from pyomo_tipa.control.planning.softening import softened
from pyomo_tipa.control.rules.stretch import Stretch
from pyomo_tipa.mixed import improving
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.formulate import Layout
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.driver import run, solve_formulation
from pyomo_tipa.solver.result import Status
from pyomo_tipa.solver.statistics import Statistics
from pyomo_tipa.subproblems.completion import grace, refine
from pyomo_tipa.subproblems.linear import solve_linear

# Under bounds on outputs, the try that keeps them gets this share of the time.
FIRST_TRY = 0.6
# Up to this many integers, a linear program goes straight to branch and bound.
FEW_INTEGERS = 100


@dataclass(frozen=True, eq=False)
class Job:
    """Attributes:
    stretch: Its rules take the place of the problem's.
    start: (steps, sources) keeps them, and is the last resort.
    whole: The first steps, in which on/off sources are that. In later ones they are relaxed.
    """

    problem: Problem
    stretch: Stretch
    start: Floats
    whole: int


def solve_softly(job: Job, model: ReducedModel, options: Options, clock: Clock) -> Outcome:
    """With the bounds on outputs if a plan is found that keeps them, and else with a price."""
    bounded = np.isfinite(job.problem.output_bounds).any()
    found = _solve(job, options, clock.within(FIRST_TRY * clock.remaining) if bounded else clock)
    if found.objective is None and bounded and not clock.expired():
        soft = replace(job, problem=softened(job.problem, model, job.start))
        return _solve(soft, options, clock)._replace(softened=True)
    return found


def _solve(job: Job, options: Options, clock: Clock) -> Outcome:
    problem, own, layout = job.problem, job.stretch.program, Layout(job.problem, job.stretch.rules)
    formulation, columns = layout.formulation(), layout.columns(job.start)
    lower, integer = formulation.lower.copy(), formulation.integer.copy()
    lower[: own.size], columns[: own.size] = own.lower, job.stretch.columns(job.start)
    integer[layout.controls[job.whole :]] = False
    formulation = replace(formulation, lower=lower, integer=integer)
    # The start often misses a bound on outputs, which the solver would warn of.
    start = columns if np.all((lower <= columns) & (columns <= formulation.upper)) else None
    curved = problem.terms or problem.weight.nnz or formulation.hessian.nnz
    if curved or integer.sum() > FEW_INTEGERS:
        found, report = solve_formulation(formulation, options, clock=clock, start=start)
    else:
        found, report = run(formulation, options, _branch, form="cheaper", clock=clock, start=start)
    if report.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if found is None or report.status is Status.UNBOUNDED:
        status = Status.TIME_LIMIT if report.status is Status.TIME_LIMIT else Status.STALLED
        return Outcome(job.start, None, -math.inf, status)
    return Outcome(found[layout.controls], report.objective, report.bound, report.status)


def _branch(tracker: Tracker, statistics: Statistics) -> None:
    """A linear program with few integers is done before a search has found its first point."""
    program, zero = tracker.exact, np.zeros(tracker.exact.size)
    found = solve_linear(
        program,
        program.objective.gradient(zero),
        tracker.clock,
        constant=program.objective.value(zero),
        start=tracker.incumbent,
        **improving.OPTIONS | {"mip_rel_gap": tracker.rel_gap / 2},
    )
    if found.x is not None and (x := refine(program, found.x, grace(tracker.clock))) is not None:
        tracker.offer(x, "tree")
    if not tracker.refutes(found.bound):
        tracker.raise_bound(found.bound, "tree")
