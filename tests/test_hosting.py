"""A solve leaves the process as it found it, and puts up with how it finds it."""

import signal
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyomo.environ as pyo
from threadpoolctl import threadpool_limits

import pyomo_tipa
from baselines import hosting
from pyomo_tipa.runtime.notices import announce
from tests.support.host import blas_counts, needs_fork


def small_problem():
    return pyomo_tipa.poisson(cells=8, steps=10, seed=1)


def as_a_worker_finds_it():
    return blas_counts(), signal.getsignal(signal.SIGINT) is signal.default_int_handler


@needs_fork
def test_a_pool_that_forks_within_a_solve_gets_the_hosts_settings():
    problem = small_problem()
    local = pyomo_tipa.solve(problem, effort=0.1, threads=1)
    with threadpool_limits(2), ProcessPoolExecutor(1, get_context("fork")) as pool:
        assert pyomo_tipa.solve(problem, effort=0.1, executor=pool).objective == local.objective
        assert pool.submit(as_a_worker_finds_it).result() == ({2}, True)


def test_a_host_may_have_numpy_raise():
    problem, seen = small_problem(), []
    with np.errstate(all="raise"):
        result = pyomo_tipa.solve(problem, effort=0.1, callback=lambda _: seen.append(np.geterr()))
        assert set(np.geterr().values()) == {"raise"}
    assert "raise" not in seen[0].values()
    assert result.objective == pyomo_tipa.solve(problem, effort=0.1).objective


def test_pyomos_log_says_when_kernels_are_compiled(capsys):
    def as_if_compiling(progress):
        announce("Compiling the search")
        announce(None)

    model = pyomo_tipa.build_model(pyomo_tipa.poisson(cells=4, steps=2, source_grid=2, seed=1))
    pyo.SolverFactory("tipa").solve(model, tee=True, callback=as_if_compiling)
    assert "\nCompiling the search\n" in capsys.readouterr().out


def test_solves_of_all_kinds_from_eight_threads_are_as_alone_and_change_nothing():
    with threadpool_limits(2):
        found = hosting.crowd(hosting.SIZES["quick"][0])
    assert (found["different"], found["changed"]) == ({}, [])
