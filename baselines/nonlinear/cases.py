"""Small control problems from the literature, written as a user of Pyomo would.

Fishing and the three tanks are from the mintOC library, and the unstable plant is from Bürger et
al. (github.com/adbuerger/gn-miqp-mwe).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import pyomo.environ as pyo


def runge_kutta(slope: Callable, state: list, length: float, steps: int) -> list:
    h = length / steps

    def ahead(share: float, rates: list) -> list:
        return [x + share * h * rate for x, rate in zip(state, rates, strict=True)]

    for _ in range(steps):
        a = slope(state)
        b = slope(ahead(0.5, a))
        c = slope(ahead(0.5, b))
        d = slope(ahead(1, c))
        state = ahead(1 / 6, [p + 2 * q + 2 * r + s for p, q, r, s in zip(a, b, c, d, strict=True)])
    return state


def stepped(
    slope: Callable, start: list, intervals: int, modes: int, length: float, steps: int
) -> Any:
    """A model with the states `x[k, i]` and the binaries `w[k, mode]`."""
    model, states = pyo.ConcreteModel(), range(len(start))
    model.x = pyo.Var(range(intervals + 1), states, initialize=lambda _, k, i: start[i])
    model.w = pyo.Var(range(intervals), range(modes), domain=pyo.Binary)
    model.step = pyo.ConstraintList()
    for i in states:
        model.x[0, i].fix()
    for k in range(intervals):
        held = partial(slope, [model.w[k, mode] for mode in range(modes)])
        after = runge_kutta(held, [model.x[k, i] for i in states], length, steps)
        for i in states:
            model.step.add(model.x[k + 1, i] == after[i])
    return model


def add_rules(model: Any, switches: int | None, up: int | None) -> Any:
    """At most so many switches of each mode, and a minimum up time that ends with the horizon."""
    model.rules, w = pyo.ConstraintList(), model.w
    later = [(k, mode) for k, mode in w if k]
    if switches is not None:
        model.switch = pyo.Var(later, bounds=(0, 1))
        for k, mode in later:
            model.rules.add(model.switch[k, mode] >= w[k, mode] - w[k - 1, mode])
            model.rules.add(model.switch[k, mode] >= w[k - 1, mode] - w[k, mode])
        for mode in {mode for _, mode in later}:
            model.rules.add(sum(model.switch[:, mode]) <= switches)
    for k, mode in w:
        for ahead in range(1, up or 1):
            if (k + ahead, mode) in w:
                model.rules.add(w[k + ahead, mode] >= w[k, mode] - (w[k - 1, mode] if k else 0))
    return model


def fishing(intervals: int = 60, switches: int | None = None, up: int | None = None) -> Any:
    def slope(w: list, state: list) -> list:
        x, y, _ = state
        return [
            x - x * y - 0.4 * x * w[0],
            -y + x * y - 0.2 * y * w[0],
            (x - 1) ** 2 + (y - 1) ** 2,
        ]

    model = stepped(slope, [0.5, 0.7, 0.0], intervals, 1, 12 / intervals, 4)
    model.cost = pyo.Objective(expr=model.x[intervals, 2])
    return add_rules(model, switches, up)


def unstable(intervals: int = 30, switches: int | None = None, up: int = 3) -> Any:
    model = stepped(lambda w, x: [x[0] ** 3 - w[0]], [0.8], intervals, 1, 0.05, 1)
    model.cost = pyo.Objective(expr=sum((x - 0.7) ** 2 for x in model.x.values()) / 2)
    return add_rules(model, switches, up)


def tanks(intervals: int = 100, switches: int | None = None, up: int | None = None) -> Any:
    def slope(w: list, state: list) -> list:
        first, second, third = (pyo.sqrt(x) for x in state[:3])
        bypass = w[2] * pyo.sqrt(0.8 * state[0])
        cost = 2 * (state[1] - 3) ** 2 + (state[2] - 3) ** 2
        return [w[0] + 2 * w[1] - first - bypass, first - second, second - third + bypass, cost]

    model = stepped(slope, [2.0, 2.0, 2.0, 0.0], intervals, 3, 12 / intervals, 4)
    model.one = pyo.Constraint(range(intervals), rule=lambda m, k: sum(m.w[k, :]) == 1)
    model.cost = pyo.Objective(expr=model.x[intervals, 3])
    return add_rules(model, switches, up)


# With the best known objective, where there is one.
CASES: dict[str, tuple[Callable[[], Any], float | None]] = {
    "fishing": (fishing, 1.349003),
    "fishing-4-switches": (partial(fishing, switches=4), 1.353646),
    "fishing-100-3-switches": (partial(fishing, 100, switches=3), 1.385076),
    "unstable": (unstable, 0.02072374),
    "tanks": (tanks, 8.789840),
    "fishing-up-4": (partial(fishing, up=4), None),
    "unstable-6-switches": (partial(unstable, switches=6), None),
    "tanks-up-5": (partial(tanks, up=5), None),
    "tanks-6-switches": (partial(tanks, switches=6), None),
}
