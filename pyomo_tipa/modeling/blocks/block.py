"""A problem as a Pyomo model, or as a block of a larger one."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_tipa.errors import InputError
from pyomo_tipa.modeling.blocks.band_components import add_output_bounds, add_soft_bands
from pyomo_tipa.modeling.blocks.equations import Equations, Shared
from pyomo_tipa.modeling.blocks.rule_components import add_controls, add_rules
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.reduction.truncation import Reduction, reduce_problem, reduce_to_order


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
    - the expressions `output[step, output]`, `tracking_cost`, and `cost`, which adds all other
      costs to that;
    - for soft bands, the variables `outside[band, step, name]` and the constraints
      `soft_bands[band, step, output, side]`; for a charge on peak power, `peak[rule]` in kilowatts;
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
    return Origin(problem, reduce_to_order(problem, order))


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
        add_controls(block, problem)
        block.tipa_equations = Equations(block, problem)
        costs = add_rules(block, origin.problem)
        costs += add_soft_bands(block, problem, lambda t, k: block.output[t, k])
        block.cost = pyo.Expression(expr=block.tracking_cost + costs, doc="All costs")
        if problem.output_lower is not None or problem.output_upper is not None:
            add_output_bounds(block, problem, block.outputs, lambda t, k: block.output[t, k])
