import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context

import numpy as np
import pytest

import pyomo_tipa
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.workers import Workers

OPTIONS = {"seed": 3, "effort": 0.5}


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
