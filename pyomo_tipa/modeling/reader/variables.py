"""The bounds and the integrality of Pyomo variables."""

import math
from typing import Any, NamedTuple

from pyomo_tipa.errors import UnsupportedModelError
from pyomo_tipa.modeling.blocks.lazy import is_free
from pyomo_tipa.modeling.reader.terms import (
    ENDLESS,
    EVALUATION_ERRORS,
    fixed_without_value,
    no_value,
)

# Values that another solver has loaded, and that the user then fixes, are off by up to this.
FIXED_TOLERANCE = 1e-6
# A computed bound such as 0.3 / 0.1 still admits the whole number that it stands for.
WHOLE_TOLERANCE = 1e-9


class Range(NamedTuple):
    """The values that a variable may take. There are none if `lower > upper`."""

    lower: float
    upper: float
    integer: bool


FREE = Range(-math.inf, math.inf, False)
EMPTY = Range(1.0, 0.0, False)


def variable_range(variable: Any) -> Range:
    """What a variable's domain, bounds and fixing leave of the real line."""
    if is_free(variable):
        return FREE
    try:
        lower, upper = variable.bounds
    except EVALUATION_ERRORS as error:
        sides = [variable.lower, variable.upper]
        raise no_value(f"A bound of variable {variable.name}", sides, error) from None
    lower = -math.inf if lower is None or lower <= -ENDLESS else lower
    upper = math.inf if upper is None or upper >= ENDLESS else upper
    if variable.fixed:
        return _fixed_range(variable, lower, upper)
    if variable.is_continuous():
        return Range(lower, upper, False)
    if not variable.is_integer():
        raise UnsupportedModelError(
            f"Variable {variable.name} has the domain {variable.domain}, which is neither an "
            "interval nor a range of whole numbers. Use one binary variable for each value."
        )
    return Range(
        math.ceil(lower - WHOLE_TOLERANCE) if math.isfinite(lower) else lower,
        math.floor(upper + WHOLE_TOLERANCE) if math.isfinite(upper) else upper,
        True,
    )


def _fixed_range(variable: Any, lower: float, upper: float) -> Range:
    value = variable.value
    if value is None or not math.isfinite(value):
        raise fixed_without_value(variable)
    integer = variable.is_integer()
    if integer:
        in_domain = abs(value - round(value)) <= FIXED_TOLERANCE
    else:
        in_domain = variable.is_continuous() or value in variable.domain
    slack = FIXED_TOLERANCE * max(1, abs(value))
    if not (in_domain and lower - slack <= value <= upper + slack):
        return EMPTY
    return Range(value, value, integer and value == round(value))
