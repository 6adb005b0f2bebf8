"""A value for every step to come, from the problem's own and from later forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_tipa.arrays import Floats


@dataclass(frozen=True, eq=False)
class Series:
    """Attributes:
    own: (rows, ...) the problem's values, or one row if they are all alike.
    steps: How many steps those cover.
    repeats: Whether they start over after that. Otherwise the last value that is known holds.
    recent: (rows, ...) the forecast values, from the step `first` on.
    lasting: Whether the last of these holds for good, whatever the problem says.
    """

    own: Floats
    steps: int
    repeats: bool
    recent: Floats | None = None
    first: int = 0
    lasting: bool = False

    @property
    def known(self) -> int:
        """The step up to which values were given."""
        return self.steps if self.recent is None else max(self.steps, self.first + len(self.recent))

    def at(self, first: int, count: int) -> Floats:
        """(count, ...) from the step `first` on."""
        steps = np.arange(first, first + count)
        # NumPy's mode "wrap" subtracts in a loop, which takes longer with every step.
        values = self.own.take(steps % len(self.own) if self.repeats else steps, 0, mode="clip")
        if self.recent is not None:
            end = self.first + len(self.recent)
            holds = self.lasting or (not self.repeats and end >= self.steps)
            covered = count if holds else max(end - first, 0)
            values[:covered] = self.recent.take(steps[:covered] - self.first, axis=0, mode="clip")
        return values

    def updated(self, now: int, values: Floats, lasting: bool) -> "Series":
        """With `values` (rows, ...) from the step `now` on."""
        end, first = now + len(values), max(now - 1, 0)
        if not lasting and np.array_equal(self.at(now, len(values)), values):
            return self
        # The step that is under way has yet to be predicted.
        parts = [self.at(first, now - first), values]
        if self.recent is not None and not lasting:
            lasting = self.lasting
            parts.append(self.at(end, max(self.first + len(self.recent) - end, int(lasting))))
        return replace(self, recent=np.concatenate(parts), first=first, lasting=lasting)

    def mapped(self, function: Callable[[Floats], Floats]) -> "Series":
        """With a function applied to its rows."""
        recent = None if self.recent is None else function(self.recent)
        return replace(self, own=function(self.own), recent=recent)
