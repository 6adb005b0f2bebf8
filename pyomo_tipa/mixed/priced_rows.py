"""A sparse program whose binaries drive its states, as prices on rows of the binaries alone.

The states follow from the binaries, and each slack from its rows. So a soft limit is a row that
costs once it is missed, a square is one too, and a hard row is one with a steep price.
"""

from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.condensing.draft import begin
from pyomo_tipa.condensing.elimination.states import StateResponse, find_states
from pyomo_tipa.condensing.forms import DRIVING
from pyomo_tipa.mixed.approximation import has_short_squares, square_roots
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.objective import SparseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.propagation import term_ranges
from pyomo_tipa.program.sparse import by_row, mask, per_entry, placed, selector, tidy, without
from pyomo_tipa.runtime.clock import Stop, poll
from pyomo_tipa.search.relaxation import LONG_ROW
from pyomo_tipa.subproblems.taming import LARGEST_BOUND

# Effects on a row below this share of its largest are left out.
NEGLIGIBLE = 2e-3
# Past this many states times binaries, the responses take too long to work out.
MOST_RESPONSES = 10**8


@dataclass(frozen=True, eq=False, kw_only=True)
class PricedRows:
    """Attributes:
    binaries, stage, track: The variables that are flipped, and their places.
    rows: (rows, variables) exact, and without the slacks. The squares' roots come last.
    effects: (rows, binaries) CSC, with the states eliminated and small entries left out.
    cost: (binaries,) with that of the states that they drive.
    slack, leverage: (rows,) the slack that makes up for each row or -1, and by how much per unit.
    """

    program: Program
    response: StateResponse | None
    binaries: Ints
    stage: Ints
    track: Ints
    rows: Sparse
    lower: Floats
    upper: Floats
    squares: int
    effects: Sparse
    cost: Floats
    slack: Ints
    leverage: Floats

    def settled(self, x: Floats) -> Floats:
        """x with the states and the least slacks that go with the rest, within bounds or not."""
        program, x, soft = self.program, x.copy(), self.slack >= 0
        if self.response is not None:
            x[self.response.columns] = self.response.values(x[self.response.inputs])
        activity = self.rows @ x
        needed = (
            np.maximum(self.lower - activity, activity - self.upper)[soft] / self.leverage[soft]
        )
        x[self.slack[soft]] = program.lower[self.slack[soft]]
        np.maximum.at(x, self.slack[soft], needed)
        return x


