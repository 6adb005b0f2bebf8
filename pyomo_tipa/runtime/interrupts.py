"""Ctrl-C as a request to stop with the best point so far."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NamedTuple

from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.forks import after_fork


class _Scope(NamedTuple):
    interrupt: threading.Event
    raising: bool


class _Open(threading.local):
    def __init__(self) -> None:
        self.scopes: list[_Scope] = []


_open = _Open()


@contextmanager
def stop_on_interrupt(clock: Clock, *, raising: bool = False) -> Iterator[None]:
    """The first Ctrl-C expires the clock. A second, or a user's own handler, acts as usual.

    Within another such context, the clock takes over that one's request to stop, so that one
    Ctrl-C ends a solve and the sweep around it. With `raising`, for code that reads no clock, the
    first Ctrl-C also raises.
    """
    scopes = _open.scopes
    if scopes:
        if clock.interrupt.is_set():
            scopes[-1].interrupt.set()
        clock.interrupt = scopes[-1].interrupt
    handles = (
        not scopes
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    scopes.append(_Scope(clock.interrupt, raising))
    try:
        if handles:
            signal.signal(signal.SIGINT, _request_stop)
        yield
    finally:
        if handles:
            _restore_handler()
        scopes.pop()


def take_as_request(clock: Clock) -> None:
    """While handling a `KeyboardInterrupt`, as a user's handler raises: only a second goes on."""
    if clock.interrupt.is_set():
        raise
    clock.interrupt.set()


def _request_stop(number: int, frame: FrameType | None) -> None:
    _restore_handler()
    innermost = _open.scopes[-1]
    innermost.interrupt.set()
    if innermost.raising:
        raise KeyboardInterrupt


def _restore_handler() -> None:
    if signal.getsignal(signal.SIGINT) is _request_stop:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _leave_all() -> None:
    """A pool may fork its workers in the middle of a solve, which is not theirs."""
    _restore_handler()
    _open.scopes = []


after_fork(_leave_all)
