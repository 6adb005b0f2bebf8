"""A point from the relaxation, by rounding a few integers at a time and solving the LP again.

An integer is driven to its value by a penalty and not by a bound. So the LP stays feasible, and
many integers can be rounded at once. One that does not get there has its penalty raised, until it
displaces others or goes the other way.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.program.objective import MatrixObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock, Stop
from pyomo_tipa.subproblems.highs import HotLinearProgram
from pyomo_tipa.subproblems.taming import Costs, tame_rows

# A round takes on this share of the integers that were fractional at first, and at most the second
# share of those that still are.
FIRST_SHARE, MOST_SHARE = 1 / 20, 1 / 3
MOST_ROUNDS = 120
INTEGRALITY = 1e-6
# A penalty's growth with a miss, and the last one against the largest cost that is paid.
GROWTH, LAST_PENALTY = 5.0, 1e6


class Style(NamedTuple):
    """Attributes:
    threshold: In each stretch of the integers the largest fraction goes first, and up from this
        value on. At one half, the one that is nearest to whole goes first.
    penalty: The first one, against the usual cost. A low one lets the objective have its say.
    """

    threshold: float
    penalty: float


def dive(
    program: Program, near: Floats, integers: Ints, *, style: Style, clock: Clock, hurry: Stop
) -> Floats | None:
    """A point of a linear program at which `integers` are whole, or None if the dive gets stuck.

    `near` is close to the relaxation, and the rounds grow once `hurry` says so.
    """
    assert isinstance(program.objective, MatrixObjective)
    costs = Costs(program, program.objective)
    objective = costs.in_unit(costs.unit(near))
    relaxed = HotLinearProgram(replace(tame_rows(program).program.relaxed(), objective=objective))
    cost, lower, upper = (v[integers] for v in (objective.linear, program.lower, program.upper))
    # By side: down, and up.
    paid = np.abs(objective.linear)[program.integer | (near != 0)].max(initial=0) or 1.0
    usual = np.abs(objective.linear[objective.linear != 0])
    first = style.penalty * (np.median(usual) if len(usual) else 1.0)
    penalties = np.full((2, len(integers)), first)
    side, count = np.full(len(integers), -1), 0.0
    for _ in range(MOST_ROUNDS):
        if (x := relaxed.solve(clock)) is None or penalties.max(initial=0) > LAST_PENALTY * paid:
            return None
        values = x[integers]
        fractional, fractions = np.abs(values - values.round()) > INTEGRALITY, values % 1
        if not fractional.any():
            return x
        missed = np.flatnonzero(fractional & (side >= 0))
        penalties[side[missed], missed] *= GROWTH
        distances = np.array([fractions, 1 - fractions])[:, missed]
        side[missed] = np.argmin(penalties[:, missed] * distances, axis=0)
        count = np.inf if hurry() else count or FIRST_SHARE * fractional.sum()
        chosen = _chosen(fractional & (side < 0), fractions, style.threshold, count)
        side[chosen] = fractions[chosen] >= style.threshold
        at = np.append(missed, chosen)
        up, goal = side[at] == 1, np.floor(values[at]) + side[at]
        pushed = cost[at] + np.where(up, -1, 1) * penalties[side[at], at]
        relaxed.change(
            integers[at], pushed, np.where(up, lower[at], goal), np.where(up, goal, upper[at])
        )
    return None


def _chosen(candidates: Bools, fractions: Floats, threshold: float, count: float) -> Ints:
    at = np.flatnonzero(candidates)
    scores = np.abs(fractions[at] - 0.5) if threshold == 0.5 else fractions[at]
    stretch = max(int(len(at) / max(min(count, MOST_SHARE * len(at)), 1)), 1)
    padded = np.pad(scores, (0, -len(at) % stretch), constant_values=-1).reshape(-1, stretch)
    return at[stretch * np.arange(len(padded)) + padded.argmax(axis=1)]
