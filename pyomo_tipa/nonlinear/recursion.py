"""Which equation of a plain model gives which variable, and in what order."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.condensing.elimination.assignment import assign
from pyomo_tipa.condensing.elimination.triangular import factorize_anyhow, levels
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.sparse import by_row, mask, per_entry, tidy, without

# What speaks against a variable as the one that an equation gives: that its family never meets
# itself in a row, as a state's does in a step; each bound; and a coefficient other than 1.
UNLINKED, BOUNDED, VARYING, SCALED = 100, 20, 10, 3
# What speaks against leaving an equation as a constraint. A short one, such as a final condition,
# is better left than solved for a control.
LEFT, LEFT_SHORT = 1000, 95
# A family that meets itself only by way of others is a state if it does so at this many levels.
LEAST_STEPS = 3
# A block is singular if it magnifies a load by this much, after rows and columns have been scaled
# in turns. Their number is even, as each transposes it.
SINGULAR_GROWTH, EQUILIBRATIONS = 1e11, 20


@dataclass(frozen=True, eq=False)
class Recursion:
    """Equations in the order of their levels, each of which needs only itself and earlier ones.

    Attributes:
        rows: (equations,) among the linear rows followed by the nonlinear ones.
        columns: (equations,) what each gives.
        level: (equations,).
        pattern: (equations, all columns), one where a free column occurs.
        timeline: (2, all columns) the stage and the track of each that drives them, or -1.
    """

    rows: Ints
    columns: Ints
    level: Ints
    pattern: Sparse
    timeline: Ints


def all_rows(f: Formulation, x: Floats) -> Sparse:
    """The derivative of the linear rows followed by the nonlinear ones."""
    assert f.nonlinear is not None
    return sp.vstack([tidy(f.rows.copy()), f.nonlinear.jacobian(x)], format="csr")


def all_sides(f: Formulation) -> Floats:
    """(2, rows) the lower and the upper sides of those rows."""
    nonlinear = np.zeros((2, 0)) if f.nonlinear is None else [f.nonlinear.lower, f.nonlinear.upper]
    return np.hstack([[f.row_lower, f.row_upper], nonlinear])


def find_recursion(f: Formulation) -> Recursion | None:
    """None if no variable follows from an earlier one of its family, so that nothing is a state."""
    assert f.family is not None
    lower, upper = all_sides(f)
    equations, rng = np.flatnonzero(lower == upper), np.random.default_rng(0)
    if not len(equations):
        return None
    # Coefficients at two arbitrary points tell which are constant, and which are alike.
    first, second = (all_rows(f, x)[equations] for x in rng.uniform(0.3, 0.7, (2, len(f.lower))))
    family = np.unique(f.family, return_inverse=True)[1]
    linked = _linked(first, family)
    constant = first.data == second.data
    costs, left = _costs(f, first, constant, family, linked), mask(len(equations))
    while True:
        pivots = assign(without(costs, mask(costs.shape[1]), left), lambda: False)
        at = np.flatnonzero((pivots >= 0) & (pivots < len(f.lower)))
        if not len(repeated := at[_repeated(first, constant, at, pivots[at])]):
            break
        left[repeated] = True
    if not (real := ~f.integer[pivots[at]]).any():
        return None
    first.data[:] = 1
    pattern = tidy(without(first, f.lower == f.upper))[at]
    level = levels(pattern[:, pivots[at]], lambda: False)[0]
    kinds = np.unique([family[pivots[at]][real], level[real]], axis=1)[0]
    if not linked[pivots[at]][real].any() and np.bincount(kinds).max() < LEAST_STEPS:
        return None
    order = np.argsort(level, kind="stable")
    columns, level, pattern = pivots[at][order], level[order], pattern[order]
    timeline = _timeline(pattern, level, mask(len(family), columns), family)
    return Recursion(equations[at][order], columns, level, pattern, timeline)


def _repeated(matrix: Sparse, constant: Bools, rows: Ints, columns: Ints) -> Ints:
    """Among `rows`, one for each linear block that does not determine its `columns`.

    The balances of a closed network are such a block: one follows from the others, and a flow round
    the loop is free.
    """
    known = sp.csr_array(matrix, copy=True)
    known.data[~constant | (matrix.data == 0) | np.isinf(matrix.data)] = np.nan
    known = known[rows][:, columns]
    count, block = connected_components(known, connection="strong")
    known.data[per_entry(known, block) != block[known.indices]] = 0
    varying = mask(count, per_entry(known, block)[np.isnan(known.data)])
    if not len(at := np.flatnonzero((~varying & (np.bincount(block) > 1))[block])):
        return at
    square = tidy(known[at][:, at])
    for _ in range(EQUILIBRATIONS):
        square = sp.csr_array((sp.diags_array(1 / abs(square).sum(axis=1)) @ square).T)
    load = np.random.default_rng(0).normal(size=len(at))
    weights = np.abs(factorize_anyhow(square).solve(load, "T"))
    order = np.argsort(-weights)[: np.sum(weights > SINGULAR_GROWTH)]
    return at[order[np.unique(block[at][order], return_index=True)[1]]]


def _linked(matrix: Sparse, family: Ints) -> Bools:
    """(columns,) whether two of its family are in one row with unlike coefficients.

    A control that is averaged over a step has like ones, and a row that only copies is no step.
    """
    row, kind = per_entry(matrix, np.arange(matrix.shape[0])), family[matrix.indices]
    order = np.lexsort((kind, row))
    row, kind, values = row[order], kind[order], matrix.data[order]
    pairs = (np.diff(row) == 0) & (np.diff(kind) == 0) & ~(values[1:] == values[:-1])
    return mask(family.max() + 1, kind[1:][pairs & ~_copies(matrix)[row[1:]]])[family]


def _copies(matrix: Sparse) -> Bools:
    """(rows,) those of the form x - y."""
    ones = by_row(np.logical_and, matrix, np.abs(matrix.data) == 1, False)
    return (np.diff(matrix.indptr) == 2) & ones & (by_row(np.add, matrix, matrix.data, 1.0) == 0)


def _costs(f: Formulation, matrix: Sparse, constant: Bools, family: Ints, linked: Bools) -> Sparse:
    """(equations, columns + equations), where the latter stand for leaving an equation."""
    at, size = matrix.indices, len(family)
    bounds = 1.0 * np.isfinite(f.lower) + np.isfinite(f.upper)
    costs = 1 + UNLINKED * ~linked[at] + BOUNDED * bounds[at] + VARYING * ~constant
    costs += SCALED * (np.abs(matrix.data) != 1)
    # A binary may be a copy of another, as at the collocation points of one step.
    copies = _copies(matrix) & by_row(np.logical_and, matrix, f.integer[at], False)
    copies &= _is_zero_sided(f)
    usable = (f.lower < f.upper)[at] & (~f.integer[at] | per_entry(matrix, copies))
    choices = tidy(sp.csr_array((costs * usable, at.copy(), matrix.indptr.copy()), matrix.shape))
    alone = np.diff(matrix.indptr) == 1
    last = by_row(np.maximum, matrix, at, 0)
    # Of an initial and a final condition, the later one is left.
    short = np.where(linked[last], LEFT_SHORT - np.round(VARYING * last / size), LEFT)
    return sp.hstack([choices, sp.diags_array(np.where(alone, short, LEFT))], format="csr")


def _is_zero_sided(f: Formulation) -> Bools:
    """(equations,)."""
    lower, upper = all_sides(f)
    return lower[lower == upper] == 0


def _timeline(pattern: Sparse, level: Ints, dependent: Bools, family: Ints) -> Ints:
    """A driver's time is the level at which it first acts on anything of another family."""
    size, entries = len(family), sp.coo_array(pattern)
    source, acts = np.arange(size), np.full(size, np.inf)
    kinds = family[pattern.indices]
    copying = by_row(np.minimum, pattern, kinds, 0) == by_row(np.maximum, pattern, kinds, 0)
    for row in np.flatnonzero(copying):
        members = pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]
        source[members] = min(source[members], key=lambda column: dependent[column])
    real = ~copying[entries.row]
    np.minimum.at(acts, source[entries.col[real]], level[entries.row[real]])
    timeline, driving = np.full((2, size), -1), ~dependent & np.isfinite(acts)
    groups = [np.flatnonzero(driving & (family == kind)) for kind in np.unique(family[driving])]
    times = [np.unique(acts[members]) for members in groups]
    clock, tracks = max(times, key=len, default=np.zeros(0)), 0
    for members, own in zip(groups, times, strict=True):
        rank = np.searchsorted(own, acts[members])
        late = np.searchsorted(clock, acts[members], side="right") - 1
        timeline[0, members] = rank if len(own) == len(clock) else late.clip(0)
        if len(own) > 1:
            order = np.argsort(rank, kind="stable")
            place = np.arange(len(rank)) - np.searchsorted(rank[order], rank[order])
            timeline[1, members[order]], tracks = tracks + place, tracks + place.max() + 1
    return timeline
