"""Searches that simulate each schedule, for models whose simulation costs next to nothing."""

import math

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.nonlinear.dynamics import Point
from pyomo_tipa.nonlinear.model import RULE_TOLERANCE, Model
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import poll

MOST_BINARIES = 20
# On average, a move reaches over this many switches, and a trial makes this many moves.
USUAL_SWITCHES, USUAL_MOVES = 2, 2
# The way between two optima leads over schedules that cost this share of the gap more.
DETOUR = 0.1
# Drawing a move, and finding that it breaks a rule or was tried before, takes about this long.
DRAW_SECONDS = 8e-5


def enumerate_all(model: Model, tracker: Tracker, seconds: float) -> bool:
    """Try every schedule, if that takes about `seconds` at most, and say whether it was done."""
    f, free = model.formulation, np.flatnonzero(model.decided)
    if len(free) > MOST_BINARIES or not (f.integer & (f.upper - f.lower == 1))[free].all():
        return False
    base = np.clip(0.0, f.lower, f.upper)
    base[free] = f.lower[free]
    codes = np.arange(2 ** len(free))
    plain = abs(f.rows) @ (~model.decided & (f.lower < f.upper) | model.dynamics.dependent) == 0
    for row in np.flatnonzero(plain):
        entries, start = f.rows[[row]][:, free], (f.rows[[row]] @ base)[0]
        terms = (a * (codes >> k & 1) for k, a in zip(entries.indices, entries.data, strict=True))
        activity = sum(terms, np.full(len(codes), start))
        slack = RULE_TOLERANCE * (abs(start) + np.abs(entries.data).sum())
        codes = codes[
            (f.row_lower[row] - slack <= activity) & (activity <= f.row_upper[row] + slack)
        ]
    if len(codes) * model.dynamics.seconds > seconds:
        return False
    for code in codes:
        poll(tracker.clock.expired)
        columns = base.copy()
        columns[free] += code >> np.arange(len(free)) & 1
        model.offer(tracker, model.point(columns, tracker.clock.expired), "enumeration")
    # Equations with a second solution could make a point that no simulation finds.
    if model.dynamics.unique:
        tracker.raise_bound(math.inf, "enumeration")
    return True


def shift_switches(
    model: Model,
    tracker: Tracker,
    best: Point,
    *,
    rng: np.random.Generator,
    seconds: float,
    gap: float,
) -> Point:
    """Move switches in time, until about `seconds` of trials have brought no better point.

    The walk never returns to a schedule, and may stay a share of `gap` above the best one.
    """
    f, grid, seen = model.formulation, _grid(model), set[bytes]()
    point, spent = best, 0.0
    while len(grid) > 1 and spent < seconds and not tracker.done():
        columns = point.columns
        for _ in range(rng.geometric(1 / USUAL_MOVES)):
            columns = np.clip(_moved(columns, grid, rng), f.lower, f.upper)
        key, spent = columns[grid].astype(np.float32).tobytes(), spent + DRAW_SECONDS
        if key in seen or not model.meets_rules(columns):
            continue
        seen.add(key)
        trial, spent = model.point(columns, tracker.clock.expired), spent + model.dynamics.seconds
        allowed = best.objective + DETOUR * gap
        if trial is None or trial.objective >= allowed or not model.is_feasible(trial):
            continue
        point = trial
        if trial.objective < best.objective:
            model.offer(tracker, trial, "shifts")
            best, spent = trial, 0.0
    return best


def _grid(model: Model) -> Ints:
    """(stages, tracks) the integer columns of the tracks that have one in most stages."""
    (stage, track), f = model.dynamics.timeline, model.formulation
    at = np.flatnonzero(f.integer & (track >= 0) & ~model.dynamics.dependent)
    at = at[np.lexsort((stage[at], track[at]))]
    counts = np.bincount(track[at])
    at = at[counts[track[at]] == counts.max(initial=0)]
    return at.reshape(-1, counts.max(initial=1)).T


def _moved(columns: Floats, grid: Ints, rng: np.random.Generator) -> Floats:
    """One track, or all alike, with a stretch shifted, turned or filled, or a stage changed."""
    grid = grid if rng.random() < 0.5 else grid[:, [rng.integers(grid.shape[1])]]
    values, moved = columns[grid], columns.copy()
    edges = np.flatnonzero(np.diff(values, axis=0, prepend=np.nan, append=np.nan).any(axis=1))
    first = int(rng.integers(len(edges)))
    last = min(first + int(rng.geometric(1 / USUAL_SWITCHES)) - 1, len(edges) - 1)
    start, stop = max(edges[first] - 1, 0), min(edges[last] + 1, len(values))
    kind = rng.random()
    if kind < 0.3:
        values[start + 1 : stop] = values[start : stop - 1]
    elif kind < 0.6:
        values[start : stop - 1] = values[start + 1 : stop]
    elif kind < 0.72:
        values[start:stop] = values[start:stop][::-1]
    elif kind < 0.88:
        stage = values[rng.integers(len(values))]
        stage[:] = rng.permutation(stage) if len(stage) > 1 else 1 - stage
    else:
        start = rng.integers(len(values))
        values[start : start + rng.geometric(0.5)] = values[rng.integers(len(values))]
    moved[grid] = values
    return moved
