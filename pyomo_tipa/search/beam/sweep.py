"""One sweep of the beam from the first segment to the last."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.search.beam import kernel
from pyomo_tipa.search.beam.plan import Plan
from pyomo_tipa.search.beam.scoring import Scoring

# Prefixes that no survivor descends from are forgotten this often, to bound the memory.
FORGET_EVERY = 64
# A beam that dies at a limit goes back by fewer segments than this.
LONGEST_RETREAT = 17
# It then prices the load on the limits at this many times the curvature of a segment.
CAUTION = 100.0


@dataclass(frozen=True)
class Widths:
    """Attributes:
    within: The prefixes kept within a segment.
    between: The prefixes carried from one segment to the next.
    merge_depth: Prefixes that agree in this many last segments, and in their open rows, are in
        nearly the same state, so only the cheapest goes on. 0 merges none.
    """

    within: int
    between: int
    merge_depth: int = 0


@dataclass(frozen=True, eq=False)
class Sweep:
    """The best vector, if any got through, and the least score plus base among the dropped."""

    x: Floats | None
    dropped: float


def sweep(
    plan: Plan,
    scoring: Scoring,
    widths: Widths,
    stop: Callable[[], bool],
    cutoff: float = np.inf,
) -> Sweep:
    """Prefixes whose score plus base reaches `cutoff` are pruned, and don't count as dropped."""
    beam = _Beam(plan, scoring, widths, cutoff - scoring.base)
    segment, saved, died, retreat = 0, {}, -1, 1
    while segment < len(plan.starts) - 1:
        if stop():
            return Sweep(None, -np.inf)
        if may_retreat := plan.early is not None and cutoff == np.inf and widths.merge_depth > 0:
            saved[segment] = beam.copy()
            saved.pop(segment - LONGEST_RETREAT, None)
        if beam.extend(segment, cautious=segment <= died):
            segment += 1
            continue
        # The cheapest prefixes all ran into a limit that showed too late. Its last steps are
        # taken again, this time by those that keep furthest from the limits.
        retreat = 2 * retreat if segment <= died else 1
        if not may_retreat or segment - retreat not in saved:
            return Sweep(None, beam.dropped + scoring.base)
        died, segment = max(died, segment), segment - retreat
        beam = saved[segment]
    x = np.empty(len(plan.order))
    x[plan.order] = beam.best()
    return Sweep(x, beam.dropped + scoring.base)


