"""The tools of one run of the search, each with its settings drawn at random."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.steps import row_spans
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.search.annealing.annealer import Cooling, anneal
from pyomo_tipa.search.beam.guided import MERGE_DEPTHS, BeamSize, guided_beam, memory_of
from pyomo_tipa.search.implied import Implied, find_implied, search_objective
from pyomo_tipa.search.relaxation import GUIDE_RULE, Relaxed, relax, short_rows
from pyomo_tipa.search.restriction import overlapping_windows

# Powers of ten between which the first temperature is drawn, in units of a stage's rounding cost.
TEMPERATURES = (-1.4, -0.3)
COOLING_RATIO = 15
# The share of long moves, with and without rows that forbid most short ones.
LONG_MOVES = {True: 0.6, False: 0.02}
# A long move, and the rows that it has to check, cost about this many short ones.
LONG_MOVE_COST = 8
# A variable with this many entries in long rows makes a trial twice as dear.
ENTRIES_PER_TRIAL = 100
# A guide is as good with a duality gap of this share of what rounding costs.
RESOLUTION = 0.2


@dataclass(frozen=True, eq=False)
class RunContext:
    """What a run works with.

    Attributes:
        stage_cost: What rounding is expected to cost in one stage, above the relaxation.
        scale: Multiplies beam widths and annealing sweeps.
        skip: The stages of the search that are left out.
        patterns: The tied programs and their relaxations, kept from run to run.
    """

    program: Program
    implied: Implied
    relaxed: Relaxed
    stage_cost: float
    scale: float
    skip: tuple[str, ...]
    rng: np.random.Generator
    clock: Clock
    patterns: dict[Hashable, Any]

    @cached_property
    def stages(self) -> int:
        return int(self.program.stage.max()) + 1

    @cached_property
    def memory(self) -> float:
        return memory_of(self.program)

    @cached_property
    def dwells(self) -> bool:
        """Whether rows link neighbouring stages, as dwell times and limits on switches do."""
        first, last = row_spans(self.program.rows[short_rows(self.program)], self.program.stage)
        return bool(((last > first) & (last - first < self.stages // 2)).any())

    @cached_property
    def long_entries(self) -> float:
        """For each variable, in the rows that are too many to be cheap."""
        lengths = np.diff(self.program.rows.indptr)
        return float(lengths[~short_rows(self.program)].sum()) / self.program.size

    def beam(
        self,
        program: Program,
        implied: Implied,
        relaxed: Relaxed,
        width: int,
        *,
        refined: bool = False,
    ) -> Floats | None:
        merging = bool(np.ptp(program.stage) > max(MERGE_DEPTHS))
        size = BeamSize(int(width * self.scale), self.stage_cost, self.memory, merging, refined)
        return guided_beam(program, implied, relaxed, size, self.rng, self.clock.expired)

    def relax(self, program: Program, implied: Implied) -> Relaxed:
        priced = search_objective(program).linear[implied.mask].any()
        rule = replace(
            GUIDE_RULE, resolution=RESOLUTION * self.stage_cost * (np.ptp(program.stage) + 1)
        )
        return relax(program, implied, self.clock.expired, rule=rule, rounds=2 if priced else 1)

    def cooling(self, sweeps: float, heat: float = 1.0) -> Cooling:
        hot = heat * self.stage_cost * np.sqrt(self.memory) * 10 ** self.rng.uniform(*TEMPERATURES)
        long_share = LONG_MOVES[self.dwells]
        sweeps *= self.scale / (1 + (LONG_MOVE_COST - 1) * long_share)
        sweeps /= 1 + self.long_entries / ENTRIES_PER_TRIAL
        return Cooling(hot, hot / COOLING_RATIO, sweeps, long_share)

    def anneal(self, program: Program, x: Floats, cooling: Cooling) -> Floats:
        return anneal(program, find_implied(program), x, cooling, self.rng, self.clock.expired)

    def windows(self, variables: float, overlap: float) -> Iterator[tuple[int, int]]:
        """Overlapping windows of about that many variables, from a random offset."""
        windows = overlapping_windows(self.program, self.implied, variables, overlap, self.rng)
        return (window for window in windows if not self.clock.expired())


Neighbourhood = Callable[[RunContext, Floats | None], Floats | None]
"""From a run and a feasible point, if there is one, to a new point."""
