"""What a controller found in one step."""

from dataclasses import dataclass
from typing import NamedTuple

from pyomo_tipa.arrays import Floats
from pyomo_tipa.solver.result import Status


class Outcome(NamedTuple):
    """A planner's answer. The fields are those of `Decision`, and `Memory`'s `relaxed`."""

    plan: Floats
    objective: float | None
    bound: float
    status: Status
    softened: bool = False
    relaxed: Floats | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Decision:
    """Attributes:
    step: Counted from 0.
    state: (states,) the measured or estimated state that it started from.
    plan: (ahead, sources). Its first row is the control that was returned.
    objective: The plan's cost plus the cost to go, on the controller's model. None for a plan
        that was taken for the rules' or the deadline's sake, without being priced.
    bound: No plan for these steps has a lower objective.
    status: "optimal" if that is proven, "time_limit" if the deadline cut the search short, and
        else "stalled".
    softened: Whether the bounds on outputs were priced, as no plan was found that keeps them.
    violations: Sentences for the rules that conflict within the plan, and had to give way.
    seconds: Wall time of the step.
    """

    step: int
    state: Floats
    plan: Floats
    objective: float | None
    bound: float
    status: Status
    softened: bool
    violations: tuple[str, ...]
    seconds: float
