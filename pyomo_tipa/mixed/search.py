"""The mixed search: relax, dive, and then alternate neighbourhoods with branch and bound."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pyomo_tipa.mixed.annealing import anneal, warm_up
from pyomo_tipa.mixed.board import Board
from pyomo_tipa.mixed.effort import Effort
from pyomo_tipa.mixed.first_point import find_first_points
from pyomo_tipa.mixed.improving import Improver
from pyomo_tipa.mixed.peaks import lower_peaks
from pyomo_tipa.mixed.priced_rows import PricedRows, priced_rows
from pyomo_tipa.mixed.whole import solve_whole
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.blas import one_blas_thread
from pyomo_tipa.runtime.executors import POLL_SECONDS
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.subproblems.convex import relax_safely
from pyomo_tipa.subproblems.subprogram import written_out

# The first round's seconds, for neighbourhoods and for the whole each: at least these, and this
# share of the time. Whichever gains faster gets up to twice its due of the next round.
FIRST_ROUND, FIRST_SHARE, MOST_FAVOUR = 1.0, 1 / 8, 2.0
# HiGHS gets past the root of the whole in a second for each this many entries.
ENTRIES_PER_SECOND = 3000
# Neighbourhoods grow by this factor in time whenever they stall.
GROWTH = 1.5
# A round is slow if it closes less than this share of the gap. With a time limit, the search then
# ends only if the gap is as narrow as the second share. Without one, it also ends after that work.
LEAST_PROGRESS, NARROW_GAP, MOST_WORK = 0.1, 1e-4, 60.0
# For that much work at first, a round may close as little as this: a small tree ends suddenly.
LEAST_WORK, FIRST_PROGRESS = 8.0, 0.002
# More threads than this would mostly wait for the interpreter.
MOST_LANES = 4


def search_mixed(tracker: Tracker, options: Options, *, until_stalled: bool = False) -> None:
    """Offer points and bounds. With `until_stalled`, the caller has a use for the time left."""
    program = replace(tracker.exact, objective=written_out(tracker.exact))
    if model := None if "annealing" in options.skip else priced_rows(program, tracker.done):
        _anneal_first(tracker, model, options)
    if tracker.done():
        return
    relaxation = relax_safely(program, tracker.clock)
    tracker.raise_bound(relaxation.tangent.bound, "relaxation")
    if tracker.done() or tracker.misses_deferred(relaxation.x):
        return
    board = Board(tracker, program, relaxation, model)
    count = min(options.cores, MOST_LANES) if tracker.clock.limit < math.inf else 1
    first, *others = (_Lane(board, options, number, until_stalled) for number in range(count))
    with ThreadPoolExecutor(max(len(others), 1)) as pool:
        try:
            running = [pool.submit(lane.run_beside) for lane in others]
            if model is None or tracker.incumbent is None:
                find_first_points(board)
            board.searched_first.set()
            first.run(whole=not others)
        finally:
            board.clock.interrupt.set()
        for lane in running:
            lane.result()
    board.report()


def _anneal_first(tracker: Tracker, model: PricedRows, options: Options) -> None:
    """Before the relaxation, which takes longer than a good point does."""
    warm_up(tracker.clock)
    x, rng = (
        np.clip(0.0, model.program.lower, model.program.upper),
        np.random.default_rng(options.seed),
    )
    seconds = min(FIRST_ROUND, tracker.clock.remaining / 3)
    for share in (0.2, 1.0):
        # The first run only finds the usual cost of a flip, which sets the second's temperature.
        start = x
        for x in anneal(model, start, share * seconds, rng, tracker.clock):
            tracker.offer(x, "annealing")
        if tracker.done():
            return


class _Lane:
    """One thread's share of the search."""

    def __init__(self, board: Board, options: Options, number: int, until_stalled: bool) -> None:
        self.board, self.options, self.number = board, options, number
        self.effort, self.until_stalled = Effort(board.clock), until_stalled
        self.improver = Improver(board, self.effort, np.random.default_rng([options.seed, number]))

    @one_blas_thread()
    def run_beside(self) -> None:
        """The second lane starts on the whole, while the first looks for a point."""
        board = self.board
        if self.number == 1 and self._can_afford_whole(board.clock.remaining / 2):
            solve_whole(board, self.effort, board.clock.remaining / 2)
        while (
            board.best.incumbent is None
            and not board.searched_first.is_set()
            and not board.clock.expired()
        ):
            board.searched_first.wait(POLL_SECONDS)
        self.run(whole=self.number == 1)

    def run(self, *, whole: bool) -> None:
        """Rounds of neighbourhoods and of the whole, each twice as long as the last."""
        best, clock, effort, options = self.board.best, self.board.clock, self.effort, self.options
        seconds = max(FIRST_ROUND, FIRST_SHARE * clock.remaining if effort.timed else 0.0)
        favour = 1.0
        while not clock.expired():
            gap = best.objective - best.bound
            self._anneal(seconds)
            if self.number == 0 and "windows" not in options.skip:
                lower_peaks(self.board, effort, 2 * seconds)
            value, began = best.objective, effort.spent
            stalled = best.incumbent is None or "windows" in options.skip
            stalled = stalled or self.improver.stalls_within(seconds / favour, options.effort)
            rate = (value - best.objective) / max(effort.spent - began, 1e-3)
            value, began, allowed = (
                best.objective,
                effort.spent,
                seconds * (2 if stalled else favour),
            )
            if self._can_afford_whole(math.inf if stalled else allowed) and (whole or stalled):
                solve_whole(self.board, effort, allowed)
                faster = value - best.objective > rate * (effort.spent - began)
                favour = np.clip(favour * (2 if faster else 0.5), 1 / MOST_FAVOUR, MOST_FAVOUR)
            if self._should_end(gap, stalled):
                return
            seconds = 2 * min(seconds, max(effort.spent, FIRST_ROUND))
            self.improver.seconds *= GROWTH if stalled else 1

    def _anneal(self, seconds: float) -> None:
        board, start = self.board, self.board.best.incumbent
        if board.priced is not None and start is not None:
            seconds = min(seconds, board.clock.remaining / 2)
            for x in anneal(board.priced, start, seconds, self.improver.rng, board.clock):
                board.offer(x, "annealing")
            self.effort.charge(seconds=seconds)

    def _can_afford_whole(self, seconds: float) -> bool:
        board = self.board
        if "tree" in self.options.skip or board.clock.expired():
            return False
        seconds = seconds if seconds == math.inf else min(seconds, board.clock.remaining)
        return bool(board.program.rows.nnz <= ENTRIES_PER_SECOND * seconds)

    def _should_end(self, gap_before: float, stalled: bool) -> bool:
        best, options = self.board.best, self.options
        gap = best.objective - best.bound
        young = self.board.by_tangents and self.effort.spent < LEAST_WORK * options.effort
        slow = (
            stalled and not gap < (1 - (FIRST_PROGRESS if young else LEAST_PROGRESS)) * gap_before
        )
        if slow and "tree" in options.skip and (gap == math.inf or "windows" in options.skip):
            return True
        if self.effort.timed and not self.until_stalled:
            return slow and gap <= NARROW_GAP * abs(best.objective) < math.inf and not options.prove
        self.effort.charge()
        tired = not self.effort.timed and self.effort.spent > MOST_WORK * options.effort
        return tired or (slow and gap < math.inf)
