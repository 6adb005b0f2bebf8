"""A stream of independent runs that share a few good points, until they stall."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.workers import Workers
from pyomo_tipa.search import neighbourhoods, patterns
from pyomo_tipa.search.beam.guided import ENTRIES_PER_COST
from pyomo_tipa.search.context import Neighbourhood
from pyomo_tipa.search.relaxation import Relaxed, short_rows
from pyomo_tipa.search.tasks import Outcome, Shared, Task

# Run k is ordered once run k - LAG is in, whatever the number of workers, so that the answer does
# not depend on it. A greater effort has a longer lag, and so can keep more workers busy.
LAG = 4
# The search has stalled after this many runs that together gained less than this share of the gap.
PATIENCE, NOTABLE_GAIN = 32, 0.003
# Small gains can go on for long on a long horizon.
MAX_RUNS = 80
# What a run usually costs, in all and per stage, in variables with one entry in the rows each.
USUAL_COST, USUAL_STAGE_COST = 1000, 25
# Widths and sweeps double over this many runs.
GROWTH = 80
ELITES = 4
# A beam that ends this share of the gap behind the best, this often in a row, gives up its next
# turns to annealing. That happens on fine time grids, where effects show too late for the beam.
FAR_BEHIND, MISSES = 0.2, 2


class Heuristic(NamedTuple):
    """A neighbourhood, its name among the stages, and whether it refines the point it is given."""

    stage: str
    neighbourhood: Neighbourhood
    refines: bool


BEAM = Heuristic("beam", neighbourhoods.fresh_beam, refines=False)
PATTERN = Heuristic("patterns", patterns.pattern, refines=False)
STRONGEST = Heuristic("beam", neighbourhoods.keep_strongest, refines=True)
WINDOWS = Heuristic("windows", neighbourhoods.searched_windows, refines=True)
ANNEALING = Heuristic("annealing", neighbourhoods.annealed, refines=True)
ROTATION = (
    *(BEAM, PATTERN, PATTERN, BEAM, PATTERN, ANNEALING),
    *(WINDOWS, PATTERN, ANNEALING, STRONGEST, BEAM, ANNEALING),
)


@dataclass(eq=False)
class Elite:
    """A good point, and the runs that have tried in vain to refine it."""

    value: float
    x: Floats
    failures: int = 0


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
        """Take in what the runs under heuristic have found."""
        while self._pending:
            self._collect()

    def add(self, x: Floats, value: float, stage: str, parent: Elite | None = None) -> None:
        if parent is not None and not value < parent.value - NOTABLE_GAIN / 10 * self.gap:
            parent.failures += 1
        if any(value == elite.value for elite in self.elites):
            return
        if not self.elites or value < self.elites[0].value:
            self._on_gain(x, value, stage)
        if parent is None:
            self.elites.append(Elite(value, x))
        elif value < parent.value:
            parent.value, parent.x = value, x
        self.elites = sorted(self.elites, key=lambda elite: elite.value)[:ELITES]
        if value < self._benchmark - NOTABLE_GAIN * self.gap:
            self._benchmark, self._last_gain = value, self._collected

    def _next_heuristic(self) -> Heuristic:
        heuristic = next(self._rotation)
        if self._misses[heuristic] < MISSES or ANNEALING not in self._heuristics:
            return heuristic
        self._misses[heuristic] -= 0.5
        return ANNEALING

    def _submit(self, heuristic: Heuristic) -> None:
        parent = self._choose_parent() if heuristic.refines else next(iter(self.elites), None)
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

    def _choose_parent(self) -> Elite | None:
        """The best point, unless it has resisted more often than one that is nearly as good."""

        def promise(elite: Elite) -> float:
            behind = (elite.value - self.elites[0].value) / self.gap
            return behind + 0.02 * elite.failures * self._rng.random()

        return min(self.elites, key=promise, default=None)

    def _collect(self) -> None:
        heuristic, parent, result = self._pending.popleft()
        self._collected += 1
        if (outcome := result()) is None:
            return
        self._rows = self._rows | outcome.rows
        if heuristic.stage == "beam" and self.elites:
            missed = outcome.value > self.elites[0].value + FAR_BEHIND * self.gap
            self._misses[heuristic] = self._misses[heuristic] + 1 if missed else 0
        if outcome.x is not None:
            alive = parent if any(parent is elite for elite in self.elites) else None
            self.add(outcome.x, outcome.value, heuristic.stage, alive)
