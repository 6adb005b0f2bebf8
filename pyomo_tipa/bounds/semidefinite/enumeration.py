"""Depth-first search on a certificate's terms, in the order of time.

Each term is added as soon as its last binary is decided. None is negative, so the sum so far
bounds all that follows. A pass that cuts off every branch above a threshold proves a bound, and
passes are repeated with higher thresholds.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.bounds.semidefinite.certificate import Certificate
from pyomo_tipa.bounds.semidefinite.lifting import Lifting
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE
from pyomo_tipa.runtime.compiling import compiled

# Nodes between two looks at the clock.
BATCH = 500_000
# Each pass aims at this many times the nodes of the last, so that repeats cost little.
GROWTH = 4.0
# The first threshold's share of the gap.
FIRST_SHARE = 1 / 256


class Rows(NamedTuple):
    starts: Ints
    columns: Ints
    values: Floats


class Terms(NamedTuple):
    """Level 0 is the constant 1. Each further level decides a binary or works out a slack.

    Attributes:
        root, pairs: (levels, levels), lower triangular. A slack's row of `root` is its form.
        slack: (levels,) 1 for a slack.
        first_cut: (levels + 1,) the cuts are sorted by their last level.
        left, right: The cuts' forms, with the weights in `left`.
        uses: For each level, the rows that it enters. A row's room is its value so far plus
            the most that the open levels can add.
    """

    root: Floats
    pairs: Floats
    slack: Ints
    first_cut: Ints
    left: Rows
    right: Rows
    uses: Rows


class Walk(NamedTuple):
    """Where a pass stands. `tried` counts each level's values, and `totals` sums its terms."""

    values: Floats
    tried: Ints
    totals: Floats
    room: Floats
    best: Floats
    level: Ints
    limits: Floats  # the threshold, the least sum that was cut off, and the best leaf's


class Enumeration:
    """The search on one certificate.

    Attributes:
        gain: What is proven to be missing from the certificate's bound.
        point: The binaries with the least sum of terms, if a pass has reached any.
        finished: Whether the gain is the whole gap, or all that there is to gain.
    """

    def __init__(self, lifting: Lifting, proof: Certificate) -> None:
        self._terms, self._room, self._levels = _arrange(lifting, proof)
        self.gain, self.nodes, self.finished = 0.0, 0, False
        self.point: Floats | None = None

    def deepen(self, gap: float, stop: Callable[[], bool]) -> Iterator[None]:
        """Raise `gain` toward `gap`, and yield after each pass."""
        threshold, rise, last = FIRST_SHARE * gap, FIRST_SHARE * gap, 1
        while not self.finished and not stop():
            before = self.nodes
            if self._pass(min(threshold, gap), stop):
                self.finished = self.gain >= gap or self.point is not None
            yield
            nodes = max(self.nodes - before, 1)
            rise *= np.clip(math.log(GROWTH) / math.log(max(nodes / last, 1.01)), 0.5, 2.0)
            threshold, last = max(threshold + rise, self.gain * (1 + 1e-9)), nodes

    def _pass(self, threshold: float, stop: Callable[[], bool]) -> bool:
        """Says whether the pass ran to its end."""
        size = len(self._terms.slack)
        values, totals, best = np.zeros((3, size))
        values[0], tried = 1.0, np.zeros(size, np.int64)
        limits, level = np.array([threshold, math.inf, math.inf]), np.ones(1, np.int64)
        walk = Walk(values, tried, totals, self._room.copy(), best, level, limits)
        while level[0] and not stop():
            self.nodes += walk_on(self._terms, walk, BATCH)
        if limits[2] < math.inf:
            self.point = best[self._levels]
        if not level[0]:
            self.gain = max(self.gain, float(limits[1:].min()))
        return not level[0]


