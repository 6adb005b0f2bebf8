"""What a solve returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from pyomo_tipa.arrays import Floats
from pyomo_tipa.penalty.loop import PenaltyRecord
from pyomo_tipa.program.tracker import Progress
from pyomo_tipa.runtime.options import Options


def relative_gap(objective: float, bound: float) -> float:
    if not math.isfinite(objective) or not math.isfinite(bound):
        return math.inf
    distance = abs(objective - bound)
    return distance and (distance / abs(objective) if objective else math.inf)


class Status(StrEnum):
    """Why a solve stopped. Whether it found a point is a separate fact."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """How a solve went.

    Attributes:
        objective: Of the best point, on the model as it was passed. Infinite if there is none.
        bound: No feasible point of that model is better.
        seconds: Wall time of the solve.
        timings: Wall time by stage.
        trace: Every gain of the objective or the bound.
        history: One record for each value of the penalty parameter.
        reduced_order: The states of the reduced model that was searched, if one was.
        estimate: For nonlinear dynamics, a local minimum of the relaxation. It is no bound.
    """

    status: Status
    objective: float
    bound: float
    seconds: float
    options: Options
    timings: Mapping[str, float] = field(default_factory=dict)
    trace: tuple[Progress, ...] = ()
    history: tuple[PenaltyRecord, ...] = ()
    reduced_order: int | None = None
    estimate: float | None = None

    @property
    def gap(self) -> float:
        """The distance from objective to bound, relative to the objective."""
        return relative_gap(self.objective, self.bound)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Report):
    """The report on a problem's solve, with the best control (steps, sources) if one was found."""

    control: Floats | None
