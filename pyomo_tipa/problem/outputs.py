"""Outputs by name, and the soft bands on them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.problem import checks

Named = Mapping[str, Ints]
"""The rows of each named output: one for a sensor, and one for each node of a region."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SoftBand:
    """Outputs should stay between `lower` and `upper`, and each pays for leaving the band.

    A region pays for its worst point. Each value is a number or (steps,), and counts at the end
    of its step.

    Attributes:
        price: For each kelvin and hour outside, or whatever the output's unit is.
        lower, upper: Infinite entries are no bound.
        outputs: Names. Every output if left out.
        squared: Pay for the square of the distance, so that small misses are cheap.
    """

    price: ArrayLike
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    outputs: Sequence[str] | None = None
    squared: bool = False

    def __post_init__(self) -> None:
        for name in ("price", "lower", "upper"):
            value = checks.numbers(f"SoftBand's {name}", getattr(self, name), name != "price")
            object.__setattr__(self, name, value)
        if np.any(np.asarray(self.price) < 0):
            raise InputError("SoftBand's price must not be negative.")
        if not (np.isfinite(self.lower).any() or np.isfinite(self.upper).any()):
            raise InputError("SoftBand needs lower, upper or both.")
        object.__setattr__(self, "squared", checks.flag("SoftBand's squared", self.squared))
        if self.outputs is not None:
            several = isinstance(self.outputs, Iterable) and not isinstance(self.outputs, str)
            names = tuple(self.outputs) if several else (self.outputs,)
            if not (all(isinstance(n, str) for n in names) and 0 < len(set(names)) == len(names)):
                raise InputError(f"SoftBand's outputs must be distinct names, not {names!r}.")
            object.__setattr__(self, "outputs", names)


def band_by_step(band: SoftBand, steps: int) -> tuple[Floats, Floats, Floats]:
    """(steps,) each: lower, upper and price."""
    lower, upper, price = (
        checks.by_step(f"SoftBand's {name}", getattr(band, name), steps, infinite=True)
        for name in ("lower", "upper", "price")
    )
    return lower, upper, price


def band_outputs(band: SoftBand, named: Named) -> Named:
    return {name: rows_of(name, named) for name in band.outputs or named}


def checked_bands(bands: Any, steps: int, named: Named) -> tuple[SoftBand, ...]:
    if not isinstance(bands, Sequence) or not all(isinstance(b, SoftBand) for b in bands):
        raise InputError("soft_bands must be a list, such as [SoftBand(lower=20, price=1)].")
    for position, band in enumerate(bands):
        try:
            band_outputs(band, named)
            lower, upper, _ = band_by_step(band, steps)
            if (empty := no_room(lower, upper)).any():
                raise InputError(f"The band is empty in step {np.argmax(empty)}.")
        except InputError as error:
            raise InputError(f"soft_bands[{position}]: {error}") from None
    return tuple(bands)


def no_room(lower: Any, upper: Any) -> Any:
    """Where no number lies between the two."""
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def checked_names(value: Any, outputs: int) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else None
    texts = names is not None and all(isinstance(name, str) and name for name in names)
    if names is None or not texts or len(names) not in (0, outputs):
        raise InputError(f"output_names must be {outputs} non-empty strings, one for each output.")
    return tuple(map(str, names))


def group(names: Sequence[str]) -> dict[str, Ints]:
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows.setdefault(name, []).append(row)
    return {name: np.array(indices) for name, indices in rows.items()}


def rows_of(name: Any, named: Named) -> Ints:
    if name not in named:
        raise InputError(unknown_name("output", name, named))
    return named[name]


def spread(what: str, values: Any, named: Named, steps: int, otherwise: float) -> Floats:
    """(steps, outputs) from a number or (steps,) for each of some names."""
    if not isinstance(values, Mapping):
        raise InputError(f"{what} must map the names of outputs to their values.")
    table = np.full((steps, sum(map(len, named.values()))), otherwise)
    for name, value in values.items():
        column = checks.by_step(f"{what}[{name!r}]", value, steps, infinite=np.isinf(otherwise))
        table[:, rows_of(name, named)] = column[:, None]
    return table
