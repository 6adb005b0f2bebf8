"""A Dask cluster as an executor.

All talk with it goes on in the client's own event loop, so that a scheduler that has gone silent
holds up neither the time limit nor Ctrl-C.
"""

import asyncio
import sys
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from functools import partial
from typing import Any

from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.executors import Call, Parcel, Reply, Work

# The scheduler is asked for its workers this often, and counts as gone if it is silent that long.
ASKING_SECONDS, SILENT_SECONDS = 0.25, 3.0
# Scattered data die with the last worker that holds them. A call that loses them more often than
# this may itself be what kills the workers.
TRIES = 3
# How long closing waits for the workers to hear of it, in case the client is closed next.
FAREWELL_SECONDS = 0.3


def dask_client(executor: Any) -> Any:
    """The client that this is, or whose executor it is, or None."""
    client = getattr(executor, "_client", executor)
    distributed = sys.modules.get("distributed")
    return client if distributed and isinstance(client, distributed.Client) else None


class Cluster:
    """Has the methods of `Pool`. The shared data are scattered, and workers copy them as needed."""

    def __init__(
        self, executor: Any, function: Callable[..., Any], shared: Any, clock: Clock
    ) -> None:
        self._client, self._clock = dask_client(executor), clock
        # A client's executor may name the workers or the resources to use.
        self._placement = getattr(executor, "_kwargs", {}) | {"pure": False}
        self._work, self._parcel = Work(function), Parcel(shared)
        self._scattering, self._scattered = asyncio.Lock(), list[Any]()
        self._staffed, self._heard = True, time.monotonic()
        self._futures, self._farewell = list[Future[Any]](), list[Future[Any]]()
        self._watching = self._spawn(self._watch())

    def start(self, call: Call) -> None:
        call.future = self._spawn(self._call(call.argument))
        self._futures = [*(future for future in self._futures if not future.done()), call.future]

    def attend(self) -> str | None:
        if self._client.status != "running" or time.monotonic() > self._heard + SILENT_SECONDS:
            return "its scheduler does not answer"
        return None if self._staffed else "it has no workers"

    def stop(self) -> None:
        if self._scattered and not self._farewell and self.attend() is None:
            self._farewell = [self._spawn(self._tell_workers())]

    def close(self) -> None:
        if not all(future.done() for future in self._futures):
            self.stop()
        for future in (*self._futures, self._watching):
            with suppress(RuntimeError):  # The client's loop is closed.
                future.cancel()
        wait(self._farewell, FAREWELL_SECONDS)
        for data in self._scattered:
            with suppress(RuntimeError):
                data.release()

    def _spawn(self, coroutine: Coroutine[Any, Any, Any]) -> Future[Any]:
        if self._client.status == "running":
            with suppress(RuntimeError):
                return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)
        coroutine.close()
        failed: Future[Any] = Future()
        failed.set_exception(ConnectionError("the client is not connected"))
        return failed

    async def _watch(self) -> None:
        while self._client.status == "running":
            running = await self._client.scheduler.ncores_running(
                workers=self._placement.get("workers")
            )
            self._staffed, self._heard = bool(running), time.monotonic()
            await asyncio.sleep(ASKING_SECONDS)

    async def _call(self, argument: Any) -> Reply:
        for _ in range(TRIES):
            data = await self._data()
            run = partial(self._work.run, argument, self._clock.remaining)
            with suppress(CancelledError):
                return await self._task(run, data)
        raise ConnectionError("the cluster keeps dropping its tasks")

    async def _task(self, *call: Any) -> Any:
        """Released at once, since a traceback would keep it on the cluster for a long time."""
        task = self._client.submit(*call, **self._placement)
        try:
            return await task
        finally:
            task.release()

    async def _data(self) -> Any:
        async with self._scattering:
            if not self._scattered or self._scattered[0].status != "finished":
                # Scattering needs a worker, and an adaptive cluster starts one only for a task.
                await self._task(int)
                self._scattered = await self._client.scatter(
                    [self._parcel], self._placement.get("workers"), hash=False, asynchronous=True
                )
            return self._scattered[0]

    async def _tell_workers(self) -> None:
        await self._client.run(self._work.stop, on_error="ignore")
