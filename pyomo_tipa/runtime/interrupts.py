"""Ctrl-C as a request to stop with the best point so far."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from pyomo_tipa.runtime.clock import Clock


@contextmanager
def stop_on_interrupt(clock: Clock) -> Iterator[None]:
    """The first Ctrl-C expires the clock. A second, or a user's own handler, acts as usual."""
    usual = signal.default_int_handler
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not usual
    ):
        yield
        return

    def request_stop(number: int, frame: FrameType | None) -> None:
        clock.interrupt.set()
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, request_stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
