import asyncio
import logging
import threading
import time
from contextlib import closing

import pytest

import pyomo_tipa
from pyomo_tipa.runtime import cluster as cluster_module
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.workers import Workers
from tests.support.host import PATIENCE

distributed = pytest.importorskip("distributed")
BEGUN = threading.Event()


@pytest.fixture
def client():
    """Of a cluster in this process, which is reached through sockets like any other."""
    place = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **place)
    BEGUN.clear()
    with cluster, distributed.Client(cluster, timeout=2) as client:
        yield client


def where(shared, argument, clock):
    local = threading.current_thread() is threading.main_thread()
    return shared + argument, "here" if local else "there"


def until_stopped(shared, argument, clock):
    BEGUN.set()
    return clock.interrupt.wait(PATIENCE) and "best so far"


def empty(client):
    client.cluster.scale(0)
    client.cluster.sync(client.cluster._correct_state)


def test_a_healthy_solve_scatters_once_and_logs_nothing(client, monkeypatch, caplog):
    problem, options = pyomo_tipa.poisson(cells=8, steps=10, seed=1), {"effort": 0.1}
    scattered, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda *a, **k: scattered.append(a) or scatter(*a, **k))
    monkeypatch.setattr(logging.getLogger("distributed"), "propagate", True)
    with caplog.at_level(logging.WARNING):
        result = pyomo_tipa.solve(problem, executor=client, **options)
    # Dask also remarks on the memory and the garbage of the process that it is in.
    ours = [r for r in caplog.records if r.levelno > logging.WARNING or "tipa" in r.name]
    assert (ours, len(scattered)) == ([], 1)
    assert result.objective == pyomo_tipa.solve(problem, threads=1, **options).objective


@pytest.mark.parametrize("wrapped", [False, True])
def test_work_is_done_here_while_there_are_no_workers(client, caplog, wrapped):
    executor = client.get_executor() if wrapped else client
    with closing(Workers(where, 10, Clock(), 1, executor)) as workers:
        assert workers.submit(1)() == (11, "there")
        empty(client)
        assert workers.submit(2)() == (12, "here")
        client.cluster.scale(1)
        client.wait_for_workers(1)
        # The scattered data are gone with the first worker.
        assert any(workers.submit(3)() == (13, "there") for _ in range(10**6))
    assert caplog.text.count("it has no workers") == 1


@pytest.mark.parametrize("lost", ["cluster", "client"])
def test_work_is_done_here_once_the_cluster_is_gone(client, caplog, lost):
    with closing(Workers(where, 10, Clock(), 1, client)) as workers:
        assert workers.submit(1)() == (11, "there")
        (client.cluster if lost == "cluster" else client).close()
        assert [workers.submit(2)(), workers.submit(3)()] == [(12, "here"), (13, "here")]
    assert caplog.text.count("done locally") == 1


def test_a_scheduler_that_has_frozen_holds_nothing_up(client, monkeypatch):
    frozen, thaw = threading.Event(), threading.Event()

    async def freeze():
        frozen.set()
        thaw.wait(PATIENCE)

    monkeypatch.setattr(cluster_module, "SILENT_SECONDS", 0.05)
    ended = asyncio.run_coroutine_threadsafe(freeze(), client.loop.asyncio_loop)
    assert frozen.wait(PATIENCE)
    with closing(Workers(where, 10, Clock(), 1, client)) as workers:
        assert workers.submit(1)() == (11, "here")
    assert not ended.done()
    thaw.set()


def test_a_request_to_stop_reaches_the_workers(client):
    clock = Clock()
    with closing(Workers(until_stopped, 0, clock, 1, client, grace=PATIENCE)) as workers:
        running = workers.submit(1)
        assert BEGUN.wait(PATIENCE)
        queued = workers.submit(2)
        clock.interrupt.set()
        assert (running(), queued()) == ("best so far", None)


def test_nothing_stays_on_the_cluster(client):
    with closing(Workers(until_stopped, 0, Clock(), 1, client)) as workers:
        for number in range(3):
            workers.submit(number)
        assert BEGUN.wait(PATIENCE)
        assert client.cluster.scheduler.tasks
    assert any(
        time.sleep(0.01) or not client.cluster.scheduler.tasks for _ in range(100 * PATIENCE)
    )
