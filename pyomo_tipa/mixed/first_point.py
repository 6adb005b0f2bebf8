"""The first points of a mixed search: by diving through one stretch of time after the other."""

import math
from dataclasses import replace

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.mixed.approximation import Approximation, approximate
from pyomo_tipa.mixed.board import Board
from pyomo_tipa.mixed.diving import Style, dive
from pyomo_tipa.mixed.rolling import roll
from pyomo_tipa.program.sparse import mask
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.linear import QUICK, Infeasible, nearest_feasible
from pyomo_tipa.subproblems.subprogram import Subprogram

# No one style suits all models. The first is the quickest.
STYLES = (Style(0.3, 10.0), Style(0.3, 1.0), Style(0.5, 0.1), Style(0.1, 10.0))
# A dive aims to take this share of the time left. No further one starts after the second share.
PACE, DIVING_SHARE = 0.5, 0.08
# Tangents on each side of a square. A dive that falls behind makes do with one.
TANGENTS = 3
# The least share of its time that a dive gives to branching on a stretch where it is stuck.
BRANCHING_SHARE = 0.2


def find_first_points(board: Board) -> None:
    clock, seconds = board.clock, board.clock.remaining
    for style in STYLES if board.by_tangents else ():
        late = style != STYLES[0] and clock.elapsed > DIVING_SHARE * seconds
        if not (clock.expired() or (late and board.best.incumbent is not None)):
            diver = _Diver(board, style, clock.within(PACE * clock.remaining))
            board.offer_integers(roll(board, diver), "diving")
    if board.best.incumbent is None and not clock.expired():
        try:
            x = nearest_feasible(board.program, board.relaxation.x, clock)
        except Infeasible:
            return board.raise_bound(math.inf, "repair")
        board.offer_integers(x, "repair")


class _Diver:
    """Solves the stretches of one dive. Falling behind `pace` only makes it coarser."""

    def __init__(self, board: Board, style: Style, pace: Clock) -> None:
        self._board, self._style, self._pace, self._last = board, style, pace, 0.0

    def __call__(self, part: Subprogram, integers: Ints, share: float) -> Floats | None:
        board, pace, size = self._board, self._pace, part.program.size
        allowed, began = share * pace.remaining, pace.elapsed
        center, gap = part.compress(board.relaxation.x), board.gap * size / board.program.size
        tangents = TANGENTS if self._last <= allowed else 1
        linear = approximate(part.program, center, gap, tangents=tangents)
        x = dive(
            linear.program,
            linear.lifted(center),
            integers,
            style=self._style,
            clock=board.clock,
            hurry=pace.within(allowed / 2).expired,
        )
        if x is None and board.best.incumbent is None:
            clock = board.clock.within(
                max(share * board.clock.remaining, BRANCHING_SHARE * pace.remaining)
            )
            x = _branch(linear, integers, gap, clock)
        self._last = pace.elapsed - began
        return None if x is None else x[:size]


def _branch(linear: Approximation, integers: Ints, gap: float, clock: Clock) -> Floats | None:
    program = replace(linear.program, integer=mask(linear.program.size, integers))
    return replace(linear, program=program).solve(clock, None, gap, **QUICK | {"mip_rel_gap": 0}).x
