"""A function of one value, such as a sink, kept as plain data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import PyomoException

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.symbolic.algebra import Algebra, casadi, in_casadi, in_pyomo
from pyomo_tipa.symbolic.compiled import call
from pyomo_tipa.symbolic.translation import Translator

Operand = int | float


@dataclass(frozen=True)
class Law:
    """A list of operations, which pickles where the function that it was traced from would not.

    An operand is a float for itself, 0 for the argument, or k for the result of the kth operation.
    """

    operations: tuple[tuple[str, tuple[Operand, ...]], ...] = ()
    result: Operand = 0

    def __call__(self, value: Any) -> Any:
        """At a number or a Pyomo expression."""
        return self._apply(in_pyomo, value)

    def __eq__(self, other: object) -> bool:
        # The operands 1 and 1.0 are equal as numbers, and mean different things.
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self.operations)

    def values(self, at: Floats) -> Floats:
        """(points,), and NaN outside the function's domain."""
        return call(_compiled(self, len(at))[0], at)[0]

    def slopes(self, at: Floats) -> Floats:
        return call(_compiled(self, len(at))[1], at)[0]

    def affine(self) -> tuple[float, float] | None:
        """The slope and the value at zero, if the law is a straight line."""
        variable = _variable()
        if pyo.polynomial_degree(self(variable)) not in (0, 1):
            return None
        return float(self.slopes(np.zeros(1))[0]), float(self(0.0))

    def _apply(self, algebra: Algebra, argument: Any) -> Any:
        results = [argument]

        def get(operand: Operand) -> Any:
            return operand if isinstance(operand, float) else results[operand]

        for name, operands in self.operations:
            results.append(algebra(name, *map(get, operands)))
        return get(self.result)


def trace(name: str, function: Callable[[Any], Any]) -> Law:
    """The law that a function computes, found by calling it on a Pyomo variable."""
    argument, operations = _variable(), list[tuple[str, tuple[Operand, ...]]]()

    def record(operation: str, *operands: Operand) -> int:
        operations.append((operation, operands))
        return len(operations)

    def leaf(variable: Any) -> int:
        if variable is not argument:
            raise ValueError(f"it uses the variable {variable.name}")
        return 0

    try:
        result = Translator(record, leaf)(function(argument))
    except (TypeError, ValueError, AttributeError, ArithmeticError, PyomoException) as error:
        cause = str(error).strip().split("\n")[0].rstrip(".")
        raise InputError(
            f"{name} must be a function of one value, written with arithmetic and Pyomo's "
            "functions: pyo.exp in place of np.exp or math.exp, and abs or pyo.Expr_if in place "
            f"of max or if. Calling it failed: {cause}."
        ) from error
    return Law(tuple(operations), result)


def _variable() -> Any:
    variable = pyo.Var(name="y")
    variable.construct()
    return variable


@lru_cache(maxsize=64)
def _compiled(law: Law, points: int) -> tuple[Any, Any]:
    ca = casadi()
    at = ca.MX.sym("y", points)
    values = law._apply(in_casadi, at) + ca.MX.zeros(points)
    slopes = ca.densify(ca.jtimes(values, at, ca.MX.ones(points)))
    return ca.Function("values", [at], [values]), ca.Function("slopes", [at], [slopes])
