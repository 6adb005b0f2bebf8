"""Branch and bound on all of a mixed program, which is what raises its bound."""

from pyomo_tipa.bounds.tree import branch_and_bound
from pyomo_tipa.mixed.approximation import approximate
from pyomo_tipa.mixed.board import Board
from pyomo_tipa.mixed.effort import Effort
from pyomo_tipa.program.tracker import Tracker

STAGE = "tree"
# Tangents are exact at this many of the latest results.
KEPT_POINTS = 30
# Tangents only approximate, so a solve on them goes on until this share of the gap is left.
GAP_SHARE = 0.05
# Another solve follows at once if the last one closed this share of the gap.
LEAST_PROGRESS = 0.1


def solve_whole(board: Board, effort: Effort, seconds: float) -> None:
    """Each solve on tangents makes them exact at one more point."""
    best, ends = board.best, effort.spent + seconds
    if not board.by_tangents:
        own = Tracker(board.program, effort.clock(seconds), best.rel_gap, best.abs_gap, best.noise)
        if best.incumbent is not None:
            own.offer(best.incumbent, "start")
        effort.charge(seconds=branch_and_bound(own, work=None if effort.timed else seconds))
        board.offer(own.incumbent, STAGE)
        return board.raise_bound(own.bound, STAGE)
    while not board.clock.expired() and effort.spent < ends - seconds / 2:
        before = best.objective - best.bound
        _solve_on_tangents(board, effort, ends - effort.spent)
        if not best.objective - best.bound < (1 - LEAST_PROGRESS) * before:
            return


def _solve_on_tangents(board: Board, effort: Effort, seconds: float) -> None:
    best, start = board.best, board.best.incumbent
    points = [*board.points, *([] if start is None else [start])]
    linear = approximate(board.program, board.relaxation.x, board.gap, points)
    gap = 0.0 if start is None else best.allowed_gap(best.objective) / 2
    if linear.program is not board.program:
        gap = max(gap, GAP_SHARE * min(best.objective - best.bound, board.gap))
    options = {"mip_rel_gap": best.rel_gap / 2} | effort.limits(seconds)
    found = linear.solve(effort.clock(seconds), start, gap, **options)
    effort.charge(iterations=found.work)
    if (x := board.offer_integers(found.x, STAGE)) is not None:
        board.points = [*board.points[-KEPT_POINTS:], x]
    board.raise_bound(found.bound, STAGE)
