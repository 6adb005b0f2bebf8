"""The program that is searched in place of the user's: reduced, or with its Hessian written out."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_tipa.bounds.semidefinite.pieces import Tangency
from pyomo_tipa.errors import InputError, LimitError, NumericalError
from pyomo_tipa.ipm.duality import dual_bound
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.objective import MAX_DENSE_VARIABLES
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.state_space import state_space
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.reduction.truncation import (
    Reduction,
    reduce_for_search,
    reduce_problem,
    reduce_to_order,
)
from pyomo_tipa.runtime.limits import require_memory
from pyomo_tipa.search.relaxation import Relaxed

# Hankel tails, relative to the largest value. The first is nearly always enough.
ACCURACIES = (2e-4, 1e-5, 5e-7, 1e-8)
# With so few controls, the exact Hessian costs less than a reduction.
FEW_CONTROLS = 300
# A system this small is searched as it is.
SMALL_ORDER = 60
# Past this order, a step of the recursion costs more than a dense factor of the paper's size.
MAX_ORDER = 1000
# Factors, blocks and prefixes of the runs under way, in copies of one Riccati factor.
FACTOR_COPIES = 12

logger = logging.getLogger(__name__)


class Surrogate(NamedTuple):
    """`reduced` holds the reduced problems, or is None if the program's objective is exact."""

    program: Program
    reduced: TrackingObjective | None

    @property
    def order(self) -> int | None:
        if self.reduced is None:
            return None
        return sum(problem.system.states for problem in self.reduced.problems)

    def bound(self, exact: Program, relaxed: Relaxed) -> float:
        """A bound on the user's own program, from a solution of this one's relaxation."""
        if self.reduced is not None and np.isfinite(exact.upper - exact.lower).all():
            assert isinstance(exact.objective, TrackingObjective)
            exact = replace(exact, objective=exact.objective.minorant(self.reduced, relaxed.x))
        return dual_bound(exact, relaxed.x, relaxed.row_multipliers)

    def tangency(self, exact: Program, relaxed: Relaxed) -> Tangency | None:
        objective = self.reduced or exact.objective
        if not isinstance(objective, TrackingObjective):
            return None
        return Tangency(relaxed.x, relaxed.row_multipliers, objective)


def surrogate(
    program: Program,
    accuracy: float,
    order: int | None,
    reduction: Reduction | None,
    stop: Callable[[], bool],
) -> Surrogate:
    """A given `reduction` or `order` is used as it is. Otherwise `accuracy` sets the order."""
    objective = program.objective
    if not isinstance(objective, TrackingObjective):
        return Surrogate(program, None)
    controls = sum(at.size for _, _, at in objective.parts())
    chosen = order is not None or reduction is not None
    if chosen or controls > FEW_CONTROLS or program.size > MAX_DENSE_VARIABLES:
        try:
            problems = [_reduced(p, accuracy, order, reduction, stop) for p in objective.problems]
            return _in_state_space(program, objective, tuple(problems))
        except (InputError, NumericalError, LimitError) as error:
            if chosen or program.size > MAX_DENSE_VARIABLES:
                raise
            logger.info("Searching the exact Hessian, since there is no reduction: %s", error)
    return Surrogate(replace(program, objective=objective.dense()), None)


def shared_reduction(problem: Problem, order: int | None) -> Reduction | None:
    """The reduction that `surrogate` would make first, or None if it would make none."""
    if order is not None:
        return reduce_to_order(problem, order)
    few = problem.steps * problem.system.sources <= FEW_CONTROLS
    if few or problem.terms or problem.system.states <= SMALL_ORDER:
        return None
    try:
        return reduce_for_search(problem, ACCURACIES[0])
    except (InputError, NumericalError):
        return None


def _reduced(
    problem: Problem,
    accuracy: float,
    order: int | None,
    reduction: Reduction | None,
    stop: Callable[[], bool],
) -> Problem:
    if reduction is None and order is not None:
        reduction = reduce_to_order(problem, order)
    elif reduction is None and problem.system.states > SMALL_ORDER:
        reduction = reduce_for_search(problem, accuracy, stop)
    return problem if reduction is None else reduce_problem(problem, reduction)


def _in_state_space(
    program: Program, objective: TrackingObjective, problems: tuple[Problem, ...]
) -> Surrogate:
    order = sum(problem.system.states for problem in problems)
    width, steps = sum(problem.system.sources for problem in problems), problems[0].steps
    if order > MAX_ORDER:
        raise LimitError(
            f"The reduced model has {order:,} states, and the limit is {MAX_ORDER:,}. "
            "Choose a smaller one with the option reduced_order."
        )
    require_memory(
        8 * FACTOR_COPIES * steps * width * (order + 2 * width),
        f"Searching {steps:,} steps of {width:,} sources at order {order}",
        "Use fewer steps, or solve the horizon in pieces.",
    )
    reduced, exact = replace(objective, problems=problems), problems == objective.problems
    return Surrogate(replace(program, objective=state_space(reduced)), None if exact else reduced)
