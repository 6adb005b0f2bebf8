"""Spending what is left of a solve on the lower bound."""

import logging
import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import count

import numpy as np

from pyomo_tipa.bounds.semidefinite import cone, cuts, splitting, walk
from pyomo_tipa.bounds.semidefinite.certificate import certificate
from pyomo_tipa.bounds.semidefinite.enumeration import Enumeration
from pyomo_tipa.bounds.semidefinite.lifting import lift
from pyomo_tipa.bounds.semidefinite.pieces import Pieces, Tangency
from pyomo_tipa.bounds.semidefinite.rounds import MEDIUM, rounds
from pyomo_tipa.bounds.semidefinite.team import Each, team
from pyomo_tipa.bounds.semidefinite.windows import make_chain
from pyomo_tipa.bounds.tree import branch_and_bound
from pyomo_tipa.errors import LimitError, NumericalError
from pyomo_tipa.ipm.duality import curved
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.runtime.compiling import load_kernels
from pyomo_tipa.search.warm_up import toy_program

# Past these, a certificate takes many seconds: variables with a quadratic term or binary, and all.
MAX_LIFTED, MAX_VARIABLES = 3000, 6000
# Without a time limit, the tree gets about this many seconds.
TREE_WORK = 60.0
# So many pieces are held in memory at once. Where there are more, each group gets this many rounds,
# and then starts anew with as many more.
GROUP, GROUP_ROUNDS = 12, 3

logger = logging.getLogger(__name__)


def certify(tracker: Tracker, threads: int, tangency: Tangency | None = None) -> None:
    """Raise the bound until the gap closes, the time is up or, without a limit, it stalls.

    A long horizon needs the `tangency` of its relaxation.
    """
    program, free = tracker.exact, tracker.exact.lower < tracker.exact.upper
    binaries, bent = int(np.sum(program.binary & free)), curved(program) & free
    lifted = binaries + int(np.sum(bent & ~program.binary))
    whole = not bent.any() or (lifted <= MAX_LIFTED and program.size <= MAX_VARIABLES)
    if not (whole or (tangency and _falls_into_pieces(program))):
        logger.info("%d variables are too many for a bound above the relaxation's.", program.size)
        return
    try:
        if (bent & program.binary).any() and tracker.incumbent is not None:
            kernels = [cuts.grow_cuts, splitting.sweep_cuts, walk.walk_on, cone.add_up]
            load_kernels("the bounds", kernels, _run_once, tracker.clock)
            with team(threads) as each:
                if whole:
                    deque(rounds(tracker, each), maxlen=0)
                elif tangency is not None and math.isfinite(tracker.bound):
                    _raise_by_pieces(tracker, tangency, each)
    except (NumericalError, np.linalg.LinAlgError, LimitError) as error:
        logger.info("The semidefinite bound was given up: %s", error)
    to_the_end = binaries <= MEDIUM or tracker.clock.limit < math.inf
    try:
        if whole:
            branch_and_bound(tracker, work=None if to_the_end else TREE_WORK)
    except LimitError as error:
        logger.info("The tree was given up: %s", error)


def _falls_into_pieces(program: Program) -> bool:
    objective = program.objective
    if not isinstance(objective, TrackingObjective) or not objective.problems:
        return False
    controls = sum(at.size for *_, at in objective.parts())
    narrow = controls <= MAX_LIFTED * objective.problems[0].steps / 2
    bounded = np.isfinite(program.upper - program.lower)[:controls].all()
    return bool(narrow and bounded and program.size <= 4 * controls)


def _raise_by_pieces(tracker: Tracker, tangency: Tangency, each: Each) -> None:
    best, gap = tracker.incumbent, tracker.objective - tracker.bound
    assert best is not None
    pieces = Pieces(tracker.exact, tangency, best, gap, tracker.done)
    bounds = np.array([pieces.floor(number) for number in range(pieces.count)])

    def start(number: int) -> Iterator[float]:
        program, members = pieces.piece(number)
        own = Tracker(program, tracker.clock, rel_gap=0.0)
        if own.offer(best[members], "start"):
            with suppress(TimeoutError):
                yield from rounds(own)
        yield own.bound

    def advance(work: Iterator[float]) -> float | None:
        return None if tracker.done() else next(work, None)

    groups = np.array_split(np.arange(pieces.count), -(-pieces.count // GROUP))
    for sweep in count(1):
        before = tracker.bound
        for group in groups:
            works = [start(number) for number in group]
            for _ in count() if len(groups) == 1 else range(GROUP_ROUNDS * sweep):
                ended = True
                for number, bound in zip(group, each(advance, works), strict=True):
                    if bound is not None:
                        bounds[number], ended = max(bounds[number], bound), False
                        tracker.raise_bound(pieces.constant + bounds.sum(), "semidefinite")
                if ended:
                    break
        patient = len(groups) > 1 and tracker.clock.limit < math.inf
        if tracker.done() or not (patient and tracker.bound > before):
            return


@cache
def _run_once() -> None:
    lifting, undecided = lift(toy_program()), np.array([[2, 1], [1, 1]], "f") / 2
    cuts.grow_cuts(undecided, undecided[0], undecided[0], np.array([[1], [0]], np.intp))
    solver = splitting.Splitting(lifting, make_chain(lifting, np.ones(1), 1.0))
    solver.retune(1.0)
    solver.iterate()
    search = Enumeration(lifting, certificate(lifting, solver.multipliers()))
    list(search.deepen(1.0, 1.0, lambda: False))
