"""An exact MIQP solver for comparisons: textbook branch and bound on HiGHS's QP solver.

It plunges from the node with the best bound, branches by pseudocosts, fixes by reduced costs,
and rounds each relaxation. It uses nothing of the penalty loop, the beam search or annealing.
"""

import heapq
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.bounds.tree import branch_and_bound as own_branch_and_bound
from pyomo_tipa.ipm.duality import curved
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.driver import run
from pyomo_tipa.solver.highs_miqp.nodes import INTEGRALITY, Relaxations, Relaxed
from pyomo_tipa.solver.result import Report
from pyomo_tipa.subproblems.completion import grace, refine
from pyomo_tipa.subproblems.linear import Infeasible, nearest_feasible, solve_linear

# A plunge switches a binary on from these values, in turn. Switching on fills a knapsack and so
# ends a plunge sooner, while plain rounding follows the relaxation more closely.
PLUNGE_THRESHOLDS = (0.25, 0.5, 0.0)
# Roundings that need a solve of their own come at nodes this factor apart, to keep them cheap.
REPAIR_SPACING = 1.3
# The longest that HiGHS's MILP solver may look for a feasible rounding, in seconds.
REPAIR_SECONDS = 2.0
# A relaxation this accurate is good enough to branch on. A leaf has to close the gap asked for.
BRANCHING_ACCURACY = 1e-3
# Each gain of the bound is a line of the log, so it waits until it is this share of the gap.
REPORTED_SHARE = 0.05


def solve_with_highs(
    formulation: Formulation, options: Options, **arguments: Any
) -> tuple[Floats | None, Report]:
    """The best columns and the report. The arguments are `clock`, `start` and `callback`."""
    return run(
        formulation,
        options,
        lambda tracker, _: branch_and_bound(tracker),
        form="sparse if linear",
        **arguments,
    )


def branch_and_bound(tracker: Tracker) -> None:
    """Work on the tracker's program until its gap is closed or its time is up."""
    if curved(tracker.exact).any():
        _Tree(tracker).search()
    else:
        _solve_linear_program(tracker)
    # What is past HiGHS's range is left unproven, and goes to the tree that needs no such range.
    own_branch_and_bound(tracker, work=None)


def _solve_linear_program(tracker: Tracker) -> None:
    program, zero = tracker.exact, np.zeros(tracker.exact.size)
    cost, constant = program.objective.gradient(zero), program.objective.value(zero)
    solution = solve_linear(
        program, cost, tracker.clock, constant=constant, mip_rel_gap=tracker.rel_gap / 2
    )
    if (
        solution.x is not None
        and (x := refine(program, solution.x, grace(tracker.clock))) is not None
    ):
        tracker.offer(x, "milp")
    _accept_milp_bound(tracker, solution.bound)


def _accept_milp_bound(tracker: Tracker, bound: float) -> None:
    """A known point refutes a claim above it, which would otherwise prove it optimal."""
    if not tracker.refutes(bound):
        tracker.raise_bound(bound, "milp")


class _Branch(NamedTuple):
    """A binary that was moved by `distance` to `side`."""

    variable: int
    side: int
    distance: float


class _Node(NamedTuple):
    """`held` (binaries,) is 0 or 1 where a binary is fixed, and -1 elsewhere."""

    bound: float
    number: int
    held: Ints
    branch: _Branch | None = None


class _Pseudocosts:
    """The gain in the bound per unit of curvature and squared distance, by side and binary."""

    def __init__(self, curvature: Floats) -> None:
        # A binary without curvature of its own still moves others.
        self._curvature = curvature + (1e-3 * curvature.max(initial=0) or 1.0)
        self._sums, self._counts = np.zeros((2, 2, len(curvature)))

    def learn(self, branch: _Branch, gain: float) -> None:
        if math.isfinite(gain) and branch.distance > INTEGRALITY:
            unit = self._curvature[branch.variable] * branch.distance**2
            self._sums[branch.side, branch.variable] += max(gain, 0.0) / unit
            self._counts[branch.side, branch.variable] += 1

    def scores(self, x: Floats) -> Floats:
        """The product of the gains expected on the two sides, as a fourth root."""
        mean = self._sums.sum() / max(self._counts.sum(), 1) or 1.0
        rates = np.where(self._counts > 0, self._sums / np.maximum(self._counts, 1) / mean, 1.0)
        return np.sqrt(np.sqrt(np.prod(rates + 1e-6, axis=0)) * self._curvature * x * (1 - x))


