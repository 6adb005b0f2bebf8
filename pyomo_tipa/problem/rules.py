"""Rules on the controls. Times are in the problem's unit, not in steps."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.problem import checks


@dataclass(frozen=True, eq=False)
class Rule:
    """Base of the rules. `sources` are indices or names; None means every on/off source."""

    sources: Sequence[int | str] | None = field(default=None, kw_only=True)
    _takes_continuous: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.sources is not None:
            several = isinstance(self.sources, Iterable) and not isinstance(self.sources, str)
            given: Any = self.sources if several else [self.sources]
            name = self._name("sources")
            self._set(
                sources=tuple(s if isinstance(s, str) else checks.count(name, s) for s in given)
            )
        self._clean()

    def __str__(self) -> str:
        """The rule's name and plain numbers, for messages."""
        values = ((entry.name, getattr(self, entry.name)) for entry in fields(self))
        shown = (f"{k}={v!r}" for k, v in values if isinstance(v, int | float) and v is not False)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _name(self, argument: str) -> str:
        return f"{type(self).__name__}'s {argument}"

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _flag(self, argument: str) -> bool:
        return checks.flag(self._name(argument), getattr(self, argument))

    def _numbers(self, argument: str, *, infinite: bool = False) -> float | Floats:
        return checks.numbers(self._name(argument), getattr(self, argument), infinite)

    def _clean(self) -> None:
        """Check and copy the arguments, as far as that needs no problem."""

    def _fit(self, steps: int, sources: int) -> None:
        """Check the arguments against the numbers of steps and of chosen sources."""


@dataclass(frozen=True, eq=False)
class _Dwell(Rule):
    time: float

    def _clean(self) -> None:
        self._set(time=checks.number(self._name("time"), self.time, least=0))


class MinUp(_Dwell):
    """Once switched on, a source stays on for at least `time`, or until the horizon ends."""


class MinDown(_Dwell):
    """Once switched off, a source stays off for at least `time`, or until the horizon ends."""


class MaxUp(_Dwell):
    """No single run lasts longer than `time`. `OnTime` limits the sum of all runs."""


@dataclass(frozen=True, eq=False)
class MaxSwitches(Rule):
    """At most `count` switches for each source, or for all together if `total`.

    Switching on and switching off both count, a change from `previous_control` included.
    """

    count: int
    total: bool = False

    def _clean(self) -> None:
        self._set(count=checks.count(self._name("count"), self.count), total=self._flag("total"))


@dataclass(frozen=True, eq=False)
class _Cost(Rule):
    cost: ArrayLike

    def _clean(self) -> None:
        self._set(cost=self._numbers("cost"))

    def _fit(self, steps: int, sources: int) -> None:
        table(self, "cost", steps, sources)


class SwitchingCost(_Cost):
    """Each switch, on or off, costs `cost`: a number, (sources,), (steps,) or (steps, sources)."""

    def _clean(self) -> None:
        super()._clean()
        if np.any(np.asarray(self.cost) < 0):
            raise InputError(f"{self._name('cost')} must not be negative.")


class RunningCost(_Cost):
    """Running costs `cost` per unit of time: a number, (sources,), (steps,) or (steps, sources).

    A continuous source that is named in `sources` pays in proportion to its value.
    """

    _takes_continuous = True


@dataclass(frozen=True, eq=False)
class OnTime(Rule):
    """Limits on the time that each source is on over the horizon, or all together if `total`."""

    least: float | None = None
    most: float | None = None
    total: bool = False

    def _clean(self) -> None:
        if self.least is None and self.most is None:
            raise InputError("OnTime needs least, most or both.")
        for name in ("least", "most"):
            if (value := getattr(self, name)) is not None:
                self._set(**{name: checks.number(self._name(name), value, least=0)})
        if self.least is not None and self.most is not None and self.least > self.most:
            raise InputError(f"OnTime's least, {self.least:g}, is above its most, {self.most:g}.")
        self._set(total=self._flag("total"))


@dataclass(frozen=True, eq=False)
class Forbidden(Rule):
    """The sources are off in every step that overlaps the time between `start` and `end`."""

    start: float
    end: float
    _takes_continuous = True

    def _clean(self) -> None:
        self._set(start=checks.number(self._name("start"), self.start))
        if not (isinstance(self.end, float) and self.end == math.inf):
            self._set(end=checks.number(self._name("end"), self.end))
        if self.end <= self.start:
            raise InputError(f"Forbidden's end, {self.end:g}, must be after its start.")


@dataclass(frozen=True, eq=False)
class Knapsack(Rule):
    """In each step, the weights of the running sources add up to at most, or exactly, `limit`.

    Attributes:
        weights: A number, (sources,), (steps,) or (steps, sources).
        limit: A number or (steps,). Infinity frees a step.
    """

    weights: ArrayLike
    limit: ArrayLike
    equality: bool = False
    _takes_continuous = True

    def _clean(self) -> None:
        self._set(weights=self._numbers("weights"), limit=self._numbers("limit", infinite=True))
        self._set(equality=self._flag("equality"))
        if np.isneginf(np.asarray(self.limit)).any():
            raise InputError("Knapsack's limit must not be minus infinity.")

    def _fit(self, steps: int, sources: int) -> None:
        idle = ~table(self, "weights", steps, sources).any(axis=1)
        limit = checks.array(
            self._name("limit"), self.limit, (steps,), broadcast=True, infinite=True
        )
        missed = (limit < 0) | (self.equality & (limit > 0) & np.isfinite(limit))
        if (idle & missed).any():
            step = np.argmax(idle & missed)
            raise InputError(f"Knapsack's weights are all zero in step {step}, so it can't be met.")


