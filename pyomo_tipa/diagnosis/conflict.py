"""A set of limits that cannot all be met, and of which none can be left out.

It is found by QuickXplain (Junker, 2004), first among whole groups and then within them, with
the solver as a judge of feasibility.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.diagnosis.limits import (
    Cause,
    Firmness,
    Group,
    all_sides,
    dropped,
    with_sides,
    without_costs,
)
from pyomo_tipa.errors import LimitError, NumericalError, UnsupportedModelError
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.check import missed_bounds, simulated
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.interrupts import stop_on_interrupt
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.driver import solve_formulation
from pyomo_tipa.solver.result import Report, Status

Item = TypeVar("Item")

# Without a time limit. Deciding feasibility may take any time, and an explanation should not.
SECONDS = 60.0
# One question that is hard to decide must leave time for the others.
SHARE_OF_TIME = 0.2
# More equations than this are dynamics, which are named as a whole.
MOST_EQUATIONS = 30
PROBE_FIELDS = ("probe_columns", "probe_steps", "probe_rows")


@dataclass(frozen=True)
class Conflict:
    """Bounds and rules that no schedule can meet together, which is proven.

    Attributes:
        minimal: Whether it is also proven that the others can be met if any one is left out.
    """

    causes: tuple[Cause, ...]
    minimal: bool

    def lines(self) -> list[str]:
        head = "No schedule can meet " + ("this:" if len(self.causes) == 1 else "these together:")
        tail = [] if self.minimal else ["Some of these may not matter. More time could tell."]
        return [head, *(f"- {cause.text}" for cause in self.causes), *tail]

    def __str__(self) -> str:
        return "\n".join(self.lines())


def attempt(
    formulation: Formulation, options: Options, seconds: float, start: Floats | None = None
) -> tuple[Floats | None, Report]:
    """One of several solves within `stop_on_interrupt`, so that Ctrl-C ends them all."""
    limited = options.model_copy(update={"time_limit": seconds if math.isfinite(seconds) else None})
    return solve_formulation(formulation, limited, start=start)


def conflict_among(
    formulation: Formulation, groups: Sequence[Group], options: Options
) -> Conflict | None:
    """None if the formulation is feasible. Earlier groups and earlier limits are blamed first.

    After Ctrl-C, it is the conflict as far as it has been narrowed down, if one is proven by then.
    """
    judge = _Feasibility(formulation, groups, options)
    with stop_on_interrupt(judge.clock):
        return _narrowed(judge, groups)


def _narrowed(judge: "_Feasibility", groups: Sequence[Group]) -> Conflict | None:
    if (suspects := _suspects(judge, groups)) is None:
        return None
    needed = _irreducible(suspects, judge.conflicts)
    whole = [
        g for g in needed if g.firmness is Firmness.EQUATION and len(g.places) > MOST_EQUATIONS
    ]
    limits = [
        (group, k) for group in needed if group not in whole for k in range(len(group.places))
    ]
    # Groups that end together are interleaved, so that the earliest conflict is found.
    limits.sort(key=lambda limit: limit[1] / len(limit[0].places))

    def positions(chosen: Sequence[tuple[Group, int]]) -> dict[Group, list[int]]:
        found: dict[Group, list[int]] = {g: list(range(len(g.places))) for g in whole}
        for group, position in chosen:
            found.setdefault(group, []).append(position)
        return found

    def conflicts(chosen: Sequence[tuple[Group, int]]) -> bool:
        parts = positions(chosen).items()
        return judge.conflicts([replace(group, places=group.places[at]) for group, at in parts])

    found = positions(_irreducible(limits, conflicts))
    causes = (c for g in groups if g in found for c in g.explain(np.sort(found[g])))
    return Conflict(tuple(causes), judge.decided)


def _suspects(judge: "_Feasibility", groups: Sequence[Group]) -> list[Group] | None:
    """Groups that are proven to conflict, or None if all can be met."""
    answer = judge.ask(groups)
    if answer is None:
        # Where the whole is hard to decide, a single group is often plainly out of reach.
        for group in groups:
            early = judge.clock.elapsed < judge.clock.limit / 2
            if early and not judge.clock.expired() and judge.ask([group], share=SHARE_OF_TIME / 4):
                return [group]
        answer = judge.ask(groups, share=1.0)
    if answer is None and judge.clock.interrupt.is_set():
        raise KeyboardInterrupt
    if answer is None:
        raise LimitError(
            f"In {judge.clock.elapsed:.0f} s, no feasible point was found, and no proof that there "
            "is none. Raise time_limit, or ask for the least violating one."
        )
    return list(groups) if answer else None


def _irreducible(items: list[Item], conflicts: Callable[[Sequence[Item]], bool]) -> list[Item]:
    """A part of `items`, which conflict. Items are left out only where `conflicts` says so."""

    def search(given: list[Item], added: bool, open_: list[Item]) -> list[Item]:
        if added and conflicts(given):
            return []
        if len(open_) <= 1:
            return open_
        first, second = open_[: len(open_) // 2], open_[len(open_) // 2 :]
        late = search(given + first, True, second)
        return search(given + late, bool(late), first) + late

    return search([], False, items)


def _shortened(f: Formulation) -> Formulation:
    """Linear plants without costs need be followed only to the last probe that is limited.

    A nonlinear one also rules out the controls under which it cannot be simulated.
    """
    if f.nonlinearity:
        return f
    limited = np.isfinite(f.lower) | np.isfinite(f.upper) | f.integer
    limited[f.rows.indices] = True
    plants, unused = [], np.zeros(len(limited), dtype=bool)
    for plant in f.plants:
        kept, old = limited[plant.probe_columns], plant.problem
        unused[plant.probe_columns[~kept]] = True
        if steps := int(plant.probe_steps[kept].max(initial=-1)) + 1:
            problem = Problem(
                system=old.system,
                target=old.target[:steps],
                weight=0,
                time_step=old.time_step,
                scheme=old.scheme,
                initial_state=old.initial_state,
                previous_control=old.previous_control,
                forcing=None if old.forcing is None else old.forcing[:steps],
                continuous=old.continuous,
            )
            probes = {name: getattr(plant, name)[kept] for name in PROBE_FIELDS}
            plants.append(
                replace(plant, problem=problem, controls=plant.controls[:steps], **probes)
            )
    lower, upper = np.where(unused, 0.0, [f.lower, f.upper])
    return replace(f, plants=tuple(plants), lower=lower, upper=upper)


class _Feasibility:
    """Attributes:
    decided: Whether `conflicts` has had only sure answers.
    """

    def __init__(self, formulation: Formulation, groups: Sequence[Group], options: Options) -> None:
        self._formulation, self._options = without_costs(formulation), options
        self._sides = all_sides(formulation)
        self._loose = dropped(formulation, self._sides, groups)
        self._points: list[Floats] = []
        self.clock = Clock(SECONDS if options.time_limit is None else options.time_limit)
        self.decided = True

    def conflicts(self, groups: Sequence[Group]) -> bool:
        """Whether these alone are proven infeasible."""
        answer = None if self.clock.expired() else self.ask(groups)
        self.decided &= answer is not None
        return bool(answer)

    def ask(self, groups: Sequence[Group], share: float = SHARE_OF_TIME) -> bool | None:
        """Whether these alone are infeasible, or None if that share of the time does not tell."""
        sides = self._loose.copy()
        for group in groups:
            sides[group.at] = self._sides[group.at]
        if any(not missed_bounds(point[None], *sides).any() for point in self._points):
            return False
        seconds = min(self.clock.remaining, share * self.clock.limit)
        asked = _shortened(with_sides(self._formulation, sides))
        try:
            columns, report = attempt(asked, self._options, seconds)
        except (LimitError, NumericalError, UnsupportedModelError):
            # A part of a model, as one without its dynamics, may be outside the solver's class.
            if share == 1:
                raise
            return None
        if columns is None:
            return report.status is Status.INFEASIBLE or None
        columns = simulated(self._formulation, columns)
        self._points.append(np.r_[self._formulation.rows @ columns, columns])
        return False
