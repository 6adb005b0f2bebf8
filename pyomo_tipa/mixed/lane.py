"""One thread's share of a mixed search: dives, neighbourhoods of the best point, and the whole."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.bounds.tree import branch_and_bound
from pyomo_tipa.mixed.approximation import approximate, has_short_squares
from pyomo_tipa.mixed.board import KEPT_POINTS, Board
from pyomo_tipa.mixed.diving import dive
from pyomo_tipa.mixed.neighbourhoods import (
    LEAST_CONTINUOUS,
    MOST_OPEN,
    NEIGHBOURHOODS,
    Neighbourhood,
    Site,
    window,
    with_continuous,
)
from pyomo_tipa.mixed.rolling import roll
from pyomo_tipa.program.objective import MatrixObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import mask
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.completion import complete
from pyomo_tipa.subproblems.linear import QUICK, Infeasible, nearest_feasible
from pyomo_tipa.subproblems.subprogram import Propagator, Subprogram, restrict

DIVING_TANGENTS = 3
FIRST_SIZE, LEAST_SIZE = 30, 6
# A neighbourhood should take about this many seconds, and is given up after so many times that.
FIRST_EFFORT, OVERRUN = 0.12, 4
# Without a time limit, seconds are reckoned from HiGHS's counts, so that every run is the same.
NODES_PER_SECOND, ITERATIONS_PER_SECOND, OVERHEAD = 300, 8000, 0.02
# HiGHS's own neighbourhoods, and its restarts, cost more than they bring on one of ours.
PART: dict[str, Any] = {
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
class Arm:
    """A neighbourhood with its present size, and its recent gains and seconds."""

    neighbourhood: Neighbourhood
    open_ended: bool
    size: float = FIRST_SIZE
    gain: float = 0.0
    seconds: float = 0.0


@dataclass(eq=False)
class Lane:
    """Attributes:
    spent: Seconds so far, by the clock if there is a time limit and else as reckoned.
    """

    board: Board
    rng: np.random.Generator
    effort: float = FIRST_EFFORT
    spent: float = 0.0
    failures: int = 0
    covered: float = 0.0
    arms: list[Arm] = field(init=False)

    def __post_init__(self) -> None:
        program = self.board.program
        assert isinstance(program.objective, MatrixObjective)
        self.by_tangents = has_short_squares(program.objective)
        self._propagator, self._timed = Propagator(program), self.board.clock.remaining < math.inf
        ends = (
            (False, True) if LEAST_CONTINUOUS < (~program.integer).sum() <= MOST_OPEN else (False,)
        )
        self.arms = [Arm(n, end) for end in ends for n in NEIGHBOURHOODS]
        self._visits = np.zeros(program.size)

    def dive(self, threshold: float, clock: Clock) -> float:
        """`clock` sets the pace: a dive that falls behind it gets coarser."""
        board, taken = self.board, [0.0]

        def solve(part: Subprogram, integers: Ints, share: float) -> Floats | None:
            center, size = part.compress(board.relaxation.x), part.program.size
            gap = board.gap * size / board.program.size
            allowed, began = share * clock.remaining, clock.elapsed
            tangents = DIVING_TANGENTS if taken[-1] <= allowed else 1
            linear, hurry = (
                approximate(part.program, center, gap, tangents=tangents),
                clock.within(allowed / 2).expired,
            )
            near = linear.lifted(center)
            x = dive(
                linear.program, near, integers, threshold=threshold, clock=board.clock, hurry=hurry
            )
            if x is None and board.best.incumbent is None:
                whole = replace(linear.program, integer=mask(linear.program.size, integers))
                options = QUICK | {
                    "mip_rel_gap": min(
                        gap / (abs(linear.unit * whole.objective.value(near)) or 1), 0.1
                    )
                }
                x = (
                    replace(linear, program=whole)
                    .solve(board.clock.within(max(share, 0.2) * clock.remaining), None, **options)
                    .x
                )
            taken.append(clock.elapsed - began)
            return None if x is None else x[:size]

        x = roll(board, solve)
        gain = board.offer(self._completed(x), "diving")
        return gain

    def find_any(self) -> None:
        """Look for a feasible point, whatever it costs."""
        board = self.board
        try:
            x = nearest_feasible(board.program, board.relaxation.x, board.clock)
        except Infeasible:
            return board.raise_bound(math.inf, "repair")
        board.offer(self._completed(x), "repair")

    def solve_whole(self, seconds: float, **options: Any) -> None:
        """Branch and bound on all variables, which is what raises the bound."""
        board, best, began = self.board, self.board.best, self.board.clock.elapsed
        if not self.by_tangents:
            own = Tracker(
                board.program, self._clock(seconds), best.rel_gap, best.abs_gap, best.round_off
            )
            if best.incumbent is not None:
                own.offer(best.incumbent, "start")
            branch_and_bound(own, work=None if self._timed else seconds)
            board.offer(own.incumbent, "tree")
            board.raise_bound(own.bound, "tree")
            return self._charge(began, seconds)
        start, clock, work = best.incumbent, self._clock(seconds), 0.0
        points = [*board.points, *([] if start is None else [start])]
        linear = approximate(board.program, board.relaxation.x, board.gap, points)
        gap = best.allowed_gap(best.objective) / 2 if start is not None else 0.0
        if linear.program is not board.program:
            gap = max(gap, min(best.objective - best.bound, board.gap) / 20)
        scale = abs(best.objective) if start is not None else abs(best.bound)
        options |= {"mip_rel_gap": min(max(gap / (scale or math.inf), best.rel_gap / 2), 0.1)}
        found = linear.solve(clock, start, **self._limits(seconds) | options)
        if (x := self._completed(found.x)) is not None:
            board.points = [*board.points[-KEPT_POINTS:], x]
        board.offer(x, "tree")
        board.raise_bound(found.bound, "tree")
        self._charge(began, OVERHEAD + work + found.work / ITERATIONS_PER_SECOND)

    def improve(self) -> float:
        """Search one neighbourhood of the best point, and return the gain."""
        board, began, before = self.board, self.board.clock.elapsed, self.spent
        x, arm = board.best.incumbent, self._choose()
        assert x is not None
        regrets = board.regrets(x)
        site = self._site(x, regrets)
        free = with_continuous(site, arm.neighbourhood(site, round(arm.size)), arm.open_ended)
        share = (free & board.program.integer).sum() / len(board.integers)
        found, seconds = self._solve_part(x, free, share * board.gap)
        gain = board.offer(found, arm.neighbourhood.__name__.replace("_", " "), parent=x)
        self._charge(began, seconds)
        seconds = self.spent - before
        self._visits[free] = (self._visits[free] + 1) * (0.5 if gain else 1)
        change = np.clip((self.effort / seconds) ** 0.3, 0.6, 1.4)
        arm.size = np.clip(arm.size * change, LEAST_SIZE, max(len(board.integers), LEAST_SIZE))
        arm.gain, arm.seconds = 0.7 * arm.gain + gain, 0.7 * arm.seconds + seconds
        return gain

    def _choose(self) -> Arm:
        """An arm that is untried, or else one at random, by its recent gains per second."""
        if untried := [arm for arm in self.arms if not arm.seconds]:
            return untried[0]
        rates = np.array([arm.gain / arm.seconds for arm in self.arms])
        chances = rates / (rates.max() or 1.0) + [
            0.3 if a.neighbourhood is window else 0.1 for a in self.arms
        ]
        return self.arms[self.rng.choice(len(rates), p=chances / chances.sum())]

    def _site(self, x: Floats, regrets: Floats) -> Site:
        board, integers = self.board, self.board.integers
        time = board.layout.time
        nearest = np.minimum(np.searchsorted(time[integers], time), len(integers) - 1)
        near = np.bincount(nearest, regrets, len(integers))
        chances = (near + near.mean() + 1e-300) / (
            1 + self._visits[integers] - self._visits[integers].min()
        ) ** 3
        differs = np.abs(x - board.relaxation.x) > 0.01
        return Site(
            board.program, board.layout, integers, differs, chances / chances.sum(), self.rng
        )

    def _solve_part(self, x: Floats, free: Bools, gap: float) -> tuple[Floats | None, float]:
        """A better point with the other variables at x's, if one is found, and the work."""
        board, program, seconds = self.board, self.board.program, OVERRUN * self.effort
        box = self._propagator.tighten(
            np.where(free, program.lower, x), np.where(free, program.upper, x)
        )
        if box is None or not (program.integer & (box[0] < box[1])).any():
            return None, OVERHEAD / 4
        part = restrict(program, *box)
        start = part.program.rounded(part.compress(x))
        if not self.by_tangents:
            own = Tracker(part.program, self._clock(seconds), 0.0, gap / 1000, board.best.round_off)
            own.offer(start, "start")
            work = branch_and_bound(own, work=seconds)
            return None if own.incumbent is None else part.expand(own.incumbent), work
        linear = approximate(part.program, start, gap)
        value = abs(part.program.objective.value(start))
        options = (
            PART | self._limits(seconds) | {"mip_rel_gap": min(gap / 300 / (value or 1), 0.01)}
        )
        found = linear.solve(self._clock(seconds), start, **options)
        work, integer = OVERHEAD + found.work / ITERATIONS_PER_SECOND, part.program.integer
        if found.x is None or np.array_equal(found.x[integer], start[integer]):
            return None, work
        better = _completed(part.program, found.x, board.clock)
        return None if better is None else part.expand(better), work

    def _completed(self, x: Floats | None) -> Floats | None:
        program = self.board.program
        return None if x is None else _completed(program, x[: program.size], self.board.best.clock)

    def _clock(self, seconds: float) -> Clock:
        return self.board.clock.within(seconds if self._timed else math.inf)

    def _limits(self, seconds: float) -> dict[str, Any]:
        if self._timed or seconds == math.inf:
            return {}
        return {"mip_max_nodes": math.ceil(NODES_PER_SECOND * seconds)}

    def _charge(self, began: float, reckoned: float) -> None:
        self.spent += self.board.clock.elapsed - began if self._timed else reckoned


def _completed(program: Program, x: Floats, clock: Clock) -> Floats | None:
    """An LP's or MILP's point with its best continuous variables, or as it is if time is up."""
    x = program.rounded(x)
    feasible = program.is_feasible(x)
    assert isinstance(program.objective, MatrixObjective)
    if feasible and not program.objective.hessian.diagonal().any():
        return x
    completed = complete(program, x, clock)
    return min(
        [p for p in (completed, x if feasible else None) if p is not None],
        key=program.objective.value,
        default=None,
    )
