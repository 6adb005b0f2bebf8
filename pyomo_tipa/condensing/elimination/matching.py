"""Which equality row determines which continuous column, and whether that can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.condensing.draft import Draft
from pyomo_tipa.condensing.elimination.assignment import assign
from pyomo_tipa.condensing.elimination.triangular import Triangular, levels
from pyomo_tipa.program.sparse import by_row, mask, per_entry, tidy, without
from pyomo_tipa.runtime.clock import Stop, poll

# Costs of a pivot, in factors of two by which it is too small. A bounded column is likely a
# control, and a column in a single row is likely not a state.
BOUNDED_COST = 8
LONE_COST = 5
SMALLEST_PIVOT = 2.0**-40
# The matching runs on whole numbers, so that equal costs are exactly equal.
COST_STEPS = 1024
# The Hessian loses the square of the growth of a solution in precision, so this much is safe.
SAFE_GROWTH = 1e4
# More is the mark of a fine mesh, not of an unstable march, if the later half adds little to it.
STEADY_GROWTH = 30
MOST_GROWTH = 1e7
# Where there is no other choice of pivots, only a nearly singular block is refused.
MOST_FORCED_GROWTH = 1e9
MOST_RESIDUAL = 1e-11
# A matching of fewer of a part's rows is no march through it, however stable.
MATCHED_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class Equations:
    """The equality rows that hold unknowns, which fall into parts that share no unknown.

    Attributes:
        rows: (equations,) their numbers in the draft.
        scaled: (equations, columns) the rows over `norms`, the sum of their unknowns' magnitudes.
        matrix: The same with the unknowns' entries only.
        part: (equations,) a label from 0.
        unknowns: (parts,) how many each part has.
    """

    rows: Ints
    norms: Floats
    scaled: Sparse
    matrix: Sparse
    part: Ints
    unknowns: Ints
    factors: dict[str, Any] = field(default_factory=dict)

    def count(self, which: Bools) -> Ints:
        """(equations,) how many of `which` are in each equation's part."""
        return np.bincount(self.part[which], minlength=len(self.unknowns))[self.part]

    @property
    def square(self) -> Bools:
        """(equations,) those whose part has as many equations as unknowns."""
        return (np.bincount(self.part) == self.unknowns)[self.part]


@dataclass(frozen=True, eq=False)
class Pivots:
    """For each equation: its column or -1, its place in the triangular form, and if it's safe."""

    column: Ints
    level: Ints
    height: Ints
    trusted: Bools

    def ordered(self, which: Bools) -> Ints:
        """The equations among `which` that have a column, by level."""
        at = np.flatnonzero(which & (self.column >= 0))
        return at[np.lexsort((self.column[at], self.level[at]))]


def find_equations(draft: Draft) -> Equations | None:
    known = draft.integer | draft.fixed | draft.controls | draft.probes
    holds = by_row(np.logical_or, draft.rows, ~known[draft.rows.indices], False)
    rows = np.flatnonzero(holds & (draft.row_lower == draft.row_upper))
    if not len(rows):
        return None
    given = draft.rows[rows]
    matrix = without(given, known)
    norms = abs(matrix).sum(axis=1)
    graph = sp.block_array([[None, matrix], [matrix.T, None]], format="csr")
    labels = connected_components(graph, directed=False)[1]
    used, part = np.unique(labels[: len(rows)], return_inverse=True)
    unknowns = np.bincount(labels[len(rows) :], minlength=len(labels))[used]
    scale = sp.diags_array(1 / norms)
    return Equations(rows, norms, scale @ given, tidy(scale @ matrix), part, unknowns)


def choose_pivots(equations: Equations, bounded: Bools, stop: Stop) -> Pivots:
    """For each part, the first matching that is stable, from the most to the least natural."""
    size = len(equations.rows)
    best = Pivots(np.full(size, -1), np.zeros(size, int), np.zeros(size, int), mask(size))
    pending = ~mask(size)
    for costs in _pivot_costs(equations, bounded):
        poll(stop)
        best.column[pending] = assign(costs[pending], stop)
        at = np.flatnonzero(pending & (best.column >= 0))
        if not len(at):
            continue
        best.level[at], best.height[at] = levels(equations.matrix[at][:, best.column[at]], stop)
        best.trusted[pending] = _is_stable(equations, best, pending, stop)[pending]
        pending &= ~best.trusted & ~equations.square
        if not pending.any():
            break
    return best


def _pivot_costs(equations: Equations, bounded: Bools) -> Iterator[Sparse]:
    """Large pivots keep a march forward in time, since a step weighs most on its own state."""
    matrix = equations.matrix
    sizes, columns = np.abs(matrix.data), matrix.indices
    share = sizes / np.bincount(columns, sizes)[columns]
    lone = LONE_COST * (np.bincount(columns) == 1)[columns]

    def costs(pivots: Floats, extra: Any) -> Sparse:
        values = np.round(COST_STEPS * (extra - np.log2(np.maximum(pivots, SMALLEST_PIVOT))))
        return sp.csr_array((1 + values, columns, matrix.indptr), shape=matrix.shape)

    # Where far more columns have bounds than can stay free, states have them too.
    part = per_entry(matrix, equations.part)
    counts = np.bincount(part, bounded[columns] / np.bincount(columns)[columns])
    telling = np.round(counts) <= 2 * (equations.unknowns - np.bincount(equations.part))
    yield costs(share, lone + bounded[columns] * np.where(telling, BOUNDED_COST, 1)[part])
    # Rows such as a final condition may be better left as rows than solved for a control.
    yield without(costs(share, lone), bounded)
    yield costs(share, lone)
    yield costs(sizes, 0)


def _is_stable(equations: Equations, pivots: Pivots, which: Bools, stop: Stop) -> Bools:
    """(equations,) whether each one's part answers an arbitrary load accurately and modestly."""
    at = pivots.ordered(which)
    matrix, level = equations.matrix[at][:, pivots.column[at]], pivots.level[at]
    part = equations.part[at]
    load = np.cos(np.outer(np.arange(1.0, len(at) + 1) ** 2, (1.0, np.e)))
    load += np.sign(load)

    def largest(values: Floats) -> Floats:
        result = np.zeros(len(equations.unknowns))
        np.maximum.at(result, part, values)
        return result

    with np.errstate(all="ignore"):
        solution = Triangular(matrix, level, equations.factors, stop).solve(load.copy(), stop)
        terms = (abs(matrix) @ np.abs(solution)).max(axis=1)
        growth, residual = largest(terms), largest(np.abs(matrix @ solution - load).max(axis=1))
        early = largest(np.where(2 * level <= largest(level * 1.0)[part] + 1, terms, 0.0))
        accurate, steady = residual <= MOST_RESIDUAL * growth, growth <= STEADY_GROWTH * early
    matched = np.bincount(part, minlength=len(growth))
    forced = matched == equations.unknowns
    modest = steady & (growth <= np.where(forced, MOST_FORCED_GROWTH, MOST_GROWTH))
    possible = np.minimum(equations.unknowns, np.bincount(equations.part))
    enough = matched >= MATCHED_SHARE * possible
    return (enough & accurate & (modest | (growth <= SAFE_GROWTH)))[equations.part]
