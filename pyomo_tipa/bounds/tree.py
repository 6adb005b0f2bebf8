"""Branch and bound on the convex relaxation, with safe bounds."""

import heapq
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.duality import curved
from pyomo_tipa.program.objective import MAX_DENSE_VARIABLES
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.subproblems.completion import complete, mend
from pyomo_tipa.subproblems.convex import Relaxation, relax_safely
from pyomo_tipa.subproblems.linear import Infeasible, nearest_feasible, solve_linear
from pyomo_tipa.subproblems.subprogram import Propagator, Subprogram, restrict

STAGE = "tree"
# Trying all values of this many binaries costs about as much as one relaxation.
ENUMERATED = 13
# A relaxed binary this near 0 or 1 is worth rounding.
INTEGRALITY = 1e-5
# A model of the seconds that one iteration takes: the interpreter, and operations per second.
ITERATION_WORK, OPERATIONS_PER_WORK = 5e-4, 1e10
# With less time than this many iterations take, not even the root would be solved.
LEAST_ITERATIONS = 10
# HiGHS's nodes in about a second.
LINEAR_NODES_PER_WORK = 500
# With more open nodes than this, the search goes depth first, which needs no more memory.
MAX_OPEN_NODES = 200_000
# A progress report is worth its while when the gap has shrunk by this share.
REPORTED_GAIN = 0.01


@dataclass(frozen=True, order=True)
class Node:
    """`fixings` has a byte for each binary: its lower bound plus its upper.

    `branch` is the side and the variable that made the node, and how far that variable moved.
    """

    bound: float
    fixings: bytes
    branch: tuple[int, int, float] | None = field(default=None, compare=False)


def branch_and_bound(tracker: Tracker, *, work: float | None) -> None:
    """Offer points and raise the bound until the gap closes, or time or `work` runs out.

    `work` is a limit that does not depend on the machine, in very roughly seconds.
    """
    program = tracker.exact
    if not tracker.done() and not curved(program).any():
        _solve_linear_program(tracker, work)
    if tracker.done() or program.size > MAX_DENSE_VARIABLES:
        return
    work = math.inf if work is None else work
    if LEAST_ITERATIONS * _iteration_work(program) > min(work, tracker.clock.remaining):
        return
    if tracker.incumbent is None:
        try:
            _offer_completed(
                tracker, nearest_feasible(program, 0.0 * program.binary, tracker.clock)
            )
        except Infeasible:
            return tracker.raise_bound(math.inf, STAGE)
    relaxed = replace(program, objective=program.objective.dense())
    _Tree(tracker, relaxed).search(work)


def _solve_linear_program(tracker: Tracker, work: float | None) -> None:
    program, zero = tracker.exact, np.zeros(tracker.exact.size)
    constant = program.objective.value(zero)
    # The constant is unknown to HiGHS, so a relative gap would not be ours.
    options: dict[str, object] = {"mip_rel_gap": 0.0 if constant else tracker.rel_gap / 2}
    if work is not None:
        options["mip_max_nodes"] = math.ceil(min(LINEAR_NODES_PER_WORK * work, 1e9))
    solution = solve_linear(program, program.objective.gradient(zero), tracker.clock, **options)
    if solution.x is not None:
        tracker.offer(solution.x, STAGE)
        _offer_completed(tracker, solution.x)
    if solution.bound < math.inf or tracker.incumbent is None:
        tracker.raise_bound(solution.bound + constant, STAGE)


def _offer_completed(tracker: Tracker, x: Floats | None) -> None:
    if x is not None and (found := complete(tracker.exact, x, tracker.clock)) is not None:
        tracker.offer(found, STAGE)


def _iteration_work(program: Program) -> float:
    operations = program.size**3 / 3 + 50 * program.size**2 + program.size * program.rows.nnz
    return ITERATION_WORK + operations / OPERATIONS_PER_WORK


