"""A lifting as a chain of overlapping windows of time, each with a small matrix of its own.

What the binaries before a window do to its cost passes through a few states, which are read off
the Hessian's causal factor. They need only be nearly right: the windows serve to find multipliers,
and the certificate is made from those on the exact Hessian.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.bounds.semidefinite.lifting import Lifting
from pyomo_tipa.program.causal import lower_root
from pyomo_tipa.program.steps import row_spans
from pyomo_tipa.runtime.clock import Stop, poll

# The binaries by which a window moves on, and those that it shares with the next, at least. Wider
# windows cost more for each iteration than they gain.
STRIDE = OVERLAP = 50
# The overlap grows up to this many binaries, so that rows such as dwell times fit into a window.
WIDEST_OVERLAP = 125
# One window for all is as quick up to this size, and gives the better bound.
UNDIVIDED = 300
# A state is dropped if its effect is below this share of what rounding does in a stride.
ACCURACY = 5e-4
# The variance of a binary that the relaxation puts at a bound.
LEAST_VARIANCE = 0.01
# A state's fourth power of scale, against the curvature along it.
STATE_STIFFNESS = 0.1
# Springs of this share of the diagonal make the Hessian definite.
SPRING_SHARE = 1e-10


@dataclass(frozen=True, eq=False)
class Window:
    """Attributes:
    entries: The constant first. The last ones, past the lifting's own, are states.
    cost: (entries, entries) the window's share of the objective, but for a constant.
    zeros: (any, entries) forms that are zero: definitions of slacks and states, and equalities.
    """

    entries: Ints
    cost: Floats
    zeros: Floats


@dataclass(frozen=True, eq=False)
class Chain:
    """Attributes:
    scales: (entries,) the lifting's, and then the states'.
    inequalities: (any, 1 + binaries) the rows that no window's slack or `zeros` stands for.
    """

    windows: list[Window]
    scales: Floats
    inequalities: Sparse


class _Link(NamedTuple):
    """What a window hands on: `mix` makes the next states of its first binaries and its own states.

    `sizes` are their effects on the later rows, and `rows` its own rows by its binaries and states.
    """

    mix: Floats
    sizes: Floats
    rows: Floats


def make_chain(lifting: Lifting, center: Floats, gap: float, stop: Stop = lambda: False) -> Chain:
    """`center` (binaries,) is the relaxation's point, and `gap` what rounding it costs."""
    count, inner = lifting.binaries, 1 + lifting.binaries
    order = np.argsort(lifting.stage, kind="stable")
    quadratic, center = lifting.cost[np.ix_(1 + order, 1 + order)], center[order]
    slopes = lifting.cost[0, 1 + order] + quadratic @ center
    diagonal = quadratic.diagonal()
    root = lower_root(quadratic + SPRING_SHARE * np.diag(diagonal + diagonal.mean()))
    spread = np.sqrt(center * (1 - center) + LEAST_VARIANCE)
    spans, tolerance = _spans(lifting, order), ACCURACY * np.sqrt(gap * STRIDE / count)
    links = _links(root, spread, spans, tolerance, stop)
    if max(2 * len(link.sizes) + b - a for link, (a, b) in zip(links, spans, strict=True)) > count:
        spans, links = [(0, count)], _links(root, spread, [(0, count)], tolerance, stop)

    slacks, equalities = lifting.size - inner, lifting.equalities.shape[0]
    definitions = sp.vstack([lifting.forms[inner:], lifting.equalities], "csr")
    definitions = sp.hstack([definitions, -sp.eye_array(slacks + equalities, slacks)], "csr")
    first, last = row_spans(sp.csr_array(definitions[:, 1:inner]), np.argsort(order))
    ends = lifting.size + np.cumsum([0, 0] + [len(link.sizes) for link in links])
    windows, held = [], np.zeros(len(first), bool)
    for k, ((a, b), (mix, _, rows)) in enumerate(zip(spans, links, strict=True)):
        inside = (a <= first) & (last < b)
        own = np.r_[0, 1 + order[a:b], inner + np.flatnonzero(inside[:slacks])]
        entries, held = np.r_[own, ends[k] : ends[k + 2]], held | inside
        # The binaries' distances from the centre, the states, and the next states, as forms.
        unit = np.eye(len(entries))
        away = unit[1 : 1 + b - a] - np.outer(center[a:b], unit[0])
        states, following = np.split(unit[len(own) :], [ends[k + 1] - ends[k]])
        paid, residuals = len(rows), rows @ np.vstack([away, states])
        linear = np.outer(unit[0], slopes[b - paid : b] @ away[-paid:])
        leaving = mix.shape[1] - len(states)
        step = mix @ np.vstack([away[:leaving] / spread[a : a + leaving, None], states]) - following
        zeros = np.vstack([definitions[inside][:, own] @ unit[: len(own)], step])
        windows.append(Window(entries, residuals.T @ residuals + linear + linear.T, zeros))
    scales = [(STATE_STIFFNESS * link.sizes**2) ** 0.25 for link in links]
    loose = definitions[:, :inner]
    inequalities = [lifting.inequalities, loose[~held], -loose[slacks:][~held[slacks:]]]
    return Chain(windows, np.concatenate([lifting.scales, *scales]), sp.vstack(inequalities, "csr"))


def _spans(lifting: Lifting, order: Ints) -> list[tuple[int, int]]:
    """Each window's first and last place in the order of time. They hold whole stages."""
    count = lifting.binaries
    edges = np.append(np.flatnonzero(np.diff(lifting.stage[order])) + 1, count)
    rows = sp.vstack([lifting.forms[1 + count :], lifting.inequalities, lifting.equalities], "csr")
    first, last = row_spans(sp.csr_array(rows[:, 1:]), np.argsort(order))
    overlap = (last - first).max(initial=OVERLAP, where=last - first <= WIDEST_OVERLAP)

    def edge(place: int) -> int:
        return int(edges[np.searchsorted(edges, min(place, count))])

    spans, start = list[tuple[int, int]](), 0
    while count > UNDIVIDED and (end := edge(edge(start + STRIDE) + overlap)) < count - STRIDE // 2:
        # A long stage can leave a window nothing of its own to pay for.
        if not spans or end > spans[-1][1]:
            spans.append((start, end))
        start = edge(start + STRIDE)
    return [*spans, (start, count)]


def _links(
    root: Floats, spread: Floats, spans: list[tuple[int, int]], tolerance: float, stop: Stop
) -> list[_Link]:
    """Each window pays for the rows of the factor that the one before it did not reach."""
    links, reach, paid = [], np.zeros((len(root), 0)), 0
    for (a, b), (following, _) in pairwise([*spans, (len(root), len(root))]):
        poll(stop)
        effects = np.c_[root[:, a:following] * spread[a:following], reach]
        _, sizes, mix = np.linalg.svd(effects[b:], full_matrices=False)
        kept = sizes > tolerance
        links.append(_Link(mix[kept], sizes[kept], np.c_[root[paid:b, a:b], reach[paid:b]]))
        reach, paid = effects @ mix[kept].T, b
    return links
