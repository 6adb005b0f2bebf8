"""Small dense programs inside a large one: a window of time, or controls tied in a pattern."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.search.implied import Implied, search_objective

# Up to this size the whole Hessian is written out once, and projections are read from it.
MAX_WRITTEN_OUT = 2500


@dataclass(frozen=True, eq=False)
class Restriction:
    """The point z of `program` stands for `base + basis @ z`."""

    program: Program
    basis: Sparse
    base: Floats

    def expand(self, z: Floats) -> Floats:
        return self.base + self.basis @ z


def tie(
    program: Program, implied: Implied, x: Floats, labels: Ints, stage: Ints
) -> Restriction | None:
    """Variables with one label take one value, and those labelled -1 stay at x's.

    `stage` (variables,) sets the order of the decisions. None if no such point is feasible.
    """
    # A binary is never tied to a continuous variable.
    labels = np.where(labels < 0, -1, 2 * labels + program.binary)
    labels = np.where(implied.mask | (program.lower == program.upper), -1, labels)
    basis = _basis(_with_implied(program, implied, labels))
    base = np.where(basis.sum(axis=1) > 0, 0.0, x)
    base = np.where(implied.mask & (basis.sum(axis=1) == 0), implied.settle(program, base), base)
    objective = search_objective(program)
    if isinstance(objective, StateSpaceObjective) and program.size > MAX_WRITTEN_OUT:
        hessian = objective.projected_hessian(basis)
    else:
        hessian = basis.T @ (basis.T @ objective.dense().hessian).T
    linear = basis.T @ objective.gradient(base)
    restricted = DenseObjective(np.ascontiguousarray(hessian), linear, objective.value(base))
    return _restrict(program, basis, base, restricted, stage)


def improve_windows(
    program: Program,
    implied: Implied,
    x: Floats,
    windows: Iterable[tuple[int, int]],
    improve: Callable[..., Floats],
    others: Sequence[Floats] = (),
) -> Floats:
    """Let `improve` change the stages of each window in turn, with the rest fixed.

    It gets the window's program, x's part, and that of the `others`. The windows start in order.
    A pass costs time linear in the horizon: the gradient is taken once, and the changes behind a
    window reach it through the state.
    """
    objective, before, x = search_objective(program), x, x.copy()
    if program.size <= MAX_WRITTEN_OUT:
        objective = objective.dense()
    gradient, value = objective.gradient(x), objective.value(x)
    drift, drift_step = np.zeros(getattr(objective, "order", 0)), 0
    for start, stop in windows:
        if isinstance(objective, DenseObjective) and stop - start > program.stage.max():
            return improve(replace(program, objective=objective), x, *others)
        inside = (start <= program.stage) & (program.stage < stop) & ~implied.mask
        if isinstance(objective, StateSpaceObjective):
            controls = slice(start * objective.width, stop * objective.width)
            inside[controls] = True
        labels = _with_implied(program, implied, np.where(inside, np.arange(len(x)), -1))
        # In the order of the restricted program, which has the implied variables last.
        free = np.argsort(labels, kind="stable")[np.sum(labels < 0) :]
        if isinstance(objective, StateSpaceObjective):
            for t in range(drift_step, start):
                step = slice(t * objective.width, (t + 1) * objective.width)
                pair = np.concatenate([drift, x[step] - before[step]])
                drift = objective.transitions[t] @ pair
            block, drift_step = objective.hessian_block(start, stop), start
            hessian, slopes = np.pad(block, (0, len(free) - len(block))), gradient[free]
            slopes[: len(block)] += objective.coupling(start, stop) @ drift
            slopes[: len(block)] += block @ (x[controls] - before[controls])
        else:
            hessian = objective.hessian[np.ix_(free, free)]
            slopes = objective.hessian[free] @ x + objective.linear[free]
        z = x[free]
        linear = slopes - hessian @ z
        restricted = DenseObjective(hessian, linear, value - float(z @ (slopes + linear)) / 2)
        base = np.where(labels >= 0, 0.0, x)
        if part := _restrict(program, _basis(labels), base, restricted, program.stage):
            x[free] = improve(part.program, z, *(other[free] for other in others))
            value = restricted.value(x[free])
    return x


def overlapping_windows(
    program: Program, implied: Implied, variables: float, overlap: float, rng: np.random.Generator
) -> list[tuple[int, int]]:
    """Ranges of stages with about that many variables, from a random offset."""
    stages = int(program.stage.max()) + 1
    length = max(round(variables * stages / (~implied.mask).sum()), 2)
    if length >= stages:
        return [(0, stages)]
    stride = max(round(length * (1 - overlap)), 1)
    starts = range(-int(rng.integers(stride)), stages - length + stride, stride)
    return [(max(start, 0), min(start + length, stages)) for start in starts]


def _with_implied(program: Program, implied: Implied, labels: Ints) -> Ints:
    """Give a label of its own to each implied variable that the labelled variables can move."""
    defining = implied.defines >= 0
    if not defining.any():
        return labels
    moved: Bools = abs(program.rows[defining] @ _basis(labels)).sum(axis=1) > 0
    labels, chosen = labels.copy(), implied.defines[defining][moved]
    labels[chosen] = labels.max() + 1 + chosen
    return labels


def _basis(labels: Ints) -> Sparse:
    free = np.flatnonzero(labels >= 0)
    distinct, column = np.unique(labels[free], return_inverse=True)
    return sp.csr_array((np.ones(len(free)), (free, column)), shape=(len(labels), len(distinct)))


def _restrict(
    program: Program, basis: Sparse, base: Floats, objective: DenseObjective, stage: Ints
) -> Restriction | None:
    rows, activity = sp.csr_array(program.rows @ basis), program.rows @ base
    rows.eliminate_zeros()
    row_lower, row_upper = program.row_lower - activity, program.row_upper - activity
    empty = np.diff(rows.indptr) == 0
    if (
        not basis.shape[1]
        or (np.maximum(row_lower, -row_upper)[empty] > FEASIBILITY_TOLERANCE).any()
    ):
        return None
    # Tying makes many rows equal. Random weights tell which, and the tightest sides are kept.
    rows.sort_indices()
    keys = (rows @ np.random.default_rng(0).random(basis.shape[1]))[~empty]
    _, distinct, group = np.unique(keys, return_index=True, return_inverse=True)
    row_lower, row_upper = _tightest(row_lower[~empty], row_upper[~empty], group)
    members, column = basis.nonzero()
    lower, upper = _tightest(program.lower[members], program.upper[members], column)
    if (lower > upper).any() or (row_lower > row_upper + FEASIBILITY_TOLERANCE).any():
        return None
    first = members[np.unique(column, return_index=True)[1]]
    part = Program(
        objective=objective,
        rows=rows[np.flatnonzero(~empty)[distinct]],
        row_lower=np.minimum(row_lower, row_upper),
        row_upper=row_upper,
        lower=lower,
        upper=upper,
        integer=program.binary[first],
        stage=stage[first],
        track=program.track[first],
    )
    return Restriction(part, basis, base)


def _tightest(lower: Floats, upper: Floats, group: Ints) -> tuple[Floats, Floats]:
    sides = np.full((2, group.max(initial=-1) + 1), -np.inf)
    np.maximum.at(sides[0], group, lower)
    np.maximum.at(sides[1], group, -upper)
    return sides[0], -sides[1]
