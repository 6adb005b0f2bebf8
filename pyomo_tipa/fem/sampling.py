"""Users' numbers and functions as values at points. Functions get x as (dimension, points)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import checks
from pyomo_tipa.runtime.limits import require_memory

# A box is closed: points that round-off has put this share of its size outside still count.
BOX_TOLERANCE = 1e-10
# An array over all steps is sampled, checked and kept.
COPIES = 3


def sample(name: str, value: Any, points: Floats, time: float | None = None) -> Floats:
    """(points,) a number, or a function of x or, given a time, of t and x."""
    if callable(value):
        value = _call(name, value, points, time)
        return checks.array(f"the value of {name}", value, (len(points),), broadcast=True)
    return np.full(len(points), checks.number(name, value))


def sample_vector(name: str, value: Any, points: Floats) -> Floats:
    """(dimension, points) a constant vector, or a function of x that returns its components."""
    size, dimension = points.shape
    parts = _call(name, value, points, None) if callable(value) else value
    if not np.iterable(parts) or len(parts := list(parts)) != dimension:
        raise InputError(f"{name} must have {dimension} components.")
    return np.array([checks.array(name, part, (size,), broadcast=True) for part in parts])


def by_step(name: str, value: Any, steps: int, shape: Floats) -> Floats:
    """`shape` (nodes,) times a number or, as (steps, nodes), times one for each step."""
    if not np.iterable(value) or isinstance(value, str):
        return checks.number(name, value) * shape
    require_memory(8 * COPIES * steps * len(shape), name, "Use fewer steps or cells.")
    values = np.asarray(checks.numbers(name, value))
    values = values[:, 0] if values.shape == (steps, 1) else values
    return np.outer(checks.array(name, values, (steps,)), shape)


def _call(name: str, function: Callable[..., Any], points: Floats, time: float | None) -> Any:
    x = points.T.copy()
    try:
        return function(x) if time is None else function(time, x)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{name} failed when called as {name}({'' if time is None else 't, '}x), "
            f"with x of shape {x.shape}: {error}"
        ) from error


def box(name: str, value: Any, dimension: int) -> Floats:
    """(dimension, 2) from one (low, high) per axis, or one for all axes."""
    ranges = checks.array(name, value, (dimension, 2), broadcast=True)
    if not (ranges[:, 0] < ranges[:, 1]).all():
        raise InputError(f"{name} is empty: give (low, high) for each axis, with low < high.")
    return ranges


def inside(ranges: Floats, points: Floats) -> Bools:
    """(points,) which lie in the closed box `ranges` (dimension, 2)."""
    low, high = ranges.T
    slack = BOX_TOLERANCE * (high - low)
    return np.all((points >= low - slack) & (points <= high + slack), axis=1)


def gaussian(center: Floats, width: float, points: Floats) -> Floats:
    """(points,) a bell of height 1 that has fallen to 5 % at the distance `width`."""
    return np.exp(-np.log(20) * np.sum((points - center) ** 2, axis=1) / width**2)
