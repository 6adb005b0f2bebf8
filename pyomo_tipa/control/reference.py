"""The plan for the whole forecast, continued for ever."""

from dataclasses import dataclass

import numpy as np

from pyomo_tipa.arrays import Floats

# The longest period that is looked for in a plan's last steps, unless dwell times are longer. It
# is a multiple of 1, 2, 3, 4 and 6, which the best schedules mostly have.
LONGEST_PERIOD = 12


@dataclass(frozen=True, eq=False)
class Reference:
    """`controls` (steps, sources) hold from the step `first` on, and their last `period` repeat."""

    first: int
    controls: Floats
    period: int

    def at(self, first: int, count: int) -> Floats:
        """(count, sources) from the step `first` on."""
        index = np.arange(first - self.first, first - self.first + count)
        cycle = len(self.controls) - self.period
        return self.controls[np.minimum(index, cycle + (index - cycle) % self.period)]


def period_of(controls: Floats, dwell: int) -> int:
    """The number of steps after which the end of a plan comes nearest to repeating itself."""
    most = min(max(LONGEST_PERIOD, 4 * dwell), len(controls) // 2)
    last = controls[-most:]
    misses = [np.abs(last - controls[-most - p : -p]).sum() for p in range(1, most + 1)]
    return 1 + int(np.argmin(misses)) if misses else 1
