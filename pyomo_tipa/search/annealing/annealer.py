"""A dense program laid out for the annealer's kernel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.program.program import Program
from pyomo_tipa.search.annealing import kernel
from pyomo_tipa.search.implied import Implied

# The temperature falls in this many equal ratios.
LEVELS = 64
# Trials between two looks at the clock: a few hundredths of a second.
TRIALS_PER_CALL = 500_000


@dataclass(frozen=True)
class Cooling:
    """From `hot` to `cold`, with `sweeps` trials per binary, `long_share` of them long moves."""

    hot: float
    cold: float
    sweeps: float
    long_share: float


def anneal(
    program: Program,
    implied: Implied,
    x: Floats,
    cooling: Cooling,
    rng: np.random.Generator,
    stop: Callable[[], bool],
) -> Floats:
    """A feasible point no worse than the feasible x. Continuous variables stay, or follow."""
    is_movable = program.binary & ~implied.mask & (program.lower < program.upper)
    movable = np.flatnonzero(is_movable)
    if not len(movable):
        return x
    if not np.isin(x[movable], (0, 1)).all():
        # The kernel lists the binaries that are on, and would run off that list.
        raise ValueError("Annealing has to start from a binary point.")
    objective, order = program.objective.dense(), np.argsort(~is_movable, kind="stable")
    hessian = objective.hessian
    if len(movable) < program.size:
        hessian = hessian[np.ix_(movable, movable)]
    position, columns = np.argsort(order), sp.csc_array(program.rows[:, order])
    rows = kernel.Rows(
        pointers=columns.indptr.astype(np.int64),
        row=columns.indices.astype(np.int64),
        coefficient=columns.data.astype(float),
        row_lower=program.row_lower.astype(float),
        row_upper=program.row_upper.astype(float),
        defines=np.where(implied.defines < 0, -1, position[implied.defines]),
        lower=program.lower[order].astype(float),
        upper=program.upper[order].astype(float),
        binary=program.binary[order],
    )
    walker, gradient, activity = x[order], objective.gradient(x)[order], program.rows @ x
    relief = _relief(program, implied, objective.linear)[movable]
    grid, cells = make_grid(program.stage[movable], program.track[movable])
    trials = int(cooling.sweeps * len(movable) / LEVELS) + 1
    temperatures = np.geomspace(cooling.hot, cooling.cold, LEVELS)
    state, found = rng.integers(2**63, size=1, dtype=np.uint64), [x]
    for some in np.array_split(temperatures, min(1 + trials * LEVELS // TRIALS_PER_CALL, LEVELS)):
        if stop():
            break
        best = kernel.anneal(
            *(np.require(hessian, requirements=["C", "W"]), gradient, relief, grid, cells, rows),
            *(activity, walker, some, trials, float(cooling.long_share), state),
        )
        found.append(best[position])
    return min(found, key=objective.value)


def _relief(program: Program, implied: Implied, costs: Floats) -> Floats:
    """(variables,) by how much a flip of each can lower the cost of the implied variables."""
    defining = implied.defines >= 0
    rows, defined = abs(program.rows[defining]), implied.defines[defining]
    rows = sp.csr_array(sp.diags_array(1 / np.abs(implied.coefficient[defining])) @ rows)
    whole = np.repeat(program.binary[defined], np.diff(rows.indptr))
    rows.data[whole] = np.ceil(rows.data[whole])
    return rows.T @ costs[defined]


def make_grid(stage: Ints, track: Ints) -> tuple[Ints, Ints]:
    """The variable in each cell of stages and tracks, and each variable's cell."""
    stage = np.unique(stage, return_inverse=True)[1]
    tracks = int(track.max()) + 1
    first_in_cell = np.unique(stage * (tracks + 1) + track + 1, return_index=True)[1]
    loose = np.flatnonzero((track < 0) | ~np.isin(np.arange(len(stage)), first_in_cell))
    loose = loose[np.argsort(stage[loose], kind="stable")]
    track = track.copy()
    track[loose] = tracks + np.arange(len(loose)) - np.searchsorted(stage[loose], stage[loose])
    track = np.unique(track, return_inverse=True)[1]
    grid = np.full((stage.max() + 1, track.max() + 1), -1, dtype=np.int64)
    grid[stage, track] = np.arange(len(stage))
    return grid, np.column_stack([stage, track]).astype(np.int64)
