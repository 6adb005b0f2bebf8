"""Writing a draft without the columns that are affine functions of others."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.condensing.draft import Draft, Postsolve, add_rows, keep_rows, retire, shifted
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.program.sparse import mask, placed, selector, tidy, without
from pyomo_tipa.runtime.clock import Stop, poll
from pyomo_tipa.runtime.limits import require_memory

# The round-off of a response, as a share of the largest one to the same input.
RESPONSE_ERROR = 1e-14
# Numbers of a response that are held at once for the Hessian: 256 MiB.
TILE_ENTRIES = 2**25
# Past this many entries, a further pass to find the rows that can never bind pays for itself.
SCREENED_ENTRIES = 10**6
# An entry of a sparse matrix with its index and the temporaries of presolve.
BYTES_PER_ENTRY = 110


class Response(Protocol):
    """`x[columns]` as an affine function of `x[inputs]`, whose matrix T is never held whole."""

    @property
    def columns(self) -> Ints: ...

    @property
    def inputs(self) -> Ints: ...

    def values(self, inputs: Floats) -> Floats: ...

    def pull(self, weights: Floats) -> Floats:
        """`weights @ T`."""

    def pieces(self, functionals: Sparse) -> Iterator[tuple[Floats, Floats]]:
        """`functionals @ T`, some inputs at a time and in order, with each one's largest effect."""


def substitute(draft: Draft, response: Response, stop: Stop) -> Draft:
    """The same problem without `response.columns`, whose bounds become rows."""
    columns, inputs = response.columns, response.inputs
    bounded = columns[np.isfinite(draft.lower[columns]) | np.isfinite(draft.upper[columns])]
    sides = draft.lower[bounded], draft.upper[bounded]
    draft = add_rows(draft, selector(bounded, draft.size), *sides, bounded)
    offset = np.zeros(draft.size)
    offset[columns] = response.values(np.zeros(len(inputs)))
    draft = shifted(draft, _finite(offset))
    draft = _in_objective(_in_rows(draft, response, offset, stop), response, stop)

    def back(x: Floats) -> Floats:
        x[columns] = response.values(x[inputs])
        return x

    return retire(draft, mask(draft.size, columns), Postsolve(back))


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise NumericalError("The states overflow. Check that the time stepping is stable.")
    return values


def _in_rows(draft: Draft, response: Response, offset: Floats, stop: Stop) -> Draft:
    touched = np.diff(draft.rows[:, response.columns].indptr) > 0
    if touched.sum() * len(response.inputs) > SCREENED_ENTRIES:
        draft = _screened(draft, np.flatnonzero(touched), response, stop)
    functionals = draft.rows[:, response.columns]
    at = np.flatnonzero(np.diff(functionals.indptr))
    noise = draft.row_noise + RESPONSE_ERROR * abs(functionals).sum(axis=1) * np.abs(offset).max()
    if not (len(at) and len(response.inputs)):
        return replace(draft, row_noise=noise)
    block, errors = _product(functionals[at], response, stop)
    noise[at] += errors
    added = placed(block, at, response.inputs, draft.rows.shape)
    rows = draft.rows + added
    # Terms that cancel leave round-off, which must not pass for a coefficient.
    rows = rows.multiply(abs(rows) > 100 * RESPONSE_ERROR * abs(added))
    return replace(draft, rows=tidy(rows), row_noise=noise)


def _screened(draft: Draft, at: Ints, response: Response, stop: Stop) -> Draft:
    """Without those of the rows `at` that hold for all inputs within their bounds."""
    others = without(draft.rows[at], mask(draft.size, response.columns))
    rising, falling = tidy(others.maximum(0)), tidy(others.minimum(0))
    low = rising @ draft.lower + falling @ draft.upper
    high = rising @ draft.upper + falling @ draft.lower
    done = 0
    for piece, _ in response.pieces(draft.rows[at][:, response.columns]):
        poll(stop)
        inputs = response.inputs[done : done + piece.shape[1]]
        lower, upper, done = draft.lower[inputs], draft.upper[inputs], done + len(inputs)
        closed = np.isfinite(lower) & np.isfinite(upper)
        lower, upper = np.where(closed, lower, 0.0), np.where(closed, upper, 0.0)
        base, span = piece @ lower, upper - lower
        endless = np.where(piece[:, ~closed].any(axis=1), np.inf, 0.0)
        low += base + np.minimum(piece, 0) @ span - endless
        high += base + np.maximum(piece, 0) @ span + endless
    idle = (low >= draft.row_lower[at]) & (high <= draft.row_upper[at])
    return keep_rows(draft, ~mask(len(draft.row_lower), at[idle]))


def _product(functionals: Sparse, response: Response, stop: Stop) -> tuple[Sparse, Floats]:
    """`functionals @ T` without the entries that are round-off, and each row's error."""
    norms, blocks, entries, error = abs(functionals).sum(axis=1), [], 0, 0.0
    for piece, largest in response.pieces(functionals):
        poll(stop)
        piece[np.abs(_finite(piece)) <= RESPONSE_ERROR * np.outer(norms, largest)] = 0
        blocks.append(sp.csc_array(piece))
        entries, error = entries + blocks[-1].nnz, error + RESPONSE_ERROR * largest.sum()
        require_memory(
            BYTES_PER_ENTRY * entries,
            f"Writing {len(norms):,} rows and bounds on states in terms of the controls",
            "Bound fewer states or outputs, or use fewer steps.",
        )
    return sp.hstack(blocks, format="csc"), error * norms


def _in_objective(draft: Draft, response: Response, stop: Stop) -> Draft:
    columns, inputs, shape = response.columns, response.inputs, draft.hessian.shape
    linear = draft.linear.copy()
    if linear[columns].any():
        linear[inputs] += _finite(response.pull(linear[columns]))
    coupled = draft.hessian[:, columns]
    if not (coupled.nnz and len(inputs)):
        return replace(draft, linear=linear)
    added = placed(_curvature(coupled[columns], response, stop), inputs, inputs, shape)
    others = np.setdiff1d(np.flatnonzero(np.diff(coupled.indptr)), columns)
    if len(others):
        cross = placed(_product(coupled[others], response, stop)[0], others, inputs, shape)
        added = added + cross + cross.T
    noise = draft.hessian_noise + RESPONSE_ERROR * np.abs(added.data).max(initial=0.0)
    return replace(draft, linear=linear, hessian=draft.hessian + added, hessian_noise=noise)


def _curvature(hessian: Sparse, response: Response, stop: Stop) -> Floats:
    """`T' hessian T`, from as many rows of T at a time as a tile holds."""
    size, needed = len(response.inputs), np.flatnonzero(np.diff(hessian.indptr))
    what = f"The Hessian of {size:,} variables"
    require_memory(BYTES_PER_ENTRY * size**2, what, "Use fewer steps or controls.")
    result, height = np.zeros((size, size)), max(TILE_ENTRIES // (2 * size), 1)
    for start in range(0, len(needed), height):
        at = needed[start : start + height]
        functionals = sp.vstack([selector(at, hessian.shape[0]), hessian[at]], format="csr")
        tile, done = np.empty((2 * len(at), size)), 0
        for piece, _ in response.pieces(functionals):
            poll(stop)
            tile[:, done : done + piece.shape[1]] = piece
            done += piece.shape[1]
        result += tile[: len(at)].T @ tile[len(at) :]
    return _finite(result + result.T) / 2
