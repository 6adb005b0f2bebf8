"""How long a part of the mixed search may take, and what it took.

With a time limit that is the clock's time. Without one it is reckoned from the solvers' counts, so
that one seed gives one answer.
"""

import math
from typing import Any

from pyomo_tipa.runtime.clock import Clock

# Very roughly: HiGHS's nodes and simplex iterations in a second, and the seconds of any call.
NODES_PER_SECOND, ITERATIONS_PER_SECOND, OVERHEAD = 300, 8000, 0.02


class Effort:
    def __init__(self, clock: Clock) -> None:
        self.timed, self._clock, self._reckoned = clock.remaining < math.inf, clock, 0.0

    @property
    def spent(self) -> float:
        return self._clock.elapsed if self.timed else self._reckoned

    def clock(self, seconds: float) -> Clock:
        return self._clock.within(seconds if self.timed else math.inf)

    def limits(self, seconds: float) -> dict[str, Any]:
        """For HiGHS."""
        return {} if self.timed else {"mip_max_nodes": math.ceil(NODES_PER_SECOND * seconds)}

    def charge(self, *, seconds: float = 0.0, iterations: int = 0) -> None:
        self._reckoned += OVERHEAD + seconds + iterations / ITERATIONS_PER_SECOND