class _Beam:
    """The kernel's arrays, and what each survivor of one segment carries into the next."""

    def __init__(self, plan: Plan, scoring: Scoring, widths: Widths, cutoff: float) -> None:
        self.plan, self.scoring, self.widths, self.cutoff = plan, scoring, widths, float(cutoff)
        self.open_rows, self.flags = slice(plan.longest, plan.slots), plan.slots * plan.probes
        self.nodes = np.zeros((widths.within, plan.slots + plan.longest * (self.flags > 0)))
        self.scores, self.parents = np.zeros(widths.within), np.zeros(widths.within, np.int64)
        self.memory = scoring.factor.first_memory()
        self.activities = np.zeros((1, plan.slots - plan.longest))
        self.recent = np.zeros((1, widths.merge_depth))
        self.history, self.merged = np.zeros((1, 0)), np.ones(plan.slots, bool)
        self.trail: list[tuple[Ints, Floats]] = []
        real = np.isin(scoring.variables[:, kernel.KIND], (kernel.CONTINUOUS, kernel.IMPLIED))
        self.trail_type = float if real.any() else bool
        self.dropped = -np.inf if widths.merge_depth else np.inf
        # Whole numbers this small add up exactly, so equal patterns get equal keys.
        self.hashing = np.random.default_rng(0).integers(2**36, size=plan.slots) * 1.0

    def copy(self) -> "_Beam":
        twin = copy.copy(self)
        twin.scores, twin.merged, twin.trail = self.scores.copy(), self.merged.copy(), self.trail[:]
        return twin

    def extend(self, segment: int, *, cautious: bool) -> bool:
        """Decide a segment's variables, and say whether any prefix is left."""
        plan, scoring, nodes, count = self.plan, self.scoring, self.nodes, len(self.memory)
        start, end = plan.starts[segment : segment + 2]
        variables, inside = scoring.variables[start:end], np.flatnonzero(plan.in_factor[start:end])
        size, center = len(variables), variables[inside, kernel.CENTER]
        block, at = scoring.factor.block(segment), slice(size) if len(inside) == size else inside
        columns = np.zeros((size, size))
        columns[inside[:, None], inside] = block.T
        nodes[:count] = 0.0
        nodes[:count, at] = scoring.factor.offsets(segment, self.memory) - block @ center
        nodes[:count, self.open_rows] = self.activities
        if (early := plan.early) is not None:
            opened = slice(*early.starts[segment : segment + 2])
            slots = plan.row_slots[early.rows[opened]]
            nodes[:count, slots] = self.history @ early.matrix[opened].toarray()[:, :start].T
            # Prefixes never agree in such a row, and are merged all the same.
            self.merged[slots] = False
            if cautious:
                variables = variables.copy()
                prices = CAUTION * (block**2).sum() * early.loads[start:end]
                variables[:, kernel.SLOPE] += prices
        self.parents[:count] = np.arange(count)

        count, lost = kernel.decide(
            *(nodes, self.scores, self.parents, count, columns, variables),
            *(plan.pointers[start : end + 1], scoring.entries, plan.places),
            *(self.flags, self.cutoff),
        )
        self.dropped = min(self.dropped, lost)
        nodes[:count, plan.closed_slots[segment]] = 0.0
        kept = self._survivors(count, variables[:, kernel.KIND] == kernel.BINARY)
        values, parents = nodes[kept], self.parents[kept]
        self.memory = scoring.factor.advance(segment, self.memory[parents], values[:, at] - center)
        self.activities, self.scores[: len(kept)] = values[:, self.open_rows], self.scores[kept]
        if cautious and early is not None:
            self.scores[: len(kept)] -= values[:, :size] @ prices
        self.merged[plan.closed_slots[segment]] = True
        if early is not None:
            self.history = np.hstack([self.history[parents], values[:, :size]])
        self.trail.append((parents, values[:, :size].astype(self.trail_type)))
        if len(self.trail) % FORGET_EVERY == 0:
            self._forget()
        return len(kept) > 0

    def best(self) -> Floats:
        node, pieces = 0, []
        for parents, values in reversed(self.trail):
            pieces.append(values[node])
            node = parents[node]
        return np.concatenate(pieces[::-1])

    def _survivors(self, count: int, binary: Floats) -> Ints:
        """The rows of the prefixes that go on, the cheapest first."""
        alive, between = np.flatnonzero(self.scores[:count] < np.inf), self.widths.between
        ranked = alive[np.argsort(self.scores[alive])]
        if self.widths.merge_depth:
            nodes, size = self.nodes[ranked], len(binary)
            latest = nodes[:, :size] @ (self.hashing[:size] * binary)
            recent = np.column_stack([latest, self.recent[self.parents[ranked], :-1]])
            keys = recent @ 3.0 ** np.arange(self.widths.merge_depth)
            keys += nodes[:, self.open_rows] @ (self.hashing * self.merged)[self.open_rows]
            distinct = np.sort(np.unique(keys, return_index=True)[1])
            ranked, self.recent = ranked[distinct], recent[distinct[:between]]
        if len(ranked) > between:
            self.dropped = min(self.dropped, self.scores[ranked[between]])
        return ranked[:between]

    def _forget(self) -> None:
        trail = self.trail
        for later in range(len(trail) - 1, max(len(trail) - 2 * FORGET_EVERY, 0), -1):
            parents, values = trail[later]
            used, renumbered = np.unique(parents, return_inverse=True)
            trail[later] = renumbered, values
            trail[later - 1] = trail[later - 1][0][used], trail[later - 1][1][used]
