"""From a problem's rules and a ledger to the rows of any stretch of steps."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.control.forecast import Forecast
from pyomo_tipa.control.rules.ledger import BUDGETS, Ledger, peak, spent
from pyomo_tipa.control.rules.outlook import Outlook
from pyomo_tipa.control.rules.stretch import Stretch
from pyomo_tipa.problem import rules
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.program.rule_rows import (
    WATTS_PER_KILOWATT,
    RowGroup,
    rule_rows,
    steps_covering,
    steps_within,
)
from pyomo_tipa.program.sparse import without
from pyomo_tipa.runtime.cache import Cache

DWELLS = rules.MinUp | rules.MinDown | rules.MaxUp
# Rows are kept for this many accounts, which covers a plant that has found its rhythm.
KEPT_STRETCHES = 128


class Rulebook:
    """Attributes:
    dwells: (3, sources) in steps: the shortest run, the shortest pause, and the longest run or -1.
    longest: The most steps that a dwell time ties together.
    budgets: The positions of the rules that count over a period.
    links: Whether what a step may do depends on other steps.
    """

    def __init__(self, forecast: Forecast) -> None:
        self.forecast, problem = forecast, forecast.problem
        self.dwells = _dwells(forecast)
        self._runs = np.maximum(self.dwells[0], self.dwells[2] + 1)
        self.longest = int(max(self._runs.max(), self.dwells[1].max()))
        self.budgets = [k for k, rule in enumerate(problem.rules) if isinstance(rule, BUDGETS)]
        self._dwells = any(isinstance(rule, DWELLS) for rule in problem.rules)
        self.links = bool(self.budgets) or self._dwells
        self._recalls = self.links or any(isinstance(r, rules.SwitchingCost) for r in problem.rules)
        self._varying = [
            one
            for name, one in forecast.series.items()
            if name.startswith(("rules", "source_power"))
            and (len(one.own) > 1 or one.recent is not None)
        ]
        sources = problem.system.sources
        self._system = LinearSystem(stiffness=[[1]], load=np.ones((1, sources)), observation=[[1]])
        self._outlooks: Cache[Outlook] = Cache(KEPT_STRETCHES)
        self._stretches: Cache[Stretch] = Cache(KEPT_STRETCHES)

    def stretch(self, ledger: Ledger, count: int, course: Floats | None = None) -> Stretch:
        """The next `count` steps, which leave to the later steps of `course` what those need.

        The same object is returned whenever the rows are the same.
        """
        reserved = self._reserved(ledger, count, course)
        held = np.minimum(ledger.held, np.where(ledger.previous > 0, self._runs, self.dwells[1]))
        parts = [one.at(ledger.step, count) for one in self._varying]
        parts += [ledger.previous] * self._recalls
        parts += [held, ledger.settled * 1.0] * self._dwells
        parts += [*(ledger.used[k] for k in self.budgets), *reserved.values()]
        phase = ledger.step % self.forecast.problem.steps if self.budgets else 0
        key = (count, phase, *(part.tobytes() for part in parts))

        def write() -> Stretch:
            return self._write(replace(ledger, held=held), count, reserved)

        # Long stretches are asked for rarely, and would fill the memory.
        return write() if course is None else self._stretches.get(key, write)

    def outlook(self, ledger: Ledger, count: int) -> Outlook:
        """For the next `count` steps."""

        def write() -> Outlook:
            problem = self._problem(ledger, count)
            linking = DWELLS | BUDGETS | rules.SwitchingCost
            problem = replace(
                problem, rules=[r for r in problem.rules if not isinstance(r, linking)]
            )
            rows = rule_rows(problem)
            return Outlook.of(Stretch(problem, rows, np.zeros(len(rows.peaks))))

        key = (count, *(one.at(ledger.step, count).tobytes() for one in self._varying))
        return self._outlooks.get(key, write)

    def _reserved(self, ledger: Ledger, count: int, course: Floats | None) -> dict[int, Floats]:
        """By rule: the peak that is paid anyway, or the later steps' share of a budget.

        A budget has the control right after the stretch too, which decides on one more switch.
        """
        problem, reserved = self.forecast.problem, {}
        end = ledger.step + count
        rest = -end % problem.steps
        later = np.zeros((0, len(ledger.previous))) if course is None else course[count:][:rest]
        for k, used in ledger.used.items():
            if k not in self.budgets:
                reserved[k] = np.maximum(used, peak(self.forecast, k, end, later))
            elif len(later):
                counted = spent(problem, k, self.forecast.chosen[k], np.vstack([later[0], later]))
                joins = isinstance(problem.rules[k], rules.MaxSwitches)
                reserved[k] = np.r_[counted, later[0] * joins]
        return reserved

    def _problem(self, ledger: Ledger, count: int) -> Problem:
        forecast, original = self.forecast, self.forecast.problem
        power = forecast.series.get("source_power")
        return Problem(
            system=self._system,
            target=np.zeros((count, 1)),
            time_step=original.time_step,
            time_unit=original.time_unit,
            max_active=original.max_active,
            continuous=original.continuous,
            source_names=original.source_names,
            source_power=power.at(ledger.step, count) if power else None,
            rules=forecast.rules_over(ledger.step, count),
            previous_control=ledger.previous,
            held_for=ledger.held * original.time_step,
        )

    def _write(self, ledger: Ledger, count: int, reserved: Mapping[int, Floats]) -> Stretch:
        problem, original = self._problem(ledger, count), self.forecast.problem
        rows, groups = rule_rows(problem), []
        for group in rows.groups:
            if (k := group.position) in self.budgets:
                periods = (ledger.step % original.steps + rows.stages(problem)) // original.steps
                group = self._by_period(group, periods, ledger.used[k], reserved.get(k), count)
            elif "ahead" in group.axes:
                group = group.where((group.index[:, -1] > 0) | ~ledger.settled[group.sources])
            if k >= 0:
                group = replace(group, title=f"rules[{k}], {original.rules[k]},")
            groups += [group] * bool(len(group.index))
        floors = np.array([reserved[k][0] for k in rows.peaks]) / WATTS_PER_KILOWATT
        return Stretch(problem, replace(rows, groups=tuple(groups)), floors)

    def _by_period(
        self, group: RowGroup, periods: Ints, used: Floats, reserved: Floats | None, count: int
    ) -> RowGroup:
        """A budget's rows once for each period that the columns reach into."""
        rows, pieces = len(group.index), periods.max() + 1
        matrices = [without(group.matrix, periods != piece) for piece in range(pieces)]
        lower, upper = np.tile(group.lower, (pieces, 1)), np.tile(group.upper, (pieces, 1))
        # An operator may have spent more than there was.
        lower[0], upper[0] = lower[0] - used, np.maximum(upper[0] - used, 0)
        if reserved is not None:
            share, following = reserved[:rows], reserved[rows:]
            if isinstance(self.forecast.problem.rules[group.position], rules.MaxSwitches):
                at = self.forecast.chosen[group.position]
                row = np.arange(len(at)) % rows
                entries = 1 - 2 * following[at], (row, (count - 1) * len(following) + at)
                matrices[-1] = matrices[-1] + sp.csr_array(entries, shape=group.matrix.shape)
                share = share + np.bincount(row, following[at])
            lower[-1], upper[-1] = lower[-1] - share, upper[-1] - share
        return replace(
            group,
            index=np.tile(group.index, (pieces, 1)),
            matrix=sp.vstack(matrices, format="csr"),
            previous=sp.vstack([group.previous] * pieces, format="csr"),
            lower=lower.ravel(),
            upper=upper.ravel(),
        )


def _dwells(forecast: Forecast) -> Ints:
    problem = forecast.problem
    up, down = np.ones((2, problem.system.sources))
    most = np.full(problem.system.sources, np.inf)
    for rule, at in zip(problem.rules, forecast.chosen, strict=True):
        if isinstance(rule, rules.MaxUp):
            most[at] = np.minimum(most[at], steps_within(rule.time, problem.time_step))
        elif isinstance(rule, rules.MinUp | rules.MinDown):
            least = up if isinstance(rule, rules.MinUp) else down
            least[at] = np.maximum(least[at], steps_covering(rule.time, problem.time_step))
    return np.array([up, down, np.where(np.isfinite(most), most, -1)], dtype=np.int64)
