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

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.start

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupt.is_set() else max(self.limit - self.elapsed, 0.0)

    def expired(self) -> bool:
        return self.remaining <= 0


def poll(stop: Stop) -> None:
    """End work that has nothing to show before it is finished."""
    if stop():
        raise TimeoutError("The work was stopped.")