class _Tree:
    """Dives from the open node of least bound, and branches by pseudo-costs."""

    def __init__(self, tracker: Tracker, program: Program) -> None:
        self.tracker, self.program = tracker, program
        self.propagator = Propagator(program)
        self.spent = 0.0
        # The least bound of all that has been closed. A leaf that fails keeps its parent's.
        self.floor = math.inf
        # By side and variable: the sum of the bound's gains per unit moved, and their number.
        self.gains, self.counts = np.zeros((2, 2, program.size))

    def search(self, work: float) -> None:
        tracker, program = self.tracker, self.program
        heap, dive = [self._node(tracker.bound, program.lower, program.upper)], list[Node]()
        while (heap or dive) and not tracker.done() and self.spent < work:
            dive += self._expand(dive.pop() if dive else heapq.heappop(heap))
            while len(dive) > 1 and len(heap) < MAX_OPEN_NODES:
                heapq.heappush(heap, dive.pop(0))
            bound = min([self.floor, *(node.bound for node in heap[:1] + dive)])
            gap = tracker.objective - tracker.bound
            if bound - tracker.bound >= REPORTED_GAIN * gap or bound >= tracker.cutoff:
                tracker.raise_bound(bound, STAGE)
        tracker.raise_bound(min([self.floor, *(node.bound for node in heap[:1] + dive)]), STAGE)

    def _expand(self, node: Node) -> list[Node]:
        """The node's children, the more promising one last."""
        tracker = self.tracker
        if node.bound >= tracker.cutoff:
            return self._close(node.bound)
        self.spent += ITERATION_WORK
        box = self.propagator.tighten(*self._box(node))
        if box is None:
            return []
        part = restrict(self.program, *box)
        if part.program.binary.all() and part.program.size <= ENUMERATED:
            self._enumerate(part)
            return []
        relaxation = relax_safely(part.program, tracker.clock, tracker.cutoff)
        self.spent += (relaxation.iterations + 4) * _iteration_work(part.program)
        bound = max(node.bound, relaxation.tangent.bound)
        self._learn(node, min(bound, tracker.objective))
        if bound < tracker.cutoff:
            self._round(part, relaxation.x)
        if bound >= tracker.cutoff or not part.program.binary.any():
            return self._close(bound)
        return self._branch(part, relaxation, bound)

    def _round(self, part: Subprogram, x: Floats) -> None:
        tracker, binary = self.tracker, part.program.binary
        if not binary.any():
            if (found := mend(tracker.exact, part.expand(x), tracker.clock)) is not None:
                tracker.offer(found, STAGE)
        elif self.program.binary.all() or np.abs(x - x.round())[binary].max() < INTEGRALITY:
            _offer_completed(tracker, part.expand(x))

    def _branch(self, part: Subprogram, relaxation: Relaxation, bound: float) -> list[Node]:
        x, program, plane = relaxation.x, part.program, relaxation.tangent
        lower, upper = program.lower.copy(), program.upper.copy()
        flipped = plane.bound + np.abs(plane.slopes)
        priced_out = program.binary & (flipped >= self.tracker.cutoff)
        self._close(flipped[priced_out].min(initial=math.inf))
        lower[priced_out] = upper[priced_out] = plane.slopes[priced_out] < 0
        candidates = program.binary & ~priced_out
        if not candidates.any():
            return [self._node(bound, part.expand(lower), part.expand(upper))]
        usual = self.gains.sum() / max(self.counts.sum(), 1) or 1.0
        costs = ((self.gains + usual / 2) / (self.counts + 0.5))[:, part.free] / usual
        moves = np.array([x, 1 - x])
        chosen = int(np.argmax(np.where(candidates, (costs * moves + 1e-9).prod(axis=0), -1)))
        children = []
        for side in (0, 1) if x[chosen] > 0.5 else (1, 0):
            lower[chosen] = upper[chosen] = side
            child = self._node(bound, part.expand(lower), part.expand(upper))
            branch = side, int(np.flatnonzero(part.free)[chosen]), float(moves[side, chosen])
            children.append(replace(child, branch=branch))
        return children

    def _learn(self, node: Node, bound: float) -> None:
        if node.branch is not None and math.isfinite(bound - node.bound):
            side, variable, move = node.branch
            self.gains[side, variable] += max(bound - node.bound, 0.0) / max(move, 0.01)
            self.counts[side, variable] += 1

    def _enumerate(self, part: Subprogram) -> None:
        """Offer the best point of a few binaries."""
        program, objective = part.program, part.program.objective.dense()
        points = 1.0 * (np.arange(2**program.size)[:, None] >> np.arange(program.size) & 1)
        for row, lower, upper in zip(
            program.rows.toarray(), program.row_lower, program.row_upper, strict=True
        ):
            activity = points @ row
            points = points[np.maximum(lower - activity, activity - upper) <= FEASIBILITY_TOLERANCE]
        values = ((points @ objective.hessian / 2 + objective.linear) * points).sum(axis=1)
        self.spent += 4 * ITERATION_WORK
        # The tracker's own check may turn down a point that only just meets a row.
        for index in np.argsort(values):
            if values[index] + objective.constant >= self.tracker.objective:
                break
            self.tracker.offer(part.expand(points[index]), STAGE)

    def _close(self, bound: float) -> list[Node]:
        self.floor = min(self.floor, float(bound))
        return []

    def _node(self, bound: float, lower: Floats, upper: Floats) -> Node:
        binary = self.program.binary
        return Node(bound, (lower[binary] + upper[binary]).astype(np.int8).tobytes())

    def _box(self, node: Node) -> tuple[Floats, Floats]:
        program, fixings = self.program, np.frombuffer(node.fixings, np.int8)
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[program.binary], upper[program.binary] = fixings == 2, fixings > 0
        return lower, upper
