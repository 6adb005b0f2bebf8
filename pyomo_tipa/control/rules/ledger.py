"""What the past leaves to the rules: how long each source has been held, and what is spent."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.control.forecast import Forecast
from pyomo_tipa.problem import rules
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.rule_rows import previous_control

BUDGETS = rules.MaxSwitches | rules.OnTime


@dataclass(frozen=True, eq=False)
class Ledger:
    """The account before a step. Budgets and peaks start anew every `problem.steps` steps.

    Attributes:
        previous: (sources,) the control of the step before.
        held: (sources,) for how many steps each has had that value.
        settled: (sources,) those that have not changed since before the start, at a time that is
            not known. They owe no minimum time.
        used: By the position of a rule: the switches or the steps on in this period, for each of
            its rows; or the highest watts.
    """

    step: int
    previous: Floats
    held: Floats
    settled: Bools
    used: Mapping[int, Floats]

    @classmethod
    def opening(cls, forecast: Forecast) -> "Ledger":
        problem = forecast.problem
        given, sources = problem.held_for, problem.system.sources
        held = np.zeros(sources) if given is None else given / problem.time_step
        used = {
            k: np.zeros(len(at) if isinstance(rule, BUDGETS) and not rule.total else 1)
            for k, (rule, at) in enumerate(zip(problem.rules, forecast.chosen, strict=True))
            if isinstance(rule, BUDGETS) or (isinstance(rule, rules.PeakPower) and rule.price)
        }
        return cls(0, previous_control(problem), held, np.full(sources, given is None), used)

    def after(self, forecast: Forecast, control: Floats) -> "Ledger":
        """The account once `control` (sources,) has been applied."""
        problem, same, used = forecast.problem, control == self.previous, {}
        for k, before in self.used.items():
            if (self.step + 1) % problem.steps == 0:
                used[k] = 0 * before
            elif isinstance(problem.rules[k], BUDGETS):
                pair = np.array([self.previous, control])
                used[k] = before + spent(problem, k, forecast.chosen[k], pair)
            else:
                used[k] = np.maximum(before, peak(forecast, k, self.step, control[None]))
        held = np.where(same, self.held, 0.0) + 1
        return Ledger(self.step + 1, control, held, self.settled & same, used)


def spent(problem: Problem, position: int, at: Ints, controls: Floats) -> Floats:
    """What the steps of `controls` after the first take from each row of a budget."""
    rule = problem.rules[position]
    assert isinstance(rule, BUDGETS)
    counted = controls[1:] if isinstance(rule, rules.OnTime) else abs(np.diff(controls, axis=0))
    each = counted[:, at].sum(axis=0)
    return each.sum(keepdims=True) if rule.total else each


def peak(forecast: Forecast, position: int, first: int, controls: Floats) -> float:
    """The highest watts at a rule's meter under `controls`, from the step `first` on."""
    count, base = len(controls), forecast.series.get(f"rules[{position}].base")
    drawn = forecast.power(position, first, count) * controls[:, forecast.chosen[position]]
    others = base.at(first, count) if base else 0.0
    return float((drawn.sum(axis=1) + others).max(initial=0.0))
