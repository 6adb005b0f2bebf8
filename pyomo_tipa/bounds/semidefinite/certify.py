"""Spending what is left of a solve on the lower bound."""

import logging
import math
from dataclasses import dataclass
from functools import cache
from itertools import count

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.bounds.semidefinite import cuts, enumeration, splitting
from pyomo_tipa.bounds.semidefinite.certificate import Certificate, certificate
from pyomo_tipa.bounds.semidefinite.lifting import Lifting, lift
from pyomo_tipa.bounds.semidefinite.minorant import binary_minorant
from pyomo_tipa.bounds.tree import branch_and_bound
from pyomo_tipa.errors import LimitError, NumericalError
from pyomo_tipa.ipm.duality import curved
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.compiling import load_kernels
from pyomo_tipa.runtime.limits import require_memory
from pyomo_tipa.subproblems.completion import complete
from pyomo_tipa.subproblems.convex import relax_safely
from pyomo_tipa.subproblems.subprogram import Propagator, restrict

# Past these, one iteration takes many seconds: variables with a quadratic term or binary, and all.
MAX_LIFTED, MAX_VARIABLES = 3000, 6000
# Up to this many binaries, the work goes on to a proof even without a time limit.
MEDIUM = 100
# Without a time limit, the work ends after a round that closes less of the gap than this,
# and the tree gets about this many seconds.
STALL, TREE_WORK = 0.1, 60.0
# The first round's iterations. Each round has twice as many as the last.
FIRST_ITERATIONS = 300
# A round's step falls between these: a long step builds multipliers, and a short one cleans them.
FIRST_STEP, LAST_STEP = 0.05, 0.005
# Iterations between exchanges of cuts, and before the first.
RETUNING, WARMING = 10, 30
# Certificates per round, so that an interrupted one loses little, and the iterations each costs.
CERTIFICATES, CERTIFICATE_COST = 4, 6
# The relaxation's share of the time in the last round: if that is also the first, and if not.
ONLY_SHARE, LAST_SHARE = 0.9, 0.6
# Nodes of the enumeration in about a second.
NODES_PER_WORK = 6e6
# Smaller matrices gain nothing from threads.
THREADED_SIZE = 600

logger = logging.getLogger(__name__)


def certify(tracker: Tracker, threads: int) -> None:
    """Raise the bound until the gap closes, the time is up or, without a limit, it stalls."""
    program = tracker.exact
    binaries = int(np.sum(program.binary & (program.lower < program.upper)))
    bent = curved(program) & (program.lower < program.upper)
    lifted = binaries + int(np.sum(bent & ~program.binary))
    if bent.any() and (lifted > MAX_LIFTED or program.size > MAX_VARIABLES):
        logger.info("%d variables are too many for a bound above the relaxation's.", program.size)
        return
    try:
        with threadpool_limits(threads if binaries >= THREADED_SIZE else 1):
            enough_time = tracker.clock.remaining > WARMING * _iteration_work(lifted)
            if (bent & program.binary).any() and tracker.incumbent is not None and enough_time:
                _bound_by_products(tracker)
    except (NumericalError, np.linalg.LinAlgError, LimitError) as error:
        logger.info("The semidefinite bound was given up: %s", error)
    to_the_end = binaries <= MEDIUM or tracker.clock.limit < math.inf
    try:
        branch_and_bound(tracker, work=None if to_the_end else TREE_WORK)
    except LimitError as error:
        logger.info("The tree was given up: %s", error)


def _bound_by_products(tracker: Tracker) -> None:
    program = tracker.exact
    require_memory(150 * program.size**2, "The semidefinite bound", "Use fewer steps.")
    box = Propagator(program).tighten(program.lower, program.upper)
    if box is None or tracker.done():
        return
    part = restrict(program, *box)
    binaries = part.program
    if not binaries.binary.all():
        plane = relax_safely(binaries, tracker.clock).tangent
        tracker.raise_bound(plane.bound, "relaxation")
        if tracker.done() or not math.isfinite(plane.bound):
            return
        binaries = binary_minorant(binaries, plane)
    if binaries.size and binaries.objective.dense().hessian.diagonal().max() > 0:
        kernels = [cuts.grow_cuts, splitting.sweep_cuts, enumeration.walk_on]
        load_kernels("the bounds", kernels, _run_once, tracker.clock)
        lifting, exact = lift(binaries), bool(part.program.binary.all())
        rounds = _Rounds(tracker, lifting, splitting.Splitting(lifting), part.free, part.base)
        rounds.run(exact=exact)


