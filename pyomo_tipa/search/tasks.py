"""One run of the search as a pure function, so that any thread or machine can do it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.search.context import Neighbourhood, RunContext
from pyomo_tipa.search.implied import Implied, find_implied
from pyomo_tipa.search.relaxation import Relaxed
from pyomo_tipa.subproblems.completion import complete


@dataclass(frozen=True, eq=False)
class Task:
    """All that a run depends on besides the program.

    Attributes:
        rows: The rows that the run heeds from the start.
    """

    neighbourhood: Neighbourhood
    start: Floats | None
    relaxed: Relaxed
    rows: Bools
    stage_cost: float
    scale: float
    skip: tuple[str, ...]
    seed: tuple[int, int]


class Outcome(NamedTuple):
    """A feasible point if the run found one, and the rows that it had to heed."""

    x: Floats | None
    value: float
    rows: Bools


@dataclass(frozen=True, eq=False)
class Shared:
    """What all runs share. `patterns` only saves work: no result depends on what is in it."""

    program: Program
    patterns: dict[Hashable, Any] = field(default_factory=dict)


def run_task(shared: Shared, task: Task, clock: Clock) -> Outcome:
    program = shared.program
    rng, rows = np.random.default_rng(task.seed), task.rows.copy()
    all_implied = find_implied(program)
    # A run whose point misses a long row starts over, with all of them.
    while not clock.expired():
        part = program if rows.all() else program.with_rows(rows)
        implied = Implied(
            all_implied.mask, all_implied.defines[rows], all_implied.coefficient[rows]
        )
        relaxed = replace(task.relaxed, row_multipliers=task.relaxed.row_multipliers[rows])
        patterns = shared.patterns if rows.all() else {}
        run = RunContext(
            part,
            implied,
            relaxed,
            task.stage_cost,
            task.scale,
            task.skip,
            rng,
            clock,
            patterns,
        )
        x = task.neighbourhood(run, task.start)
        if x is None:
            break
        if (found := finish(program, all_implied, x, clock)) is not None:
            return Outcome(found, program.objective.value(found), rows)
        if not np.any(program.row_violations(x)[~rows] > FEASIBILITY_TOLERANCE):
            break
        rows[:] = True
    return Outcome(None, np.inf, rows)


def finish(program: Program, implied: Implied, x: Floats, clock: Clock) -> Floats | None:
    """x's binaries with the best values for all other variables, if that is feasible."""
    x = np.clip(implied.settle(program, x), program.lower, program.upper)
    if (~program.binary & ~implied.mask & (program.lower < program.upper)).any():
        completed = complete(program, x, clock)
        x = x if completed is None else completed
    return x if program.is_feasible(x) else None
