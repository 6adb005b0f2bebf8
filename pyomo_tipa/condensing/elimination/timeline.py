"""The order in time of a plain model's controls, and which of them are one actuator."""

from collections import Counter
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from pyomo_tipa.arrays import Ints, Sparse
from pyomo_tipa.condensing.draft import Draft
from pyomo_tipa.condensing.elimination.matching import Equations, Pivots
from pyomo_tipa.program.sparse import by_row, mask, per_entry, tidy, without
from pyomo_tipa.runtime.clock import Stop, poll

# A control acts where its coefficient is at least this share of its largest one.
STRONG_SHARE = 0.5
# Rows this many times longer than usual are sums over the domain, which blur every place.
LONG_ROW = 10
# Two such walks meet even if derivatives and loads have variables of their own between steps.
WALK = 2


def with_timeline(draft: Draft, equations: Equations, pivots: Pivots, stop: Stop) -> Draft:
    """Give stages and tracks to the columns that drive equations which no plant drives."""
    given = equations.scaled
    by_plant = by_row(np.logical_or, given, (draft.controls | draft.probes)[given.indices], False)
    at = pivots.ordered((pivots.trusted | equations.square) & (equations.count(by_plant) == 0))
    passive = mask(draft.size, pivots.column[at]) | (draft.fixed & ~draft.integer)
    drives = tidy(without(given[at], passive).T)
    inputs = np.flatnonzero(np.diff(drives.indptr))
    if not len(inputs):
        return draft
    entry = _entries(drives[inputs], equations.part[at], pivots.level[at], pivots.height[at])
    first = at[entry.indices[entry.indptr[:-1]]]
    part, level = equations.part[first], pivots.level[first]
    kind = _kinds(entry @ sp.diags_array(equations.norms[at]))
    places = _places(entry, equations.matrix[at][:, pivots.column[at]])
    stage, track = draft.stage.copy(), draft.track.copy()
    for members in _groups(part):
        if np.ptp(level[members]):
            stages = stage[inputs[members]] = _stages(level[members], kind[members])
            tracks = _tracks(stages, kind[members], places[members], stop)
            track[inputs[members]] = np.where(tracks < 0, -1, tracks + track.max() + 1)
    return replace(draft, stage=stage, track=track)


def _groups(labels: Ints) -> list[Ints]:
    """The indices of each label, from the least label up."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _entries(drives: Sparse, part: Ints, level: Ints, height: Ints) -> Sparse:
    """Of `drives` (inputs, equations), the level at which each input enters the dynamics.

    That is in the largest part, where the longest chain starts, and so not in a sum for a report.
    """
    order = np.lexsort((level, height, part, np.bincount(part)[part]))
    first = order[by_row(np.maximum, drives, np.argsort(order)[drives.indices], 0)]
    for label in (part, level):
        drives.data[label[drives.indices] != per_entry(drives, label[first])] = 0
    return tidy(drives)


def _kinds(entry: Sparse) -> Ints:
    """A label that is equal for inputs with the same coefficients, in whatever order."""
    values = entry.data
    moments = [
        by_row(np.add, entry, v, 0.0) for v in (abs(values), values**2, values * (values > 0))
    ]
    return np.unique(np.array(moments, dtype=np.float32), axis=1, return_inverse=True)[1].ravel()


def _places(entry: Sparse, matrix: Sparse) -> Sparse:
    """(inputs, equations) with rows of length one: the equations near where each input acts."""
    lengths = np.diff(matrix.indptr)
    links = tidy(sp.diags_array(1.0 * (lengths <= LONG_ROW * np.median(lengths))) @ abs(matrix))
    places = abs(entry)
    strongest = per_entry(places, by_row(np.maximum, places, places.data, 0.0))
    places.data[places.data < STRONG_SHARE * strongest] = 0
    places = tidy(places)
    for _ in range(WALK):
        places = places + places @ links @ links.T
    return sp.diags_array(places.power(2).sum(axis=1) ** -0.5) @ places


def _stages(level: Ints, kind: Ints) -> Ints:
    """Levels make one stage until a kind of input comes round again."""
    groups = [(at, set(kind[at].tolist())) for at in _groups(level)]
    counts = Counter(label for _, kinds in groups for label in kinds)
    stage, now = np.empty_like(level), -1
    seen: set[int] = set()
    for at, kinds in groups:
        recurring = {label for label in kinds if counts[label] > 1}
        if not seen or not recurring or seen & recurring:
            now, seen = now + 1, set()
        seen |= recurring
        stage[at] = now
    return stage


def _tracks(stage: Ints, kind: Ints, places: Sparse, stop: Stop) -> Ints:
    """Pair each stage's inputs with the tracks so far, by kind and then by place."""
    track, latest = np.empty_like(stage), np.zeros(0, dtype=int)
    for at in _groups(stage):
        poll(stop)
        likeness = (places[at] @ places[latest].T).toarray() + (kind[at, None] == kind[latest])
        new, old = linear_sum_assignment(likeness, maximize=True)
        new, old = (side[likeness[new, old] > 0] for side in (new, old))
        latest[old] = at[new]
        latest = np.append(latest, np.delete(at, new))
        track[latest] = np.arange(len(latest))
    return np.where(np.bincount(track)[track] > 1, track, -1)
