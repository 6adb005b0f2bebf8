"""Turning users' arguments into clean, private copies, or into errors that name them."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import InputError

Shape = tuple[int | None, ...]


def count(name: str, value: Any, least: int = 0) -> int:
    """A whole number of at least `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, *, least: float = -math.inf, positive: bool = False) -> float:
    """A finite number of at least `least`, and above zero if `positive`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    result = float(value)
    if positive and result <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    if result < least:
        raise InputError(f"{name} must be at least {least:g}, not {value!r}.")
    return result


def array(
    name: str, value: Any, shape: Shape, *, broadcast: bool = False, infinite: bool = False
) -> Floats:
    """A read-only real array of `shape`, where None stands for any length.

    With `broadcast`, a number, a row or a single column is repeated to fill it.
    """
    try:
        raw = np.asarray(value.toarray() if sp.issparse(value) else value)
        if raw.dtype.kind in "cSU" or value is None:
            raise TypeError
        result = raw.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers.") from None
    if np.isnan(result).any() or not (infinite or np.isfinite(result).all()):
        raise InputError(f"{name} contains NaN{'' if infinite else ' or infinity'}.")
    column = len(shape) == 2 and result.shape == (shape[0], 1)
    if broadcast and (column or result.shape == shape[len(shape) - result.ndim :]):
        return np.broadcast_to(result, tuple(length or 0 for length in shape))
    _require_shape(name, result.shape, shape)
    result.setflags(write=False)
    return result


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def numbers(name: str, value: Any, infinite: bool = False) -> float | Floats:
    """A number, or an array of any shape."""
    try:
        shape = (None,) * np.ndim(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length.") from None
    result = array(name, value, shape, infinite=infinite)
    return result if shape else float(result)


def by_step(name: str, value: Any, steps: int, *, infinite: bool = False) -> Floats:
    """(steps,) from a number, a vector or a single column."""
    given = np.asarray(numbers(name, value, infinite))
    given = given[:, 0] if given.shape == (steps, 1) else given
    return array(name, given, (steps,), broadcast=True, infinite=infinite)


def matrix(name: str, value: Any, shape: Shape) -> Sparse:
    """A finite real CSR matrix of `shape`, from a sparse or a dense one."""
    if not sp.issparse(value):
        return sp.csr_array(array(name, value, shape))
    _require_shape(name, value.shape, shape)
    result = sp.csr_array(value, copy=True)
    result.data = array(name, result.data, (None,)).copy()
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def _require_shape(name: str, actual: tuple[int, ...], shape: Shape) -> None:
    if len(actual) != len(shape) or any(
        wanted not in (None, length) for length, wanted in zip(actual, shape, strict=True)
    ):
        lengths = ", ".join("any" if length is None else str(length) for length in shape)
        raise InputError(f"{name} must have shape ({lengths}), not {actual}.")
