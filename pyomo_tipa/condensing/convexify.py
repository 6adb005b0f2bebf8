"""A convex objective with the same value wherever the binaries are 0 or 1."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import connected_components

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.condensing.draft import Draft, Postsolve, add_columns, add_rows, shifted
from pyomo_tipa.condensing.presolve import tighter_bounds
from pyomo_tipa.errors import UnsupportedModelError
from pyomo_tipa.problem.problem import is_positive_definite
from pyomo_tipa.program.sparse import placed, selector, tidy, without
from pyomo_tipa.runtime.clock import Stop, poll

# With a unit diagonal, an eigenvalue this near zero may be the round-off of assembling a matrix.
FLAT = 1e-11
# Where less curvature than this takes a large shift, linearising is better, if it is possible.
WEAK = 1e-6
# A shift is large if it is this many times the terms that it mends.
LARGE_SHIFT = 1e3
# A variable that has less than this share in the flat directions is not in them.
NEGLIGIBLE = 1e-8
# Past this share of nonzeros, a dense factorisation is the faster one.
DENSE_SHARE = 0.05
# How many variables a message names.
NAMES = 5


def fold_fixed(draft: Draft) -> Draft:
    """Move the quadratic terms of fixed columns into the linear and the constant one."""
    fixed = draft.fixed & (np.diff(draft.hessian.indptr) > 0)
    if not fixed.any():
        return draft
    moved = shifted(draft, np.where(fixed, draft.lower, 0.0))
    hessian, linear = without(draft.hessian, fixed, fixed), np.where(fixed, 0.0, moved.linear)
    return replace(draft, hessian=hessian, linear=linear, constant=moved.constant)


def is_convex(hessian: Sparse) -> bool:
    """Whether a symmetric matrix is positive semidefinite, whatever its variables' units."""
    used = np.flatnonzero(np.diff(hessian.indptr))
    diagonal = hessian.diagonal()[used]
    if not len(used) or (diagonal <= 0).any():
        return not len(used)
    scale = sp.diags_array(diagonal**-0.5)
    matrix = scale @ hessian[used][:, used] @ scale + FLAT * sp.eye_array(len(used))
    if matrix.nnz > DENSE_SHARE * len(used) ** 2:
        return not dpotrf(matrix.toarray(), overwrite_a=True)[1]
    return is_positive_definite(matrix)


def convexify(draft: Draft, stop: Stop) -> Draft:
    """Add `d (x^2 - x)` for binaries, and linearise the products that no such term can mend.

    Each set of variables that the Hessian couples is treated by itself.
    """
    draft = fold_fixed(draft)
    if is_convex(draft.hessian):
        return draft
    lower, upper = tighter_bounds(draft)
    labels = connected_components(draft.hessian, directed=False)[1]
    shift, products = np.zeros(draft.size), sp.csr_array(draft.hessian.shape)
    for label in np.unique(labels[draft.hessian.indices]):
        poll(stop)
        at = np.flatnonzero(labels == label)
        block = draft.hessian[at][:, at]
        if not is_convex(block):
            binary, real = at[draft.integer[at]], at[~draft.integer[at]]
            shift[binary], found = _mend(draft, binary, real, (upper - lower)[real])
            if found.any():
                products = products + placed(found, binary, real, products.shape)
    hessian = tidy(draft.hessian + sp.diags_array(shift) - products - products.T)
    draft = replace(draft, hessian=hessian, linear=draft.linear - shift / 2)
    return _linearise(draft, products, lower, upper) if products.nnz else draft


