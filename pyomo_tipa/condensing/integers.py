"""General integers as sums of bits."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.condensing.draft import Draft, Postsolve, add_columns, add_rows, shifted
from pyomo_tipa.condensing.presolve import presolve, tighter_bounds
from pyomo_tipa.errors import LimitError, UnsupportedModelError
from pyomo_tipa.program.sparse import mask, tidy

# With more bits, round-off in the highest one's terms hides a step of one in the lowest.
MOST_BITS = 32
MOST_BITS_IN_A_SQUARE = 21


def bound_integers(draft: Draft) -> Draft:
    """Tighten the general integers' bounds by the rows, which saves bits."""
    general = draft.integer & ~draft.binary & ~draft.fixed
    if not general.any():
        return draft
    lower, upper = tighter_bounds(draft)
    lower, upper = np.where(general, lower, draft.lower), np.where(general, upper, draft.upper)
    return presolve(replace(draft, lower=lower, upper=upper))


def keep_integers(draft: Draft) -> Draft:
    """The same problem with tight bounds on its integers, under the limits of `to_bits`."""
    draft = bound_integers(draft)
    _bit_counts(draft, np.flatnonzero(draft.integer & ~draft.binary & ~draft.fixed))
    return draft


def to_bits(draft: Draft) -> Draft:
    """The same problem with binaries only. An integer's own column becomes its lowest bit."""
    draft = bound_integers(draft)
    draft = replace(draft, integer=draft.integer & (draft.binary | ~draft.fixed))
    general, size = np.flatnonzero(draft.integer & ~draft.binary), draft.size
    if not len(general):
        return draft
    counts = _bit_counts(draft, general)
    spans = (draft.upper - draft.lower)[general]
    place, power = np.nonzero(np.arange(1, counts.max()) < counts[:, None])
    owners, power = general[place], power + 1
    offset = np.where(mask(size, general), draft.lower, 0.0)
    higher = sp.csr_array((2.0**power, (owners, np.arange(len(owners)))), shape=(size, len(owners)))
    spread = sp.hstack([sp.eye_array(size), higher], format="csr")

    def forward(x: Floats) -> Floats:
        x[general] = np.clip(np.round(x[general] - offset[general]), 0, spans)
        x = np.append(x, np.floor(x[owners] / 2.0**power) % 2)
        x[general] %= 2
        return x

    draft = shifted(draft, offset)
    wider = add_columns(draft, owners, 0.0, 1.0, integer=True)
    wider.lower[general], wider.upper[general] = 0.0, 1.0
    tracks = draft.track[owners]
    wider.track[size:] = np.where(tracks < 0, -1, tracks + power * (draft.track.max() + 1))
    wider = replace(
        wider,
        hessian=tidy(spread.T @ draft.hessian @ spread),
        linear=draft.linear @ spread,
        rows=draft.rows @ spread,
        postsolves=(*draft.postsolves, Postsolve(lambda x: spread @ x + offset, forward)),
    )
    return add_rows(wider, spread[general], -np.inf, spans, general)


def _bit_counts(draft: Draft, general: Ints) -> Ints:
    counts = np.ceil(np.log2((draft.upper - draft.lower)[general] + 1))
    most = np.where(np.diff(draft.hessian.indptr)[general], MOST_BITS_IN_A_SQUARE, MOST_BITS)
    for at in np.flatnonzero(counts > most):
        column = int(general[at])
        name, lower, upper = draft.column_name(column), draft.lower[column], draft.upper[column]
        if np.isinf(counts[at]):
            raise UnsupportedModelError(
                f"The integer variable {name} is unbounded. Give it a lower and an upper bound."
            )
        raise LimitError(
            f"The integer variable {name} ranges from {lower:,.0f} to {upper:,.0f}, and the limit "
            f"is {2 ** int(most[at]):,} values. Tighten its bounds, or make it continuous."
        )
    return counts.astype(int)
