"""A problem's rules as linear rows and costs over its controls."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.problem import rules
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.runtime.limits import require_memory

# A time within this many steps of a whole number of steps is that number.
STEP_TOLERANCE = 1e-9
# An entry of a rule's rows with its indices and temporaries, here and in presolve.
BYTES_PER_ENTRY = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class RowGroup:
    """The rows `lower <= matrix @ x + previous @ u[-1] <= upper` of one rule.

    There is one at least, and none is empty. Nothing here depends on the value of u[-1].

    Attributes:
        name: A Python identifier, distinct among a problem's groups.
        title: The rule in its author's terms.
        axes: What the columns of `index` mean, among "step", "source" and "ahead".
        index: (rows, len(axes)), distinct. A group without axes has a single row.
    """

    name: str = ""
    title: str = ""
    axes: tuple[str, ...]
    index: Ints
    matrix: Sparse
    previous: Sparse
    lower: Floats
    upper: Floats

    def sides(self, problem: Problem) -> tuple[Floats, Floats]:
        """The bounds on `matrix @ x` under the problem's previous control."""
        known = self.previous @ previous_control(problem)
        return self.lower - known, self.upper - known


@dataclass(frozen=True, eq=False)
class RuleRows:
    """Rows and costs over the controls (steps, sources), then the switches (steps, switched).

    A switch lies between 0 and 1 and is at least `|u[t] - u[t-1]|`. Nothing gains by raising it.

    Attributes:
        linear: (columns,) the costs.
        switched: The sources that have switch columns, ascending.
    """

    groups: tuple[RowGroup, ...]
    linear: Floats
    switched: Ints


def previous_control(problem: Problem) -> Floats:
    """(sources,) the control before the horizon."""
    given = problem.previous_control
    return np.zeros(problem.system.sources) if given is None else given


def rule_rows(problem: Problem) -> RuleRows:
    """The rows of `max_active`, of the switch columns and of each rule, and the rules' costs."""
    chosen = [rules.chosen_sources(r, problem.source_names, problem.on_off) for r in problem.rules]
    pairs = list(zip(problem.rules, chosen, strict=True))
    counted = (
        at for rule, at in pairs if isinstance(rule, rules.MaxSwitches | rules.SwitchingCost)
    )
    switched = np.unique(np.concatenate([np.zeros(0, dtype=int), *counted]))
    writer = _Writer(problem, switched)
    groups, linear = writer.common_rows(), np.zeros(writer.columns)
    seen: Counter[str] = Counter()
    for position, (rule, at) in enumerate(pairs):
        if isinstance(rule, rules.RunningCost):
            cost = rules.table(rule, "cost", problem.steps, len(at))
            linear[writer.controls[:, at]] += problem.time_step * cost
        elif isinstance(rule, rules.SwitchingCost):
            linear[writer.switches(at)] += rules.table(rule, "cost", problem.steps, len(at))
        else:
            name = re.sub("(?<=.)(?=[A-Z])", "_", type(rule).__name__).lower()
            seen[name] += 1
            name += f"_{seen[name]}" if seen[name] > 1 else ""
            groups.append(
                replace(writer.rows(rule, at), name=name, title=f"rules[{position}], {rule},")
            )
    return RuleRows(tuple(group for group in groups if len(group.index)), linear, switched)


