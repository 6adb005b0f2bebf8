"""The doubly non-negative relaxation with cuts, by Douglas-Rachford splitting (ADMM).

The products that stand for z z' are projected in turn on the polyhedron of signs and cuts, where
the windows have to agree, and window by window on the positive semidefinite matrices. All is in
single precision. Nothing needs to be exact: any multipliers that are not negative give a bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.bounds.semidefinite.cone import Cone, add_up
from pyomo_tipa.bounds.semidefinite.cuts import (
    MAX_ENTRIES,
    Products,
    violated_cuts,
    violated_row_products,
)
from pyomo_tipa.bounds.semidefinite.lifting import Lifting
from pyomo_tipa.bounds.semidefinite.team import Each
from pyomo_tipa.bounds.semidefinite.windows import Chain
from pyomo_tipa.runtime.compiling import compiled

# Sweeps over the cuts per projection. They start from the last multipliers, so few will do.
SWEEPS = 2
# The constant entry's squared scale, per entry of a window and at least. It weighs the mean.
CONSTANT_WEIGHT, LEAST_CONSTANT_WEIGHT = 0.02, 4.0
# A nearly decided binary is stiffer, by this power of its variance plus that floor.
DECIDED_POWER, VARIANCE_FLOOR = 0.3, 0.02
# The rounds that a cut may stay without a multiplier.
IDLE_ROUNDS = 2
# Between two eigendecompositions, so many iterations less one make do with the last.
EXACT_EVERY = 5
# The step falls by this factor in a round. A long one builds multipliers, and a short one cleans
# them. At a fixed step, the iterations on old eigenvectors can circle well below the optimum.
COOLING = 30.0
# Iterations between exchanges of cuts.
RETUNING = 10


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Of the terms that are taken off the objective.

    Attributes:
        pairs: (entries, entries), upper triangular and not negative: of `z[i] z[j]`.
        weights: (cuts,), positive.
        diagonal: (binaries,) what all terms together should take off each binary's square.
    """

    pairs: Floats
    cuts: Products
    weights: Floats
    diagonal: Floats