class _Tree:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._program = tracker, tracker.exact
        self._binaries = np.flatnonzero(self._program.binary)
        self._relaxations = Relaxations(self._program, tracker.clock)
        self._objective = self._relaxations.objective
        self._pseudocosts = _Pseudocosts(self._objective.hessian.diagonal()[self._binaries])
        self._open: list[_Node] = []
        self._numbers = itertools.count()
        # The least bound of all that was discarded or could not be resolved.
        self._floor = math.inf
        self._visited, self._next_repair = 0, 1.0

    def search(self) -> None:
        tracker = self._tracker
        lower, upper = self._program.lower[self._binaries], self._program.upper[self._binaries]
        held = np.where(lower == upper, lower, -1).astype(np.int8)
        self._open.append(_Node(-math.inf, next(self._numbers), held))
        thresholds = itertools.cycle(PLUNGE_THRESHOLDS)
        bound = -math.inf
        while self._open and not tracker.done():
            node: _Node | None = heapq.heappop(self._open)
            threshold = next(thresholds)
            while node is not None and not tracker.done():
                node = self._visit(node, threshold)
                waiting = (one.bound for one in (node, *self._open[:1]) if one is not None)
                bound = min([self._floor, *waiting])
                gain, gap = bound - tracker.bound, tracker.objective - tracker.bound
                if gain >= REPORTED_SHARE * gap or bound >= tracker.cutoff:
                    tracker.raise_bound(bound, "tree")
        tracker.raise_bound(bound, "tree")

    def _visit(self, node: _Node, threshold: float) -> _Node | None:
        """Solve a node, and return the child to go on with, if there is one."""
        tracker, bound, free = self._tracker, node.bound, node.held < 0
        if bound < tracker.cutoff:
            accuracy = BRANCHING_ACCURACY if free.any() else tracker.rel_gap / 2
            relaxed = self._relaxations.solve(*self._bounds(node.held), tracker.cutoff, accuracy)
            if node.branch is not None:
                self._pseudocosts.learn(node.branch, relaxed.bound - bound)
            bound = max(bound, relaxed.bound)
            if relaxed.x is not None and bound < tracker.cutoff:
                self._round(relaxed.x)
            if bound < tracker.cutoff and free.any():
                return self._split(node._replace(bound=bound), relaxed, threshold)
        self._floor = min(self._floor, bound)
        return None

    def _split(self, node: _Node, relaxed: Relaxed, threshold: float) -> _Node:
        held = self._fix_by_reduced_costs(node.held, relaxed)
        if (held >= 0).all():
            return _Node(node.bound, next(self._numbers), held)
        x = np.full(len(held), 0.5) if relaxed.x is None else relaxed.x[self._binaries]
        chosen = int(np.argmax(np.where(held < 0, self._pseudocosts.scores(x), -1)))
        children = []
        for side in (0, 1):
            held = held.copy()
            held[chosen] = side
            branch = _Branch(chosen, side, abs(side - x[chosen]))
            children.append(_Node(node.bound, next(self._numbers), held, branch))
        first = int(x[chosen] > threshold)
        heapq.heappush(self._open, children[1 - first])
        return children[first]

    def _fix_by_reduced_costs(self, held: Ints, relaxed: Relaxed) -> Ints:
        if relaxed.slopes is None:
            return held
        slopes = relaxed.slopes[self._binaries]
        if_moved = relaxed.bound + np.abs(slopes)
        settled = (held < 0) & (if_moved >= self._tracker.cutoff)
        self._floor = min(self._floor, if_moved[settled].min(initial=math.inf))
        return np.where(settled, slopes < 0, held)

    def _bounds(self, held: Ints) -> tuple[Floats, Floats]:
        lower, upper = self._program.lower.copy(), self._program.upper.copy()
        lower[self._binaries], upper[self._binaries] = held == 1, held != 0
        return lower, upper

    def _round(self, x: Floats) -> None:
        """Offer the nearest binary point and, now and then, the nearest that meets the rows."""
        program, tracker = self._program, self._tracker
        self._visited += 1
        rounded = np.where(program.binary, x.round(), x)
        feasible = self._offer(rounded)
        integral = np.all(np.abs(rounded - x) <= INTEGRALITY)
        if self._visited < self._next_repair and (feasible or not integral):
            return
        self._next_repair = REPAIR_SPACING * self._visited
        seconds = min(REPAIR_SECONDS, tracker.clock.remaining)
        try:
            point = nearest_feasible(program, x, Clock(seconds, interrupt=tracker.clock.interrupt))
        except Infeasible:
            _accept_milp_bound(tracker, math.inf)
            return
        if point is not None and self._offer(point) and not program.binary.all():
            bounds = self._bounds(point[self._binaries].astype(int))
            completed = self._relaxations.solve_cold(*bounds, BRANCHING_ACCURACY).x
            if completed is not None:
                self._offer(completed)

    def _offer(self, x: Floats) -> bool:
        """Say whether x is feasible. The tracker may simulate, so it only sees likely gains."""
        feasible = self._program.is_feasible(x)
        if feasible and self._objective.value(x) < self._tracker.objective:
            self._tracker.offer(x, "rounding")
        return feasible