def priced_rows(program: Program, stop: Stop) -> PricedRows | None:
    """None unless binaries drive the states, and few continuous variables do."""
    objective, rows = program.objective, program.rows
    if not isinstance(objective, SparseObjective) or not has_short_squares(objective):
        return None
    free, real = program.binary & (program.lower < program.upper), ~program.integer
    equations = (program.row_lower == program.row_upper) & (abs(rows) @ real > 0)
    driving = mask(program.size, rows.indices[per_entry(rows, equations)])
    slacks = _slacks(program, objective, driving)
    # Where the states are eliminated already, their limits are long rows.
    long = np.diff(rows.indptr) > LONG_ROW
    soft = long & by_row(np.logical_or, rows, slacks[rows.indices], False)
    acting = (
        mask(program.size, rows.indices[per_entry(rows, long)])
        if soft.sum() > LONG_ROW
        else driving
    )
    drivers, choices = (
        ((acting | driving) & free).sum(),
        (real & ~slacks & (acting | driving)).sum() - equations.sum(),
    )
    if drivers <= DRIVING * max(choices, 0) or equations.sum() * drivers > MOST_RESPONSES:
        return None
    given = vars(program) | vars(objective)
    names = {entry.name for entry in fields(Formulation)} & set(given)
    draft, response = find_states(begin(Formulation(**{k: given[k] for k in names})), False, stop)
    states = np.zeros(0, int) if response is None else response.columns
    limited = states[np.isfinite(program.lower[states]) | np.isfinite(program.upper[states])]
    roots = square_roots(without(objective.hessian, slacks, slacks))
    matrix = sp.vstack([draft.rows, selector(limited, program.size), roots], format="csr")
    lower, upper = (
        np.concatenate([side, bound[limited], np.zeros(roots.shape[0])])
        for side, bound in ((draft.row_lower, program.lower), (draft.row_upper, program.upper))
    )
    is_slack = slacks[matrix.indices]
    slack = by_row(np.maximum, matrix, np.where(is_slack, matrix.indices, -1), -1)
    leverage = by_row(np.maximum, matrix, np.abs(matrix.data) * is_slack, 0.0)
    matrix, cost = without(matrix, slacks), objective.linear.copy()
    if response is None:
        effects, sizes = matrix.copy(), np.abs(matrix.data)
        largest = per_entry(matrix, by_row(np.maximum, matrix, sizes, 0.0))
        effects.data[(sizes < NEGLIGIBLE * largest) & per_entry(matrix, slack >= 0)] = 0
        effects.eliminate_zeros()
    else:
        cost[response.inputs] += response.pull(objective.linear[states])
        idle = np.clip(0.0, program.lower, program.upper)
        idle[states] = response.values(idle[response.inputs])
        room, moves = (
            np.array([lower, upper]) - matrix @ idle,
            (program.lower - idle, program.upper - idle),
        )
        effects = _effects(matrix, response, room, moves, stop)
    binaries, places = np.flatnonzero(free), program if (program.track >= 0).any() else draft
    return PricedRows(
        program=program,
        response=response,
        binaries=binaries,
        stage=np.maximum(places.stage[binaries], 0),
        track=places.track[binaries],
        rows=matrix,
        lower=lower,
        upper=upper,
        squares=roots.shape[0],
        effects=sp.csc_array(effects[:, binaries]),
        cost=cost[binaries],
        slack=slack,
        leverage=leverage,
    )


def _slacks(program: Program, objective: SparseObjective, driving: Bools) -> Bools:
    """The continuous variables that cost to raise, and only ever help the rows that they are in."""
    rows, lower = program.rows, np.where(np.isfinite(program.lower), program.lower, 0.0)
    slacks = ~program.integer & ~driving & objective.separate & np.isfinite(program.lower)
    slacks &= objective.gradient(lower) >= 0
    sign = np.isfinite(program.row_lower) * 1.0 - np.isfinite(program.row_upper)
    slacks[rows.indices[per_entry(rows, sign) * rows.data <= 0]] = False
    shared = by_row(np.add, rows, slacks[rows.indices], 0) > 1
    slacks[rows.indices[per_entry(rows, shared)]] = False
    return slacks


def _effects(
    matrix: Sparse, response: StateResponse, room: Floats, moves: tuple[Floats, Floats], stop: Stop
) -> Sparse:
    """The rows without the states. Those whose `room` (2, rows) no `moves` can use up are empty."""
    functionals = matrix[:, response.columns]
    at, blocks, done = np.flatnonzero(np.diff(functionals.indptr)), [], 0
    direct = without(matrix, mask(matrix.shape[1], response.columns))
    low, high = (by_row(np.add, direct, end, 0.0) for end in term_ranges(direct, *moves))
    largest = np.zeros((len(at), 1))
    for piece, _ in response.pieces(functionals[at]):
        poll(stop)
        inputs, done = response.inputs[done : done + piece.shape[1]], done + piece.shape[1]
        down, up = (np.clip(move[inputs], -LARGEST_BOUND, LARGEST_BOUND) for move in moves)
        sizes = np.abs(piece)
        middle, spread = piece @ (down + up) / 2, sizes @ (up - down) / 2
        low[at], high[at] = low[at] + middle - spread, high[at] + middle + spread
        largest = np.maximum(largest, sizes.max(axis=1, keepdims=True))
        blocks.append(sp.csc_array(piece * (sizes > NEGLIGIBLE * largest)))
    effects = tidy(direct + placed(sp.hstack(blocks), at, response.inputs, matrix.shape))
    return without(effects, mask(matrix.shape[1]), (low >= room[0]) & (high <= room[1]))