def _arrange(lifting: Lifting, proof: Certificate) -> tuple[Terms, Floats, Ints]:
    """The terms by level, the rows' room at the start, and each binary's level."""
    inner, cuts = 1 + lifting.binaries, proof.multipliers.cuts
    position = np.append(0, 1 + np.argsort(proof.order))
    entries = np.argsort(_last(lifting.forms, position), kind="stable")
    levels = np.argsort(entries)
    root = np.zeros((lifting.size, lifting.size))
    root[np.ix_(levels[inner:], levels[:inner])] = lifting.forms[inner:].toarray()
    root[np.ix_(levels[1 + proof.order], np.append(0, levels[1 + proof.order]))] = proof.root
    pairs = proof.multipliers.pairs[np.ix_(entries, entries)]
    ends = np.maximum(_last(cuts.left, levels), _last(cuts.right, levels))
    by_end = np.argsort(ends)
    left = sp.diags_array(proof.multipliers.weights) @ cuts.left
    equalities = lifting.equalities
    rows = sp.vstack([lifting.forms[inner:], lifting.inequalities, equalities, -equalities], "csr")
    room = rows[:, [0]].toarray().ravel() + rows[:, 1:].maximum(0).sum(axis=1)
    rows.resize((rows.shape[0], lifting.size))
    terms = Terms(
        root,
        np.ascontiguousarray(np.tril(pairs) + np.triu(pairs, 1).T),
        (entries >= inner).astype(np.int64),
        np.searchsorted(ends[by_end], np.arange(lifting.size + 1)),
        _plain(left[by_end][:, entries]),
        _plain(cuts.right[by_end][:, entries]),
        _plain(rows[:, entries].T.tocsr()),
    )
    return terms, room + FEASIBILITY_TOLERANCE, levels[1:inner]


def _last(forms: Sparse, ranks: Ints) -> Ints:
    """The highest rank among each form's entries."""
    last, entries = np.zeros(forms.shape[0], int), forms.tocoo()
    np.maximum.at(last, entries.row, ranks[entries.col])
    return last


def _plain(matrix: Sparse) -> Rows:
    return Rows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


@compiled()
def walk_on(terms: Terms, walk: Walk, batch: int) -> int:
    """Go on for `batch` nodes, or until the level is 0. Returns the nodes."""
    root, pairs, slack, first_cut, left, right, uses = terms
    values, tried, totals, room, best, _, limits = walk
    level, size, nodes = walk.level[0], len(values), 0
    # The levels so far whose value is not zero, and each level's sums over those before it.
    held, sums = np.zeros(size, np.int64), np.empty((size, 2))
    count = 0
    for earlier in range(level + 1):
        sums[earlier] = _sums(root, pairs, values, held, count, earlier)
        if earlier < level and values[earlier]:
            held[count], count = earlier, count + 1
    while level and nodes < batch:
        if tried[level]:
            _take(uses, room, level, values[level], -1.0)
        if tried[level] == 2 - slack[level]:
            tried[level], level = 0, level - 1
            count -= values[level] != 0
            continue
        offset, paired = sums[level, 0], sums[level, 1]
        value = offset if slack[level] else float(tried[level])
        values[level], nodes = value, nodes + 1
        tried[level] += 1
        if not _take(uses, room, level, value, 1.0):
            continue
        total = totals[level - 1] + value * (paired + value * pairs[level, level])
        if not slack[level]:
            total += (offset + value * root[level, level]) ** 2
        for cut in range(first_cut[level], first_cut[level + 1]):
            if total >= limits[0]:
                break
            total += _value(left, cut, values) * _value(right, cut, values)
        if total >= limits[0]:
            limits[1] = min(limits[1], total)
        elif level == size - 1:
            best[:], limits[0], limits[2] = values, total, total
        else:
            held[count], totals[level] = level, total
            count, level = count + (value != 0), level + 1
            sums[level, 0], sums[level, 1] = _sums(root, pairs, values, held, count, level)
    walk.level[0] = level
    return nodes


@compiled(inline=True)
def _sums(
    root: Floats, pairs: Floats, values: Floats, held: Ints, count: int, level: int
) -> tuple[float, float]:
    offset, paired = 0.0, 0.0
    for at in range(count):
        offset += root[level, held[at]] * values[held[at]]
        paired += pairs[level, held[at]] * values[held[at]]
    return offset, paired


@compiled(inline=True)
def _value(forms: Rows, row: int, values: Floats) -> float:
    total = 0.0
    for at in range(forms.starts[row], forms.starts[row + 1]):
        total += forms.values[at] * values[forms.columns[at]]
    return total


@compiled(inline=True)
def _take(uses: Rows, room: Floats, level: int, value: float, sign: float) -> bool:
    """Take from the rows the room that a value costs, or give it back. Says if all can hold."""
    holds = True
    for at in range(uses.starts[level], uses.starts[level + 1]):
        room[uses.columns[at]] += sign * (uses.values[at] * value - max(uses.values[at], 0.0))
        holds &= room[uses.columns[at]] >= 0
    return holds
