"""HiGHS keeps a scheduler for each thread, so each test has a thread of its own."""

import numpy as np
import psutil
import pyomo.environ as pyo
import pytest

import pyomo_tipa
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.highs import run_highs
from tests.support.host import forked, needs_fork, on_new_thread
from tests.support.programs import make_program

WEIGHTS = np.array([31, 27, 12, 19, 44, 38, 23, 17, 29, 41, 14, 35])
VALUES = WEIGHTS + np.arange(12) % 5
CHOICES = np.indices((2,) * 12).reshape(12, -1).T
BEST = (CHOICES @ VALUES)[CHOICES @ WEIGHTS <= 150].max()


def ours():
    given = {"rows": [WEIGHTS], "sides": [(-np.inf, 150)], "binary": True}
    return round(run_highs(make_program(np.zeros((12, 12)), -VALUES, **given), Clock()).x @ VALUES)


def hosts(threads):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(12), domain=pyo.Binary)
    model.room = pyo.Constraint(expr=sum(WEIGHTS[i] * model.x[i] for i in model.x) <= 150)
    model.worth = pyo.Objective(expr=sum(VALUES[i] * model.x[i] for i in model.x), sense=-1)
    pyo.SolverFactory("highs").solve(model, options={"threads": threads})
    return round(pyo.value(model.worth))


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_pyomos_highs_works_before_and_after_ours_with_any_count(threads):
    found = on_new_thread(lambda: [ours(), hosts(threads), ours(), hosts(threads)])
    assert found == [BEST] * 4


@pytest.mark.parametrize("threads", [1, 3])
def test_it_works_after_highs_miqp_too(threads):
    model = pyomo_tipa.build_model(pyomo_tipa.poisson(cells=4, steps=2, source_grid=2, seed=1))
    solve = pyo.SolverFactory("highs_miqp").solve
    assert on_new_thread(lambda: (solve(model).report.status, hosts(threads))) == ("optimal", BEST)


def test_ours_starts_no_threads_whatever_the_default(monkeypatch):
    import highspy

    class OnSixteenCores(highspy.Highs):
        def __init__(self):
            super().__init__()
            self.setOptionValue("threads", 8)

        def run(self):
            before = {thread.id for thread in psutil.Process().threads()}
            status = super().run()
            started.extend({thread.id for thread in psutil.Process().threads()} - before)
            return status

    started = []
    monkeypatch.setattr(highspy, "Highs", OnSixteenCores)
    assert (on_new_thread(ours), started) == (BEST, [])


@needs_fork
def test_a_forked_child_solves_even_after_the_host_has_used_threads():
    assert on_new_thread(lambda: (hosts(2), forked(ours))) == (BEST, BEST)
