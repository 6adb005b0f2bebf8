"""A stream of independent runs that share a few good points, until they stall."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import cycle
from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.workers import Workers
from pyomo_tipa.search import neighbourhoods, patterns
from pyomo_tipa.search.beam.guided import ENTRIES_PER_COST
from pyomo_tipa.search.context import Neighbourhood
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.search.relaxation import Relaxed, short_rows
from pyomo_tipa.search.splicing import splice
from pyomo_tipa.search.tasks import Outcome, Shared, Task

# Run k is ordered once run k - LAG is in, whatever the number of workers, so that the answer does
# not depend on it. A greater effort has a longer lag, and so can keep more workers busy.
LAG = 4
# The search has stalled after this many runs that together gained less than this share of the gap.
PATIENCE, NOTABLE_GAIN = 20, 0.003
# Small gains can go on for long on a long horizon.
MAX_RUNS = 60
# What a run usually costs, in all and per stage, in variables with one entry in the rows each.
USUAL_COST, USUAL_STAGE_COST = 1000, 25
# Widths and sweeps double over this many runs.
GROWTH = 80
# The points that are kept of each heuristic. Its points resemble each other more than the others'.
ELITES = 2
# A heuristic's best point that is no further behind than this share of the gap is refined once by
# each of the others. Keeping only its strongest sources can make up for more.
WORTH_A_TRY, WORTH_KEEPING = 0.05, 0.25
# A heuristic that ends this share of the gap behind the best, this often in a row, gives up two
# turns of three. Patterns do on a moving target, and beams on a fine time grid.
FAR_BEHIND, MISSES = 0.2, 2


class Heuristic(NamedTuple):
    """A neighbourhood, its name among the stages, and whether it refines the point it is given."""

    stage: str
    neighbourhood: Neighbourhood
    refines: bool


BEAM = Heuristic("beam", neighbourhoods.fresh_beam, refines=False)
REFINED = Heuristic("beam", neighbourhoods.refined_beam, refines=False)
PATTERN = Heuristic("patterns", patterns.pattern, refines=False)
STRONGEST = Heuristic("beam", neighbourhoods.keep_strongest, refines=True)
WINDOWS = Heuristic("windows", neighbourhoods.searched_windows, refines=True)
ANNEALING = Heuristic("annealing", neighbourhoods.annealed, refines=True)
ROTATION = (
    *(BEAM, PATTERN, REFINED, PATTERN, REFINED, WINDOWS),
    *(PATTERN, STRONGEST, ANNEALING, REFINED, BEAM, WINDOWS),
)


@dataclass(eq=False)
class Elite:
    """A good point, and the runs that have tried in vain to refine it."""

    value: float
    x: Floats
    origin: Heuristic | None
    failures: int = 0
    tried: set[Heuristic] = field(default_factory=set)


def _stamina(program: Program) -> float:
    """The share of the usual number of runs that a large program gets.

    A run through many windows varies less, and one through wide stages or many rows costs more.
    """
    entries = np.diff(program.rows.indptr)[short_rows(program)].sum()
    cost = (ENTRIES_PER_COST * program.size + entries) / (ENTRIES_PER_COST + 1)
    in_all = max(cost / USUAL_COST, 1.0)
    per_stage = max(cost / (program.stage.max() + 1) / USUAL_STAGE_COST, 1.0)
    return (in_all * min(per_stage, in_all)) ** -0.25


class Portfolio:
    """Attributes:
    relaxed: The guide of the runs that are ordered next.
    elites: The best points, the best first. A refined point takes its parent's place, so that
        they stay varied.
    """

    def __init__(
        self,
        program: Program,
        relaxed: Relaxed,
        workers: Workers[Shared, Task, Outcome],
        on_gain: Callable[[Floats, float, str], None],
        *,
        seed: int,
        effort: float,
        skip: tuple[str, ...],
        limited: bool = False,
    ) -> None:
        """`limited` says that some of the long rows are known to bind."""
        self.relaxed, self.elites = relaxed, list[Elite]()
        self._program, self._workers, self._on_gain = program, workers, on_gain
        self._implied = find_implied(program)
        self._seed, self._effort, self._skip = seed, effort, skip
        self._stamina = effort * _stamina(program)
        self._floor = program.objective.value(relaxed.x)
        short = short_rows(program)
        self._rows = short | (relaxed.rows & ~short).any() | limited
        self._heuristics = [heuristic for heuristic in ROTATION if heuristic.stage not in skip]
        self._rotation, self._rng = cycle(self._heuristics), np.random.default_rng(seed)
        self._pending: deque[tuple[Heuristic, Elite | None, Callable[[], Outcome | None]]] = deque()
        self._submitted = self._collected = self._last_gain = 0
        self._benchmark, self._misses = np.inf, defaultdict[Heuristic, float](float)

    @property
    def stalled(self) -> bool:
        idle = self._collected - self._last_gain >= PATIENCE * self._stamina
        return idle or not self._heuristics or self._collected >= MAX_RUNS * self._stamina

    @property
    def gap(self) -> float:
        """What the best point costs above the relaxation, or a guess while there is none."""
        gap = self.elites[0].value - self._floor if self.elites else 0.0
        return gap if gap > 0 else abs(self._floor) or 1.0

    @property
    def stage_cost(self) -> float:
        return self.gap / (int(self._program.stage.max()) + 1)

    def step(self) -> None:
        """Order runs up to the lag, and take in the oldest."""
        while len(self._pending) < LAG * max(self._effort, 1.0):
            self._submit(self._next_heuristic())
        self._collect()

    def drain(self) -> None:
        """Take in what the runs under way have found."""
        while self._pending:
            self._collect()

    def add(
        self,
        x: Floats,
        value: float,
        stage: str,
        parent: Elite | None = None,
        origin: Heuristic | None = None,
    ) -> None:
        if parent is not None and not value < parent.value - NOTABLE_GAIN / 10 * self.gap:
            parent.failures += 1
        if any(value == elite.value for elite in self.elites):
            return
        if not self.elites or value < self.elites[0].value:
            self._on_gain(x, value, stage)
        if parent is None:
            self.elites.append(Elite(value, x, origin))
        elif value < parent.value:
            parent.value, parent.x = value, x
        ranked = sorted(self.elites, key=lambda elite: elite.value)
        self.elites = [
            elite
            for rank, elite in enumerate(ranked)
            if sum(better.origin == elite.origin for better in ranked[:rank]) < ELITES
        ]
        if value < self._benchmark - NOTABLE_GAIN * self.gap:
            self._benchmark, self._last_gain = value, self._collected

    def _next_heuristic(self) -> Heuristic:
        while self._misses[heuristic := next(self._rotation)] >= MISSES:
            self._misses[heuristic] -= 0.5
        return heuristic

    def _submit(self, heuristic: Heuristic) -> None:
        parent = (
            self._choose_parent(heuristic) if heuristic.refines else next(iter(self.elites), None)
        )
        task = Task(
            neighbourhood=heuristic.neighbourhood,
            start=None if parent is None else parent.x,
            relaxed=self.relaxed,
            rows=self._rows,
            stage_cost=self.stage_cost,
            scale=1 + min(self._submitted / GROWTH, 3),
            skip=self._skip,
            seed=(self._seed, self._submitted),
        )
        self._pending.append(
            (heuristic, parent if heuristic.refines else None, self._workers.submit(task))
        )
        self._submitted += 1

    def _choose_parent(self, heuristic: Heuristic) -> Elite | None:
        """The best point, unless it has resisted more often than one that is nearly as good."""

        def promise(elite: Elite) -> float:
            behind = (elite.value - self.elites[0].value) / self.gap
            bonus = WORTH_KEEPING if heuristic is STRONGEST else WORTH_A_TRY
            new = heuristic not in elite.tried and all(
                other.value >= elite.value for other in self.elites if other.origin == elite.origin
            )
            return behind + 0.02 * elite.failures * self._rng.random() - bonus * new

        if parent := min(self.elites, key=promise, default=None):
            parent.tried.add(heuristic)
        return parent

    def _collect(self) -> None:
        heuristic, parent, result = self._pending.popleft()
        self._collected += 1
        if (outcome := result()) is None:
            return
        self._rows = self._rows | outcome.rows
        if heuristic is not ANNEALING and self.elites:
            missed = outcome.value > self.elites[0].value + FAR_BEHIND * self.gap
            self._misses[heuristic] = self._misses[heuristic] + 1 if missed else 0
        if outcome.x is not None:
            alive = parent if any(parent is elite for elite in self.elites) else None
            self.add(outcome.x, outcome.value, heuristic.stage, alive, heuristic)
            self._splice(outcome.x, heuristic.stage)

    def _splice(self, x: Floats, stage: str) -> None:
        """Let the best point take what is better in x. If x is the best, from the others."""
        best, program = self.elites[0], self._program
        donors = [elite.x for elite in self.elites[1:]] if best.x is x else [x]
        spliced = splice(program, self._implied, best.x, donors, self._rng)
        if (spliced != best.x).any() and program.is_feasible(spliced):
            self.add(spliced, program.objective.value(spliced), stage, best)
