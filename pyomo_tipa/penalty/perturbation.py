"""Step 1 as printed: Algorithm 1.a of the paper, with its perturbations 1.b and 1.c."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.errors import UnsupportedModelError
from pyomo_tipa.penalty.loop import Work, penalized
from pyomo_tipa.penalty.rounding import smart_round
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracking import TrackingObjective

# Centres at exactly the radius are adjacent, whatever their round-off.
RADIUS_SLACK = 1e-9
# A local solve that ends on its safeguard may miss the rows, and gain by it. This is the
# tolerance of one that converges.
ROW_TOLERANCE = 1e-6
# The paper expects the first local solve to beat a fractional iterate. When a few have not, the
# IPM's own inaccuracy is to blame, and a smaller eps helps where p_max more would not.
FRACTIONAL_TRIES = 10


def adjacent(centers: Floats, radius: float | None = None) -> Bools:
    """Definition 2: (n, n) which of the centres (n, dimension) are within `radius` of each other.

    Without a radius, each centre reaches as far as the nearest other and a fifth more. On the
    paper's grids that gives the neighbours of its radius 1/m, whatever the size of the domain.
    """
    distances = cdist(centers, centers, "chebyshev")
    np.fill_diagonal(distances, np.inf)
    reach = 1.2 * distances.min(axis=1, keepdims=True) if radius is None else radius
    return np.isfinite(distances) & (distances <= reach * (1 + RADIUS_SLACK))


def neighbours(program: Program, radius: float | None = None) -> list[Ints]:
    """For each variable, the free binaries of its step that a flip may move it to.

    Sources with a geometry go by their centres. All other binaries of a step are adjacent, and
    share one array, in which each is listed itself.
    """
    free = program.binary & (program.lower < program.upper)
    result = [np.empty(0, dtype=int)] * program.size
    unplaced, near = free.copy(), None
    if isinstance(program.objective, TrackingObjective):
        for problem, _, columns in program.objective.parts():
            if problem.geometry is not None:
                unplaced[columns] = False
                near = adjacent(problem.geometry.source_centers, radius)
                for step in columns:
                    for j, others in zip(step, near, strict=True):
                        result[j] = step[others & free[step]]
    if radius is not None and near is None:
        raise UnsupportedModelError(
            "Option radius needs the sources' centres, which only a problem with a geometry in "
            "an unedited control block has. Leave radius out."
        )
    for group in _by_step(program, np.flatnonzero(unplaced)):
        for j in group:
            result[j] = group
    return result


def _by_step(program: Program, variables: Ints) -> list[Ints]:
    ordered = variables[np.argsort(program.stage[variables], kind="stable")]
    return np.split(ordered, np.flatnonzero(np.diff(program.stage[ordered])) + 1)


@dataclass(frozen=True, eq=False)
class Perturbation:
    """Moves `theta` active sources to adjacent ones, in each step (1.b) or in all (1.c)."""

    program: Program
    neighbours: Sequence[Ints]
    theta: int
    per_step: bool
    rng: np.random.Generator

    def __call__(self, x: Floats) -> Floats:
        program, rng = self.program, self.rng
        active = np.flatnonzero(program.binary & (program.lower < program.upper) & (x > 0.5))
        perturbed = x.copy()
        for group in _by_step(program, active) if self.per_step else [active]:
            for j in rng.permutation(group)[: self.theta]:
                perturbed[j] = rng.uniform(0.0, 0.5)
                others = self.neighbours[j][self.neighbours[j] != j]
                if len(others):
                    perturbed[rng.choice(others)] = 1 - rng.uniform(0.0, 0.5)
        return perturbed


@dataclass(frozen=True, eq=False)
class BasinHopping:
    """Algorithm 1.a: local solves from perturbed starts, until one beats x or `p_max` have not.

    Attributes:
        local_solve: From a start and eps to a local minimum of the penalised program.
    """

    program: Program
    local_solve: Callable[[Floats, float], tuple[Floats, Work]]
    perturb: Callable[[Floats], Floats]
    p_max: int
    feasibility_tolerance: float
    stop: Callable[[], bool] = lambda: False

    def __call__(self, x: Floats, eps: float) -> tuple[Floats, Work]:
        start, total, to_beat = x, Work(), penalized(self.program, x, eps)
        fractional = not self._rounds_to(x, smart_round(self.program, x))
        for _ in range(min(self.p_max, FRACTIONAL_TRIES) if fractional else self.p_max):
            local, work = self.local_solve(start, eps)
            total = Work(*(a + b for a, b in zip(total, work, strict=True)))
            if penalized(self.program, local, eps) < to_beat and self._is_new(local, x):
                return local, total
            if self.stop():
                break
            # The listing perturbs the rejected point and so drifts away; the text perturbs x.
            start = self.perturb(x)
        return x, total

    def _is_new(self, local: Floats, x: Floats) -> bool:
        """Whether a point meets the rows, and is more than the same binary point found again."""
        again = all(self._rounds_to(point, np.rint(x)) for point in (local, x))
        return not again and bool(np.all(self.program.row_violations(local) <= ROW_TOLERANCE))

    def _rounds_to(self, x: Floats, rounded: Floats) -> bool:
        return bool(np.all(np.abs(x - rounded)[self.program.binary] <= self.feasibility_tolerance))
