"""Small binary programs, and the steps of their semidefinite bound."""

import itertools
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np

from pyomo_tipa.bounds.semidefinite import windows
from pyomo_tipa.bounds.semidefinite.certificate import certificate
from pyomo_tipa.bounds.semidefinite.rounds import FIRST_STEP
from pyomo_tipa.bounds.semidefinite.splitting import Splitting
from pyomo_tipa.bounds.semidefinite.windows import make_chain
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.linear import nearest_feasible
from tests.support.programs import make_program


def binary_program(seed, size=12):
    """Few strong directions, as in a control problem, under rows of every kind."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size // 2, size)) * rng.lognormal(size=size)
    centre, inside = root @ rng.random(size), rng.integers(0, 2, size)
    rows = [np.arange(size) < 5, rng.random(size), rng.integers(-2, 3, size) / 3]
    rows = np.array([*rows, np.eye(size)[0] - np.eye(size)[7], np.arange(size) > 7], float)
    widths = np.array([(-np.inf, 0.5), (-0.3, np.inf), (-0.4, 1), (0, np.inf), (0, 0)])
    sides, used = (rows @ inside)[:, None] + widths, rng.random(len(rows)) < 0.6
    program = make_program(
        root.T @ root,
        -centre @ root,
        constant=centre @ centre / 2,
        rows=rows[used],
        sides=sides[used],
        binary=True,
    )
    return replace(program, stage=rng.integers(0, 3, size))


def feasible_points(program):
    points = np.array(list(itertools.product([0.0, 1.0], repeat=program.size)))
    activity = points @ program.rows.T
    met = (activity >= program.row_lower - 1e-9) & (activity <= program.row_upper + 1e-9)
    return points[met.all(axis=1)]


def certificate_after(lifting, iterations):
    solver = Splitting(
        lifting, make_chain(lifting, np.full(lifting.binaries, 0.5), lifting.scales[0] ** 4)
    )
    list(solver.cool(FIRST_STEP, iterations))
    return certificate(lifting, solver.multipliers())


def started(program, **fields):
    tracker = Tracker(program, **fields)
    assert tracker.offer(nearest_feasible(program, np.zeros(program.size), Clock()), "start")
    return tracker


def process(seed, steps=7, width=2):
    """A decaying state that follows a target, under a knapsack, a dwell time and budgets."""
    rng = np.random.default_rng(seed)
    size, lags = steps * width, np.subtract.outer(np.arange(steps), np.arange(steps))
    response = np.kron(
        np.tril(rng.uniform(0.3, 0.8) ** np.abs(lags)), rng.lognormal(size=(1, width))
    )
    target, unit = response @ rng.random(size) / 2, np.eye(size)
    kinds = [
        (np.kron(np.eye(steps), np.ones(width)), (-np.inf, width - 1)),
        (
            unit[width:-width:width] - unit[: -2 * width : width] - unit[2 * width :: width],
            (-np.inf, 0),
        ),
        (np.ones((1, size)), (-np.inf, steps - 2)),
        (unit[[1]] - unit[[-1]], (0, 0)),
        (unit[[3]] - unit[[3 + width]], (0, 0)),
    ]
    used = [kinds[0], *(kind for kind in kinds[1:] if rng.random() < 0.5)]
    program = make_program(
        response.T @ response,
        -target @ response,
        constant=target @ target / 2,
        rows=np.vstack([rows for rows, _ in used]),
        sides=np.vstack([np.tile(sides, (len(rows), 1)) for rows, sides in used]),
        binary=True,
    )
    return replace(program, stage=np.arange(size) // width)


@contextmanager
def small_windows(size=2):
    with ExitStack() as patches:
        for name in ("STRIDE", "OVERLAP", "UNDIVIDED"):
            patches.enter_context(mock.patch.object(windows, name, size))
        patches.enter_context(mock.patch.object(windows, "WIDEST_OVERLAP", 2 * size))
        yield
