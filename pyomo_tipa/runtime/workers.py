"""Running `function(shared, argument, clock)` on threads, or on a user's executor or cluster."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from threading import Event
from typing import Any, Generic, TypeVar

from pyomo_tipa.errors import InputError, TipaError
from pyomo_tipa.runtime.blas import one_blas_thread
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.cluster import Cluster, dask_client
from pyomo_tipa.runtime.executors import POLL_SECONDS, Call, Pool

Shared = TypeVar("Shared")
Argument = TypeVar("Argument")
Value = TypeVar("Value")

# How long a wait outlasts the clock for what remote calls have found.
GRACE_SECONDS = 0.3

logger = logging.getLogger(__name__)


class Workers(Generic[Shared, Argument, Value]):
    """Whatever an executor fails to do is done here, so the values never depend on it."""

    def __init__(
        self,
        function: Callable[[Shared, Argument, Clock], Value],
        shared: Shared,
        clock: Clock,
        threads: int,
        executor: Any = None,
        *,
        grace: float = GRACE_SECONDS,
    ) -> None:
        self._function, self._shared, self._clock = function, shared, clock
        self._own_clock, self._grace = replace(clock, interrupt=Event()), grace
        self._deadline, self._warned = math.inf, False
        self._local = ThreadPoolExecutor(threads) if executor is None and threads > 1 else None
        self._remote: Pool | Cluster | None = None
        if executor is not None:
            require_executor(executor)
            kind = Pool if dask_client(executor) is None else Cluster
            self._remote = kind(executor, function, shared, clock)

    def submit(self, argument: Argument) -> Callable[[], Value | None]:
        """Start a call. The function returned waits for its value, or gives None if time is up."""
        if self._remote is not None:
            call = Call(argument)
            self._remote.start(call)
            return partial(self._collect, self._remote, call)
        if self._local is not None:
            return partial(self._wait, self._local.submit(self._run, argument, self._own_clock))
        return partial(self._run, argument, self._clock)

    def close(self) -> None:
        self._own_clock.interrupt.set()
        if self._remote is not None:
            self._remote.close()
        if self._local is not None:
            self._local.shutdown(cancel_futures=True)

    def _run(self, argument: Argument, clock: Clock) -> Value:
        with one_blas_thread():
            return self._function(self._shared, argument, clock)

    def _wait(self, future: Future[Value]) -> Value:
        while not wait([future], POLL_SECONDS).done:
            if self._clock.expired():
                self._own_clock.interrupt.set()
        return future.result()

    def _collect(self, remote: Pool | Cluster, call: Call) -> Value | None:
        while True:
            if self._deadline == math.inf and self._clock.expired():
                self._deadline = time.monotonic() + self._grace
                remote.stop()
            future, done = call.future, call.future.done()
            trouble = remote.attend()
            if done and future is call.future:
                return self._unpack(call)
            if trouble is not None:
                with suppress(RuntimeError):  # Its event loop is closed.
                    future.cancel()
                return self._do_here(call, trouble)
            if time.monotonic() > self._deadline:
                return None
            wait([call.future], POLL_SECONDS)

    def _unpack(self, call: Call) -> Value | None:
        if call.future.cancelled():
            return self._do_here(call, "a task was cancelled")
        error = call.future.exception()
        if isinstance(error, TipaError):
            raise error
        if isinstance(error, Exception):
            # If the fault is the function's own, it shows again, and with its traceback.
            return self._do_here(call, f"{type(error).__name__}: {error}".rstrip(".: "))
        value, stopped = (None, True) if error else call.future.result()
        # A terminal's Ctrl-C goes to a pool's processes too, and they may be the first to tell.
        if stopped and self._deadline == math.inf:
            self._clock.interrupt.set()
        return value

    def _do_here(self, call: Call, trouble: str) -> Value | None:
        if self._clock.expired():
            return None
        if not self._warned:
            logger.warning("The executor fails (%s), so its work is done locally.", trouble)
            self._warned = True
        return self._run(call.argument, self._clock)


def require_executor(executor: Any) -> None:
    if not (
        executor is None or isinstance(executor, Executor) or dask_client(executor) is not None
    ):
        raise InputError(
            "executor must be a concurrent.futures executor or a Dask client, "
            f"not {type(executor).__name__}."
        )
