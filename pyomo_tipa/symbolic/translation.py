"""Pyomo expressions in another algebra."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import pyomo.core as pyo
import pyomo.core.expr as nodes
from pyomo.common.numeric_types import native_types

from pyomo_tipa.symbolic.algebra import FUNCTIONS, Algebra

OPERATIONS = (
    (nodes.SumExpression, "add"),
    (nodes.ProductExpression, "mul"),
    (nodes.DivisionExpression, "div"),
    (nodes.PowExpression, "pow"),
    (nodes.NegationExpression, "neg"),
    (nodes.AbsExpression, "abs"),
    (nodes.Expr_ifExpression, "if"),
)


class Translator:
    """Translates each node once, however many expressions share it.

    As trees, a few nested Runge-Kutta steps have billions of nodes. Params and fixed variables
    count with their present values, and what has no free variable becomes a float.
    """

    def __init__(self, algebra: Algebra, variable: Callable[[Any], Any]) -> None:
        self._algebra, self._variable = algebra, variable
        # A node is kept beside its result, so that no other can take its id.
        self._done: dict[int, tuple[Any, Any]] = {}
        self._results: dict[tuple[Any, ...], Any] = {}
        self._stack: list[Any] = []

    def __call__(self, expression: Any) -> Any:
        """Raises `ValueError`, or Pyomo's own error, for what has no value or no derivative."""
        done, stack = self._done, [expression]
        self._stack = stack
        while stack:
            node = stack[-1]
            if id(node) in done:
                stack.pop()
            elif node.__class__ in native_types or not node.is_expression_type():
                done[id(node)] = node, self._leaf(node)
            elif waiting := [child for child in node.args if id(child) not in done]:
                stack += waiting
            else:
                done[id(node)] = node, self._apply(node, [done[id(a)][1] for a in node.args])
        return done[id(expression)][1]

    @property
    def has_conditions(self) -> bool:
        return any(key[0] in ("le", "lt") for key in self._results)

    def leaves(self) -> list[Any]:
        """After an error, the leaf that caused it, if one did."""
        last = (node for node in self._stack[-1:] if node.__class__ not in native_types)
        return [node for node in last if not node.is_expression_type()]

    def _leaf(self, node: Any) -> Any:
        if node.__class__ not in native_types and node.is_variable_type() and not node.fixed:
            return self._variable(node)
        return _finite(pyo.value(node))

    def _apply(self, node: Any, operands: list[Any]) -> Any:
        if node.is_named_expression_type():
            return operands[0]
        if all(operand.__class__ is float for operand in operands):
            return _finite(pyo.value(node.create_node_with_local_data(tuple(operands))))
        name = _operation(node)
        if name == "if" and operands[0].__class__ is float:
            return operands[1 if operands[0] else 2]
        if name == "add":
            return reduce(partial(self._once, name), operands)
        return self._once(name, *operands)

    def _once(self, name: str, *operands: Any) -> Any:
        """Pyomo flattens sums, so that many begin alike, and an operation of CasADi's is dear."""
        key = (name, *((a,) if a.__class__ is float else id(a) for a in operands))
        if key not in self._results:
            self._results[key] = self._algebra(name, *operands)
        return self._results[key]


def _finite(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError("a coefficient is not finite")
    return float(value)


def _operation(node: Any) -> str:
    for kind, name in OPERATIONS:
        if isinstance(node, kind):
            return name
    if isinstance(node, nodes.InequalityExpression):
        return "lt" if node.strict else "le"
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
        return node.getname()
    raise ValueError(f"tipa has no derivative for {node.getname()!r}")
