"""Branch and bound on the convex relaxation, with safe bounds."""

import heapq
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.duality import curved
from pyomo_tipa.program.objective import MAX_DENSE_VARIABLES, SparseObjective
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, SUM_ROUND_OFF, Program
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.subproblems.completion import complete, mend
from pyomo_tipa.subproblems.convex import Relaxation, relax_safely
from pyomo_tipa.subproblems.subprogram import Propagator, Subprogram, restrict, written_out

STAGE = "tree"
# Trying all values of this many binaries costs about as much as one relaxation.
ENUMERATED = 13
# A relaxed binary this near 0 or 1 is worth rounding.
INTEGRALITY = 1e-5
# A model of the seconds that one iteration takes: the interpreter, and operations per second.
ITERATION_WORK, OPERATIONS_PER_WORK = 5e-4, 1e10
# What an iteration costs for each entry of a sparse program, in those operations.
SPARSE_OPERATIONS = 4000
# With less time than this many iterations take, not even the root would be solved.
LEAST_ITERATIONS = 10
# With more open nodes than this, the search goes depth first, which needs no more memory.
MAX_OPEN_NODES = 200_000
# A progress report is worth its while when the gap has shrunk by this share.
REPORTED_GAIN = 0.01


@dataclass(frozen=True, order=True)
class Node:
    """`box` packs the integers' lower and upper bounds, as distances from the root's lower ones.

    `branch` is the side and the variable that made the node, and how far that variable moved.
    """

    bound: float
    box: bytes
    branch: tuple[int, int, float] | None = field(default=None, compare=False)


def branch_and_bound(tracker: Tracker, *, work: float | None) -> float:
    """Offer points and raise the bound until the gap closes, or time or `work` runs out.

    `work` is a limit that does not depend on the machine, in very roughly seconds. Returns the
    work that was done.
    """
    program, work = tracker.exact, math.inf if work is None else work
    dense = not isinstance(program.objective, SparseObjective)
    if tracker.done() or (dense and program.size > MAX_DENSE_VARIABLES):
        return 0.0
    if (least := LEAST_ITERATIONS * _iteration_work(program)) > min(work, tracker.clock.remaining):
        return least
    tree = _Tree(tracker, replace(program, objective=written_out(program)))
    tree.search(work)
    return tree.spent


def _offer_completed(tracker: Tracker, x: Floats | None) -> None:
    if x is not None and (found := complete(tracker.exact, x, tracker.clock)) is not None:
        tracker.offer(found, STAGE)


def _iteration_work(program: Program) -> float:
    if isinstance(objective := program.objective, SparseObjective):
        operations = SPARSE_OPERATIONS * (program.rows.nnz + objective.hessian.nnz)
    else:
        operations = program.size**3 // 3 + 50 * program.size**2 + program.size * program.rows.nnz
    return ITERATION_WORK + operations / OPERATIONS_PER_WORK


class _Tree:
    """Dives from the open node of least bound, and branches by pseudo-costs."""

    def __init__(self, tracker: Tracker, program: Program) -> None:
        self.tracker, self.program = tracker, program
        self.propagator = Propagator(program)
        self.spent, self.linear = 0.0, not curved(program).any()
        widest = (program.upper - program.lower)[program.integer].max(initial=0)
        self.packing = np.min_scalar_type(int(widest))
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
        if bound >= tracker.cutoff or not part.program.integer.any():
            return self._close(bound)
        return self._branch(part, relaxation, bound)

    def _round(self, part: Subprogram, x: Floats) -> None:
        tracker, integer = self.tracker, part.program.integer
        if not integer.any():
            if (found := mend(tracker.exact, part.expand(x), tracker.clock)) is not None:
                tracker.offer(found, STAGE)
        elif self.program.integer.all():
            tracker.offer(self.program.rounded(part.expand(x)), STAGE)
        elif np.abs(x - x.round())[integer].max() < INTEGRALITY:
            # A vertex of an LP is exact as it is.
            vertex = self.linear and np.array_equal(x[integer], x[integer].round())
            if not (vertex and tracker.offer(part.expand(x), STAGE)):
                _offer_completed(tracker, part.expand(x))

    def _branch(self, part: Subprogram, relaxation: Relaxation, bound: float) -> list[Node]:
        x, program, plane = relaxation.x, part.program, relaxation.tangent
        lower, upper = program.lower.copy(), program.upper.copy()
        flipped = plane.bound + np.abs(plane.slopes)
        priced_out = program.integer & (flipped >= self.tracker.cutoff)
        self._close(flipped[priced_out].min(initial=math.inf))
        lower[priced_out] = upper[priced_out] = np.where(plane.slopes < 0, upper, lower)[priced_out]
        candidates = program.integer & ~priced_out
        if not candidates.any():
            return [self._node(bound, part.expand(lower), part.expand(upper))]
        usual = self.gains.sum() / max(self.counts.sum(), 1) or 1.0
        costs = ((self.gains + usual / 2) / (self.counts + 0.5))[:, part.free] / usual
        below = np.where(candidates, np.clip(np.floor(x), lower, upper - 1), x)
        moves = np.abs([x - below, below + 1 - x])
        chosen = int(np.argmax(np.where(candidates, (costs * moves + 1e-9).prod(axis=0), -1)))
        halves = (lower[chosen], below[chosen]), (below[chosen] + 1, upper[chosen])
        children = []
        for side in (0, 1) if moves[0, chosen] > 0.5 else (1, 0):
            lower[chosen], upper[chosen] = halves[side]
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
            tolerance = FEASIBILITY_TOLERANCE + SUM_ROUND_OFF * points @ np.abs(row)
            points = points[np.maximum(lower - activity, activity - upper) <= tolerance]
        values = ((points @ objective.hessian / 2 + objective.linear) * points).sum(axis=1)
        self.spent += 4 * ITERATION_WORK
        # The tracker's own check may turn down a point that only just meets a row.
        for index in np.argsort(values):
            if values[index] + objective.constant >= self.tracker.objective:
                break
            self.tracker.offer(part.expand(points[index]), STAGE)
            if self.tracker.outdated:
                self._close(values[index] + objective.constant)
                break

    def _close(self, bound: float) -> list[Node]:
        self.floor = min(self.floor, float(bound))
        return []

    def _node(self, bound: float, lower: Floats, upper: Floats) -> Node:
        integer = self.program.integer
        distances = np.array([lower[integer], upper[integer]]) - self.program.lower[integer]
        return Node(bound, distances.astype(self.packing).tobytes())

    def _box(self, node: Node) -> tuple[Floats, Floats]:
        program, integer = self.program, self.program.integer
        lower, upper = program.lower.copy(), program.upper.copy()
        distances = np.frombuffer(node.box, self.packing).reshape(2, -1)
        lower[integer], upper[integer] = program.lower[integer] + distances
        return lower, upper