class Splitting:
    """Call `retune` before the first `iterate`, and then every few.

    The moments are the products of two entries that share a window, each pair once.
    """

    def __init__(self, lifting: Lifting, chain: Chain, each: Each = map) -> None:
        self._lifting, self._chain, self._each = lifting, chain, each
        # In these units no choice depends on the objective's scale.
        self._unit = lifting.scales[0] ** 4
        copies = np.zeros((len(chain.scales),) * 2, np.float32)
        for window in chain.windows:
            copies[np.ix_(window.entries, window.entries)] += 1
        self._low, self._high = low, high = np.nonzero(np.triu(copies))
        self._copies, self._place = copies[low, high], np.zeros(copies.shape, np.uint32)
        self._place[low, high] = self._place[high, low] = np.arange(len(low))
        self._cones = [Cone(w, self._place[np.ix_(w.entries, w.entries)]) for w in chain.windows]
        binary = np.arange(1, 1 + lifting.binaries)
        self._means, self._squares = self._place[0, binary], self._place[binary, binary]
        # Only a state's products may be negative.
        self._floor = np.where(high < lifting.size, 0, -np.inf).astype("f")
        self._moments = (high == 0).astype("f")
        rows = chain.inequalities.copy()
        rows.resize((rows.shape[0], lifting.size))
        ones = sp.csr_array(np.ones((rows.shape[0], 1))) @ sp.eye_array(
            1, lifting.size, format="csr"
        )
        self._cuts = Products(ones, rows)
        self._rows = self._cuts.as_rows(lifting.binaries, self._place, len(low))
        self._weights, self._idle = np.zeros(len(self._cuts)), np.zeros(len(self._cuts), int)
        self._rounds = self._iterations = 0
        self._own = [window.entries[window.entries < lifting.size] for window in chain.windows]
        # Each window's rows that are short enough for their products to be cheap.
        lengths, parts = np.diff(rows.indptr), (rows[:, own] for own in self._own)
        self._own_rows = [
            p[(np.diff(p.indptr) == lengths) & (lengths <= MAX_ENTRIES)] for p in parts
        ]

    def cool(self, step: float, iterations: int) -> Iterator[None]:
        """One round from that step down. Yields before each iteration."""
        for iteration in range(iterations):
            yield
            if iteration % RETUNING == 0:
                self.retune(step / COOLING ** (iteration / iterations))
            self.iterate()

    def iterate(self) -> None:
        self._moments = moments = self._project_on_polyhedron()[1]
        exact, self._iterations = self._iterations % EXACT_EVERY == 0, self._iterations + 1
        list(self._each(lambda cone: cone.advance(moments, exact=exact), self._cones))

    def retune(self, step: float) -> None:
        """Set the step, relative to the curvature, and exchange idle cuts for violated ones."""
        lifting, mean = self._lifting, self._moments[self._means].clip(0, 1)
        started, self._iterations = self._iterations > 0, 0
        scales = self._chain.scales / lifting.scales[0] * step**0.25
        size = len(self._cones[0].place)
        scales[0] *= np.sqrt(max(CONSTANT_WEIGHT * size, LEAST_CONSTANT_WEIGHT))
        scales[1 : 1 + len(mean)] *= (
            (mean * (1 - mean) + VARIANCE_FLOOR) / (3 * VARIANCE_FLOOR)
        ) ** -DECIDED_POWER
        weight = ((scales[self._low] * scales[self._high]) ** 2).astype("f")
        self._stiffness = np.where(self._low == self._high, 1, 2) * weight * self._copies
        joint = self._stiffness.copy()
        joint[self._means] += joint[self._squares]
        self._diagonal_share = joint[self._squares] / joint[self._means]
        self._compliance = (1 / joint).astype("f")
        self._compliance[0] = 0
        list(self._each(lambda cone: cone.rescale(scales, self._unit, self._moments), self._cones))
        if started:
            self._exchange_cuts(scales)
        rows = self._rows
        self._norms = rows.power(2) @ self._compliance
        self._entries = (
            rows.indptr.astype(np.uint32),
            rows.indices.astype(np.uint32),
            rows.data.astype("f"),
            (rows.data * self._compliance[rows.indices]).astype("f"),
        )

    def multipliers(self) -> Multipliers:
        unclipped, moments = self._project_on_polyhedron()
        used, size, squares = self._weights > 0, self._lifting.size, self._squares
        pressed = (unclipped < self._floor) & (self._compliance > 0)
        pressed[squares] = False
        pairs = np.zeros((size, size))
        pairs[self._low[pressed], self._high[pressed]] = (
            -unclipped[pressed] / self._compliance[pressed]
        )
        diagonal = ((moments - self._average()) * self._stiffness)[squares]
        unit = self._unit
        return Multipliers(
            unit * pairs, self._cuts[used], unit * self._weights[used], unit * diagonal
        )

    def _exchange_cuts(self, scales: Floats) -> None:
        lifting, self._rounds = self._lifting, self._rounds + 1
        self._idle = np.where(self._weights > 0, 0, self._idle + 1)
        kept = self._idle < IDLE_ROUNDS
        kept[: self._chain.inequalities.shape[0]] = True
        cuts = self._cuts[kept]
        known = cuts.keys()

        def separate(number: int) -> Products:
            own, rows = self._own[number], self._own_rows[number]
            moments = self._moments[self._cones[number].place[: len(own), : len(own)]]
            rng = np.random.default_rng((self._rounds, number))
            kinds = [violated_cuts(moments, lifting.whole[own], scales[own], rng)]
            if rows.shape[0]:
                kinds.append(
                    violated_row_products(moments, rows, own <= lifting.binaries, scales[own])
                )
            return Products.joined(
                [kind.among(own, lifting.size).unlike(known)[: len(own)] for kind in kinds]
            )

        found = Products.joined(list(self._each(separate, range(len(self._cones))))).unlike(
            known[:0]
        )
        rows = found.as_rows(lifting.binaries, self._place, len(self._low))
        self._cuts, self._rows = (
            Products.joined([cuts, found]),
            sp.vstack([self._rows[kept], rows], "csr"),
        )
        self._weights = np.append(self._weights[kept], np.zeros(len(found)))
        self._idle = np.append(self._idle[kept], np.zeros(len(found), int))

    def _average(self) -> Floats:
        sums = np.zeros_like(self._copies)
        for cone in self._cones:
            add_up(sums, cone.place, cone.state)
        return sums / self._copies

    def _project_on_polyhedron(self) -> tuple[Floats, Floats]:
        """The projection before its negative entries are set to zero, and after."""
        unclipped = self._average()
        mean, square = unclipped[self._means], unclipped[self._squares]
        unclipped[self._means], unclipped[0] = mean + self._diagonal_share * (square - mean), 1
        sweep_cuts(unclipped, *self._entries, self._norms, self._weights)
        moments = np.maximum(unclipped, self._floor)
        moments[self._squares] = moments[self._means]
        return unclipped, moments


@compiled(fastmath=True)
def sweep_cuts(
    point: Floats,
    starts: Ints,
    places: Ints,
    values: Floats,
    moves: Floats,
    norms: Floats,
    weights: Floats,
) -> None:
    """Hildreth's method: each cut's multiplier in turn moves as far as its violation asks."""
    for sweep in range(SWEEPS + 1):
        for cut in range(len(weights)):
            change = weights[cut]
            if sweep and norms[cut] > 0:
                violation = np.float32(0)
                for at in range(starts[cut], starts[cut + 1]):
                    violation -= values[at] * max(point[places[at]], np.float32(0))
                change = max(violation / norms[cut], -weights[cut])
                weights[cut] += change
            if change:
                for at in range(starts[cut], starts[cut + 1]):
                    point[places[at]] += np.float32(change) * moves[at]