@dataclass(frozen=True, eq=False)
class Available(Rule):
    """The sources may run only where `when`, (steps,) or (steps, sources), is 1 or True."""

    when: ArrayLike
    _takes_continuous = True

    def _clean(self) -> None:
        self._set(when=self._numbers("when"))
        if not np.isin(self.when, (0, 1)).all():
            raise InputError(f"{self._name('when')} must be 0 or 1 in every step.")

    def _fit(self, steps: int, sources: int) -> None:
        table(self, "when", steps, sources)


@dataclass(frozen=True, eq=False)
class EnergyRule(Rule):
    """A rule on the problem's `source_power`. It counts every source, unless some are named."""

    _takes_continuous = True


@dataclass(frozen=True, eq=False)
class Tariff(EnergyRule):
    """Each kilowatt-hour that the sources draw costs `price`: a number or (steps,)."""

    price: ArrayLike

    def _clean(self) -> None:
        self._set(price=self._numbers("price"))

    def _fit(self, steps: int, sources: int) -> None:
        by_step(self, "price", steps)


@dataclass(frozen=True, eq=False, kw_only=True)
class PeakPower(EnergyRule):
    """A cap on the power that is drawn at once, a charge on its highest value, or both.

    Attributes:
        limit: In watts: a number or (steps,). Infinity frees a step.
        price: For each kilowatt of the highest power over the horizon.
        base: The watts that others draw at the same meter: a number or (steps,).
    """

    limit: ArrayLike | None = None
    price: float | None = None
    base: ArrayLike | None = None

    def _clean(self) -> None:
        if self.limit is None and self.price is None:
            raise InputError("PeakPower needs limit, price or both.")
        if self.limit is not None:
            self._set(limit=self._numbers("limit", infinite=True))
            if np.isneginf(np.asarray(self.limit)).any():
                raise InputError("PeakPower's limit must not be minus infinity.")
        if self.price is not None:
            self._set(price=checks.number(self._name("price"), self.price, least=0))
        if self.base is not None:
            self._set(base=self._numbers("base"))

    def _fit(self, steps: int, sources: int) -> None:
        power_room(self, steps)


KNOWN = (_Dwell, MaxSwitches, _Cost, OnTime, Forbidden, Knapsack, Available, Tariff, PeakPower)


def by_step(rule: Rule, argument: str, steps: int) -> Floats:
    """(steps,) from a rule's argument that is a number or given by step."""
    return checks.by_step(rule._name(argument), getattr(rule, argument), steps, infinite=True)


def base_power(rule: PeakPower, steps: int) -> Floats:
    return np.zeros(steps) if rule.base is None else by_step(rule, "base", steps)


def power_room(rule: PeakPower, steps: int) -> Floats:
    """(steps,) the watts that the limit leaves to the sources."""
    limit = np.inf if rule.limit is None else by_step(rule, "limit", steps)
    return limit - base_power(rule, steps)


def table(rule: Rule, argument: str, steps: int, sources: int) -> Floats:
    """(steps, sources) from a rule's argument that is given by source, by step or by both."""
    value, name = np.asarray(getattr(rule, argument)), rule._name(argument)
    if value.shape == (steps,) and steps > 1:
        if steps == sources:
            raise InputError(
                f"{name} could be by source or by step, as there are {steps} of each. Give it "
                f"the shape (1, {steps}) for the first or ({steps}, 1) for the second."
            )
        value = value[:, None]
    if value.shape not in ((), (sources,), (1, sources), (steps, 1), (steps, sources)):
        raise InputError(
            f"{name} must be a number or have shape ({sources},) by source, ({steps},) by step "
            f"or ({steps}, {sources}), not {value.shape}."
        )
    return np.broadcast_to(value, (steps, sources))


def chosen_sources(rule: Rule, names: Sequence[str], on_off: Bools) -> Ints:
    """The indices of a rule's sources, in the rule's own order."""
    name = rule._name("sources")
    chosen: list[int] = []
    usual = np.flatnonzero(on_off | isinstance(rule, EnergyRule)).tolist()
    for source in usual if rule.sources is None else rule.sources:
        if isinstance(source, str) and source not in names:
            raise InputError(f"{name}: {unknown_name('source', source, names)}")
        index = names.index(source) if isinstance(source, str) else source
        if index >= len(names):
            raise InputError(f"{name} include {index}, but the last source is {len(names) - 1}.")
        if index in chosen:
            raise InputError(f"{name} include {names[index]!r} twice.")
        if not (on_off[index] or rule._takes_continuous):
            raise InputError(f"{name} include {names[index]!r}, which is not an on/off source.")
        chosen.append(index)
    if not chosen:
        raise InputError(f"{name} select no source. Name some, or leave the rule out.")
    return np.array(chosen)


def check_rules(
    rules: Sequence[Rule], steps: int, names: Sequence[str], on_off: Bools, power: Floats | None
) -> None:
    """Raise `InputError` for the first rule that does not fit a problem's steps and sources."""
    for position, rule in enumerate(rules):
        try:
            if not isinstance(rule, KNOWN):
                raise InputError("Use one of the package's rules, or a Pyomo constraint.")
            chosen = chosen_sources(rule, names, on_off)
            rule._fit(steps, len(chosen))
            if isinstance(rule, EnergyRule):
                _require_power(rule, steps, None if power is None else power[:, chosen])
        except InputError as error:
            raise InputError(f"rules[{position}]: {error}") from None


def _require_power(rule: EnergyRule, steps: int, power: Floats | None) -> None:
    if power is None or not power.any():
        raise InputError(f"{type(rule).__name__} needs source_power, the watts of each source.")
    room = power_room(rule, steps) if isinstance(rule, PeakPower) else np.inf
    if (over := ~power.any(axis=1) & (room < 0)).any():
        raise InputError(f"PeakPower's base is above its limit in step {np.argmax(over)}.")
