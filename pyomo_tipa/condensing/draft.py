"""A formulation on its way to a program. Columns keep their numbers until the very end."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.program.deferred import Deferred
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.sparse import mask, tidy, without


class Infeasible(Exception):
    """No point is feasible. The message says where that shows."""


class Postsolve(NamedTuple):
    """How the points of a changed draft and of the one before stand for each other."""

    back: Callable[[Floats], Floats]
    forward: Callable[[Floats], Floats] = lambda x: x


@dataclass(frozen=True, eq=False, kw_only=True)
class Draft(Formulation):
    """A formulation with no stored zeros, which the steps of condensing change.

    Attributes:
        gone: (columns,) those that were substituted, which are fixed and occur nowhere.
        row_noise: (rows,) the round-off in each row, if it was computed and not given.
        hessian_noise: The same for the Hessian's entries.
        stage, track: (columns,) as in a program, and -1 while unknown.
        postsolves: One for each change of the columns so far.
        pinned: The columns that the deferred rows need, which have to stay as they are.
    """

    gone: Bools
    row_noise: Floats
    hessian_noise: float = 0.0
    stage: Ints
    track: Ints
    postsolves: tuple[Postsolve, ...] = ()
    deferred: tuple[Deferred, ...] = ()
    pinned: tuple[Ints, ...] = ()

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def fixed(self) -> Bools:
        return self.lower == self.upper

    @property
    def binary(self) -> Bools:
        return self.integer & (self.lower >= 0) & (self.upper <= 1)

    @property
    def controls(self) -> Bools:
        """Which columns are a plant's controls."""
        return mask(self.size, *(plant.controls for plant in self.plants))

    @property
    def probes(self) -> Bools:
        """Which columns are functions of a plant's state."""
        return mask(self.size, *(plant.probe_columns for plant in self.plants))

    @property
    def owned(self) -> Bools:
        """Which columns belong to a plant."""
        return self.controls | self.probes


def begin(formulation: Formulation) -> Draft:
    """The first draft, in which the plants' controls have their stages and tracks."""
    given = {entry.name: getattr(formulation, entry.name) for entry in fields(Formulation)}
    given |= {name: tidy(given[name].copy()) for name in ("rows", "hessian")}
    for name in ("linear", "row_lower", "row_upper", "lower", "upper"):
        given[name] = np.asarray(given[name], dtype=float)
    size, tracks = len(formulation.lower), 0
    stage, track = (
        np.full((2, size), -1) if formulation.timeline is None else formulation.timeline.copy()
    )
    for plant in formulation.plants:
        stage[plant.probe_columns] = plant.probe_steps
        steps, sources = np.indices(plant.controls.shape)
        stage[plant.controls], track[plant.controls] = steps, tracks + sources
        tracks += plant.controls.shape[1]
    noise = np.zeros(len(formulation.row_lower))
    return Draft(**given, gone=mask(size), row_noise=noise, stage=stage, track=track)


def keep_rows(draft: Draft, keep: Bools) -> Draft:
    if keep.all():
        return draft
    at, name = np.flatnonzero(keep), draft.row_name
    return replace(
        draft,
        rows=draft.rows[at],
        row_lower=draft.row_lower[at],
        row_upper=draft.row_upper[at],
        row_noise=draft.row_noise[at],
        row_name=lambda row: name(int(at[row])),
    )


def add_rows(draft: Draft, rows: Sparse, lower: Any, upper: Any, owners: Ints) -> Draft:
    """Append rows, which messages call by the names of the columns `owners`."""
    count, zeros = len(draft.row_lower), np.zeros(len(owners))
    old, new = draft.row_name, draft.column_name
    return replace(
        draft,
        rows=tidy(sp.vstack([draft.rows, rows], format="csr")),
        row_lower=np.append(draft.row_lower, zeros + lower),
        row_upper=np.append(draft.row_upper, zeros + upper),
        row_noise=np.append(draft.row_noise, zeros),
        row_name=lambda row: old(row) if row < count else new(int(owners[row - count])),
    )


def add_columns(draft: Draft, owners: Ints, lower: Any, upper: Any, *, integer: bool) -> Draft:
    """Append columns that occur nowhere yet, with the names and stages of the columns `owners`."""
    size, name, zeros = draft.size, draft.column_name, np.zeros(len(owners))
    rows, hessian = draft.rows.copy(), draft.hessian.copy()
    rows.resize(rows.shape[0], size + len(owners))
    hessian.resize(size + len(owners), size + len(owners))
    return replace(
        draft,
        rows=rows,
        hessian=hessian,
        linear=np.append(draft.linear, zeros),
        lower=np.append(draft.lower, zeros + lower),
        upper=np.append(draft.upper, zeros + upper),
        integer=np.append(draft.integer, np.full(len(owners), integer)),
        gone=np.append(draft.gone, mask(len(owners))),
        stage=np.append(draft.stage, draft.stage[owners]),
        track=np.append(draft.track, np.full(len(owners), -1)),
        column_name=lambda column: name(column if column < size else int(owners[column - size])),
    )


def shifted(draft: Draft, offset: Floats) -> Draft:
    """The objective and rows at `x + offset`, as functions of x. Bounds stay as they are."""
    slope, activity = draft.hessian @ offset, draft.rows @ offset
    return replace(
        draft,
        linear=draft.linear + slope,
        constant=draft.constant + float(offset @ (draft.linear + slope / 2)),
        row_lower=draft.row_lower - activity,
        row_upper=draft.row_upper - activity,
    )


def retire(draft: Draft, columns: Bools, postsolve: Postsolve) -> Draft:
    """Set columns to zero for good. `postsolve` gives them their values in the end."""
    return replace(
        draft,
        hessian=without(draft.hessian, columns, columns),
        linear=np.where(columns, 0.0, draft.linear),
        rows=without(draft.rows, columns),
        lower=np.where(columns, 0.0, draft.lower),
        upper=np.where(columns, 0.0, draft.upper),
        gone=draft.gone | columns,
        postsolves=(*draft.postsolves, postsolve),
    )
