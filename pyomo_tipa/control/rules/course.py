"""Controls for the steps to come that keep the rules, so that no step can lead into a dead end.

A step's plan is taken only together with a way to go on from it. Until one is found, the course
that was known before is the answer.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.rules.ledger import Ledger
from pyomo_tipa.control.rules.mending import nearest, thin
from pyomo_tipa.control.rules.rulebook import Rulebook
from pyomo_tipa.control.rules.stretch import Stretch
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.runtime.clock import Clock

# What a change counts in the step that is applied next, and in the others that were planned.
FIRST_WEIGHT, PLANNED_WEIGHT = 100.0, 3.0


@dataclass(frozen=True, eq=False)
class Course:
    """Attributes:
    controls: (steps, sources) from a ledger's step on. Under a budget, they end with a period.
    strained: Whether the rules conflict somewhere along it, so that it breaks the least firm.
    """

    controls: Floats
    strained: bool = False

    @classmethod
    def near(cls, book: Rulebook, ledger: Ledger, wish: Floats) -> "Course":
        stretch = book.stretch(ledger, len(wish))
        weights = np.r_[PLANNED_WEIGHT, np.ones(len(wish) - 1)]
        found = _evident(book, ledger, stretch, wish, 0)
        for elastic in (False, True):
            if found is None:
                found = nearest(stretch, wish, weights, Clock(), elastic=elastic)
            if found is not None:
                return cls(found, elastic and bool(stretch.missed(found).any()))
        raise NumericalError("No controls were found that keep the rules. Rescale their weights.")

    def stretch(self, book: Rulebook, ledger: Ledger, count: int) -> Stretch:
        """The rules for the next steps, which the course itself keeps."""
        stretch = book.stretch(ledger, count, self.controls)
        return stretch.admitting(self.controls[:count]) if self.strained else stretch

    def joined(self, book: Rulebook, ledger: Ledger, plan: Floats, clock: Clock) -> "Course":
        """Starting with a plan that keeps the rules, or else as nearly as later steps allow."""
        planned, old = len(plan), self.controls
        if np.array_equal(plan, old[:planned]):
            return self
        wish = np.concatenate([plan, old[planned:]])
        if not book.links:
            return replace(self, controls=wish)
        count = min(reach(book, planned), len(old))
        # No dwell time reaches across the stretch's last steps, which stay as they are.
        free = count if ledger.step + count == book.forecast.end else count - book.longest
        stretch = self.stretch(book, ledger, count)
        found = _evident(book, ledger, stretch, wish[:count], planned)
        if found is None or not np.array_equal(found[free:], old[free:count]):
            weights = np.where(np.arange(count) < free, 1.0, np.inf)
            weights[:planned], weights[0] = PLANNED_WEIGHT, FIRST_WEIGHT
            found = None if clock.expired() else nearest(stretch, wish[:count], weights, clock)
        return self if found is None else replace(self, controls=np.vstack([found, old[count:]]))


def reach(book: Rulebook, planned: int) -> int:
    """The steps of a course that joining a plan looks at: room for a run and a pause, twice."""
    return planned + 2 * int(book.dwells[:2].sum(axis=0).max()) + book.longest


def _evident(
    book: Rulebook, ledger: Ledger, stretch: Stretch, wish: Floats, first: int
) -> Floats | None:
    """The wish, or that with fewer runs from the step `first` on, if it keeps the rules."""
    if not stretch.missed(wish).any():
        return wish
    thinned = wish.copy()
    held = np.where(ledger.settled, np.maximum(ledger.held, book.dwells[:2].max(0)), ledger.held)
    thin(thinned, first, ledger.previous.copy(), held, book.dwells)
    return None if stretch.missed(thinned).any() else thinned
