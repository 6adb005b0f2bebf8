"""Stores, power plants, chargers and a vehicle, in plain Pyomo."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from baselines.mixed.units import Units, daily, price


def boiler(u: Units, hours: int, bend: float) -> Any:
    """A boiler with a minimum load and a start cost, and a store. `bend` curves its fuel use."""
    m, times = pyo.ConcreteModel(), range(hours)
    m.store = pyo.Var(range(hours + 1), bounds=(0, 40 * u.kwh))
    m.store[0].fix(10 * u.kwh)
    m.heat, m.start = (pyo.Var(times, bounds=(0, None)) for _ in range(2))
    m.lit, m.c = pyo.Var(times, domain=pyo.Binary), pyo.ConstraintList()
    for t in times:
        demand = (4 + 2.5 * math.cos(t / 1394) + 1.4 * daily(t, 7)) * u.kw
        m.c.add(m.store[t + 1] == 0.99 * m.store[t] + u.hour * (m.heat[t] - demand))
        m.c.add(m.heat[t] <= 12 * u.kw * m.lit[t])
        m.c.add(m.heat[t] >= 6 * u.kw * m.lit[t])
        m.c.add(m.start[t] >= m.lit[t] - (m.lit[t - 1] if t else 0))
    cost = sum(price(t) * m.heat[t] / u.kw + 0.8 * m.start[t] for t in times)
    m.cost = pyo.Objective(
        expr=cost + (bend and bend * sum((q / u.kw) ** 2 for q in m.heat.values()))
    )
    return m


def battery(u: Units, steps: int) -> Any:
    """A battery that charges or discharges, with a minimum power, to level a load."""
    m, times, rng = pyo.ConcreteModel(), range(steps), np.random.default_rng(1)
    m.level = pyo.Var(range(steps + 1), bounds=(1 * u.kwh, 10 * u.kwh))
    m.level[0].fix(5 * u.kwh)
    m.charge, m.drain = (pyo.Var(times, bounds=(0, None)) for _ in range(2))
    m.charging, m.draining = (pyo.Var(times, domain=pyo.Binary) for _ in range(2))
    m.grid, m.c = pyo.Var(times), pyo.ConstraintList()
    for t in times:
        load = 1 + 0.8 * daily(t / 4, 19) + 0.5 * rng.random() - 3 * max(daily(t / 4, 12), 0) ** 2
        m.c.add(m.grid[t] == load * u.kw + m.charge[t] - m.drain[t])
        m.c.add(
            m.level[t + 1] == m.level[t] + u.hour / 4 * (0.95 * m.charge[t] - m.drain[t] / 0.95)
        )
        for power, on in ((m.charge, m.charging), (m.drain, m.draining)):
            m.c.add(power[t] <= 4 * u.kw * on[t])
            m.c.add(power[t] >= 1.2 * u.kw * on[t])
        m.c.add(m.charging[t] + m.draining[t] <= 1)
    m.c.add(m.level[steps] >= m.level[0])
    m.cost = pyo.Objective(expr=sum((g / u.kw) ** 2 for g in m.grid.values()))
    return m


def commitment(u: Units, count: int, hours: int, curved: bool) -> Any:
    """Unit commitment with reserves, ramps, and minimum up and down times."""
    rng, units, times, mw = np.random.default_rng(count), range(count), range(hours), 1000 * u.kw
    most, slope = np.sort(rng.uniform(40, 500, count))[::-1], np.sort(rng.uniform(15, 32, count))
    bend, idle = curved * rng.uniform(5e-4, 8e-3, count), rng.uniform(250, 1000, count)
    m = pyo.ConcreteModel()
    m.p = pyo.Var(units, times, bounds=(0, None))
    m.on, m.start, m.stop = (pyo.Var(units, times, domain=pyo.Binary) for _ in range(3))
    m.c, cost = pyo.ConstraintList(), 0
    for t in times:
        demand = most.sum() * (0.6 + 0.25 * daily(t, 14)) * mw
        m.c.add(sum(m.p[:, t]) == demand)
        m.c.add(sum(most[i] * mw * m.on[i, t] for i in units) >= 1.1 * demand)
        for i in units:
            p, on, recent = m.p[i, t], m.on[i, t], range(max(0, t - int(most[i] // 80)), t + 1)
            m.c.add(p <= most[i] * mw * on)
            m.c.add(p >= 0.35 * most[i] * mw * on)
            m.c.add(
                on - (m.on[i, t - 1] if t else int(i < count / 3)) == m.start[i, t] - m.stop[i, t]
            )
            m.c.add(sum(m.start[i, k] for k in recent) <= on)
            m.c.add(sum(m.stop[i, k] for k in recent) <= 1 - on)
            if t:
                m.c.add((-most[i] * mw / 2, p - m.p[i, t - 1], most[i] * mw / 2))
            cost += slope[i] * p / mw + idle[i] * on + 6 * most[i] * m.start[i, t]
            cost += bend[i] * (p / mw) ** 2 if curved else 0
    m.cost = pyo.Objective(expr=cost)
    return m


def charging(u: Units, cars: int, steps: int) -> Any:
    """Cars that charge at 0, or 6 to 16 whole amperes, under a quadratic price on the total."""
    m, rng, amp = pyo.ConcreteModel(), np.random.default_rng(2), 0.69 * u.kw
    arrive = rng.integers(0, steps // 2, cars)
    slots = [(c, t) for c in range(cars) for t in range(arrive[c], arrive[c] + steps // 2)]
    m.current = pyo.Var(slots, domain=pyo.Integers, bounds=(0, 16))
    m.on, m.short = pyo.Var(slots, domain=pyo.Binary), pyo.Var(range(cars), bounds=(0, None))
    m.total, m.c = pyo.Var(range(steps)), pyo.ConstraintList()
    for slot in slots:
        m.c.add(m.current[slot] <= 16 * m.on[slot])
        m.c.add(m.current[slot] >= 6 * m.on[slot])
    for c in range(cars):
        charged = amp * u.hour / 4 * sum(m.current[c, :])
        m.c.add(charged + m.short[c] >= rng.uniform(0.08, 0.4) * steps * u.kwh)
    for t in range(steps):
        base = (8 + 5 * daily(16 + t / 4, 19)) * u.kw
        m.c.add(m.total[t] == base + amp * sum(m.current[slot] for slot in slots if slot[1] == t))
    squares = sum((total / u.kw - 18) ** 2 for total in m.total.values())
    m.cost = pyo.Objective(expr=squares + 20 * sum(m.short.values()) / u.kwh)
    return m


def chillers(u: Units, steps: int) -> Any:
    """Up to four of each of two chillers fill an ice store. Starts cost, and so does the peak."""
    m, times, sizes = pyo.ConcreteModel(), range(steps), (90 * u.kw, 230 * u.kw)
    m.running = pyo.Var(times, [0, 1], domain=pyo.Integers, bounds=(0, 4))
    m.starts, m.peak = pyo.Var(times, [0, 1], bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.ice, m.c = pyo.Var(range(steps + 1), bounds=(0, 900 * u.kwh)), pyo.ConstraintList()
    m.c.add(m.ice[0] == m.ice[steps])
    cost = 8 * m.peak / u.kw
    for t in times:
        demand = (450 + 330 * daily(t, 15) + 60 * math.sin(t / 11)) * u.kw
        made = sum(size * m.running[t, k] for k, size in enumerate(sizes))
        drawn = sum(size / (3 + k) * m.running[t, k] for k, size in enumerate(sizes))
        m.c.add(m.ice[t + 1] == 0.995 * m.ice[t] + u.hour * (made - demand))
        m.c.add(m.peak >= drawn)
        for k in range(2):
            m.c.add(m.starts[t, k] >= m.running[t, k] - m.running[(t - 1) % steps, k])
        cost += price(t) * drawn / u.kw + 4 * m.starts[t, 0] + 12 * m.starts[t, 1]
    m.cost = pyo.Objective(expr=cost)
    return m


def cogeneration(u: Units, engines: int, hours: int) -> Any:
    """Engines with minimum loads sell power and fill a heat store. Unmet heat costs very much."""
    m, times, at = pyo.ConcreteModel(), range(hours), range(engines)
    m.store = pyo.Var(range(hours + 1), bounds=(0, 1500 * u.kwh))
    m.store[0].fix(500 * u.kwh)
    m.power, m.start = (pyo.Var(times, at, bounds=(0, None)) for _ in range(2))
    m.on, m.gas = pyo.Var(times, at, domain=pyo.Binary), pyo.Var(times, bounds=(0, 250 * u.kw))
    m.unmet, m.c, cost = pyo.Var(times, bounds=(0, None)), pyo.ConstraintList(), 0
    for t in times:
        demand = engines * (190 + 70 * daily(t, 7) + 40 * math.sin(t / 17)) * u.kw
        heat = 1.2 * sum(m.power[t, :]) + m.gas[t] + m.unmet[t]
        m.c.add(m.store[t + 1] == 0.995 * m.store[t] + u.hour * (heat - demand))
        for e in at:
            size, power = (180 + 60 * e) * u.kw, m.power[t, e]
            m.c.add(power <= size * m.on[t, e])
            m.c.add(power >= 0.6 * size * m.on[t, e])
            m.c.add(m.start[t, e] >= m.on[t, e] - (m.on[t - 1, e] if t else 0))
            cost += (0.34 - price(t)) * power / u.kw + 7 * m.on[t, e] + 25 * m.start[t, e]
        cost += (0.11 * m.gas[t] + 1e7 * m.unmet[t]) / u.kw
    m.cost = pyo.Objective(expr=cost)
    return m


def obstacles(u: Units, boxes: int, steps: int, big: float) -> Any:
    """A ship passes boxes on its way across 10 km. `big` is the M of the rows, in km."""
    m, times, axes, km, dt = pyo.ConcreteModel(), range(steps), [0, 1], u.km, u.hour / steps
    m.p, m.v = pyo.Var(range(steps + 1), axes), pyo.Var(range(steps + 1), axes)
    most = 200 * km / u.hour**2
    m.a = pyo.Var(times, axes, bounds=(-most, most))
    m.waive, m.c = pyo.Var(times, range(boxes), range(4), domain=pyo.Binary), pyo.ConstraintList()
    for d in axes:
        m.p[0, d].fix(0)
        m.v[0, d].fix(0)
        m.c.add(m.p[steps, d] == 10 * km)
        m.c.add(m.v[steps, d] == 0)
        for t in times:
            m.c.add(m.p[t + 1, d] == m.p[t, d] + dt * m.v[t, d] + dt**2 / 2 * m.a[t, d])
            m.c.add(m.v[t + 1, d] == m.v[t, d] + dt * m.a[t, d])
    for k in range(boxes):
        middle, half = 10 * (k + 1) / (boxes + 1), 3.2 / boxes
        for d, centre in enumerate((middle + 0.5 * (-1) ** k, middle - 0.3 * (-1) ** k)):
            for t in times:
                m.c.add(m.p[t + 1, d] <= km * (centre - half + big * m.waive[t, k, 2 * d]))
                m.c.add(m.p[t + 1, d] >= km * (centre + half - big * m.waive[t, k, 2 * d + 1]))
        for t in times:
            m.c.add(sum(m.waive[t, k, :]) <= 3)
    m.effort = pyo.Objective(expr=sum((a / most) ** 2 for a in m.a.values()))
    return m
