"""All that a controller carries from one step to the next."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.estimator import Estimate
from pyomo_tipa.control.forecast import Forecast
from pyomo_tipa.control.reference import Reference
from pyomo_tipa.control.rules.course import Course, reach
from pyomo_tipa.control.rules.ledger import Ledger
from pyomo_tipa.control.rules.rulebook import Rulebook


@dataclass(frozen=True, eq=False, kw_only=True)
class Memory:
    """Nothing in it is changed in place, so a step that fails leaves no trace.

    Attributes:
        before: The ledger before the last step, or None before the first.
        ledger: That before the next step.
        estimate: At the start of the last step, or the initial state.
        course: From the next step on.
        relaxed: (steps, sources) from the next step on, where later steps are priced as relaxed.
    """

    book: Rulebook
    before: Ledger | None
    ledger: Ledger
    estimate: Estimate
    reference: Reference
    course: Course
    relaxed: Floats | None = None

    @property
    def forecast(self) -> Forecast:
        return self.book.forecast

    @cached_property
    def left(self) -> float:
        """The steps until the controller stops."""
        return self.forecast.end - self.ledger.step

    def covering(self, ahead: int, beyond: int, *, mend: bool = False) -> "Memory":
        """With a course that is long enough for a step. If `mend`, it may have broken a rule."""
        controls, now = self.course.controls, self.ledger.step
        needed = max(ahead + beyond, reach(self.book, ahead))
        if not self.left or (len(controls) >= min(needed, self.left) and not mend):
            return self
        # Twice as much, so that few steps have to do this.
        count = whole_periods(self.book, now, max(2 * needed, len(controls)))
        added = self.reference.at(now + len(controls), count - len(controls))
        return replace(
            self, course=Course.near(self.book, self.ledger, np.vstack([controls, added]))
        )

    def following(self, plan: Floats, period: int) -> "Memory":
        """With a new reference: a plan from the next step on, whose last `period` steps repeat."""
        book, now = self.book, self.ledger.step
        cycle = period * -(-book.longest // period)
        # Where a cycle meets the next, a rule may be broken. The second is mended at both ends.
        kept = int(min(len(plan) + 2 * cycle, self.left))
        wish = Reference(now, plan, period).at(now, whole_periods(book, now, kept + cycle))
        course = Course.near(book, self.ledger, wish)
        reference = Reference(now, course.controls[:kept], min(cycle, kept))
        controls = course.controls[: whole_periods(book, now, kept)]
        return replace(self, reference=reference, course=replace(course, controls=controls))


def whole_periods(book: Rulebook, now: int, count: int) -> int:
    """`count` steps from `now` on: more to finish a budget's period, or fewer to stop in time."""
    rest = -(now + count) % book.forecast.problem.steps if book.budgets else 0
    return int(min(count + rest, book.forecast.end - now))
