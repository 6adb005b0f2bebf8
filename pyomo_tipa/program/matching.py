"""Which equality row determines which continuous column, and whether that can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.program.draft import Draft, Stop, by_row, mask, poll, tidy, without
from pyomo_tipa.program.triangular import Triangular, levels

# Costs of a pivot, in factors of two by which it is too small. A bounded column is likely a
# control, and a column in a single row is likely not a state.
BOUNDED_COST = 50
LONE_COST = 5
SMALLEST_PIVOT = 2.0**-40
# The matching runs on whole numbers, since round-off can make it cycle.
COST_STEPS = 16
UNMATCHED_COST = 10**9
# The Hessian loses the square of the growth of a solution in precision, so this much is safe.
SAFE_GROWTH = 1e4
# More is the mark of a fine mesh, not of an unstable march, if the later half adds little to it.
STEADY_GROWTH = 30
MOST_GROWTH = 1e7
# Where there is no other choice of pivots, only a nearly singular block is refused.
MOST_FORCED_GROWTH = 1e9
MOST_RESIDUAL = 1e-11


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
    """For each equation: its column or -1, its place in the triangular form, and its part's worth."""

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
    for costs in _pivot_costs(equations.matrix, bounded):
        poll(stop)
        best.column[pending] = _match(costs[pending])
        at = np.flatnonzero(pending & (best.column >= 0))
        best.level[at], best.height[at] = levels(equations.matrix[at][:, best.column[at]], stop)
        best.trusted[pending] = _is_stable(equations, best, pending, stop)[pending]
        pending &= ~best.trusted & ~equations.square
        if not pending.any():
            break
    return best


def _pivot_costs(matrix: Sparse, bounded: Bools) -> Iterator[Sparse]:
    """Large pivots keep a march forward in time, since a step weighs most on its own state."""
    sizes, columns = np.abs(matrix.data), matrix.indices
    share = sizes / np.bincount(columns, sizes)[columns]
    lone = LONE_COST * (np.bincount(columns) == 1)[columns]
    for pivots, extra in (
        (share, lone + BOUNDED_COST * bounded[columns]),
        (share, lone),
        (sizes, 0),
    ):
        costs = matrix.copy()
        costs.data = 1 + np.round(
            COST_STEPS * (extra - np.log2(np.maximum(pivots, SMALLEST_PIVOT)))
        )
        yield costs


def _match(costs: Sparse) -> Ints:
    """Each row's column, or -1, in the cheapest of the largest matchings."""
    used = np.unique(costs.indices)
    spare = UNMATCHED_COST * sp.eye_array(costs.shape[0])
    found = min_weight_full_bipartite_matching(sp.hstack([costs[:, used], spare], format="csr"))[1]
    return np.append(used, -1)[np.minimum(found, len(used))]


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
    forced = np.bincount(part, minlength=len(growth)) == equations.unknowns
    modest = steady & (growth <= np.where(forced, MOST_FORCED_GROWTH, MOST_GROWTH))
    return (accurate & (modest | (growth <= SAFE_GROWTH)))[equations.part]
