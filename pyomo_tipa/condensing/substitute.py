"""Writing a draft without the columns that are affine functions of others."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.condensing.draft import Draft, Postsolve, add_rows, keep_rows, retire, shifted
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.program.deferred import Deferred
from pyomo_tipa.program.sparse import by_row, mask, per_entry, placed, selector, tidy, without
from pyomo_tipa.runtime.clock import Stop, poll
from pyomo_tipa.runtime.limits import require_memory

# The round-off of a response, as a share of the largest one to the same input.
RESPONSE_ERROR = 1e-14
# Numbers of a response that are held at once for the Hessian: 256 MiB.
TILE_ENTRIES = 2**25
# Past this many entries, rows are written out only once a point misses them.
DEFERRED_ENTRIES = 10**6
# An entry of a sparse matrix with its index and the temporaries of presolve.
BYTES_PER_ENTRY = 110


class Response(Protocol):
    """`x[columns]` as an affine function of `x[inputs]`, whose matrix T is never held whole."""

    @property
    def columns(self) -> Ints: ...

    @property
    def inputs(self) -> Ints: ...

    @property
    def places(self) -> tuple[Ints, Ints]:
        """Each column's step, and a label for the columns that are one quantity over time."""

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
    draft = _deferring(draft, response, offset, stop)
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


def _deferring(draft: Draft, response: Response, offset: Floats, stop: Stop) -> Draft:
    """Without the inequalities on `response.columns`, if writing them out would be dear."""
    columns, inputs = response.columns, response.inputs
    own = mask(draft.size, columns)
    # These are yet to be written in terms of other columns.
    changing = (draft.probes | (draft.integer & ~draft.binary)) & ~own
    touched, held = (
        by_row(np.logical_or, draft.rows, which[draft.rows.indices], False)
        for which in (own, changing)
    )
    at = np.flatnonzero(touched & ~held & (draft.row_lower < draft.row_upper))
    if len(at) * len(inputs) <= DEFERRED_ENTRIES or changing[inputs].any():
        return draft
    functionals, others = draft.rows[at][:, columns], without(draft.rows[at], own)
    base, first = offset[columns], functionals.indices[functionals.indptr[:-1]]

    def activity(x: Floats) -> Floats:
        return others @ x[: others.shape[1]] + functionals @ (response.values(x[inputs]) - base)

    def write(chosen: Ints) -> Sparse:
        block, rest = _product(functionals[chosen], response, stop)[0], others[chosen]
        return tidy(rest + placed(block, np.arange(len(chosen)), inputs, rest.shape))

    step, series = response.places
    loose = (~draft.integer & ~draft.fixed & ~mask(draft.size, inputs))[others.indices]
    slack = by_row(np.maximum, others, np.where(loose, others.indices, -1), -1)
    leverage = by_row(
        np.add, others, others.data * (others.indices == per_entry(others, slack)), 0.0
    )
    deferred = Deferred(
        activity=activity,
        write=write,
        lower=draft.row_lower[at],
        upper=draft.row_upper[at],
        step=step[first],
        series=2 * series[first] + np.isfinite(draft.row_upper[at]),
        pending=np.ones(len(at), bool),
        slack=slack,
        leverage=leverage,
    )
    return replace(
        keep_rows(draft, ~mask(len(draft.row_lower), at)),
        deferred=(*draft.deferred, deferred),
        pinned=(*draft.pinned, inputs, np.unique(others.indices)),
    )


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
