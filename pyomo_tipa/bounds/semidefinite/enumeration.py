"""Depth-first search on a certificate's terms, in the order of time.

Each term is added once its last binary is decided. None is negative, so the sum so far bounds all
that follows. A pass that cuts off every branch above a threshold proves a bound, and passes are
repeated with higher thresholds.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.bounds.semidefinite.certificate import Certificate
from pyomo_tipa.bounds.semidefinite.lifting import Lifting
from pyomo_tipa.bounds.semidefinite.team import Each
from pyomo_tipa.bounds.semidefinite.walk import SEGMENT, Rows, Terms, Walk, walk_on
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE
from pyomo_tipa.runtime.clock import Stop

# Nodes between two looks at the clock.
BATCH = 2_000_000
# Each pass aims at this many times the nodes of the last, so that repeats cost little.
GROWTH = 4.0
# The first threshold's share of the gap.
FIRST_SHARE = 1 / 256
# A pass of more than a batch is dealt out to so many walks, whatever the number of threads, at the
# first level that the last pass reached so often.
WALKS, SUBTREES = 8, 500
# A pass is given up when it has taken this many times the nodes that were expected of it.
OVERRUN = 4.0


class Enumeration:
    """The search on one certificate.

    Attributes:
        gain: What is proven to be missing from the certificate's bound.
        point: The binaries with the least sum of terms, if a pass has reached any.
        finished: Whether the gain is the whole gap, or all that there is to gain.
    """

    def __init__(self, lifting: Lifting, proof: Certificate, each: Each = map) -> None:
        self._terms, self._room, self._levels = _arrange(lifting, proof)
        self._each, self._dealt = each, 0
        self.gain, self.nodes, self.finished = 0.0, 0, False
        self.point: Floats | None = None

    def deepen(
        self, gap: float, budget: float, stop: Stop, to_finish: float = 0.0
    ) -> Iterator[None]:
        """Raise `gain` toward `gap`, and yield after each pass.

        The passes keep to about `budget` nodes, or to `to_finish` if that looks like enough.
        """
        threshold, rise, last = FIRST_SHARE * gap, FIRST_SHARE * gap, 1
        while not self.finished and not stop():
            before, most = self.nodes, OVERRUN * max(budget, GROWTH * last)
            if ended := self._pass(min(threshold, gap), most, stop):
                self.finished = self.gain >= gap or self.point is not None
            yield
            nodes = max(self.nodes - before, 1)
            growth = math.log(max(nodes / last, 1.01))
            # The nodes grow exponentially with the threshold.
            needed = nodes * math.exp(min(growth * (gap - threshold) / rise, 100))
            if not ended or (GROWTH * nodes > budget and needed > to_finish):
                return
            rise *= np.clip(math.log(GROWTH) / growth, 0.5, 2.0)
            threshold, last = max(threshold + rise, self.gain * (1 + 1e-9)), nodes

    def _pass(self, threshold: float, most: float, stop: Stop) -> bool:
        """Says whether the pass ran to its end."""
        count = WALKS if self._dealt else 1

        def run(number: int) -> tuple[Walk, int]:
            walk, nodes = self._new_walk(threshold, [self._dealt, number, count]), 0
            while walk.place[0] and nodes < most / count and not stop():
                nodes += walk_on(self._terms, walk, BATCH)
            return walk, nodes

        walks, nodes = zip(*self._each(run, range(count)), strict=True)
        self.nodes += sum(nodes)
        if sum(nodes) > BATCH / GROWTH:
            self._dealt = int(np.argmax(walks[0].visits >= SUBTREES))
        best = min(walks, key=lambda walk: walk.limits[2])
        if best.limits[2] < math.inf:
            self.point = best.best[self._levels]
        if ended := not any(walk.place[0] for walk in walks):
            self.gain = max(self.gain, min(float(walk.limits[1:].min()) for walk in walks))
        return ended

    def _new_walk(self, threshold: float, share: list[int]) -> Walk:
        size = len(self._terms.slack)
        values, totals, best = np.zeros((3, size))
        tried, visits, held = np.zeros((3, size), np.int64)
        values[0] = 1.0
        return Walk(
            values=values,
            tried=tried,
            totals=totals,
            visits=visits,
            held=held,
            sums=np.zeros((size + len(self._terms.effects) + 1, 2 * SEGMENT)),
            room=self._room.copy(),
            best=best,
            place=np.array([1, 1, 0], np.int64),
            share=np.array(share, np.int64),
            limits=np.array([threshold, math.inf, math.inf]),
        )


def _arrange(lifting: Lifting, proof: Certificate) -> tuple[Terms, Floats, Ints]:
    """The terms by level, the rows' room at the start, and each binary's level."""
    inner, size, cuts = 1 + lifting.binaries, lifting.size, proof.multipliers.cuts
    position = np.append(0, 1 + np.argsort(proof.order))
    latest = _last(lifting.forms, position)
    entries = np.argsort(latest, kind="stable")
    levels = np.argsort(entries)
    root = np.zeros((size, size))
    root[np.ix_(levels[inner:], levels[:inner])] = lifting.forms[inner:].toarray()
    root[np.ix_(levels[1 + proof.order], np.append(0, levels[1 + proof.order]))] = proof.root
    pairs = proof.multipliers.pairs[np.ix_(entries, entries)]
    pairs = np.tril(pairs) + np.triu(pairs, 1).T

    segment, slot = _segments(np.append(-1, lifting.stage[proof.order])[latest[entries]])
    effects = np.zeros((segment[-1] + 1, size, 2 * SEGMENT))
    effects[segment, :, slot], effects[segment, :, SEGMENT + slot] = root, pairs
    ends = np.maximum(_last(cuts.left, levels), _last(cuts.right, levels))
    ends = np.searchsorted(segment, segment[ends], side="right") - 1
    by_end = np.lexsort((-proof.multipliers.weights, ends))
    left = sp.diags_array(proof.multipliers.weights) @ cuts.left

    equalities = lifting.equalities
    rows = sp.vstack([lifting.forms[inner:], lifting.inequalities, equalities, -equalities], "csr")
    room = rows[:, [0]].toarray().ravel() + rows[:, 1:].maximum(0).sum(axis=1)
    rows.resize((rows.shape[0], size))
    by_level = rows[:, entries].T.tocsr()
    terms = Terms(
        segment=segment,
        slot=slot,
        effects=effects,
        slack=(entries >= inner).astype(np.int64),
        first_cut=np.searchsorted(ends[by_end], np.arange(size + 1)),
        cuts=_in_turns(left[by_end][:, entries], cuts.right[by_end][:, entries]),
        uses=_in_turns(by_level.maximum(0), (-by_level).maximum(0)),
    )
    return terms, room + FEASIBILITY_TOLERANCE, levels[1:inner]


def _segments(stage: Ints) -> tuple[Ints, Ints]:
    """Each level's segment, and its slot there."""
    within = np.arange(len(stage)) - np.searchsorted(stage, stage)
    slot = within % SEGMENT
    return np.cumsum(slot == 0) - 1, slot


def _last(forms: Sparse, ranks: Ints) -> Ints:
    """The highest rank among each form's entries."""
    last, entries = np.zeros(forms.shape[0], int), forms.tocoo()
    np.maximum.at(last, entries.row, ranks[entries.col])
    return last


def _in_turns(even: Sparse, odd: Sparse) -> Rows:
    """Unsigned indices spare the kernel a test for negative ones."""
    matrix = sp.vstack([even, odd], "csr")[np.arange(2 * even.shape[0]).reshape(2, -1).T.ravel()]
    return Rows(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)
