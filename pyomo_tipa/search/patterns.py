"""The best control that repeats, or that is held over blocks of steps, set free afterwards.

A beam keeps to the period that was cheapest to start, and no sum of local changes leads from one
period to another. The few variables of a pattern are all searched at once.
"""

from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.search.context import RunContext
from pyomo_tipa.search.implied import Implied, find_implied
from pyomo_tipa.search.neighbourhoods import fresh_beam, repaired
from pyomo_tipa.search.restriction import MAX_WRITTEN_OUT, Restriction, tie

# Crank-Nicolson's alternation makes 2 the most likely period by far.
PERIODS = (2, 2, 2, 2, 2, 4, 4, 3, 6, 1)
# A pattern is worth a search of its own up to this size, and this share of all variables.
MAX_VARIABLES, MAX_SHARE = 1200, 0.6
WIDTH, SWEEPS = 1500, 400
# On so few variables the beam is nearly exhaustive, and springs mostly hide the unusual periods.
SOFTER_SPRINGS = 0.12
# The beam's result is annealed from each of these multiples of the usual temperature: the hot
# ones change the strong sources too.
HEATS = (1, 8, 4, 16)

Tied = tuple[Restriction, Implied]


def pattern(run: RunContext, x: Floats | None) -> Floats | None:
    if (tied := _draw_tied(run)) is None:
        return fresh_beam(run, x)
    found = _search(run, *tied)
    return None if found is None else repaired(run, run.implied.settle(run.program, found), x)


def _draw_tied(run: RunContext) -> Tied | None:
    """The program in the variables of a pattern, if that is small and has a point."""
    program = run.program
    slot, order = _draw_slots(run)
    tracks = program.track.max() + 1
    own = run.stages * tracks + np.arange(program.size)
    labels = np.where(program.track >= 0, slot * tracks + program.track, own)
    if len(np.unique(labels[~run.implied.mask])) > min(MAX_VARIABLES, MAX_SHARE * program.size):
        return None
    if (key := hash(labels.tobytes())) not in run.patterns:
        part = tie(program, run.implied, np.clip(0.0, program.lower, program.upper), labels, order)
        run.patterns[key] = part and (part, find_implied(part.program))
    return run.patterns[key]


def _draw_slots(run: RunContext) -> tuple[Ints, Ints]:
    """For each variable, the slot that its track is tied in, and its place in the beam's order."""
    program, rng, stage = run.program, run.rng, run.program.stage
    if run.dwells and program.size <= MAX_WRITTEN_OUT:
        length = round(np.exp(rng.uniform(np.log(2), np.log(max(run.stages / 2, 3)))))
        return stage // length, stage // length
    period = 1 if run.implied.mask.any() else rng.choice(PERIODS)
    return stage % period, np.where(program.track >= 0, 0, stage + 1)


def _search(run: RunContext, part: Restriction, implied: Implied) -> Floats | None:
    program, repeats = part.program, part.basis.nnz / part.program.size
    inner, points = replace(run, stage_cost=run.stage_cost * repeats), []
    soft = replace(inner, stage_cost=SOFTER_SPRINGS * inner.stage_cost)
    relaxed = soft.relax(program, implied)
    # As many tries as cost about one beam through 300 variables.
    for heat in HEATS[: max(300 // program.size, 1)]:
        z = soft.beam(program, implied, relaxed, WIDTH)
        if z is not None and program.is_feasible(z):
            cooling = inner.cooling(SWEEPS, heat)
            points.append(z if "annealing" in run.skip else inner.anneal(program, z, cooling))
    return part.expand(min(points, key=program.objective.value)) if points else None
