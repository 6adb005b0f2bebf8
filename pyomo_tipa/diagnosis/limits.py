"""A formulation's rows and bounds in the groups that its author knows them by."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.program.formulation import Formulation

LOWER, UPPER, BOTH = (0,), (1,), (0, 1)
# More entries of a list tell a reader nothing new.
MOST_LISTED = 6


class Cause(NamedTuple):
    """A part of a conflict.

    Attributes:
        name: The field or rule of a problem, or the component of a model.
        subject: The output or source that it concerns, if that is known.
        indices: A problem's steps, or the component's indices.
        text: All that in words.
    """

    name: str
    subject: str | None
    indices: tuple[Any, ...]
    text: str


class Firmness(IntEnum):
    """What gives way first. Hardware and equations never do."""

    OUTPUT = 0
    RULE = 1
    HARDWARE = 2
    EQUATION = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Group:
    """Limits that belong together.

    Attributes:
        places: (limits,) among the rows followed by the columns, in the order of time.
        sides: Which sides of those are meant.
        explain: The causes for some positions in `places`.
        shared: (limits,) equal for limits that count as one violation, by the worst of them.
    """

    name: str
    places: Ints
    sides: tuple[int, ...]
    firmness: Firmness
    explain: Callable[[Ints], Iterable[Cause]]
    shared: Ints | None = None

    @property
    def at(self) -> tuple[Ints, Ints]:
        """The group's entries in `all_sides`."""
        return np.array(self.sides)[:, None], self.places


def all_sides(formulation: Formulation) -> Floats:
    """(2, rows + columns)."""
    f = formulation
    return np.array([np.r_[f.row_lower, f.lower], np.r_[f.row_upper, f.upper]])


def dropped(formulation: Formulation, sides: Floats, groups: Iterable[Group]) -> Floats:
    """`sides` without those of `groups`. A binary stays one."""
    sides, binary = sides.copy(), np.r_[np.zeros(len(formulation.row_lower)), formulation.integer]
    loose = np.where(binary, [[0.0], [1.0]], [[-np.inf], [np.inf]])
    for group in groups:
        sides[group.at] = loose[group.at]
    return sides


def with_sides(formulation: Formulation, sides: Floats) -> Formulation:
    """The formulation under other sides, without the rows that have none left."""
    count = len(formulation.row_lower)
    kept = np.flatnonzero(np.isfinite(sides[:, :count]).any(axis=0))
    return replace(
        formulation,
        rows=formulation.rows[kept],
        row_lower=sides[0, kept],
        row_upper=sides[1, kept],
        lower=sides[0, count:],
        upper=sides[1, count:],
        row_name=lambda row: formulation.row_name(int(kept[row])),
    )


def without_costs(formulation: Formulation) -> Formulation:
    return replace(
        formulation,
        hessian=sp.csr_array(formulation.hessian.shape),
        linear=np.zeros(len(formulation.linear)),
        constant=0.0,
        plants=tuple(replace(plant, cost_factor=0.0) for plant in formulation.plants),
    )


def listed(items: Sequence[str]) -> str:
    more = len(items) - MOST_LISTED
    return ", ".join(items[:MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
