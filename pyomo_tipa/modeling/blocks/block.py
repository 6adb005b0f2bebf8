"""A problem as a Pyomo model, or as a block of a larger one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_tipa.errors import InputError
from pyomo_tipa.modeling.blocks.equations import Equations, Shared
from pyomo_tipa.modeling.blocks.rule_components import add_rules
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.reduction.truncation import Reduction, reduce_problem, reduce_system


@dataclass(frozen=True, eq=False)
class Origin(Shared):
    """The full problem that a block stands for, and its reduction if the block is reduced."""

    problem: Problem
    reduction: Reduction | None

    def stated(self) -> Problem:
        """The problem that the block's rows state."""
        if self.reduction is None:
            return self.problem
        return reduce_problem(self.problem, self.reduction)


def build_model(
    problem: Problem, *, reduced_order: int | None = None, reduction: Reduction | None = None
) -> Any:
    """The paper's (P) as a `ConcreteModel`, or (P_red) if an order or a reduction is given.

    It has the components of `control_block`, and `objective`, which minimises `cost`.
    """
    origin = _origin(problem, reduced_order, reduction)
    model = pyo.ConcreteModel("P" if origin.reduction is None else "P_red")
    _add_components(model, origin)
    model.objective = pyo.Objective(expr=model.cost)
    return model


def control_block(
    problem: Problem, *, reduced_order: int | None = None, reduction: Reduction | None = None
) -> Any:
    """A problem as a `Block` without an objective. A block's rule may return it.

    All indices count from 0. The block has:

    - the variables `u[step, source]` and `y[step, state]`;
    - the constraints `dynamics[step, state]`, `knapsack[step]`, `output_bounds[step, output]`,
      and one for each rule;
    - the expressions `output[step, output]`, `tracking_cost`, and `cost`, which adds the rules'
      costs to that;
    - the mutable Params `target`, `initial_state`, `previous_control`, `forcing`,
      `output_offset` and `max_active`.

    Args:
        reduced_order: State the dynamics by a balanced truncation of this order.
        reduction: The same, with a reduction of `problem.system` that is at hand.
    """
    block = pyo.Block(concrete=True)
    _add_components(block, _origin(problem, reduced_order, reduction))
    return block


def _origin(problem: Problem, order: int | None, reduction: Reduction | None) -> Origin:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}.")
    if not isinstance(reduction, Reduction | None):
        raise InputError(f"reduction must come from reduce_system, not be {reduction!r}.")
    if order is None:
        return Origin(problem, reduction)
    if reduction is not None:
        raise InputError("Give reduced_order or reduction, not both.")
    order = checks.count("reduced_order", order, least=1)
    return Origin(problem, reduce_system(problem.system, order=order))


def _add_components(block: Any, origin: Origin) -> None:
    problem = origin.stated()
    system = problem.system
    with PauseGC():
        # The prefix keeps our plain attributes clear of the names that users give components.
        block.tipa_origin = origin
        block.steps = pyo.RangeSet(0, problem.steps - 1)
        block.sources = pyo.RangeSet(0, system.sources - 1)
        block.states = pyo.RangeSet(0, system.states - 1)
        block.outputs = pyo.RangeSet(0, system.outputs - 1)
        block.u = pyo.Var(block.steps, block.sources, domain=pyo.Binary, doc="The controls")
        for source, bounds in problem.continuous.items():
            for t in block.steps:
                block.u[t, source].domain, block.u[t, source].bounds = pyo.Reals, bounds
        block.tipa_equations = Equations(block, problem)
        rule_cost = add_rules(block, origin.problem)
        block.cost = pyo.Expression(expr=block.tracking_cost + rule_cost, doc="All costs")
        _add_output_bounds(block, problem)


def _add_output_bounds(block: Any, problem: Problem) -> None:
    if problem.output_lower is None and problem.output_upper is None:
        return
    lower, upper = np.broadcast_arrays(
        -np.inf if problem.output_lower is None else problem.output_lower,
        np.inf if problem.output_upper is None else problem.output_upper,
    )
    block.output_bounds = pyo.Constraint(block.steps, block.outputs)
    for t, k in np.argwhere(np.isfinite(lower) | np.isfinite(upper)).tolist():
        least, most = (
            float(side) if np.isfinite(side) else None for side in (lower[t, k], upper[t, k])
        )
        block.output_bounds[t, k] = (least, block.output[t, k], most)
