"""The operations that an expression may use, and what each is in CasADi and in Pyomo."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import pyomo.core as pyo

from pyomo_tipa.errors import UnsupportedModelError

Algebra = Callable[..., Any]
"""From an operation's name and its operands, which may be numbers, to its result."""

FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "le": operator.le,
    "lt": operator.lt,
}
# Up to this whole power, multiplying is faster than the library's `pow`.
MULTIPLIED = 8


def casadi() -> Any:
    """The library, which is loaded only once a model is nonlinear."""
    try:
        import casadi
    except ImportError:
        raise UnsupportedModelError(
            "Nonlinear models need CasADi for their derivatives. Run pip install casadi or, on "
            "Windows for ARM, where it has no wheel, use a Python for x86-64."
        ) from None
    return casadi


def in_casadi(name: str, *operands: Any) -> Any:
    if name == "pow" and isinstance(operands[1], float) and operands[1] in range(2, MULTIPLIED + 1):
        return reduce(operator.mul, [operands[0]] * int(operands[1]))
    if name in ARITHMETIC:
        return ARITHMETIC[name](*operands)
    return getattr(casadi(), {"abs": "fabs", "if": "if_else"}.get(name, name))(*operands)


def in_pyomo(name: str, *operands: Any) -> Any:
    if name in ARITHMETIC:
        return ARITHMETIC[name](*operands)
    return (abs if name == "abs" else getattr(pyo, "Expr_if" if name == "if" else name))(*operands)
