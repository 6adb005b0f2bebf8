"""What the lanes of a mixed search share."""

import math
import threading
from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.mixed.approximation import has_short_squares
from pyomo_tipa.mixed.layout import Layout
from pyomo_tipa.mixed.priced_rows import PricedRows
from pyomo_tipa.program.objective import MatrixObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.subproblems.completion import grace, refine
from pyomo_tipa.subproblems.convex import Relaxation


class Board:
    """The best point and bound so far. Only the thread that made it reports to the solve's tracker.

    Attributes:
        best: A tracker of `program`, which is the exact one with its Hessian written out.
        priced: The program as the annealer takes it, if annealing suits it.
        by_tangents: Whether parts are solved as MILPs, and not by our own tree.
        clock: Runs out with the tracker's, and once the search is over.
        searched_first: Set when the search for a first point has ended.
        integers: The free ones in the order of time.
        points: The latest results of solving the whole program.
    """

    def __init__(
        self, tracker: Tracker, program: Program, relaxation: Relaxation, priced: PricedRows | None
    ) -> None:
        assert isinstance(program.objective, MatrixObjective)
        self.program, self.relaxation, self.priced = program, relaxation, priced
        self.by_tangents = has_short_squares(program.objective)
        self.clock, self.searched_first = tracker.clock.within(math.inf), threading.Event()
        self.layout, self.points = Layout(program), list[Floats]()
        integers: Ints = np.flatnonzero(program.integer & (program.lower < program.upper))
        self.integers = integers[np.argsort(self.layout.time[integers], kind="stable")]
        self.best = replace(tracker, exact=program, callback=None, deferred=(), trace=[])
        self._tracker, self._owner, self._lock = tracker, threading.get_ident(), threading.Lock()
        self._stage, self._bound_stage = "", ""

    @property
    def gap(self) -> float:
        """What the best point costs above the relaxation, or a guess while there is none."""
        floor = self.program.objective.value(self.relaxation.x)
        gap = self.best.objective - floor if self.best.incumbent is not None else abs(floor) / 10
        return max(gap, 1e-6 * abs(floor), self.best.noise) or 1.0

    def regrets(self, x: Floats) -> Floats:
        """(variables,) what each one adds to x's cost above the relaxation, roughly."""
        program, plane, step = self.program, self.relaxation.tangent, x - self.relaxation.x
        assert isinstance(program.objective, MatrixObjective)
        lengths = np.maximum(np.diff(program.rows.indptr), 1)
        by_rows = np.abs(plane.multipliers * (program.rows @ step)) / lengths
        own = np.abs(plane.slopes * step) + np.abs(step * (program.objective.hessian @ step)) / 2
        return own + np.bincount(
            program.rows.indices, np.repeat(by_rows, np.diff(program.rows.indptr)), program.size
        )

    def offer(self, x: Floats | None, stage: str, parent: Floats | None = None) -> float:
        """The gain. If another lane has changed the parent meanwhile, both changes are tried."""
        with self._lock:
            before, now = self.best.objective, self.best.incumbent
            if x is not None:
                if parent is not None and now is not None and now is not parent:
                    self.best.offer(np.where(x == parent, now, x), stage)
                self.best.offer(x, stage)
            gain = before - self.best.objective if self.best.objective < before else 0.0
            self._stage = stage if gain else self._stage
        self.report()
        return gain

    def offer_integers(self, x: Floats | None, stage: str) -> Floats | None:
        """Offer an MILP's point with its best continuous variables, and return that."""
        x = None if x is None else refine(self.program, x, grace(self._tracker.clock))
        self.offer(x, stage)
        return x

    def raise_bound(self, bound: float, stage: str) -> None:
        with self._lock:
            # A claim that a known point is far below is void, and must not prove that point.
            if not self.best.refutes(bound) and bound > self.best.bound:
                self.best.raise_bound(bound, stage)
                self._bound_stage = stage
        self.report()

    def report(self) -> None:
        best, tracker = self.best, self._tracker
        if threading.get_ident() == self._owner:
            with self._lock:
                x, value, bound = best.incumbent, best.objective, best.bound
            if x is not None and value < tracker.objective and not tracker.outdated:
                tracker.offer(x, self._stage)
            if bound > -math.inf:
                tracker.raise_bound(bound, self._bound_stage)
        if best.proven or tracker.done():
            self.clock.interrupt.set()
