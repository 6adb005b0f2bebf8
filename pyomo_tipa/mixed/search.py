"""The mixed search: relax, dive, and then alternate neighbourhoods with branch and bound."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pyomo_tipa.mixed.board import Board
from pyomo_tipa.mixed.lane import Lane
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.subproblems.convex import relax_safely
from pyomo_tipa.subproblems.subprogram import written_out

# A fraction is rounded up from these values on, in one dive each.
THRESHOLDS = (0.3, 0.5, 0.1)
# Further dives are made while all of them have taken less than this share of the time.
DIVING_SHARE = 0.05
# Neighbourhoods have stalled once those that gained less than this share of the gap have set each
# integer free so many times, and are so many in all.
NOTABLE_GAIN, COVERINGS, LEAST_FAILURES = 0.002, 2, 6
# The first round's seconds, for neighbourhoods and for the whole each. Whichever gains faster gets
# more of the next round.
FIRST_ROUND = 1.0
# HiGHS gets past the root of the whole in a second for each this many entries.
ENTRIES_PER_SECOND = 3000
# With a time limit, a search that has stalled goes on unless its gap is as narrow as this.
NARROW_GAP = 1e-4
# Without one, it ends after a round that closes less of the gap, or after this many seconds' work.
LEAST_PROGRESS, MOST_WORK = 0.1, 60.0
# More lanes than this would mostly wait for the interpreter.
MOST_LANES = 4


def search_mixed(tracker: Tracker, options: Options) -> bool:
    """Offer points and bounds. Says whether it stopped ahead of the time limit to keep to it."""
    program, began = (
        replace(tracker.exact, objective=written_out(tracker.exact)),
        tracker.clock.elapsed,
    )
    relaxation = relax_safely(program, tracker.clock)
    tracker.raise_bound(relaxation.tangent.bound, "relaxation")
    if tracker.done() or tracker.misses_deferred(relaxation.x):
        return False
    # The last point's continuous variables still have to be solved for.
    reserve = min(tracker.clock.elapsed - began, tracker.clock.remaining / 10) / 2
    board = Board(
        tracker, program, relaxation, tracker.clock.within(tracker.clock.remaining - reserve)
    )
    count = min(options.cores, MOST_LANES) if tracker.clock.limit < math.inf else 1
    first, *others = (Lane(board, np.random.default_rng([options.seed, k])) for k in range(count))
    with ThreadPoolExecutor(max(len(others), 1)) as pool:
        try:
            running = [
                pool.submit(_run, lane, options, proving=not k) for k, lane in enumerate(others)
            ]
            _construct(first)
            _run(first, options, proving=False, alone=not others)
        finally:
            late = board.clock.elapsed >= board.clock.limit
            board.clock.interrupt.set()
        for lane in running:
            lane.result()
    board.report()
    return late


def _construct(lane: Lane) -> None:
    board = lane.board
    clock, seconds = board.clock, board.clock.remaining
    for k, threshold in enumerate(THRESHOLDS if lane.by_tangents else ()):
        enough = board.best.incumbent is not None and k and clock.elapsed > DIVING_SHARE * seconds
        if not (clock.expired() or enough):
            lane.dive(threshold, clock.within(0.5 * clock.remaining))
    if board.best.incumbent is None and not clock.expired():
        lane.find_any()


def _run(lane: Lane, options: Options, *, proving: bool, alone: bool = False) -> None:
    """Rounds of neighbourhoods and of the whole, each with twice the effort of the last."""
    board, best, clock = lane.board, lane.board.best, lane.board.clock
    whole, timed = "tree" not in options.skip, clock.remaining < math.inf
    if proving and whole and lane.by_tangents:
        lane.solve_whole(clock.remaining / 2)
    seconds, share = 0.0, 1.0
    while not clock.expired():
        gap, value, began = best.objective - best.bound, best.objective, lane.spent
        seconds = max(2 * seconds, FIRST_ROUND, clock.remaining / 8 if timed and not seconds else 0)
        stalled = best.incumbent is None or "windows" in options.skip
        stalled = stalled or _until_stalled(lane, options.effort, seconds / share)
        rate, value = (value - best.objective) / max(lane.spent - began, 1e-3), best.objective
        slice_ = min(seconds * share, clock.remaining) if not stalled else 2 * seconds
        affordable = stalled or board.program.rows.nnz <= ENTRIES_PER_SECOND * slice_
        if whole and affordable and not clock.expired() and (alone or proving or stalled):
            began = lane.spent
            _raise_bound(lane, slice_)
            share = share * 2 if value - best.objective > rate * (lane.spent - began) else share / 2
            share = min(max(share, 0.5), 2.0)
        if not stalled and (timed or lane.spent < MOST_WORK * options.effort):
            continue
        lane.effort *= 1.5
        left = best.objective - best.bound
        slow = not left < (1 - LEAST_PROGRESS) * gap
        if timed:
            if slow and left <= NARROW_GAP * abs(best.objective) and not options.prove:
                return
        elif lane.spent > MOST_WORK * options.effort or (slow and best.incumbent is not None):
            return


def _raise_bound(lane: Lane, seconds: float) -> None:
    """Each solve of the whole makes its tangents exact at one more point."""
    best, ends = lane.board.best, lane.spent + seconds
    while not lane.board.clock.expired() and lane.spent < ends - seconds / 2:
        before = best.objective - best.bound
        lane.solve_whole(ends - lane.spent)
        if not best.objective - best.bound < (1 - LEAST_PROGRESS) * before:
            return


def _until_stalled(lane: Lane, effort: float, seconds: float) -> bool:
    """Search neighbourhoods for that long, and say whether they stalled before."""
    board, ends = lane.board, lane.spent + seconds
    while not board.clock.expired() and lane.spent < ends:
        size = max(arm.size for arm in lane.arms) / len(board.integers)
        if lane.improve() > NOTABLE_GAIN * min(size, 1) * board.gap:
            lane.failures, lane.covered = 0, 0.0
        else:
            lane.failures, lane.covered = lane.failures + 1, lane.covered + size
        if lane.failures >= LEAST_FAILURES * effort and lane.covered >= COVERINGS * effort:
            lane.failures, lane.covered = 0, 0.0
            return True
    return False
