"""Running `function(shared, argument, clock)` on threads, or on a user's executor or cluster."""

import logging
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from threading import Event
from typing import Any, Generic, TypeVar

from pyomo_tipa.errors import InputError
from pyomo_tipa.runtime.blas import one_blas_thread
from pyomo_tipa.runtime.cache import Cache
from pyomo_tipa.runtime.clock import Clock

Shared = TypeVar("Shared")
Argument = TypeVar("Argument")
Value = TypeVar("Value")

# How often a wait looks at the clock, and how long it outlasts the limit for a remote result.
POLL_SECONDS, GRACE_SECONDS = 0.02, 0.3

logger = logging.getLogger(__name__)
_received: Cache[Any] = Cache(size=4)


class NotReceivedError(Exception):
    """The worker has yet to be sent the shared data."""


class Workers(Generic[Shared, Argument, Value]):
    """A remote worker is sent `shared` when it first asks for it, so one can join at any time."""

    def __init__(
        self,
        function: Callable[[Shared, Argument, Clock], Value],
        shared: Shared,
        clock: Clock,
        threads: int,
        executor: Any = None,
    ) -> None:
        self._function, self._shared, self._clock = function, shared, clock
        self._own_clock, self._key = replace(clock, interrupt=Event()), uuid.uuid4().hex
        self._remote = None if executor is None else as_executor(executor)
        self._local = ThreadPoolExecutor(threads) if executor is None and threads > 1 else None
        self._deliveries = 0
        self._futures: set[Future[Any]] = set()

    def submit(self, argument: Argument) -> Callable[[], Value | None]:
        """Start a call. The function returned waits for its value, or gives None if time is up."""

        def here() -> Value:
            return self._function(self._shared, argument, self._clock)

        if self._local is not None:
            future = self._local.submit(self._function, self._shared, argument, self._own_clock)
            return lambda: self._wait(future, patience=None)
        if self._remote is None:
            return here
        first, sent_before = self._send(argument, None), self._deliveries

        def collect() -> Value | None:
            try:
                try:
                    return self._wait(first, GRACE_SECONDS)
                except NotReceivedError:
                    return self._send_again(argument, sent_before)
            except BrokenExecutor:
                logger.warning("The executor is broken, so its work is done locally.")
                self._remote = None
                return here()

        return collect

    def close(self) -> None:
        self._own_clock.interrupt.set()
        for future in self._futures:
            future.cancel()
        if self._local is not None:
            self._local.shutdown(cancel_futures=True)

    def _send(self, argument: Argument, shared: Shared | None) -> Future[Value]:
        future: Future[Value] = Future()
        try:
            if self._remote is None:
                raise BrokenExecutor
            call: Callable[..., Value] = _call_remotely
            future = self._remote.submit(
                call, self._function, self._key, shared, argument, self._clock.remaining
            )
        except BrokenExecutor as error:
            future.set_exception(error)
        self._futures.add(future)
        return future

    def _send_again(self, argument: Argument, deliveries: int) -> Value | None:
        """With the shared data, unless a delivery since the first try may have brought them."""
        if deliveries < self._deliveries:
            with suppress(NotReceivedError):
                return self._wait(self._send(argument, None), GRACE_SECONDS)
        self._deliveries += 1
        return self._wait(self._send(argument, self._shared), GRACE_SECONDS)

    def _wait(self, future: Future[Value], patience: float | None) -> Value | None:
        while not wait([future], POLL_SECONDS).done:
            if self._clock.expired():
                self._own_clock.interrupt.set()
                late = self._clock.elapsed - min(self._clock.limit, self._clock.elapsed)
                if patience is not None and (late > patience or self._clock.interrupt.is_set()):
                    return None
        self._futures.discard(future)
        return future.result()


def as_executor(executor: Any) -> Executor:
    """A `concurrent.futures` executor as it is, and a Dask client as one."""
    if isinstance(executor, Executor):
        return executor
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    raise InputError(
        "executor must be a concurrent.futures executor or a Dask client, "
        f"not {type(executor).__name__}."
    )


def _call_remotely(
    function: Callable[[Shared, Argument, Clock], Value],
    key: str,
    shared: Shared | None,
    argument: Argument,
    seconds: float,
) -> Value:
    def receive() -> Shared:
        if shared is None:
            raise NotReceivedError
        return shared

    with one_blas_thread():
        return function(_received.get(key, receive), argument, Clock(seconds))
