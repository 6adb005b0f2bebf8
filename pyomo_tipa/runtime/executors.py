"""A user's executor: what goes to its workers, what they do with it, and how they are stopped."""

import os
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo_tipa.runtime.blas import one_blas_thread
from pyomo_tipa.runtime.cache import Cache
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.interrupts import stop_on_interrupt

# How often a wait looks at the clock, and a worker at the file that lets it go on.
POLL_SECONDS = 0.02

# In a worker, by the key of the work: its shared data, which may be large, and its request to stop.
_received: Cache["Parcel"] = Cache(size=4)
_stops: Cache[threading.Event] = Cache(size=256)


@dataclass(frozen=True, eq=False)
class Parcel:
    """The shared data, as one thing that Dask does not look into."""

    shared: Any


class Reply(NamedTuple):
    """A call's value, and whether its worker had been asked to stop."""

    value: Any
    stopped: bool


@dataclass(frozen=True)
class Work:
    """What all calls have in common. They may go on while the file `permit` exists, if named."""

    function: Callable[[Any, Any, Clock], Any]
    permit: str | None = None
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def run(self, argument: Any, seconds: float, parcel: Parcel) -> Reply:
        clock = Clock(seconds, interrupt=_stops.get(self.key, lambda: _Stop(self.permit)))
        with stop_on_interrupt(clock), one_blas_thread():
            value = None if clock.expired() else self.function(parcel.shared, argument, clock)
        return Reply(value, clock.interrupt.is_set())

    def run_if_received(self, argument: Any, seconds: float, *shared: Any) -> Reply | None:
        """None asks for the shared data. An error would be logged by some executors."""
        try:
            parcel = _received.get(self.key, lambda: Parcel(shared[0]))
        except IndexError:
            return None
        return self.run(argument, seconds, parcel)

    def stop(self) -> None:
        """End the calls in this process, and those that have yet to start in it."""
        _stops.get(self.key, threading.Event).set()


class _Stop(threading.Event):
    def __init__(self, permit: str | None) -> None:
        super().__init__()
        self._permit, self._next_look = permit, time.monotonic()

    def is_set(self) -> bool:
        if self._permit is not None and time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + POLL_SECONDS
            if not os.path.exists(self._permit):
                self.set()
        return super().is_set()


@dataclass(eq=False)
class Call:
    """Attributes:
    future: Of the latest try.
    deliveries: How often the shared data had been sent by then.
    """

    argument: Any
    future: Future[Any] = field(default_factory=Future)
    deliveries: int = 0


class Pool:
    """Any executor. A worker that lacks the shared data asks for them, so one can join late."""

    def __init__(
        self, executor: Executor, function: Callable[..., Any], shared: Any, clock: Clock
    ) -> None:
        self._executor, self._shared, self._clock = executor, shared, clock
        permit = _new_permit() if isinstance(executor, ProcessPoolExecutor) else None
        self._work, self._deliveries = Work(function, permit), 0
        self._calls: list[Call] = []

    def start(self, call: Call) -> None:
        """With the shared data, unless a delivery since its last try, if any, may bring them."""
        delivers = call.deliveries == self._deliveries
        self._deliveries += delivers
        call.deliveries = self._deliveries
        parts = (call.argument, self._clock.remaining, *[self._shared] * delivers)
        try:
            call.future = self._executor.submit(self._work.run_if_received, *parts)
            self._calls.append(call)
        except Exception as error:
            call.future = Future()
            call.future.set_exception(error)

    def attend(self) -> str | None:
        """Answer the workers that ask for the data. Says why waiting is in vain, if it is."""
        calls, self._calls = self._calls, []
        for call in calls:
            future = call.future
            if not future.done():
                self._calls.append(call)
            elif not future.cancelled() and future.exception() is None and future.result() is None:
                self.start(call)
        return None

    def stop(self) -> None:
        """Calls that are under way return what they have."""
        for call in self._calls:
            call.future.cancel()
        self._work.stop()
        if self._work.permit is not None:
            with suppress(OSError):
                os.remove(self._work.permit)

    def close(self) -> None:
        self.stop()
        _received.discard(self._work.key)


def _new_permit() -> str | None:
    """A pool's processes share our files. Without any to write, they run to their time limit."""
    try:
        handle, name = tempfile.mkstemp(prefix="tipa-")
    except OSError:
        return None
    os.close(handle)
    return name
