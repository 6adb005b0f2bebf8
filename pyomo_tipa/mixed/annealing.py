"""Annealing on priced rows, for on/off sources under soft limits.

Branch and bound is slow there, since no change of a few binaries leaves the later states alone.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.mixed.priced_rows import PricedRows
from pyomo_tipa.program.objective import SparseObjective
from pyomo_tipa.program.steps import row_spans
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.compiling import load_kernels
from pyomo_tipa.search.annealing import priced
from pyomo_tipa.search.annealing.annealer import make_grid
from pyomo_tipa.search.warm_up import toy_program

# The temperature falls in this many equal ratios, to this share. The rows' activities are made
# exact again before each.
LEVELS, COOLING = 24, 1 / 40
# Powers of ten between which the first temperature is drawn, against what a cheap flip costs.
HEATS = (-0.9, -0.3)
# A hard row costs this many first temperatures once it is missed, and as many again for each
# largest effect by which it is missed.
HARD = 30.0
# Entries that the kernel visits in a second, and what a trial costs beside them, very roughly.
ENTRIES_PER_SECOND, TRIAL_ENTRIES = 3e8, 20
# More trials for each binary gain little in one run.
MOST_SWEEPS = 4000
# A slack of more rows is their largest miss. A peak's rows cost once they pass this share of its
# value. A region's rows move together, so each costs less by such a power of their number.
FEW_ROWS, PEAK_SHARES, SHARED_POWERS = 2, (0.8, 1.0), (0.4, 0.9)


def anneal(
    model: PricedRows, x: Floats, seconds: float, rng: np.random.Generator, clock: Clock
) -> Iterator[Floats]:
    """Points on the way from x, which may all miss hard rows. `seconds` sets the trials."""
    effects, x = model.effects, model.settled(x)
    columns = _columns(effects, model.cost, model.stage, model.track)
    rows, walker = _prices(model, x, rng), x[model.binaries]
    trials = seconds * ENTRIES_PER_SECOND / (effects.nnz / len(walker) + TRIAL_ENTRIES)
    trials = int(min(trials, MOST_SWEEPS * len(walker)) / LEVELS) + 1
    hot = _cheap_flip(model, columns, rows, walker, rng) * 10 ** rng.uniform(*HEATS)
    hard = (model.slack < 0) & (rows[:, priced.QUADRATIC] == 0)
    largest = abs(effects).max(axis=1).toarray()
    rows[hard, priced.FIXED] = HARD * hot
    rows[hard, priced.LINEAR] = HARD * hot / np.where(largest > 0, largest, 1.0)[hard]
    state = rng.integers(2**63, size=1, dtype=np.uint64)
    for temperature in (*np.geomspace(hot, COOLING * hot, LEVELS), 0.0):
        if clock.expired():
            return
        rows[:, priced.ACTIVITY] = model.rows @ x
        priced.anneal(columns, rows, walker, float(temperature), trials, state)
        x[model.binaries] = walker
        x = model.settled(x)
        yield model.program.rounded(x)


def warm_up(clock: Clock) -> None:
    load_kernels("the annealer", [priced.anneal, priced.flip], _run_once, clock)


def _columns(effects: sp.csc_array, cost: Floats, stage: Ints, track: Ints) -> priced.Columns:
    pointers, rows = effects.indptr.astype(np.int64), effects.indices.astype(np.int64)
    return priced.Columns(pointers, rows, effects.data, cost, *make_grid(stage, track))


def _prices(model: PricedRows, x: Floats, rng: np.random.Generator) -> Floats:
    """The kernel's table, without the hard rows' prices."""
    program, objective, soft = model.program, model.program.objective, model.slack >= 0
    assert isinstance(objective, SparseObjective)
    slack, leverage = model.slack[soft], model.leverage[soft]
    count, least = np.bincount(slack)[slack], program.lower[slack]
    # A peak's rows end at different times, and those of a region's band all at one.
    ends = row_spans(sp.csr_array(model.effects), model.stage)[1][soft]
    latest = np.zeros(program.size, int)
    np.maximum.at(latest, slack, ends)
    peak = (np.bincount(slack, ends < latest[slack] - FEW_ROWS)[slack] > count / 2) & (
        x[slack] > least
    )
    level = least + peak * (x[slack] - least) * rng.uniform(*PEAK_SHARES)
    share = np.where((count > FEW_ROWS) & ~peak, count ** -rng.uniform(*SHARED_POWERS), 1.0)
    curvature = objective.hessian.diagonal()[slack]
    rows = np.zeros((len(soft), 6))
    rows[:, :3] = np.column_stack([model.rows @ x, model.lower, model.upper])
    rows[soft, priced.LOWER] -= leverage * level
    rows[soft, priced.UPPER] += leverage * level
    rows[soft, priced.LINEAR] = share * (objective.linear[slack] + curvature * level) / leverage
    rows[soft, priced.QUADRATIC] = share * curvature / leverage**2 / 2
    rows[len(rows) - model.squares :, priced.QUADRATIC] = 0.5
    return rows


def _cheap_flip(
    model: PricedRows, columns: priced.Columns, rows: Floats, x: Floats, rng: np.random.Generator
) -> float:
    """The lower quartile of what a flip changes the cost by, or of a binary's own cost."""
    rises = []
    for j in rng.integers(len(x), size=200):
        rises.append(abs(priced.flip(columns, rows, x, j)))
        priced.flip(columns, rows, x, j)
    own = np.abs(model.cost) if not model.squares else np.zeros(1)
    found = (np.quantile(v[v > 0], 0.25) for v in (np.array(rises), own) if (v > 0).any())
    return float(min(found, default=1.0))


@cache
def _run_once() -> None:
    toy, cost = toy_program(), np.ones(1)
    columns = _columns(sp.csc_array(toy.rows), cost, toy.stage, toy.track)
    priced.anneal(columns, np.zeros((1, 6)), np.ones(1), 1.0, 1, np.ones(1, np.uint64))
