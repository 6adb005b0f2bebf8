"""Random models in units in which all numbers are near one, with their logic stated as such."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

Terms = dict[int, float]


class Column(NamedTuple):
    """`family` names its Pyomo variable. A temperature may get an offset with its unit."""

    family: str
    lower: float = 0.0
    upper: float = math.inf
    integer: bool = False
    temperature: bool = False


class Row(NamedTuple):
    """With `when`, a binary and a value, the row holds only where the binary has that value."""

    kind: str
    terms: Terms
    lower: float
    upper: float
    when: tuple[int, int] | None = None


@dataclass
class Draw:
    """Minimise `costs`, plus the weighted squares, plus `penalty` times the sum of `slacks`.

    A square is (weight, terms, target). The penalty is large enough to be paid only if it must be.
    """

    columns: list[Column] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    costs: Terms = field(default_factory=dict)
    squares: list[tuple[float, Terms, float]] = field(default_factory=list)
    slacks: list[int] = field(default_factory=list)
    penalty: float = 0.0

    def add(self, *column: object, cost: float = 0.0, **more: object) -> int:
        self.columns.append(Column(*column, **more))
        self.costs[len(self.columns) - 1] = cost
        return len(self.columns) - 1

    def value(self, x: np.ndarray) -> float:
        squares = (w * (dot(terms, x) - target) ** 2 for w, terms, target in self.squares)
        return dot(self.costs, x) + sum(squares) + self.penalty * x[self.slacks].sum()


def dot(terms: Terms, x: np.ndarray) -> float:
    return float(sum(a * x[j] for j, a in terms.items()))


def draw(rng: np.random.Generator) -> Draw:
    return plant(rng) if rng.random() < 0.8 else tangle(rng)


def plant(rng: np.random.Generator) -> Draw:
    """A room with a band, some heat sources, and perhaps a store, over a few steps."""
    d, inf, steps = Draw(), math.inf, int(rng.integers(2, 4))
    kinds = rng.choice(["switch", "boiler", "modes", "levels"], 1 + (steps < 3), replace=False)
    band = rng.choice(["hard", "linear", "quadratic", "penalty", "tracking"])
    stored, bounded, spare = rng.random(3) < 0.5
    limits = (5.0, 40.0) if rng.random() < 0.5 else (-inf, inf)
    keep, gain, start = rng.uniform(0.7, 1.02), rng.uniform(0.2, 1.5), rng.uniform(18, 22)
    size, least, level = rng.uniform(3, 10), rng.uniform(0.2, 0.7), rng.uniform(0, 3)
    room = d.add("room", start, start, temperature=True)
    store = d.add("store", level, level) if stored else -1
    d.penalty = 10 ** rng.uniform(5, 16) if band == "penalty" else 0.0
    for _ in range(steps):
        price, supply = rng.uniform(0.05, 0.5), dict[int, float]()
        if "switch" in kinds:
            supply[d.add("on", 0, 1, True, cost=price * size / 3)] = size
        if "levels" in kinds:
            supply[d.add("level", 0, 2, True, cost=price * size / 4)] = size / 2
        if "boiler" in kinds:
            lit = d.add("lit", 0, 1, True, cost=rng.uniform(0, 0.5))
            gas = d.add("gas", 0, 1.5 * size if bounded else inf, cost=0.12)
            d.rows.append(Row("off", {gas: 1}, -inf, 0, (lit, 0)))
            d.rows.append(Row("least", {gas: 1, lit: -least * size}, 0, inf))
            supply[gas] = 1
        if "modes" in kinds:
            warm = d.add("warm", 0, 1, True)
            heat, cool = (d.add(name, 0, size if bounded else inf, cost=price) for name in "hc")
            d.rows.append(Row("heats", {heat: 1}, -inf, 0, (warm, 0)))
            d.rows.append(Row("cools", {cool: 1}, -inf, 0, (warm, 1)))
            supply |= {heat: 1, cool: -1}
        if spare:
            supply[d.add("spare", 0, 2, cost=3 * price)] = 1
        if stored:
            drawn, before, store = d.add("drawn", 0, 12), store, d.add("store", 0, 10)
            flows = {j: -a / 4 for j, a in supply.items()}
            d.rows.append(Row("store", flows | {store: 1, before: -0.99, drawn: 0.25}, 0, 0))
            supply = {drawn: 1}
        before, room = room, d.add("room", *limits, temperature=True)
        outside = (1 - keep) * rng.uniform(-5, 15)
        flows = {j: -gain * a for j, a in supply.items()}
        d.rows.append(Row("room", flows | {room: 1, before: -keep}, outside, outside))
        low, high = rng.uniform(18, 21), rng.uniform(21.5, 25)
        if band == "tracking":
            d.squares.append((rng.uniform(0.1, 10), {room: 1}, low))
            continue
        missed: list[Terms] = [{}, {}]
        if band != "hard":
            cold, hot = (d.add(n, cost=rng.uniform(0.5, 20) * (band == "linear")) for n in "ab")
            missed = [{cold: 1}, {hot: -1}]
            d.slacks += [cold, hot] * bool(d.penalty)
            d.squares += [
                (rng.uniform(1, 50), {j: 1}, 0) for j in (cold, hot) if band == "quadratic"
            ]
        d.rows.append(Row("cold", {room: 1} | missed[0], low, inf))
        waived = None if rng.random() < 0.85 else (d.add("alarm", 0, 1, True, cost=1.0), 0)
        d.rows.append(Row("hot", {room: 1} | missed[1], -inf, high, waived))
    return d


def tangle(rng: np.random.Generator) -> Draw:
    """A few variables, each with a unit of its own, under rows without any structure."""
    d, inf = Draw(), math.inf
    binaries = [d.add(f"b{k}", 0, 1, True, cost=rng.normal()) for k in range(rng.integers(0, 5))]
    inside = [float(rng.integers(2)) for _ in binaries]
    for k in range(rng.integers(1, 6)):
        inside.append(rng.normal() * 3)
        below, above = rng.choice([0.5, 4, inf], 2)
        j = d.add(f"x{k}", inside[-1] - below, inside[-1] + above)
        if rng.random() < 0.4 or below == above == inf:
            d.squares.append((rng.uniform(0.1, 3), {j: 1}, rng.normal() * 3))
        else:
            d.costs[j] = rng.uniform(0.1, 2) * (1 if below < inf else -1)
    count = len(inside)
    for k in range(rng.integers(1, 6)):
        at = rng.choice(count, min(rng.integers(2, 4), count), replace=False).tolist()
        terms = dict(zip(at, rng.choice([-2, -1, -0.5, 0.3, 1, 3], len(at)).tolist(), strict=True))
        middle = dot(terms, np.array(inside)) + (rng.normal() if rng.random() < 0.3 else 0)
        widths = [(0, 0), (0.5, inf), (inf, 0.5), (1, 1)][rng.integers(4)]
        when = None
        if binaries and inf in widths and rng.random() < 0.5:
            when = (int(rng.choice(binaries)), int(rng.integers(2)))
            when = None if when[0] in terms else when
        d.rows.append(Row(f"row{k}", terms, middle - widths[0], middle + widths[1], when))
    if count > 1 and rng.random() < 0.3:
        d.squares.append((1.0, {0: 1, count - 1: -1}, rng.normal()))
    return d