def _mend(draft: Draft, binary: Ints, real: Ints, spans: Floats) -> tuple[Floats, Floats]:
    """The binaries' shift, and the products (binary, real) that must leave the Hessian."""
    scale, values, vectors = _curvatures(draft, real)
    own, cross = (draft.hessian[binary][:, at].toarray() for at in (binary, real))
    cross[np.abs(cross) <= draft.hessian_noise] = 0
    # With the products `cross`, the binaries' block must outweigh the square of `cross @ root`.
    root = vectors / np.sqrt(np.maximum(values, 0) + FLAT) / scale[:, None]
    straight = draft.hessian.diagonal()[real] == 0
    bent = cross * ~straight
    usual = np.abs(own).sum(axis=1) + np.sum((bent / scale) ** 2, axis=1)
    for least in (WEAK, FLAT):
        flat = values <= least
        stuck = np.sum((bent @ root[:, flat]) ** 2, axis=1) > LARGE_SHIFT * usual
        involved = np.linalg.norm(vectors[:, flat], axis=1) > NEGLIGIBLE
        products = cross * (straight | np.outer(stuck, involved))
        endless = np.argwhere((products != 0) & np.isinf(spans))
        if not len(endless):
            rest = (cross - products) @ root
            return _shift(own - rest @ rest.T), products
    first, second = map(draft.column_name, (binary[endless[0, 0]], real[endless[0, 1]]))
    raise UnsupportedModelError(
        f"The objective multiplies {first} by {second}, which is continuous and unbounded. "
        f"Give {second} a lower and an upper bound."
    )


def _curvatures(draft: Draft, real: Ints) -> tuple[Floats, Floats, Floats]:
    """The continuous columns' scales, and their scaled Hessian's eigenvalues and eigenvectors."""
    block = draft.hessian[real][:, real].toarray()
    block[np.abs(block) <= draft.hessian_noise] = 0
    sizes = np.maximum(np.abs(block.diagonal()), draft.hessian_noise / FLAT)
    scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    values, vectors = np.linalg.eigh(block / np.outer(scale, scale))
    # A zero on the diagonal has no scale, and any entry beside it makes a saddle.
    blame = (sizes == 0) * block.any(axis=1) * 1.0
    if not blame.any() and len(real) and values[0] < -FLAT * max(values[-1], 1.0):
        blame = np.abs(vectors[:, 0])
    if blame.any():
        culprits = real[np.argsort(-blame, kind="stable")[: np.sum(blame > 0.1 * blame.max())]]
        names = ", ".join(draft.column_name(int(column)) for column in culprits[:NAMES])
        more = f" and {len(culprits) - NAMES:,} more" if len(culprits) > NAMES else ""
        raise UnsupportedModelError(
            f"The objective is not convex (not concave, if maximised) in the continuous variables "
            f"{names}{more}. Check its signs, make them bounded integers, or use a global solver "
            "such as SCIP."
        )
    return scale, values, vectors


def _shift(matrix: Floats) -> Floats:
    """A small diagonal that makes `matrix` positive semidefinite, in step with each row's size."""
    sizes, shift = np.abs(matrix).sum(axis=1), np.zeros(len(matrix))
    used = sizes > 0
    if used.any():
        scaled = matrix[np.ix_(used, used)] / np.sqrt(np.outer(sizes[used], sizes[used]))
        least = eigh(scaled, eigvals_only=True, subset_by_index=(0, 0))[0]
        shift = max(FLAT - least, 0.0) * sizes
    return shift


def _linearise(draft: Draft, products: Sparse, lower: Floats, upper: Floats) -> Draft:
    """Add the costs `x[b] (products[b] @ x)` through one column and four rows for each binary b."""
    owners, size = np.flatnonzero(np.diff(products.indptr)), draft.size
    costs = abs(products[owners]).max(axis=1).toarray()
    factors = sp.diags_array(1 / costs) @ products[owners]
    rising, falling = tidy(factors.maximum(0)), tidy(factors.minimum(0))
    low, high = rising @ lower + falling @ upper, rising @ upper + falling @ lower
    draft = add_columns(draft, owners, np.minimum(low, 0), np.maximum(high, 0), integer=False)
    draft.linear[size:] = costs
    new, binary = selector(np.arange(size, draft.size), draft.size), selector(owners, draft.size)
    wide = sp.hstack([factors, sp.csr_array((len(owners), len(owners)))])
    for sign, near, far in ((1.0, low, high), (-1.0, high, low)):
        draft = add_rows(draft, sign * (new - sp.diags_array(near) @ binary), 0.0, np.inf, owners)
        rows = sign * (new - wide - sp.diags_array(far) @ binary)
        draft = add_rows(draft, rows, -sign * far, np.inf, owners)
    postsolve = Postsolve(lambda x: x[:size], lambda x: np.append(x, x[owners] * (factors @ x)))
    return replace(draft, postsolves=(*draft.postsolves, postsolve))
