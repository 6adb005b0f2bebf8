"""Eliminating the continuous columns that equality rows determine."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.condensing.draft import Draft, keep_rows
from pyomo_tipa.condensing.elimination.matching import (
    Equations,
    Pivots,
    choose_pivots,
    find_equations,
)
from pyomo_tipa.condensing.elimination.timeline import with_timeline
from pyomo_tipa.condensing.elimination.triangular import Triangular
from pyomo_tipa.program.objective import MAX_DENSE_VARIABLES
from pyomo_tipa.program.sparse import mask, without
from pyomo_tipa.runtime.clock import Stop

logger = logging.getLogger(__name__)

# Bounds on states become dense rows, which pays only if this share of the columns goes.
WORTHWHILE_SHARE = 0.6
# Beside plants, states times inputs up to this many; past it, rows stay short for long horizons.
MOST_FILL = 2 * 10**6
# Numbers in the solutions that are marched together: 32 MiB.
MARCHED_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class StateResponse:
    """The `Response` of `system @ x[columns] = constant + loads @ x[inputs]`."""

    columns: Ints
    inputs: Ints
    level: Ints
    system: Triangular
    loads: Sparse
    constant: Floats
    stop: Stop

    @property
    def places(self) -> tuple[Ints, Ints]:
        return self.level, np.arange(len(self.level)) - np.searchsorted(self.level, self.level)

    def values(self, inputs: Floats) -> Floats:
        return self.system.solve((self.constant + self.loads @ inputs)[:, None])[:, 0]

    def pull(self, weights: Floats) -> Floats:
        return self.system.solve_transposed(weights.copy()) @ self.loads

    def pieces(self, functionals: Sparse) -> Iterator[tuple[Floats, Floats]]:
        width = max(MARCHED_ENTRIES // max(functionals.shape), 1)
        for start in range(0, len(self.inputs), width):
            loads = self.loads[:, start : start + width].toarray(order="C")
            states = self.system.solve(loads, self.stop)
            yield functionals @ states, np.maximum(states.max(axis=0), -states.min(axis=0))


def find_states(draft: Draft, tracking: bool, stop: Stop) -> tuple[Draft, StateResponse | None]:
    """The draft with its order in time and without the states' rows, and what those rows say."""
    equations = find_equations(draft)
    if equations is None:
        return draft, None
    bounded = np.isfinite(draft.lower) | np.isfinite(draft.upper)
    pivots = choose_pivots(equations, bounded, stop)
    draft = with_timeline(draft, equations, pivots, stop)
    crowded = not tracking and np.sum(~draft.fixed & ~draft.probes) > MAX_DENSE_VARIABLES
    at = pivots.ordered(pivots.trusted & (crowded | _pays(equations, pivots, bounded)))
    columns, rows = pivots.column[at], equations.scaled[at]
    loads = -without(rows, mask(draft.size, columns) | draft.fixed).tocsc()
    inputs = np.flatnonzero(np.diff(loads.indptr))
    too_dense = tracking and len(at) * len(inputs) > MOST_FILL and len(at) < 2 * len(inputs)
    if too_dense or not len(at):
        return draft, None
    logger.info("Eliminating %d states, which depend on %d variables.", len(at), len(inputs))
    inputs = inputs[np.argsort(loads.indices[loads.indptr[inputs]], kind="stable")]
    sides = draft.row_lower[equations.rows[at]] / equations.norms[at]
    constant = sides - rows @ np.where(draft.fixed, draft.lower, 0.0)
    system = Triangular(equations.matrix[at][:, columns], pivots.level[at], equations.factors, stop)
    response = StateResponse(
        columns,
        inputs,
        pivots.level[at],
        system=system,
        loads=loads[:, inputs],
        constant=constant,
        stop=stop,
    )
    return keep_rows(draft, ~mask(len(draft.row_lower), equations.rows[at])), response


def _pays(equations: Equations, pivots: Pivots, bounded: Bools) -> Bools:
    """(equations,) whether each one's part leaves no new rows, or few of its columns."""
    matched = pivots.column >= 0
    most = equations.count(matched) >= WORTHWHILE_SHARE * equations.unknowns[equations.part]
    return most | (equations.count(matched & bounded[pivots.column]) == 0)
