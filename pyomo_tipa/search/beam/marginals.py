"""A guide that knows what rounding costs, by expectation propagation.

The relaxation is content with a strong source at a tenth, which no schedule can follow cheaply.
Here each binary has a spring, and together they make a Gaussian. In turn, a binary's spring is set
to give it the mean and variance that it would have as a true binary among the others' springs.
The centre so moves to where rounding is cheap.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri
from scipy.special import expit

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.program.causal import RiccatiFactor, lower_root
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import by_row
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.runtime.clock import Stop
from pyomo_tipa.search.beam.scoring import Guide
from pyomo_tipa.search.implied import SearchObjective, hessian_variables, search_objective

# The share of the way that all springs go at once. More makes correlated binaries overshoot.
DAMPING = 0.4
# Newton steps for the rows' prices in a round, and the most that one may move a binary's log odds.
PRICINGS, LONGEST_STEP = 4, 2.0


@np.errstate(all="ignore")
def refined_guide(
    program: Program, guide: Guide, energy: float, floor: float, rounds: int, stop: Stop
) -> Guide:
    """The springs of all but the free binaries stay as they are.

    `energy` is the temperature, and `floor` the variance of a binary that is decided.
    """
    objective, inside = search_objective(program), hessian_variables(program)
    free = inside & program.binary & (program.lower < program.upper)
    priced = (abs(program.rows) @ ~inside == 0) & (abs(program.rows) @ free > 0)
    center, springs = guide.center.copy(), guide.springs.copy()
    market = _Market(program.with_rows(priced), free, guide.row_multipliers[priced] / energy)
    others = np.where(priced, 0, guide.row_multipliers) @ program.rows
    # Each spring is `springs x^2 / 2 - pulls x`. At first they hold the centre where it is.
    pulls = springs * center + objective.gradient(center)
    spread = np.ones(program.size)
    for left in reversed(range(rounds + 1)):
        right = (pulls - objective.linear)[inside]
        center[inside], diagonal = _gaussian(objective, inside, springs[inside], right)
        if not left or stop():
            break
        spread[inside] = diagonal()
        # What the others make of each binary: a curvature and a pull, without its own spring.
        curvature, pull = 1 / spread - springs, center / spread - pulls
        chance = market.chances((pull - curvature / 2 - others) / energy, center)
        wanted = energy / (chance * (1 - chance) + floor) - curvature
        # No spring can make a binary vary more than the others let it, so its own stays.
        wanted = np.where(wanted > 0, wanted, springs)
        pulls += DAMPING * free * (chance * (wanted + curvature) - pull - pulls)
        springs += DAMPING * free * (wanted - springs)
    multipliers = guide.row_multipliers.copy()
    multipliers[priced] = energy * market.prices
    sound = np.isfinite(center).all() and np.isfinite(springs).all()
    return (
        replace(guide, center=center, springs=springs, row_multipliers=multipliers)
        if sound
        else guide
    )


def _gaussian(
    objective: SearchObjective, inside: Bools, springs: Floats, right: Floats
) -> tuple[Floats, Callable[[], Floats]]:
    """With the Hessian plus the springs: the solution for `right`, and the inverse's diagonal."""
    if isinstance(objective, StateSpaceObjective):
        factor = RiccatiFactor(
            objective, springs.reshape(objective.steps, -1, 1) * np.eye(objective.width)
        )
        return factor.solve(right), factor.inverse_diagonal
    root = lower_root(objective.hessian[np.ix_(inside, inside)] + np.diag(springs))
    inverse = dtrtri(root, lower=True)[0]
    return inverse @ (right @ inverse), lambda: (inverse**2).sum(axis=1)


class _Market:
    """The rows' prices, which bring their mean activities toward their sides."""

    def __init__(self, program: Program, free: Bools, prices: Floats) -> None:
        self.prices, self._free, self._sides = prices, free, (program.row_lower, program.row_upper)
        self._rows, self._columns = program.rows, program.rows.T
        # A binary's rows all move at once, so each takes only its share of the step.
        shares = np.bincount(program.rows.indices, minlength=program.size) * free * 1.0
        self._squares = program.rows.power(2) @ sp.diags_array(shares)
        largest = by_row(np.maximum, program.rows, np.abs(program.rows.data), 1.0)
        self._reach = LONGEST_STEP / largest

    def chances(self, odds: Floats, others: Floats) -> Floats:
        """Each free binary's chance of being on, from its log `odds`, and the `others`' values."""
        for _ in range(PRICINGS):
            chance = np.where(self._free, expit(odds - self._columns @ self.prices), others)
            give = self._squares @ (chance * (1 - chance)) + 1e-6
            moved = self.prices * give + self._rows @ chance
            change = (moved - np.clip(moved, *self._sides)) / give - self.prices
            self.prices = self.prices + np.clip(change, -self._reach, self._reach)
        return np.where(self._free, expit(odds - self._columns @ self.prices), others)
