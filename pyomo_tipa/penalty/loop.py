"""The penalty loop: Algorithm 1 of the paper."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.loop import Penalty
from pyomo_tipa.penalty.rounding import smart_round
from pyomo_tipa.program.program import Program


class Work(NamedTuple):
    """What one call of Step 1 cost."""

    local_solves: int = 0
    ipm_iterations: int = 0
    gmres_iterations: int = 0


class PenaltyRecord(NamedTuple):
    """The work done at one value of the penalty parameter, and the objective it ended on.

    The objective is the iterate's, without the penalty term. `ipm_iterations` is the total over
    the local solves, and `mean_gmres_iterations` is per IPM iteration.
    """

    eps: float
    objective: float
    local_solves: int
    ipm_iterations: int
    mean_gmres_iterations: float


Improve = Callable[[Floats, float], tuple[Floats, Work]]
"""Step 1: from (x, eps) to a point of lower penalised objective, or else to x itself."""


def penalized(program: Program, x: Floats, eps: float) -> float:
    """The paper's J(x; eps)."""
    return program.objective.value(x) + Penalty(eps, gamma=0.0).value(program, x)


def penalty_loop(
    program: Program,
    start: Floats,
    improve: Improve,
    *,
    eps0: float,
    sigma: float,
    feasibility_tolerance: float,
    scale: float = 1.0,
    stop: Callable[[], bool] = lambda: False,
) -> tuple[Floats, tuple[PenaltyRecord, ...]]:
    """The last iterate, rounded, and one record for each value of eps.

    Step 2 tests the objective divided by `scale`; eps stays in the program's own units. So the
    iterates are the same if the objective, `scale` and `1 / eps0` grow by one factor.
    """
    x, eps = start, eps0
    works: dict[float, list[Work]] = defaultdict(list)
    objectives: dict[float, float] = {}
    while not stop():
        before = x
        x, work = improve(x, eps)
        works[eps].append(work)
        objectives[eps] = program.objective.value(x)

        rounded = smart_round(program, x)
        fractional = np.abs(x - rounded).max(initial=0.0) > feasibility_tolerance
        excess = (penalized(program, x, eps) - program.objective.value(rounded)) / scale
        if fractional and excess <= eps * scale * np.linalg.norm(x - rounded):
            eps *= sigma
        # As printed, Step 3 would also end on a fractional point whose new eps is still untried.
        elif np.array_equal(x, before):
            break
    return smart_round(program, x), tuple(_record(e, objectives[e], works[e]) for e in works)


def _record(eps: float, objective: float, works: list[Work]) -> PenaltyRecord:
    solves, iterations, gmres = map(sum, zip(*works, strict=True))
    return PenaltyRecord(eps, objective, solves, iterations, gmres / max(iterations, 1))
