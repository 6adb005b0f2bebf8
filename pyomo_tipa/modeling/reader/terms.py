"""Pyomo expressions as coefficients, or a refusal that names what stands in the way."""

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import PyomoException
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.repn.quadratic import QuadraticRepnVisitor
from pyomo.repn.util import ExprType

from pyomo_tipa.errors import UnsupportedModelError

# What Pyomo raises when a part of an expression has no value.
EVALUATION_ERRORS = (ValueError, TypeError, ArithmeticError, PyomoException)


# Solvers take a side or a bound from this size on for none, and so users write it for that.
ENDLESS = 1e20
# A few nonlinear nodes may still drop out, under a factor of zero.
MOST_NONLINEAR_NODES = 50
WITH_DYNAMICS = (
    "tipa takes that only in a model whose own constraints step states through time, and which "
    "has no control block."
)


class NonlinearError(UnsupportedModelError):
    """An expression does not multiply out, which is allowed only in a model with dynamics."""


class _TooNonlinear(Exception):
    """Ends a walk that could take years, as one through nested Runge-Kutta steps would."""


class Recorder:
    """The free variables that were met, by id. Pyomo's own would fill whole indexed components."""

    def __init__(self) -> None:
        self.var_map: dict[int, Any] = {}
        self.var_order: dict[int, int] = {}

    def add(self, variable: Any) -> None:
        self.var_order[id(variable)] = len(self.var_map)
        self.var_map[id(variable)] = variable


class TermReader(QuadraticRepnVisitor):
    """Multiplies expressions out. Fixed variables and Params count with their present values.

    Attributes:
        stand_ins: By the id of a named expression, a function that gives what to read instead.
    """

    def __init__(self, stand_ins: dict[int, Callable[[], Any]]) -> None:
        super().__init__({}, var_recorder=Recorder())
        self.stand_ins = stand_ins
        self._nonlinear_nodes, self._patience = 0, MOST_NONLINEAR_NODES

    def exitNode(self, node: Any, data: Any) -> Any:
        result = super().exitNode(node, data)
        if result[0] is ExprType.GENERAL:
            self._nonlinear_nodes += 1
            if self._nonlinear_nodes > self._patience:
                self._patience = 0
                raise _TooNonlinear
        return result

    def beforeChild(self, node: Any, child: Any, child_idx: int) -> Any:
        if id(child) in self.stand_ins:
            child = self.stand_ins[id(child)]()
        return self.before_child_dispatcher[child.__class__](self, child)

    def objective(self, objective: Any) -> Any:
        """The constant, linear and quadratic terms of an objective."""
        try:
            terms = self._terms(objective.expr)
        except EVALUATION_ERRORS as error:
            raise no_value(f"Objective {objective.name}", [objective.expr], error) from None
        if terms.nonlinear is not None:
            raise nonlinear(f"Objective {objective.name}")
        return terms

    def row(self, constraint: Any) -> tuple[float, dict[int, float], float]:
        """A constraint's lower side, its coefficients by the variables' ids, and its upper side."""
        try:
            # A templated constraint gives its own expression only once that is asked for.
            constraint.expr  # noqa: B018
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            terms = self._terms(body)
        except EVALUATION_ERRORS as error:
            raise no_value(f"Constraint {constraint.name}", [constraint.expr], error) from None
        if terms.nonlinear is not None:
            raise nonlinear(f"Constraint {constraint.name}")
        if terms.quadratic:
            raise quadratic(constraint)
        lower = -math.inf if lower is None else lower - terms.constant
        upper = math.inf if upper is None else upper - terms.constant
        if -math.inf < lower <= -ENDLESS or ENDLESS <= upper < math.inf:
            # Beside a coefficient of its own size, such a side is a big M.
            least = max(ENDLESS, ENDLESS**0.5 * max(map(abs, terms.linear.values()), default=0))
            lower, upper = (
                (-math.inf if lower <= -least else lower),
                (math.inf if upper >= least else upper),
            )
        return lower, terms.linear, upper

    def _terms(self, expression: Any) -> Any:
        self._nonlinear_nodes = 0
        try:
            terms = self.walk_expression(expression)
        except _TooNonlinear:
            terms = self.Result()
            terms.nonlinear = expression
        total = sum(terms.linear.values(), terms.constant)
        if terms.quadratic:
            total += sum(terms.quadratic.values())
        if not math.isfinite(total):
            raise ValueError("a coefficient is not finite")
        return terms


def nonlinear(owner: str) -> UnsupportedModelError:
    return NonlinearError(
        f"{owner} has a nonlinear term, and {WITH_DYNAMICS} "
        "Write the term with extra variables and linear rows (pyo.Piecewise "
        "with pw_repn='INC' does that), or use a nonlinear solver such as scip_direct."
    )


def quadratic(constraint: Any) -> UnsupportedModelError:
    return NonlinearError(
        f"Constraint {constraint.name} is quadratic, and {WITH_DYNAMICS} Move "
        "it into the objective as a penalty, write a product with a binary as linear rows, or use "
        "scip_direct."
    )


def no_value(owner: str, expressions: list[Any], error: Exception) -> UnsupportedModelError:
    """The refusal for expressions that could not be evaluated, with the culprit if there is one."""
    for expression in expressions:
        for parameter in identify_mutable_parameters(expression):
            if not _is_number(parameter):
                return UnsupportedModelError(
                    f"{owner} uses Param {parameter.name}, which has no finite value. Give it one."
                )
        for variable in identify_variables(expression):
            if variable.fixed and not _is_number(variable):
                return fixed_without_value(variable)
    return UnsupportedModelError(
        f"{owner} cannot be evaluated: {' '.join(str(error).split()).rstrip('.')}. "
        "Correct its data, or deactivate it."
    )


def fixed_without_value(variable: Any) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Variable {variable.name} is fixed, but has no finite value. Give it one, or unfix it."
    )


def _is_number(item: Any) -> bool:
    try:
        return math.isfinite(pyo.value(item, exception=False))
    except EVALUATION_ERRORS:
        return False
