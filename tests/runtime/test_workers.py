import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context

import numpy as np
import pytest

import pyomo_tipa
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.workers import Workers
from tests.support.host import PATIENCE, needs_fork

OPTIONS = {"seed": 3, "effort": 0.5}
MEETING = None


@pytest.fixture(scope="module")
def problem():
    return pyomo_tipa.poisson(cells=16, steps=16, max_active=4, seed=5)


@pytest.fixture(scope="module")
def local(problem):
    return pyomo_tipa.solve(problem, threads=1, **OPTIONS)


def gains(result):
    return [(progress.stage, progress.objective) for progress in result.trace]


class Watched(ThreadPoolExecutor):
    def __init__(self):
        super().__init__(1)
        self.parcels = []

    def submit(self, function, *parcel):
        self.parcels.append(parcel)
        return super().submit(function, *parcel)


def add(shared, argument, clock):
    return shared + argument


def test_the_shared_data_are_sent_once():
    with Watched() as executor, closing(Workers(add, 1000, Clock(), 1, executor)) as workers:
        pending = [workers.submit(number) for number in range(6)]
        assert [wait() for wait in pending] == list(range(1000, 1006))
    assert sum(1000 in parcel for parcel in executor.parcels) == 1


def meet(shared, argument, clock):
    return MEETING.wait(PATIENCE)


@needs_fork
def test_all_workers_of_a_pool_work_at_once(monkeypatch):
    monkeypatch.setitem(globals(), "MEETING", get_context("fork").Barrier(3))
    with (
        ProcessPoolExecutor(3, get_context("fork")) as pool,
        closing(Workers(meet, 0, Clock(), 1, pool)) as workers,
    ):
        pending = [workers.submit(number) for number in range(6)]
        assert sorted(wait() for wait in pending) == [0, 0, 1, 1, 2, 2]


def test_an_executor_that_is_shut_down_or_cannot_take_the_data_loses_nothing(caplog):
    with ThreadPoolExecutor(1) as closed, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        closed.shutdown()
        for executor in (closed, pool):
            work = Workers(
                lambda lock, number, clock: number, threading.Lock(), Clock(), 1, executor
            )
            with closing(work) as workers:
                assert [wait() for wait in map(workers.submit, range(3))] == [0, 1, 2]
    assert caplog.text.count("done locally") == 2


def test_an_error_of_the_function_is_raised():
    with ThreadPoolExecutor(1) as pool, closing(Workers(add, 1, Clock(), 1, pool)) as workers:
        wait = workers.submit("two")
        with pytest.raises(TypeError, match="unsupported operand"):
            wait()


def test_threads_do_not_change_the_answer(problem, local):
    assert gains(pyomo_tipa.solve(problem, threads=3, **OPTIONS)) == gains(local)


def test_a_broken_pool_loses_nothing(problem, local):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pool.submit(os._exit, 1)
        assert gains(pyomo_tipa.solve(problem, executor=pool, **OPTIONS)) == gains(local)


def test_a_cluster_gives_the_local_answers_even_if_a_worker_is_killed(problem, local):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        victims = [min(client.run(os.getpid).values())]

        class Killing(ThreadPoolExecutor):
            """Kills one of this cluster's workers once the tenth run has been sent."""

            sent, executor = 0, client.get_executor(pure=False)

            def submit(self, *call):
                future = self.executor.submit(*call)
                self.sent += 1
                if self.sent == 10:
                    os.kill(victims.pop(), signal.SIGKILL)
                return future

        result = pyomo_tipa.solve(problem, executor=Killing(), **OPTIONS)
        assert not victims
        assert gains(result) == gains(local)
        assert np.array_equal(result.control, local.control)

        targets = [problem.target, 0.5 * problem.target]
        swept = pyomo_tipa.solve_targets(problem, targets, executor=client, **OPTIONS)
    assert np.array_equal(swept[0].control, local.control)
    assert swept[1].control.sum() < swept[0].control.sum()


def test_something_else_is_refused_as_an_executor(problem):
    with pytest.raises(pyomo_tipa.InputError, match="executor must be"):
        pyomo_tipa.solve(problem, executor="cluster")
