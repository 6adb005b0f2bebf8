"""A problem as a small Pyomo model without states, for any MIQP solver."""

import math
from functools import cache
from typing import Any, Literal, get_args

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy.linalg import solve_triangular

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.modeling.blocks.band_components import add_output_bounds, add_soft_bands
from pyomo_tipa.modeling.blocks.rule_components import add_controls, add_rules
from pyomo_tipa.problem import checks, stepping
from pyomo_tipa.problem.problem import Problem, require_linear
from pyomo_tipa.program.causal import lower_root
from pyomo_tipa.program.formulate import Layout
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.rule_rows import previous_control
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.reduction.truncation import reduce_problem, reduce_to_order
from pyomo_tipa.runtime.limits import require_memory

Form = Literal["squares", "quadratic"]

# One control's mean curvature after scaling. Good objectives lie up to a thousand times below
# it, and solvers' absolute tolerances of 1e-6 must be small against those too.
SCALED_CURVATURE = 1e3
# Coefficients below this share of the largest are round-off, and solvers drop them anyway.
NEGLIGIBLE = 1e-12
# A term of a Pyomo expression, with its share of the dense matrices.
BYTES_PER_TERM = 250


def build_condensed_model(
    problem: Problem,
    *,
    reduced_order: int | None = None,
    form: Form = "squares",
    scale: float | None = None,
) -> Any:
    """A problem with its states eliminated, as a `ConcreteModel`.

    It has `u[step, source]` and the rules and bounds of `build_model`. Its expression `cost`
    has the values of (P)'s objective, and `objective` minimises `scale * cost`.

    Args:
        reduced_order: Condense (P_red) of this order instead of (P).
        form: With "squares", the tracking cost is a sum of squares of the variables
            `residual[step, source]`, each linear in the controls up to its own. With
            "quadratic", it is a dense quadratic in the controls.
        scale: The value of the Param `scale`. If left out, a power of ten that lifts the
            objective clear of solvers' absolute tolerances.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}.")
    require_linear(problem, "The condensed model", "Use the full one, from build_model.")
    if form not in get_args(Form):
        raise InputError(unknown_name("form", form, get_args(Form)))
    scale = None if scale is None else checks.number("scale", scale, positive=True)
    _require_terms((problem.steps * problem.system.sources) ** 2 / 2)
    if reduced_order is not None:
        order = checks.count("reduced_order", reduced_order, least=1)
        problem = reduce_problem(problem, reduce_to_order(problem, order))
    zero = np.zeros(problem.steps * problem.system.sources)
    tracking = TrackingObjective((problem,), (1.0,), zero, 0.0).dense()
    natural = _natural_scale(tracking)
    with PauseGC():
        model = _controls(problem)
        model.scale = pyo.Param(initialize=scale or natural, doc="objective / cost")
        costs = add_rules(model, problem) + _add_bounds_and_bands(model, problem)
        write = _squares if form == "squares" and tracking.hessian.any() else _quadratic
        model.tracking_cost = pyo.Expression(expr=write(model, tracking, natural) / natural)
        model.cost = pyo.Expression(expr=model.tracking_cost + costs, doc="All costs")
        model.objective = pyo.Objective(expr=model.scale * model.cost)
    return model


def _controls(problem: Problem) -> Any:
    model = pyo.ConcreteModel("condensed")
    model.steps = pyo.RangeSet(0, problem.steps - 1)
    model.sources = pyo.RangeSet(0, problem.system.sources - 1)
    add_controls(model, problem)
    before = dict(enumerate(previous_control(problem).tolist()))
    model.previous_control = pyo.Param(model.sources, initialize=before)
    limit = int(problem.on_off.sum()) if problem.max_active is None else problem.max_active
    model.max_active = pyo.Param(initialize=limit)
    return model


def _natural_scale(tracking: DenseObjective) -> float:
    curvature = float(tracking.hessian.diagonal().mean())
    return 10.0 ** round(math.log10(SCALED_CURVATURE / curvature)) if curvature > 0 else 1.0


def _squares(model: Any, tracking: DenseObjective, scale: float) -> Any:
    """`scale * tracking` as `|L u + shift|^2` and a constant, with L lower triangular."""
    root = lower_root(scale / 2 * tracking.hessian)
    shift = solve_triangular(root, scale / 2 * tracking.linear, trans="T", lower=True)
    controls, least = list(model.u.values()), NEGLIGIBLE * np.abs(root).max()
    model.residual = pyo.Var(model.steps, model.sources)
    model.residuals = pyo.Constraint(model.steps, model.sources)
    for index, row, offset in zip(model.u, root, shift.tolist(), strict=True):
        model.residuals[index] = _linear(row, controls, least) - model.residual[index] == -offset
    constant = scale * tracking.constant - float(shift @ shift)
    return pyo.quicksum(residual**2 for residual in model.residual.values()) + constant


def _quadratic(model: Any, tracking: DenseObjective, scale: float) -> Any:
    """`scale * tracking` with one term for each pair of controls."""
    controls, half = list(model.u.values()), scale * np.tril(tracking.hessian)
    half[np.diag_indices_from(half)] /= 2
    pairs = (u * _linear(row, controls) for u, row in zip(controls, half, strict=True) if row.any())
    return sum(pairs) + _linear(scale * tracking.linear, controls) + scale * tracking.constant


def _add_bounds_and_bands(model: Any, problem: Problem) -> Any:
    """Returns the soft bands' cost."""
    layout = Layout(problem)
    if not len(layout.steps):
        return 0
    _require_terms(len(layout.steps) * len(model.u) / 2)
    idle = stepping.observe(problem, np.zeros((problem.steps, problem.system.sources)))
    controls, outputs = list(model.u.values()), np.unique(layout.outputs)
    response = stepping.impulse_response(problem, problem.system.observation[outputs])

    @cache
    def output(t: int, k: int) -> Any:
        row = response[t::-1, np.searchsorted(outputs, k)].ravel()
        # An output that no control reaches still needs a variable to be a constraint.
        body = _linear(row, controls) if row.any() else MonomialTermExpression((0, controls[0]))
        return body + float(idle[t, k])

    if (bounded := np.isfinite(problem.output_bounds).any(axis=(0, 1))).any():
        add_output_bounds(model, problem, np.flatnonzero(bounded).tolist(), output)
    return add_soft_bands(model, problem, output)


def _linear(coefficients: Floats, variables: list[Any], least: float = 0.0) -> Any:
    kept = np.flatnonzero(np.abs(coefficients) > least)
    terms = zip(coefficients[kept].tolist(), (variables[j] for j in kept.tolist()), strict=True)
    return LinearExpression(list(map(MonomialTermExpression, terms)))


def _require_terms(count: float) -> None:
    what = f"The {count:,.0f} terms of the condensed model"
    require_memory(BYTES_PER_TERM * count, what, "Use fewer steps, or build_model.")
