"""Which variables are set free around the best point. The continuous ones near them come too."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.mixed.layout import Layout
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import mask

# The continuous variables that are set free: at least this many, and this many for each that
# lies among the free integers in time. States need room to come back to where they were.
LEAST_CONTINUOUS, MARGIN = 700, 2.5
# No neighbourhood is open-ended in a program with more continuous variables.
MOST_OPEN = 8000


@dataclass(frozen=True, eq=False, kw_only=True)
class Site:
    """Attributes:
    integers: The free integers in the order of time.
    differs: (variables,) where the best point is not the relaxation's.
    chances: (integers,) of being at the centre of a neighbourhood.
    """

    layout: Layout
    integers: Ints
    differs: Bools
    chances: Floats
    rng: np.random.Generator

    def window(self, size: int) -> Ints:
        middle = self.rng.choice(len(self.integers), p=self.chances)
        start = np.clip(middle - size // 2, 0, max(len(self.integers) - size, 0))
        return self.integers[start : start + size]


Neighbourhood = Callable[[Site, int], list[Ints]]
"""About that many integers, in one or more stretches of time."""


def window(site: Site, size: int) -> list[Ints]:
    return [site.window(size)]


def two_windows(site: Site, size: int) -> list[Ints]:
    """Stores and budgets trade one time against another."""
    return [site.window((size + 1) // 2), site.window((size + 1) // 2)]


def tracks(site: Site, size: int) -> list[Ints]:
    """What short rows tie to a few integers of one time, such as a few units at all times."""
    seeds = site.rng.choice(site.window(max(size, 50)), site.rng.integers(2, 7))
    distances = site.layout.distances(seeds)[site.integers]
    return [site.integers[np.argsort(distances, kind="stable")[:size]]]


def differing(site: Site, size: int) -> list[Ints]:
    """Those of a long window that the relaxation would have otherwise."""
    at = np.flatnonzero(site.differs[site.integers])
    if not len(at):
        return window(site, size)
    middle = np.searchsorted(at, site.rng.choice(len(site.integers), p=site.chances))
    start = np.clip(middle - size // 2, 0, max(len(at) - size, 0))
    return [site.integers[at[start : start + size]]]


def may_stay_open(program: Program) -> bool:
    """Whether open-ended neighbourhoods differ from the others, and can be afforded."""
    return bool(LEAST_CONTINUOUS < np.sum(~program.integer) <= MOST_OPEN)


def with_continuous(
    program: Program, layout: Layout, stretches: list[Ints], *, open_ended: bool
) -> Bools:
    """(variables,) the chosen integers, and the continuous variables around their times.

    Where integers alone drive a state, no change leads it back to where it was. An open-ended
    neighbourhood therefore has all continuous variables that come later too.
    """
    time = layout.time
    real = np.flatnonzero(~program.integer)
    real = real[np.argsort(time[real], kind="stable")]
    free = mask(program.size, *stretches) | (layout.hub & ~program.integer)
    for integers in stretches:
        first, last = np.searchsorted(
            time[real], [time[integers].min(), time[integers].max() + 1e-9]
        )
        count = max(int(MARGIN * (last - first)), LEAST_CONTINUOUS // len(stretches))
        start = np.clip((first + last - count) // 2, 0, max(len(real) - count, 0))
        free[real[start : None if open_ended else start + count]] = True
    return free
