"""Rounds of relaxation and enumeration on a program whose Hessian is written out.

No round looks at the time limit to set its length, so a longer limit never delays a proof.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.bounds.semidefinite.certificate import Certificate, certificate
from pyomo_tipa.bounds.semidefinite.enumeration import Enumeration
from pyomo_tipa.bounds.semidefinite.lifting import Lifting, lift
from pyomo_tipa.bounds.semidefinite.minorant import binary_minorant
from pyomo_tipa.bounds.semidefinite.probing import too_dear
from pyomo_tipa.bounds.semidefinite.splitting import Splitting
from pyomo_tipa.bounds.semidefinite.team import Each
from pyomo_tipa.bounds.semidefinite.windows import make_chain
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.limits import require_memory
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.search.relaxation import relax
from pyomo_tipa.subproblems.completion import complete
from pyomo_tipa.subproblems.convex import relax_safely
from pyomo_tipa.subproblems.subprogram import Propagator, Subprogram, restrict

# Up to this many binaries, the work goes on to a proof even without a time limit.
MEDIUM = 100
# Without a time limit, the work ends after a round that closes less of the gap than this.
STALL = 0.05
# The first round's iterations, and how many times as many each further one has.
FIRST_ITERATIONS, GROWTH = 100, 1.5
# A round's first step, if rounding a binary costs as much as its curvature. It goes with the
# fourth root of their ratio.
FIRST_STEP = 0.35
# Nodes of the enumeration that take about as long as one iteration does for each product.
NODES_PER_PRODUCT = 0.7
# The enumeration's work in a round, against the iterations': as a rule, and to end in a proof.
USUAL_SHARE, FINISHING_SHARE = 0.6, 4.0
# Later rounds fix few binaries more. Fixing a smaller share is not worth losing the multipliers.
PROBED_ROUND, WORTH_A_RESTART = 1, 0.12
# Operations per second of a certificate, which cannot be interrupted.
CERTIFICATE_SPEED = 3e9


def rounds(tracker: Tracker, each: Each = map) -> Iterator[float]:
    """Raise the bound, and yield it after each round, until the work is done or in vain."""
    program = tracker.exact
    lengths = (round(FIRST_ITERATIONS * GROWTH**number) for number in count())
    require_memory(150 * program.size**2, "The semidefinite bound", "Use fewer steps.")
    lower, upper, propagator = program.lower, program.upper, Propagator(program)
    while (box := propagator.tighten(lower, upper)) is not None and not tracker.done():
        part = restrict(program, *box)
        binaries = _in_binaries(tracker, part.program)
        if binaries is None or not _has_time(tracker, binaries.size):
            return
        off = yield from _Rounds(tracker, part, lift(binaries), each).run(binaries, lengths)
        if off is None:
            return
        lower, upper = box
        upper[np.flatnonzero(part.free & program.binary)[off]] = 0.0


def _in_binaries(tracker: Tracker, program: Program) -> Program | None:
    """The program, or one below it without its continuous variables, if that is quadratic."""
    if not program.binary.all():
        plane = relax_safely(program, tracker.clock).tangent
        tracker.raise_bound(plane.bound, "relaxation")
        if tracker.done() or not math.isfinite(plane.bound):
            return None
        program = binary_minorant(program, plane)
    objective = program.objective.dense()
    return replace(program, objective=objective) if objective.hessian.any() else None


def _has_time(tracker: Tracker, size: int) -> bool:
    """For a certificate, give or take half of the second by which a limit may be overrun."""
    return tracker.clock.remaining + 0.5 > size**3 / CERTIFICATE_SPEED


@dataclass
class _Rounds:
    """`part` holds the tracker's variables that are not fixed, and `lifting` their binaries."""

    tracker: Tracker
    part: Subprogram
    lifting: Lifting
    each: Each

    def run(
        self, binaries: Program, lengths: Iterator[int]
    ) -> Generator[float, None, Bools | None]:
        """Returns the binaries that have to be off, if it pays to start again without them."""
        tracker, lifting = self.tracker, self.lifting
        center = relax(binaries, find_implied(binaries), tracker.done, rounds=1).x
        unit = lifting.binaries * lifting.scales[0] ** 4
        rounding = max(tracker.objective - binaries.objective.value(center), 1e-9 * unit)
        chain = make_chain(lifting, center, rounding, tracker.done)
        solver, step = (
            Splitting(lifting, chain, self.each),
            FIRST_STEP * min(rounding / unit, 1) ** 0.25,
        )
        nodes = NODES_PER_PRODUCT * sum(len(window.entries) ** 2 for window in chain.windows)
        # Otherwise the lifting's objective is only below the tracker's, and proves nothing.
        exact, medium = bool(self.part.program.binary.all()), lifting.binaries <= MEDIUM
        for number, iterations in enumerate(lengths):
            gap = tracker.objective - tracker.bound
            proof = self._relax(solver, step, iterations)
            if proof is None or self._enumerate(proof, iterations * nodes):
                break
            stalled = tracker.objective - tracker.bound > (1 - STALL) * gap
            patient = exact and (medium or tracker.clock.limit < math.inf)
            if tracker.done() or (stalled and not patient) or (medium and not exact):
                break
            yield tracker.bound
            if number == PROBED_ROUND:
                off = too_dear(lifting, proof, tracker.objective - proof.bound, tracker.done)
                if off.mean() >= WORTH_A_RESTART:
                    return off
        return None

    def _relax(self, solver: Splitting, step: float, iterations: int) -> Certificate | None:
        tracker = self.tracker
        for _ in solver.cool(step, iterations):
            if tracker.done() or not _has_time(tracker, self.lifting.size):
                return None
        proof = certificate(self.lifting, solver.multipliers())
        if not math.isfinite(proof.bound):
            return None
        tracker.raise_bound(proof.bound, "semidefinite")
        return None if tracker.done() else proof

    def _enumerate(self, proof: Certificate, nodes: float) -> bool:
        """Says whether the search ran to its end."""
        tracker, search = self.tracker, Enumeration(self.lifting, proof, self.each)
        # A little more, so that adding it to the bound cannot round to below the cutoff.
        gap = tracker.cutoff - proof.bound + proof.allowance / 8
        for _ in search.deepen(gap, USUAL_SHARE * nodes, tracker.done, FINISHING_SHARE * nodes):
            if search.point is not None:
                self._offer(search.point)
            tracker.raise_bound(proof.bound + search.gain, "enumeration")
        return search.finished

    def _offer(self, binaries: Floats) -> None:
        tracker, x = self.tracker, self.part.base.copy()
        x[self.part.free & tracker.exact.binary] = binaries
        if (found := complete(tracker.exact, x, tracker.clock)) is not None:
            tracker.offer(found, "enumeration")
