"""What a method tells the report, besides what is in the tracker."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from pyomo_tipa.penalty.loop import PenaltyRecord


@dataclass
class Statistics:
    """`out_of_time` says that the method stopped a little ahead of the limit, to keep to it."""

    timings: dict[str, float] = field(default_factory=dict)
    history: tuple[PenaltyRecord, ...] = ()
    reduced_order: int | None = None
    estimate: float | None = None
    out_of_time: bool = False

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.spent(stage, time.perf_counter() - start)

    def spent(self, stage: str, seconds: float) -> None:
        self.timings[stage] = self.timings.get(stage, 0.0) + seconds
