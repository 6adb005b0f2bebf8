"""When a solve has to stop."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

Stop = Callable[[], bool]


@dataclass
class Clock:
    """The time limit and the user's request to stop."""

    limit: float = math.inf
    start: float = field(default_factory=time.perf_counter)
    interrupt: threading.Event = field(default_factory=threading.Event)
    parent: "Clock | None" = None

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.start

    @property
    def remaining(self) -> float:
        own = 0.0 if self.interrupt.is_set() else max(self.limit - self.elapsed, 0.0)
        return own if self.parent is None else min(own, self.parent.remaining)

    def within(self, seconds: float) -> "Clock":
        """A clock for a part of the work, which can also be stopped by itself."""
        return Clock(seconds, parent=self)

    def expired(self) -> bool:
        return self.remaining <= 0


def poll(stop: Stop) -> None:
    """End work that has nothing to show before it is finished."""
    if stop():
        raise TimeoutError("The work was stopped.")
