"""Searching neighbourhoods of the best point, each as large as its time allows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.bounds.tree import branch_and_bound
from pyomo_tipa.mixed import neighbourhoods
from pyomo_tipa.mixed.approximation import approximate
from pyomo_tipa.mixed.board import Board
from pyomo_tipa.mixed.effort import Effort
from pyomo_tipa.mixed.neighbourhoods import Neighbourhood, Site, with_continuous
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.subproblems.completion import refine
from pyomo_tipa.subproblems.subprogram import Propagator, restrict

FIRST_SIZE, LEAST_SIZE = 30, 6
# A neighbourhood should take about this many seconds, and is given up after so many times that.
FIRST_SECONDS, OVERRUN = 0.12, 4
# Each kind's share of the turns, beside what its recent gains earn it.
TURNS: dict[Neighbourhood, float] = {
    neighbourhoods.window: 0.3,
    neighbourhoods.differing: 0.1,
    neighbourhoods.tracks: 0.1,
    neighbourhoods.two_windows: 0.1,
}
# The weight that a kind's earlier gains and seconds keep with each turn.
MEMORY = 0.7
# A neighbourhood is solved to this share of its part of the gap.
ACCURACY = 0.003
# The search has stalled once the neighbourhoods that gained less than this share of their part of
# the gap have set each integer free so many times, and are so many in all.
NOTABLE_GAIN, COVERINGS, LEAST_FAILURES = 0.002, 2, 6
# HiGHS's own neighbourhoods, restarts and strong branching cost more than they bring on ours.
OPTIONS: dict[str, Any] = {
    "mip_rel_gap": 0.0,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
}


@dataclass(eq=False)
class Kind:
    """A neighbourhood with its present size, and its recent gains and seconds."""

    neighbourhood: Neighbourhood
    open_ended: bool
    size: float = FIRST_SIZE
    gain: float = 0.0
    seconds: float = 0.0


class Improver:
    """Attributes:
    seconds: What a neighbourhood should take.
    """

    def __init__(self, board: Board, effort: Effort, rng: np.random.Generator) -> None:
        self.board, self.effort, self.rng, self.seconds = board, effort, rng, FIRST_SECONDS
        ends = (False, True) if neighbourhoods.may_stay_open(board.program) else (False,)
        self.kinds = [Kind(neighbourhood, end) for end in ends for neighbourhood in TURNS]
        self._propagator, self._visits = Propagator(board.program), np.zeros(board.program.size)
        self._failures, self._covered = 0, 0.0

    def stalls_within(self, seconds: float, patience: float) -> bool:
        """Search for that long, and say whether it stalled before."""
        board, ends = self.board, self.effort.spent + seconds
        while not board.clock.expired() and self.effort.spent < ends:
            share = min(max(kind.size for kind in self.kinds) / len(board.integers), 1.0)
            gained = self.improve() > NOTABLE_GAIN * share * board.gap
            self._failures = 0 if gained else self._failures + 1
            self._covered = 0.0 if gained else self._covered + share
            if (
                self._failures >= LEAST_FAILURES * patience
                and self._covered >= COVERINGS * patience
            ):
                self._failures, self._covered = 0, 0.0
                return True
        return False

    def improve(self) -> float:
        """Search one neighbourhood, and return the gain."""
        board, began = self.board, self.effort.spent
        x, kind = board.best.incumbent, self._choose()
        assert x is not None
        stretches = kind.neighbourhood(self._site(x), round(kind.size))
        free = with_continuous(board.program, board.layout, stretches, open_ended=kind.open_ended)
        found = self._solve(x, free, free[board.integers].mean() * board.gap)
        gain = board.offer(found, "windows", parent=x)
        seconds = max(self.effort.spent - began, 1e-4)
        self._visits[free] = (self._visits[free] + 1) * (0.5 if gain else 1)
        size = kind.size * np.clip((self.seconds / seconds) ** 0.3, 0.6, 1.4)
        kind.size = max(min(size, len(board.integers)), LEAST_SIZE)
        kind.gain, kind.seconds = MEMORY * kind.gain + gain, MEMORY * kind.seconds + seconds
        return gain

    def _choose(self) -> Kind:
        """A kind that is untried, or else one at random, by its recent gains per second."""
        if untried := [kind for kind in self.kinds if not kind.seconds]:
            return untried[0]
        rates = np.array([kind.gain / kind.seconds for kind in self.kinds])
        chances = rates / (rates.max() or 1.0) + [TURNS[kind.neighbourhood] for kind in self.kinds]
        return self.kinds[self.rng.choice(len(rates), p=chances / chances.sum())]

    def _site(self, x: Floats) -> Site:
        """The likely places are those that cost most above the relaxation, and were tried least."""
        board, integers, time = self.board, self.board.integers, self.board.layout.time
        nearest = np.minimum(np.searchsorted(time[integers], time), len(integers) - 1)
        regrets, visits = (
            np.bincount(nearest, board.regrets(x), len(integers)),
            self._visits[integers],
        )
        chances = (regrets + (regrets.mean() or 1.0)) / (1 + visits - visits.min()) ** 3
        return Site(
            layout=board.layout,
            integers=integers,
            differs=np.abs(x - board.relaxation.x) > 0.01,
            chances=chances / chances.sum(),
            rng=self.rng,
        )

    def _solve(self, x: Floats, free: Bools, gap: float) -> Floats | None:
        """Another point that differs from x in the free variables, if a better one seems found."""
        board, program, effort = self.board, self.board.program, self.effort
        lower, upper = (np.where(free, side, x) for side in (program.lower, program.upper))
        box, seconds = self._propagator.tighten(lower, upper), OVERRUN * self.seconds
        if box is None or not (program.integer & (box[0] < box[1])).any():
            effort.charge()
            return None
        part, clock = restrict(program, *box), effort.clock(seconds)
        start, integer = part.program.rounded(part.compress(x)), part.program.integer
        if not board.by_tangents:
            own = Tracker(part.program, clock, 0.0, ACCURACY * gap, board.best.noise)
            own.offer(start, "start")
            effort.charge(seconds=branch_and_bound(own, work=None if effort.timed else seconds))
            return None if own.incumbent is None else part.expand(own.incumbent)
        linear = approximate(part.program, start, gap)
        found = linear.solve(clock, start, ACCURACY * gap, **OPTIONS | effort.limits(seconds))
        effort.charge(iterations=found.work)
        if found.x is None or np.array_equal(found.x[integer], start[integer]):
            return None
        better = refine(part.program, found.x, board.clock)
        return None if better is None else part.expand(better)