def _iteration_work(size: int) -> float:
    """Very roughly the seconds of one iteration of the splitting."""
    return 4e-4 + 4e-8 * size**2 + 1e-10 * size**3


@dataclass
class _Rounds:
    """Each round improves the multipliers, and then enumerates for about as long.

    Attributes:
        free, base: Which of the tracker's variables are not fixed, and the values of the others.
    """

    tracker: Tracker
    lifting: Lifting
    solver: splitting.Splitting
    free: Bools
    base: Floats

    def run(self, *, exact: bool) -> None:
        """`exact` says that the lifting's objective is the tracker's, and not only below it."""
        tracker, clock, medium = self.tracker, self.tracker.clock, self.lifting.binaries <= MEDIUM
        for number in count():
            gap, iterations = tracker.objective - tracker.bound, FIRST_ITERATIONS * 2**number
            work = iterations * _iteration_work(self.lifting.size)
            # This round takes twice its iterations' work, and the next four times.
            last = clock.remaining < 6 * work and (exact or not medium)
            seconds = clock.remaining * (ONLY_SHARE if last and not number else LAST_SHARE)
            proof = self._relax(math.inf if last else iterations, seconds)
            if proof is None or self._enumerate(proof, math.inf if last else NODES_PER_WORK * work):
                return
            stalled = tracker.objective - tracker.bound > (1 - STALL) * gap
            patient = exact and (medium or clock.limit < math.inf)
            if tracker.done() or (stalled and not patient) or (medium and not exact):
                return

    def _relax(self, iterations: float, seconds: float) -> Certificate | None:
        """The best certificate of a round that ends at the first of the two limits."""
        tracker, clock, start = self.tracker, self.tracker.clock, self.tracker.clock.elapsed
        best, progress, certified = None, 0.0, 0
        for iteration in count():
            if iteration % RETUNING == 0:
                step = FIRST_STEP * (LAST_STEP / FIRST_STEP) ** progress**3
                self.solver.retune(step, separate=iteration >= WARMING)
            self.solver.iterate()
            spent = clock.elapsed - start
            reserve = CERTIFICATE_COST * spent / (iteration + 1)
            progress = max((iteration + 1) / iterations, (spent + reserve) / max(seconds, 1e-9))
            if clock.remaining <= reserve / 2:
                break
            if int(progress * CERTIFICATES) > certified:
                certified = int(progress * CERTIFICATES)
                proof = certificate(self.lifting, self.solver.multipliers())
                if math.isfinite(proof.bound) and (best is None or proof.bound > best.bound):
                    best = proof
                    tracker.raise_bound(proof.bound, "semidefinite")
            if progress >= 1 or tracker.done():
                break
        return None if tracker.done() else best

    def _enumerate(self, proof: Certificate, nodes: float) -> bool:
        """Says whether the search ran to its end."""
        tracker, search = self.tracker, enumeration.Enumeration(self.lifting, proof)
        # A little more, so that adding it to the bound cannot round to below the cutoff.
        gap = tracker.cutoff - proof.bound + proof.allowance / 8
        for _ in search.deepen(gap, lambda: search.nodes >= nodes or tracker.clock.expired()):
            if search.point is not None:
                x = self.base.copy()
                x[self.free & tracker.exact.binary] = search.point
                if (found := complete(tracker.exact, x, tracker.clock)) is not None:
                    tracker.offer(found, "enumeration")
            tracker.raise_bound(proof.bound + search.gain, "enumeration")
        return search.finished


@cache
def _run_once() -> None:
    none, ones, first = np.zeros(0), np.ones(2), np.zeros(2, int)
    program = Program(
        objective=DenseObjective(np.ones((2, 2)), -ones, 0.0),
        rows=sp.csr_array((0, 2)),
        row_lower=none,
        row_upper=none,
        lower=0 * ones,
        upper=ones,
        integer=ones > 0,
        stage=first,
        track=first,
    )
    lifting, undecided = lift(program), np.array([[4, 2, 2], [0, 2, 1], [0, 0, 2]], "f") / 4
    cuts.violated_cuts(undecided, lifting.whole, lifting.scales, np.random.default_rng(0))
    solver = splitting.Splitting(lifting)
    solver.retune(FIRST_STEP, separate=False)
    search = enumeration.Enumeration(lifting, certificate(lifting, solver.multipliers()))
    list(search.deepen(1.0, lambda: False))
