import math
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context

import pyomo.environ as pyo
import pytest

import pyomo_tipa
from pyomo_tipa.modeling.plugins.loader import Loader
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.interrupts import stop_on_interrupt
from pyomo_tipa.search.portfolio import Portfolio
from tests.support.host import needs_fork, press_ctrl_c

QUICK, ENDLESS = {"effort": 0.05, "threads": 1}, {"effort": 1000, "threads": 1}


@pytest.fixture(scope="module")
def problem():
    problem = pyomo_tipa.poisson(cells=8, steps=14, seed=1)
    pyomo_tipa.solve(problem, **QUICK)
    return problem


def in_the_first_search(monkeypatch, action):
    """Of this process, and of each that is forked from it."""
    step, todo = Portfolio.step, [action]

    def act_and_step(portfolio):
        while todo:
            todo.pop()()
        step(portfolio)

    monkeypatch.setattr(Portfolio, "step", act_and_step)


@contextmanager
def executor_of(kind):
    if kind is None:
        yield None
    else:
        threads = kind == "threads"
        with (
            ThreadPoolExecutor(1)
            if threads
            else ProcessPoolExecutor(1, get_context("fork")) as pool
        ):
            yield pool


def test_one_ctrl_c_stops_all_clocks_and_a_second_raises():
    outer, inner, later = Clock(), Clock(), Clock()
    with stop_on_interrupt(outer):
        with stop_on_interrupt(inner):
            press_ctrl_c()
        with stop_on_interrupt(later):
            assert [clock.expired() for clock in (outer, inner, later)] == [True] * 3
            with pytest.raises(KeyboardInterrupt):
                press_ctrl_c()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_handler_that_is_set_meanwhile_stays():
    try:
        with stop_on_interrupt(Clock()):
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@needs_fork
@pytest.mark.parametrize(
    ("kind", "reached"),
    [(None, "us"), ("threads", "us"), ("processes", "us"), ("processes", "the worker")],
)
def test_ctrl_c_ends_a_sweep_with_a_result_for_each_target(problem, monkeypatch, kind, reached):
    us, targets = os.getpid(), [share * problem.target for share in (0.0, 1.0, 0.9, 0.8, 0.7)]
    in_the_first_search(
        monkeypatch, lambda: os.kill(us if reached == "us" else os.getpid(), signal.SIGINT)
    )
    with executor_of(kind) as executor:
        done, cut, *rest = pyomo_tipa.solve_targets(problem, targets, executor=executor, **ENDLESS)
    assert (done.status, done.objective, cut.status) == ("optimal", 0, "interrupted")
    assert cut.objective == pytest.approx(pyomo_tipa.evaluate(problem, cut.control).objective)
    assert [(r.status, r.control, r.objective) for r in rest] == [
        ("interrupted", None, math.inf)
    ] * 3


def test_so_does_a_handler_of_the_host_that_raises(problem, monkeypatch):
    def handler(*_):
        raise KeyboardInterrupt

    main = threading.main_thread().ident
    in_the_first_search(monkeypatch, lambda: signal.pthread_kill(main, signal.SIGINT))
    signal.signal(signal.SIGINT, handler)
    try:
        cut, left = pyomo_tipa.solve_targets(problem, [problem.target] * 2, **ENDLESS)
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    assert (cut.status, left.status, left.control) == ("interrupted", "interrupted", None)
    assert cut.control is not None


@needs_fork
def test_ctrl_c_to_a_whole_process_group_returns_the_best_point(problem, monkeypatch):
    with executor_of("processes") as pool:
        group = (pool.submit(os.getpid).result(), os.getpid())
        in_the_first_search(monkeypatch, lambda: [os.kill(pid, signal.SIGINT) for pid in group])
        result = pyomo_tipa.solve(problem, executor=pool, **ENDLESS)
    assert result.status == "interrupted"
    assert result.objective == pytest.approx(pyomo_tipa.evaluate(problem, result.control).objective)


def test_ctrl_c_while_a_point_is_loaded_does_not_lose_it(monkeypatch):
    model = pyomo_tipa.build_model(pyomo_tipa.poisson(cells=4, steps=2, source_grid=2, seed=1))
    load = Loader.load_vars
    monkeypatch.setattr(Loader, "load_vars", lambda *given: (press_ctrl_c(), load(*given)))
    report = pyo.SolverFactory("tipa").solve(model).report
    assert pyo.value(model.objective) == pytest.approx(report.objective)


def test_ctrl_c_between_two_solvers_ends_a_comparison():
    problem = pyomo_tipa.poisson(cells=4, steps=2, source_grid=2, seed=1)
    first, second = pyomo_tipa.compare(
        problem,
        solvers=["tipa", "highs_miqp"],
        callback=lambda row: row.solver == "tipa" and press_ctrl_c(),
    ).rows
    assert (first.status, second.status) == ("optimal", "skipped")
