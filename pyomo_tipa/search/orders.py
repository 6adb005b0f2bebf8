"""One run of the search as a pure function, so that any thread or machine can do it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program
from pyomo_tipa.search.completion import complete
from pyomo_tipa.search.followers import Followers, find_followers
from pyomo_tipa.search.relaxation import Relaxed, worst_missed
from pyomo_tipa.search.run import Neighbourhood, Run
from pyomo_tipa.search.tracker import Clock

# Times that a run starts over, with the long rows that its point missed.
ATTEMPTS = 3


@dataclass(frozen=True, eq=False)
class Order:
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
class Terrain:
    """What all runs share. `patterns` only saves work: no result depends on what is in it."""

    program: Program
    patterns: dict[Hashable, Any] = field(default_factory=dict)


def carry_out(terrain: Terrain, order: Order, clock: Clock) -> Outcome:
    program = terrain.program
    rng, rows = np.random.default_rng(order.seed), order.rows.copy()
    all_followers = find_followers(program)
    for _ in range(ATTEMPTS):
        part = program.with_rows(rows)
        followers = Followers(
            all_followers.mask, all_followers.defines[rows], all_followers.coefficient[rows]
        )
        relaxed = replace(order.relaxed, row_multipliers=order.relaxed.row_multipliers[rows])
        patterns = terrain.patterns if rows.all() else {}
        run = Run(
            part,
            followers,
            relaxed,
            order.stage_cost,
            order.scale,
            order.skip,
            rng,
            clock,
            patterns,
        )
        x = order.neighbourhood(run, order.start)
        if x is None:
            break
        if (found := finish(program, all_followers, x, clock)) is not None:
            return Outcome(found, program.objective.value(found), rows)
        missed = worst_missed(program.row_violations(x) * ~rows, FEASIBILITY_TOLERANCE)
        if not len(missed):
            break
        rows[missed] = True
    return Outcome(None, np.inf, rows)


def finish(program: Program, followers: Followers, x: Floats, clock: Clock) -> Floats | None:
    """x's binaries with the best values for all other variables, if that is feasible."""
    x = np.clip(followers.settle(program, x), program.lower, program.upper)
    if (~program.binary & ~followers.mask & (program.lower < program.upper)).any():
        completed = complete(program, x, clock)
        x = x if completed is None else completed
    return x if program.is_feasible(x) else None
