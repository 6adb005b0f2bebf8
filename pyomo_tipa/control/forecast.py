"""All that varies over time in a problem, continued past its end and renewed by forecasts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.control.series import Series
from pyomo_tipa.problem import checks, rules
from pyomo_tipa.problem.outputs import band_by_step
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.rule_rows import steps_covering, steps_within

AFTERWARDS = ("hold", "repeat", "stop")
FIELDS = ("target", "forcing", "output_offset", "output_lower", "output_upper", "source_power")
# The arguments of rules that may vary by step and source, and by step alone.
TABLES, COLUMNS = ("cost", "weights", "when"), ("limit", "price", "base")
BAND_ARGUMENTS, TERM_ARGUMENTS = ("lower", "upper", "price"), ("offset", "level")
# A forbidden period that ends later than this many steps from now never ends.
FOREVER = 10**6


@dataclass(frozen=True, eq=False)
class Forecast:
    """`series` has names such as "target" and "rules[0].price"."""

    problem: Problem
    afterwards: str
    series: Mapping[str, Series]

    @classmethod
    def of(cls, problem: Problem, afterwards: str) -> "Forecast":
        repeats, series = afterwards == "repeat", {}
        for name, values in series_of(problem, repeats):
            own = values[:1] if (values == values[0]).all() else values
            series[name] = Series(np.array(own), len(values), repeats)
        return cls(problem, afterwards, series)

    @property
    def end(self) -> float:
        """The step at which the controller stops."""
        return self.problem.steps if self.afterwards == "stop" else np.inf

    @property
    def known(self) -> int:
        """The step up to which goals or prices were given."""
        return max(one.known for name, one in self.series.items() if not name.endswith("when"))

    @cached_property
    def chosen(self) -> list[Ints]:
        """The sources of each rule."""
        names, on_off = self.problem.source_names, self.problem.on_off
        return [rules.chosen_sources(rule, names, on_off) for rule in self.problem.rules]

    def updated(self, now: int, news: Mapping[str, tuple[Floats, bool]]) -> "Forecast":
        """`news` has the rows of some series, and whether the last one holds for good."""
        changed = {name: self.series[name].updated(now, *new) for name, new in news.items()}
        return replace(self, series={**self.series, **changed})

    def over(self, first: int, count: int, **changes: Any) -> Problem:
        """The problem for `count` steps from `first` on, still with the original's start."""
        problem, ends = self.problem, first + count == self.end
        fields: dict[str, Any] = {
            name: self.series[name].at(first, count) for name in FIELDS if name in self.series
        }
        bands = [
            (band, self._arguments(f"soft_bands[{k}]", BAND_ARGUMENTS, first, count))
            for k, band in enumerate(problem.soft_bands)
        ]
        fields |= {
            "rules": self.rules_over(first, count),
            "soft_bands": [
                replace(band, **given)
                for band, given in bands
                if np.isfinite([given["lower"], given["upper"]]).any()
            ],
            "terms": [
                replace(term, **self._arguments(f"terms[{k}]", TERM_ARGUMENTS, first, count))
                for k, term in enumerate(problem.terms)
            ],
            "terminal_weight": problem.terminal_weight * ends,
        }
        return replace(problem, **fields | changes)

    def rules_over(self, first: int, count: int) -> list[rules.Rule]:
        result = []
        for k, rule in enumerate(self.problem.rules):
            given = self._arguments(f"rules[{k}]", TABLES + COLUMNS, first, count)
            if isinstance(rule, rules.Forbidden):
                rule = rules.Available(given["when"], sources=rule.sources)
            elif isinstance(rule, rules.EnergyRule) and not self.power(k, first, count).any():
                # Nothing draws power in these steps, and the other rules keep their positions.
                rule = rules.RunningCost(0.0, sources=self.chosen[k].tolist())
            elif given:
                rule = replace(rule, **given)
            result.append(rule)
        return result

    def power(self, position: int, first: int, count: int) -> Floats:
        """(count, chosen) the watts of the sources of a rule on energy."""
        return self.series["source_power"].at(first, count)[:, self.chosen[position]]

    def _arguments(
        self, owner: str, arguments: tuple[str, ...], first: int, count: int
    ) -> dict[str, Any]:
        found = {argument: self.series.get(f"{owner}.{argument}") for argument in arguments}
        return {argument: one.at(first, count) for argument, one in found.items() if one}


def series_of(problem: Problem, repeats: bool) -> Iterator[tuple[str, Floats]]:
    """Each of a problem's series by name, with a row for each step."""
    steps, system = problem.steps, problem.system
    zeros = {"forcing": np.zeros(system.states), "output_offset": np.zeros(system.outputs)}
    for name in FIELDS:
        given = getattr(problem, name)
        if (values := zeros.get(name) if given is None else given) is not None:
            yield name, np.broadcast_to(values, (steps, values.shape[-1]))
    for k, band in enumerate(problem.soft_bands):
        for name, values in zip(BAND_ARGUMENTS, band_by_step(band, steps), strict=True):
            yield f"soft_bands[{k}].{name}", values
    for k, term in enumerate(problem.terms):
        for name in TERM_ARGUMENTS:
            values = getattr(term, name)
            yield f"terms[{k}].{name}", np.broadcast_to(values, (steps, values.shape[-1]))
    for k, rule in enumerate(problem.rules):
        for name, values in _rule_series(problem, rule, repeats):
            yield f"rules[{k}].{name}", values


def _rule_series(problem: Problem, rule: rules.Rule, repeats: bool) -> Iterator[tuple[str, Floats]]:
    steps = problem.steps
    width = len(rules.chosen_sources(rule, problem.source_names, problem.on_off))
    if isinstance(rule, rules.Forbidden):
        start = steps_within(rule.start, problem.time_step)
        end = steps_covering(rule.end, problem.time_step)
        last = min(end if end <= FOREVER else start, FOREVER)
        step = np.arange(steps if repeats else max(steps, last + 1))[:, None]
        yield "when", np.broadcast_to(1.0 * ((step < start) | (step >= end)), (len(step), width))
    for name in TABLES:
        if hasattr(rule, name):
            yield name, rules.table(rule, name, steps, width)
    for name in COLUMNS:
        # The charge for a peak is one number for the period.
        fixed = name == "price" and isinstance(rule, rules.PeakPower)
        if (values := getattr(rule, name, None)) is not None and not fixed:
            yield name, checks.by_step(name, values, steps, infinite=True)