class _Writer:
    def __init__(self, problem: Problem, switched: Ints) -> None:
        self.problem, self.steps, self.switched = problem, problem.steps, switched
        self.controls = np.arange(self.steps * problem.system.sources).reshape(self.steps, -1)
        self.columns = self.controls.size + self.steps * len(switched)
        # Step -1 of this grid is the previous control, in columns of its own after the others.
        self.grid = np.vstack([self.controls, self.columns + np.arange(problem.system.sources)])

    def switches(self, at: Ints) -> Ints:
        grid = np.arange(self.controls.size, self.columns).reshape(self.steps, len(self.switched))
        return grid[:, np.searchsorted(self.switched, at)]

    def common_rows(self) -> list[RowGroup]:
        groups, limit = [], self.problem.max_active
        if limit is not None:
            group = self._knapsack(np.flatnonzero(self.problem.on_off), 1.0, limit, False)
            groups.append(replace(group, name="max_active", title=f"max_active={limit}"))
        step, place = np.indices((self.steps, len(self.switched))).reshape(2, -1)
        source, switches = self.switched[place], self.switches(self.switched).ravel()
        columns = np.column_stack([self.grid[step, source], self.grid[step - 1, source], switches])
        for name, sign in (("switch_on", 1), ("switch_off", -1)) if len(step) else ():
            group = self._group(columns, [sign, -sign, -1], -np.inf, 0, step=step, source=source)
            groups.append(replace(group, name=name, title=name))
        return groups

    def rows(self, rule: rules.Rule, at: Ints) -> RowGroup:
        match rule:
            case rules.MinUp() | rules.MinDown():
                return self._dwell(rule.time, at, on=isinstance(rule, rules.MinUp))
            case rules.MaxUp():
                return self._max_up(rule.time, at)
            case rules.MaxSwitches():
                return self._sums(self.switches(at), at, rule.total, -np.inf, rule.count)
            case rules.OnTime():
                least = -np.inf if rule.least is None else self._covering(rule.least)
                most = np.inf if rule.most is None else self._within(rule.most)
                return self._sums(self.controls[:, at], at, rule.total, least, most)
            case rules.Forbidden():
                return self._forbidden(rule, at)
        assert isinstance(rule, rules.Knapsack)
        weights = rules.table(rule, "weights", self.steps, len(at))
        return self._knapsack(at, weights, rule.limit, rule.equality)

    def _covering(self, time: Any) -> Any:
        """The fewest steps that last at least `time`."""
        return np.ceil(time / self.problem.time_step - STEP_TOLERANCE)

    def _within(self, time: Any) -> Any:
        """The most steps that last at most `time`."""
        return np.floor(time / self.problem.time_step + STEP_TOLERANCE)

    def _held(self, at: Ints, default: float) -> Floats:
        held = self.problem.held_for
        return np.full(len(at), default) if held is None else held[at]

    def _group(self, columns: Ints, values: Any, lower: Any, upper: Any, **axes: Ints) -> RowGroup:
        """Rows from `columns` (rows, entries) and `values`, in which a zero is no entry."""
        count, width = columns.shape
        data = np.broadcast_to(values, columns.shape).astype(float).ravel()
        starts = width * np.arange(count + 1)
        shape = (count, self.columns + self.problem.system.sources)
        matrix = sp.csr_array((data, columns.flatten(), starts), shape=shape)
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        return RowGroup(
            axes=tuple(axes),
            index=np.array(list(axes.values()), dtype=int).reshape(len(axes), count).T,
            matrix=matrix[:, : self.columns],
            previous=matrix[:, self.columns :],
            lower=np.zeros(count) + lower,
            upper=np.zeros(count) + upper,
        )

    def _dwell(self, time: float, at: Ints, *, on: bool) -> RowGroup:
        """A change at `step` still holds `ahead` steps later; 0 is for one before the horizon."""
        length = int(np.clip(self._covering(time), 1, self.steps))
        self._require(3 * self.steps * len(at) * length)
        step, place, ahead = np.indices((self.steps, len(at), length), sparse=True)
        owed = step < self._covering(time - self._held(at, np.inf))[place]
        step, place, ahead = np.nonzero(np.where(ahead == 0, owed, step + ahead < self.steps))
        source, inside = at[place], ahead > 0
        times = np.column_stack([np.where(inside, step, -1), step - 1, step + ahead])
        values = (1 if on else -1) * np.where(inside[:, None], [1, -1, -1], [1, 0, -1])
        columns, upper = self.grid[times, source[:, None]], inside & (not on)
        return self._group(columns, values, -np.inf, upper, step=step, source=source, ahead=ahead)

    def _max_up(self, time: float, at: Ints) -> RowGroup:
        """No window that ends at `step` and lasts too long is all on."""
        longest = int(min(self._within(time), self.steps))
        self._require(self.steps * len(at) * (longest + 1))
        left = np.clip(self._within(time - self._held(at, 0.0)), 0, longest)
        steps = np.arange(self.steps)[:, None]
        step, place = np.nonzero((steps >= longest) | (steps == left))
        window = step[:, None] - np.arange(longest + 1)
        columns = self.grid[np.maximum(window, -1), at[place, None]]
        most = np.minimum(step + 1, longest)
        return self._group(columns, window >= -1, -np.inf, most, step=step, source=at[place])

    def _sums(self, columns: Ints, at: Ints, total: bool, least: float, most: float) -> RowGroup:
        if total:
            return self._group(columns.reshape(1, -1), 1.0, least, most)
        return self._group(columns.T, 1.0, least, most, source=at)

    def _forbidden(self, rule: rules.Forbidden, at: Ints) -> RowGroup:
        steps = np.arange(self.steps)[:, None]
        inside = (self._within(rule.start) <= steps) & (steps < self._covering(rule.end))
        step, place = np.nonzero(np.tile(inside, len(at)))
        source = at[place]
        return self._group(self.controls[step, source, None], 1.0, 0, 0, step=step, source=source)

    def _knapsack(self, at: Ints, weights: Any, limit: Any, equality: bool) -> RowGroup:
        weights = np.broadcast_to(weights, (self.steps, len(at)))
        limit = np.broadcast_to(limit, self.steps)
        step = np.flatnonzero(weights.any(axis=1) & np.isfinite(limit))
        lower = limit[step] if equality else -np.inf
        return self._group(self.controls[step][:, at], weights[step], lower, limit[step], step=step)

    def _require(self, entries: int) -> None:
        what = f"The {entries:,} entries of a rule's rows"
        require_memory(BYTES_PER_ENTRY * entries, what, "Use longer steps or a shorter time.")
