"""A problem's rules as linear rows and costs over its controls."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.problem import rules
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.runtime.limits import require_memory

# A time within this many steps of a whole number of steps is that number.
STEP_TOLERANCE = 1e-9
# An entry of a rule's rows with its indices and temporaries, here and in presolve.
BYTES_PER_ENTRY = 100
WATTS_PER_KILOWATT = 1000.0
# The groups that only say what a switch or a peak is.
DEFINITIONS = ("switch_on", "switch_off", "below_peak")


@dataclass(frozen=True, eq=False, kw_only=True)
class RowGroup:
    """The rows `lower <= matrix @ x + previous @ u[-1] <= upper` of one rule.

    There is one at least, and none is empty. Nothing here depends on the value of u[-1].

    Attributes:
        name: A Python identifier, distinct among a problem's groups.
        title: The rule in its author's terms.
        position: That of the rule among the problem's, or -1.
        axes: What the columns of `index` mean, among "step", "source" and "ahead".
        index: (rows, len(axes)), distinct. A group without axes has a single row.
    """

    name: str = ""
    title: str = ""
    position: int = -1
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

    def where(self, kept: Bools) -> "RowGroup":
        """Some of the rows."""
        names = () if kept.all() else ("index", "matrix", "previous", "lower", "upper")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    @property
    def sources(self) -> Ints:
        """(rows,) the source that each row is about, or -1."""
        return self._axis("source", -1)

    @property
    def steps(self) -> Ints:
        """(rows,) the step that each row restricts, or -1."""
        return self._axis("step", -1) + self._axis("ahead", 0)

    def _axis(self, name: str, otherwise: int) -> Ints:
        if name in self.axes:
            return self.index[:, self.axes.index(name)]
        return np.full(len(self.index), otherwise)


@dataclass(frozen=True, eq=False)
class RuleRows:
    """Rows and costs over the controls (steps, sources), the switches (steps, switched) and peaks.

    A switch lies between 0 and 1 and is at least `|u[t] - u[t-1]|`. A peak is at least 0 and at
    least the kilowatts of every step. Nothing gains by raising either.

    Attributes:
        linear: (columns,) the costs.
        costs: The same by kind.
        switched: The sources that have switch columns, ascending.
        peaks: The positions of the rules that have peak columns.
    """

    groups: tuple[RowGroup, ...]
    linear: Floats
    costs: dict[str, Floats]
    switched: Ints
    peaks: list[int]

    def columns(self, problem: Problem, control: Floats) -> Floats:
        """The columns under a control (steps, sources), each as low as it can be."""
        changes = np.diff(control, axis=0, prepend=previous_control(problem)[None])
        peaks = [highest_power(problem, problem.rules[at], control) for at in self.peaks]
        kilowatts = np.maximum(peaks, 0.0) / WATTS_PER_KILOWATT
        return np.r_[control.ravel(), np.abs(changes[:, self.switched]).ravel(), kilowatts]

    def stages(self, problem: Problem) -> Ints:
        """(columns,) the step that each belongs to. The peaks belong to the last."""
        steps = np.arange(problem.steps)
        by_step = [steps.repeat(count) for count in (problem.system.sources, len(self.switched))]
        return np.concatenate([*by_step, steps[-1:].repeat(len(self.peaks))])


def steps_covering(time: Any, time_step: float) -> Any:
    """The fewest steps that last at least `time`."""
    return np.ceil(time / time_step - STEP_TOLERANCE)


def steps_within(time: Any, time_step: float) -> Any:
    """The most steps that last at most `time`."""
    return np.floor(time / time_step + STEP_TOLERANCE)


def highest_power(problem: Problem, rule: rules.Rule, control: Floats) -> float:
    """The most watts in any step at the meter of a `PeakPower`."""
    assert isinstance(rule, rules.PeakPower)
    at = rules.chosen_sources(rule, problem.source_names, problem.on_off)
    drawn = (_power(problem, at) * control[:, at]).sum(axis=1)
    return float((drawn + rules.base_power(rule, problem.steps)).max())


def _power(problem: Problem, at: Ints) -> Floats:
    assert problem.watts is not None
    return problem.watts[:, at]


def previous_control(problem: Problem) -> Floats:
    """(sources,) the control before the horizon."""
    given = problem.previous_control
    return np.zeros(problem.system.sources) if given is None else given


def control_bounds(problem: Problem) -> Floats:
    """(2, sources)."""
    bounds = [problem.continuous.get(s, (0, 1)) for s in range(problem.system.sources)]
    return np.array(bounds, float).T


def rule_rows(problem: Problem) -> RuleRows:
    """The rows of `max_active`, of the switch columns and of each rule, and the rules' costs."""
    chosen = [rules.chosen_sources(r, problem.source_names, problem.on_off) for r in problem.rules]
    pairs = list(zip(problem.rules, chosen, strict=True))
    counted = (
        at for rule, at in pairs if isinstance(rule, rules.MaxSwitches | rules.SwitchingCost)
    )
    switched = np.unique(np.concatenate([np.zeros(0, dtype=int), *counted]))
    peaks = [k for k, r in enumerate(problem.rules) if isinstance(r, rules.PeakPower) and r.price]
    writer = _Writer(problem, switched, peaks)
    groups = writer.common_rows()
    costs: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(writer.columns))
    seen: Counter[str] = Counter()
    for position, (rule, at) in enumerate(pairs):
        if priced := writer.cost(position, at):
            kind, columns, values = priced
            costs[kind][columns] += values
        for name, group in writer.rows(position, at).items():
            seen[name] += 1
            name += f"_{seen[name]}" if seen[name] > 1 else ""
            title = f"rules[{position}], {rule},"
            groups.append(replace(group, name=name, title=title, position=position))
    filled = tuple(group for group in groups if len(group.index))
    linear = sum(costs.values(), np.zeros(writer.columns))
    return RuleRows(filled, linear, dict(costs), switched, peaks)


