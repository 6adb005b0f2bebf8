"""The ways to a better point. Each is one independent run of about equal cost."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.steps import row_spans
from pyomo_tipa.search.annealing.annealer import Cooling, anneal
from pyomo_tipa.search.beam.guided import BeamSize, guided_beam, own_curvature
from pyomo_tipa.search.followers import Followers, find_followers, search_objective
from pyomo_tipa.search.relaxation import Relaxed, relax
from pyomo_tipa.search.restriction import MAX_WRITTEN_OUT, improve_windows, tie
from pyomo_tipa.search.tracker import Clock

# Beam widths and annealing sweeps at which each run takes about 0.1 s on 1,000 binaries.
WIDTH, WINDOW_WIDTH, PATTERN_WIDTH = 900, 400, 1500
SWEEPS, REPAIR_SWEEPS = 1500, 400
# Powers of ten between which the first temperature is drawn, in units of a stage's rounding cost.
TEMPERATURES = (-1.4, -0.2)
COOLING_RATIO = 25
# The annealer's Hessian for this many variables still fits in the processor's cache.
ANNEALED_WINDOW = 1200
# Variables in a window that the beam searches again. Its relaxation is cubic in them.
BEAM_WINDOWS = (120, 320)
# Crank-Nicolson's alternation makes 2 the most likely period by far.
PERIODS = (2, 2, 2, 2, 2, 4, 4, 3, 6, 1)
MAX_PATTERN_VARIABLES = 1200


@dataclass(frozen=True, eq=False)
class Run:
    """What a run works with.

    Attributes:
        stage_cost: What rounding is expected to cost in one stage, above the relaxation.
        scale: Multiplies beam widths and annealing sweeps.
        skip: The stages of the search that are left out.
    """

    program: Program
    followers: Followers
    relaxed: Relaxed
    stage_cost: float
    scale: float
    skip: tuple[str, ...]
    rng: np.random.Generator
    clock: Clock

    @cached_property
    def stages(self) -> int:
        return int(self.program.stage.max()) + 1

    @cached_property
    def dwells(self) -> bool:
        """Whether rows link neighbouring stages, as dwell times and limits on switches do."""
        first, last = row_spans(self.program.rows, self.program.stage)
        return bool(((last > first) & (last - first < self.stages // 2)).any())

    def beam(
        self, program: Program, followers: Followers, relaxed: Relaxed, width: int
    ) -> Floats | None:
        size = BeamSize(int(width * self.scale), self.stage_cost, np.ptp(program.stage) > 3)
        return guided_beam(program, followers, relaxed, size, self.rng, self.clock.expired)

    def relax(self, program: Program, followers: Followers) -> Relaxed:
        priced = search_objective(program).linear[followers.mask].any()
        return relax(program, followers, self.clock.expired, rounds=2 if priced else 1)

    def cooling(self, sweeps: float, heat: float = 1.0) -> Cooling:
        hot = heat * self.stage_cost * 10 ** self.rng.uniform(*TEMPERATURES)
        long_share = 0.6 if self.dwells else 0.02
        return Cooling(hot, hot / COOLING_RATIO, sweeps * self.scale * (1 - long_share), long_share)

    def anneal(self, program: Program, x: Floats, cooling: Cooling) -> Floats:
        return anneal(program, find_followers(program), x, cooling, self.rng, self.clock.expired)

    def windows(self, variables: float, overlap: float) -> Iterator[tuple[int, int]]:
        """Overlapping windows of about that many variables, from a random offset."""
        leaders = (~self.followers.mask).sum()
        length = max(round(variables * self.stages / leaders), 2)
        if length >= self.stages:
            yield 0, self.stages
            return
        stride = max(round(length * (1 - overlap)), 1)
        for start in range(-int(self.rng.integers(stride)), self.stages - length + stride, stride):
            if not self.clock.expired():
                yield max(start, 0), min(start + length, self.stages)


def fresh_beam(run: Run, x: Floats | None) -> Floats | None:
    """A beam through the whole horizon that owes nothing to earlier points."""
    return _repaired(run, run.beam(run.program, run.followers, run.relaxed, WIDTH))


def keep_strongest(run: Run, x: Floats | None) -> Floats | None:
    """Keep the rhythm of x's strongest switching sources, and search all the others again."""
    program = run.program
    tracked = program.binary & (program.track >= 0) & ~run.followers.mask
    if x is None or not tracked.any():
        return fresh_beam(run, x)
    track = program.track[tracked]
    share = np.bincount(track, x[tracked]) / np.maximum(np.bincount(track), 1)
    strength = np.bincount(track, own_curvature(program)[tracked]) * share * (1.01 - share)
    strongest = np.argsort(-strength * run.rng.lognormal(0, 0.5, len(strength)))
    kept = tracked & np.isin(program.track, strongest[: run.rng.integers(2, 6)])
    part = replace(
        program, lower=np.where(kept, x, program.lower), upper=np.where(kept, x, program.upper)
    )
    relaxed = relax(part, run.followers, run.clock.expired, rounds=1)
    return run.beam(part, run.followers, relaxed, WIDTH // 2)


def annealed(run: Run, x: Floats | None, sweeps: float = SWEEPS) -> Floats | None:
    if x is None:
        return None
    cooling, windows = run.cooling(sweeps), run.windows(ANNEALED_WINDOW, overlap=0.1)
    return improve_windows(
        run.program, run.followers, x, windows, lambda part, z: run.anneal(part, z, cooling)
    )


def searched_windows(run: Run, x: Floats | None) -> Floats | None:
    """A beam through each window of time. The fixed rest gives it an exact view of the future."""
    if x is None:
        return None

    def improve(part: Program, z: Floats) -> Floats:
        followers = find_followers(part)
        found = run.beam(part, followers, run.relax(part, followers), WINDOW_WIDTH)
        return z if found is None else min(z, found, key=part.objective.value)

    windows = run.windows(run.rng.uniform(*BEAM_WINDOWS), overlap=0.3)
    return improve_windows(run.program, run.followers, x, windows, improve)


def pattern(run: Run, x: Floats | None) -> Floats | None:
    """The best control that repeats, or that is held over blocks of steps, set free afterwards.

    A beam keeps to the rhythm that was cheapest to start, and a sum of local changes does not
    lead from one rhythm to another. The few variables of a pattern are all searched at once.
    """
    program, rng, stage = run.program, run.rng, run.program.stage
    if run.dwells and program.size <= MAX_WRITTEN_OUT:
        length = int(np.exp(rng.uniform(np.log(2), np.log(max(run.stages / 2, 3)))) + 0.5)
        slot = order = (stage + rng.choice([0, rng.integers(length)])) // length
    else:
        slot = stage % (1 if run.followers.mask.any() else rng.choice(PERIODS))
        order = np.where(program.track >= 0, 0, stage + 1)
    tracks = program.track.max() + 1
    loose = run.stages * tracks + np.arange(program.size)
    labels = np.where(program.track >= 0, slot * tracks + program.track, loose)
    if x is not None and not run.dwells and rng.random() < 1 / 4:
        # A target that changes with time needs different rhythms at different times.
        start, length = (
            rng.integers(-run.stages // 4, run.stages * 3 // 4 + 1),
            rng.integers(run.stages // 4, run.stages * 3 // 4 + 1),
        )
        labels[(stage < start) | (stage > start + length)] = -1
    if len(np.unique(labels[~run.followers.mask])) > min(MAX_PATTERN_VARIABLES, program.size * 0.6):
        return fresh_beam(run, x)
    part = tie(program, run.followers, run.relaxed.x if x is None else x, labels, order)
    found = None if part is None else _search_pattern(run, part.program)
    if part is None or found is None:
        return None
    return _repaired(run, run.followers.settle(program, part.expand(found)))


def _search_pattern(run: Run, part: Program) -> Floats | None:
    followers, repeats = find_followers(part), run.program.size / part.size
    inner = replace(run, stage_cost=run.stage_cost * repeats)
    relaxed = run.relax(part, followers)
    attempts = int(np.clip(300 // part.size, 1, 4))
    found = [inner.beam(part, followers, relaxed, PATTERN_WIDTH) for _ in range(attempts)]
    points = [z for z in found if z is not None and part.is_feasible(z)]
    if "annealing" not in run.skip:
        points = [
            inner.anneal(part, z, inner.cooling(SWEEPS, heat=rng_heat))
            for z, rng_heat in zip(points, (1, 8, 4, 2), strict=False)
        ]
    return min(points, key=part.objective.value, default=None)


def _repaired(run: Run, x: Floats | None) -> Floats | None:
    if x is None or "annealing" in run.skip or not run.program.is_feasible(x):
        return x
    return annealed(run, x, REPAIR_SWEEPS)


Neighbourhood = Callable[[Run, Floats | None], Floats | None]
