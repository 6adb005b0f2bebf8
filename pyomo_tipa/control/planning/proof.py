"""A step with few binaries, solved to the end."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.bounds.exhaustive import SPRING_SHARE
from pyomo_tipa.bounds.tree import branch_and_bound
from pyomo_tipa.control.decision import Outcome
from pyomo_tipa.control.planning import depth_first
from pyomo_tipa.control.planning.relaxation import Inequalities
from pyomo_tipa.control.planning.window import ROUND_OFF, Window, outcome_of
from pyomo_tipa.program.causal import lower_root
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.solver.result import Status

# After this many nodes, about a second's, the tree with its stronger bounds takes over for about
# as many seconds as the second number.
MOST_NODES, TREE_WORK = 3e7, 3.0
# The search cannot look at the clock. It gets the nodes that would fit at this speed, in entries of
# a node per second, which is a fraction of the usual.
ENTRIES_PER_SECOND = 5e8


@dataclass(frozen=True, eq=False)
class Factor:
    """A Hessian in the order of the search, made definite by terms `u^2 - u`.

    Attributes:
        order, places: The variable at each position, and the position of each variable.
        shift: What those terms add to its diagonal.
        columns: Row j is column j of its causal factor.
        size: The sum of its entries' sizes, and of the factor's errors in units of round-off.
    """

    order: Ints
    places: Ints
    hessian: Floats
    shift: float
    columns: Floats
    size: float

    @classmethod
    def of(cls, hessian: Floats, steps: int) -> "Factor":
        """Within a step, the variable that the later ones can best make up for goes last."""
        size, shift = len(hessian), SPRING_SHARE * float(hessian.diagonal().max() or 1.0)
        shifted = hessian + shift * np.eye(size)
        rest, left, order = shifted, np.arange(size) // (size // steps), np.zeros(size, int)
        for position in reversed(range(size)):
            order[position] = j = np.where(left == left.max(), rest.diagonal(), np.inf).argmin()
            rest, left[j] = rest - np.outer(rest[j], rest[j] / max(rest[j, j], shift)), -1
        shifted = shifted[np.ix_(order, order)]
        root = lower_root(shifted)
        total = np.abs(shifted).sum() + np.abs(root.T @ root - shifted).sum() / ROUND_OFF
        return cls(order, np.argsort(order), shifted, shift, root.T.copy(), float(total))


class Proof:
    """As `Window`. Any variables after the controls are implied, each row pushing one at most."""

    def __init__(self, rules: Program, hessian: Floats, steps: int, factor: Factor) -> None:
        self._given, self._factor, size = (rules, hessian, steps), factor, len(hessian)
        self._rows = rows = Inequalities(rules, factor.order, factor.hessian.trace() / size)
        costs = rules.objective.gradient(np.zeros(rules.size))
        self._own_costs, self._prices = costs[:size], costs[size:]
        self._costs = self._own_costs - factor.shift / 2
        self._paid = float(self._prices @ rules.lower[size:])
        own, others = rows.matrix[:, :size], rows.matrix[:, size:]
        self._table = np.full((len(own), 4), -1.0)
        self._table[:, 0] = rows.sides - np.minimum(own, 0).sum(1) - others @ rules.lower[size:]
        self._table[:, 1] = np.where(own, np.arange(size), -1).max(axis=1)
        pushing, pushed = np.nonzero(others < 0)
        self._table[pushing, 2], self._table[pushing, 3] = pushed, -1 / others[pushing, pushed]

    def search(
        self, value: float, gradient: Floats, starts: list[Floats], clock: Clock, seed: list[int]
    ) -> Outcome:
        factor, rows, start = self._factor, self._rows, starts[0]
        best = start[factor.order]
        center, slopes = best.copy(), (gradient + self._costs + factor.shift * start)[factor.order]
        multipliers, gained = rows.relax(factor.hessian, slopes, center)
        base = value + float(self._own_costs @ start) + self._paid + gained
        error = ROUND_OFF * (factor.size + abs(value) + abs(gained))
        affordable = clock.remaining * ENTRIES_PER_SECOND / (len(start) + len(multipliers))
        score, ended = depth_first.search(
            *(factor.columns, center, slopes, *rows.by_column, self._table, multipliers),
            *(self._prices, best, error, int(min(affordable, MOST_NODES))),
        )
        plan, objective = best[factor.places], base + score if score < math.inf else None
        if ended:
            status = Status.STALLED if objective is None else Status.OPTIMAL
            return Outcome(plan, objective, base + score, status)
        if affordable < MOST_NODES:
            return Outcome(plan, objective, base - error, Status.TIME_LIMIT)
        tracker = Window(*self._given).tracker(value, gradient, [*starts, plan], clock)
        tracker.raise_bound(base - error, "relaxation")
        branch_and_bound(tracker, work=TREE_WORK)
        return outcome_of(tracker, plan)