class _Writer:
    def __init__(self, problem: Problem, switched: Ints, peaks: list[int]) -> None:
        self.problem, self.steps, self.switched = problem, problem.steps, switched
        self.controls = np.arange(self.steps * problem.system.sources).reshape(self.steps, -1)
        self.first_peak = self.controls.size + self.steps * len(switched)
        self.peaks = {position: self.first_peak + k for k, position in enumerate(peaks)}
        self.columns = self.first_peak + len(peaks)
        # Step -1 of this grid is the previous control, in columns of its own after the others.
        self.grid = np.vstack([self.controls, self.columns + np.arange(problem.system.sources)])

    def switches(self, at: Ints) -> Ints:
        grid = np.arange(self.controls.size, self.first_peak).reshape(self.steps, -1)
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

    def cost(self, position: int, at: Ints) -> tuple[str, Any, Any] | None:
        """The kind of a rule's cost, its columns and their costs."""
        problem = self.problem
        match rule := problem.rules[position]:
            case rules.RunningCost():
                cost = rules.table(rule, "cost", self.steps, len(at))
                return "running", self.controls[:, at], problem.time_step * cost
            case rules.SwitchingCost():
                cost = rules.table(rule, "cost", self.steps, len(at))
                return "switching", self.switches(at), cost
            case rules.Tariff():
                energy = problem.step_hours * _power(problem, at) / WATTS_PER_KILOWATT
                cost = rules.by_step(rule, "price", self.steps)[:, None] * energy
                return "energy", self.controls[:, at], cost
            case rules.PeakPower() if position in self.peaks:
                return "peak_power", self.peaks[position], rule.price
        return None

    def rows(self, position: int, at: Ints) -> dict[str, RowGroup]:
        """A rule's rows by the name of their kind."""
        rule = self.problem.rules[position]
        if isinstance(rule, rules.RunningCost | rules.SwitchingCost | rules.Tariff):
            return {}
        name = re.sub("(?<=.)(?=[A-Z])", "_", type(rule).__name__).lower()
        groups = {name: self._limit(rule, at)}
        if isinstance(rule, rules.PeakPower) and position in self.peaks:
            groups["below_peak"] = self._below_peak(rule, at, self.peaks[position])
        return groups

    def _limit(self, rule: rules.Rule, at: Ints) -> RowGroup:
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
                steps = np.arange(self.steps)[:, None]
                inside = (self._within(rule.start) <= steps) & (steps < self._covering(rule.end))
                return self._off(np.tile(inside, len(at)), at)
            case rules.Available():
                return self._off(rules.table(rule, "when", self.steps, len(at)) == 0, at)
            case rules.PeakPower():
                return self._knapsack(
                    at, _power(self.problem, at), rules.power_room(rule, self.steps), False
                )
        assert isinstance(rule, rules.Knapsack)
        weights = rules.table(rule, "weights", self.steps, len(at))
        return self._knapsack(at, weights, rule.limit, rule.equality)

    def _covering(self, time: Any) -> Any:
        return steps_covering(time, self.problem.time_step)

    def _within(self, time: Any) -> Any:
        return steps_within(time, self.problem.time_step)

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

    def _below_peak(self, rule: rules.PeakPower, at: Ints, peak: int) -> RowGroup:
        columns = np.column_stack([self.controls[:, at], np.full(self.steps, peak)])
        kilowatts = _power(self.problem, at) / WATTS_PER_KILOWATT
        values = np.column_stack([kilowatts, np.full(self.steps, -1.0)])
        upper = -rules.base_power(rule, self.steps) / WATTS_PER_KILOWATT
        return self._group(columns, values, -np.inf, upper, step=np.arange(self.steps))

    def _off(self, where: Bools, at: Ints) -> RowGroup:
        step, place = np.nonzero(where)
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
