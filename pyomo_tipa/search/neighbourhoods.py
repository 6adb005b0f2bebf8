"""Ways to a better point: beams through the horizon or through windows, and annealing."""

from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program
from pyomo_tipa.search.beam.guided import own_curvature
from pyomo_tipa.search.context import RunContext
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.search.restriction import improve_windows

# Beam widths and annealing sweeps that take about as long as the guide for them does.
WIDTH, WINDOW_WIDTH = 1200, 700
SWEEPS, REPAIR_SWEEPS = 900, 300
# The annealer's Hessian for this many variables still fits in the processor's cache.
ANNEALED_WINDOW = 1200
# Variables in a window that the beam searches again. Its relaxation is cubic in them.
BEAM_WINDOWS = (120, 280)
# The share of the windows whose guide is refined.
REFINED_SHARE = 0.5
# Annealing seldom takes more than this share off what a new point costs above the relaxation.
REPAIRABLE = 0.25


def fresh_beam(run: RunContext, x: Floats | None) -> Floats | None:
    """A beam through the whole horizon that owes nothing to earlier points."""
    found = run.beam(run.program, run.implied, run.relaxed, WIDTH)
    return found if not run.dwells else repaired(run, found, x)


def refined_beam(run: RunContext, x: Floats | None) -> Floats | None:
    """The same, around where rounding is cheap."""
    found = run.beam(run.program, run.implied, run.relaxed, WIDTH, refined=True)
    return found if not run.dwells else repaired(run, found, x)


def keep_strongest(run: RunContext, x: Floats | None) -> Floats | None:
    """Keep the pattern of x's strongest switching sources, and search all the others again."""
    program = run.program
    tracked = program.binary & (program.track >= 0) & ~run.implied.mask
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
    return run.beam(part, run.implied, run.relax(part, run.implied), WIDTH // 2)


def annealed(run: RunContext, x: Floats | None, sweeps: float = SWEEPS) -> Floats | None:
    if x is None:
        return None
    cooling, windows = run.cooling(sweeps), run.windows(ANNEALED_WINDOW, overlap=0.1)
    return improve_windows(
        run.program, run.implied, x, windows, lambda part, z: run.anneal(part, z, cooling)
    )


def searched_windows(run: RunContext, x: Floats | None) -> Floats | None:
    """A beam through each window of time. The fixed rest gives it an exact view of the future."""
    if x is None:
        return None

    def improve(part: Program, z: Floats) -> Floats:
        implied = find_implied(part)
        found = run.beam(
            part,
            implied,
            run.relax(part, implied),
            WINDOW_WIDTH,
            refined=run.rng.random() < REFINED_SHARE,
        )
        return z if found is None else min(z, found, key=part.objective.value)

    windows = run.windows(run.rng.uniform(*BEAM_WINDOWS), overlap=0.3)
    return improve_windows(run.program, run.implied, x, windows, improve)


def repaired(run: RunContext, x: Floats | None, rival: Floats | None) -> Floats | None:
    """x after a short annealing, if that might let it beat its rival."""
    if x is None or "annealing" in run.skip or not run.program.is_feasible(x):
        return x
    value = run.program.objective.value
    hopeless = (
        rival is not None and value(x) - value(rival) > REPAIRABLE * run.stage_cost * run.stages
    )
    return x if hopeless and not run.dwells else annealed(run, x, REPAIR_SWEEPS)
