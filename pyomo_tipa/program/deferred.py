"""Rows on a plant's states that stay out of a program until a point misses them.

Written in terms of the controls, a limit on every node has nodes x steps^2 x sources entries.
A simulation checks all of it at once, and the few rows that bind are then written out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program

# The series that one point brings in. Its other misses are mostly their neighbours'.
NEW_SERIES = 12
# With a series come its steps that are this near the limit, as a share of its furthest distance.
NEAR = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class Deferred:
    """The rows `lower <= activity(x) <= upper`.

    Attributes:
        write: The coefficients (chosen, variables) of the chosen rows.
        step, series: (rows,) each row's place in time, and a label for one limit at all times.
        pending: (rows,) those that the program still lacks.
        slack, leverage: (rows,) a continuous variable that is no control, or -1, and its entry.
    """

    activity: Callable[[Floats], Floats]
    write: Callable[[Ints], Sparse]
    lower: Floats
    upper: Floats
    step: Ints
    series: Ints
    pending: Bools
    slack: Ints
    leverage: Floats

    def wanted(self, x: Floats, most: int = NEW_SERIES) -> Ints:
        """The rows to take in because of x: none if it meets all that are pending."""
        activity = self.activity(x)
        excess = np.maximum(self.lower - activity, activity - self.upper)
        missed = np.flatnonzero(self.pending & ~(excess <= FEASIBILITY_TOLERANCE))
        if not len(missed):
            return missed
        missed = missed[np.argsort(-excess[missed], kind="stable")]
        worst = missed[np.unique(self.step[missed], return_index=True)[1]]
        harm = np.bincount(self.series[worst], excess[worst], self.series.max() + 1)
        chosen = np.isin(self.series, np.argsort(-harm)[:most]) & (harm[self.series] != 0)
        furthest = np.abs(excess[chosen]).max()
        return np.flatnonzero(self.pending & chosen & ~(excess < -NEAR * furthest))

    def covered(self, x: Floats) -> Floats:
        """x with its slacks raised to what the rows need."""
        soft, activity, x = self.slack >= 0, self.activity(x), x.copy()
        needed = (np.clip(activity, self.lower, self.upper) - activity)[soft] / self.leverage[soft]
        np.maximum.at(x, self.slack[soft], x[self.slack[soft]] + needed)
        return x

    def wanted_around(self, program: Program, x: Floats) -> Ints:
        """Also those that would bind if one of x's actuators ran all the time.

        A schedule near x is rougher than x, and has its hot spots beside the actuators.
        """
        found = [self.wanted(x)]
        used = np.bincount(program.track + 1, x * program.binary)[1:] if len(found[0]) else x[:0]
        for track in np.argsort(-used)[: min(np.sum(used >= 1), NEW_SERIES)]:
            running = np.where((program.track == track) & program.binary, program.upper, x)
            found.append(self.wanted(running, most=2))
        return np.unique(np.concatenate(found))

    def moved(self, program: Program, at: Ints) -> tuple[Program, "Deferred"]:
        """The program with the rows `at`, and what is then left."""
        pending = self.pending.copy()
        pending[at] = False
        larger = replace(
            program,
            rows=sp.vstack([program.rows, self.write(at)], format="csr"),
            row_lower=np.append(program.row_lower, self.lower[at]),
            row_upper=np.append(program.row_upper, self.upper[at]),
        )
        return larger, replace(self, pending=pending)

    def on_columns(self, order: Ints, size: int) -> "Deferred":
        """The same rows for a program whose variables are the columns `order` of `size`."""

        def activity(x: Floats) -> Floats:
            columns = np.zeros(size)
            columns[order] = x
            return self.activity(columns)

        def write(at: Ints) -> Sparse:
            rows = self.write(at)
            rows.resize(len(at), size)
            return rows[:, order]

        place = np.full(size + 1, -1)
        place[order] = np.arange(len(order))
        return replace(self, activity=activity, write=write, slack=place[self.slack])
