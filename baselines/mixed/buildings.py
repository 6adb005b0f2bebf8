"""Rooms, houses and a mould, in plain Pyomo."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from baselines.mixed.units import Units, daily, outside, price


def heat_pump(u: Units, steps: int) -> Any:
    """A heat pump and a boiler with minimum loads, and a soft band. Quarter-hours."""
    m, times, zero, dt = pyo.ConcreteModel(), range(steps), u.freezing, u.hour / 4
    m.air, m.wall = pyo.Var(range(steps + 1)), pyo.Var(range(steps + 1))
    m.water = pyo.Var(range(steps + 1), bounds=(zero + 10, zero + 60))
    for state, start in ((m.air, 19), (m.wall, 16.5), (m.water, 32)):
        state[0].fix(zero + start)
    m.pump, m.gas, m.cold, m.hot = (pyo.Var(times, bounds=(0, None)) for _ in range(4))
    m.on, m.lit = (pyo.Var(times, domain=pyo.Binary) for _ in range(2))
    m.c = pyo.ConstraintList()
    for t in times:
        air, wall, water = m.air[t], m.wall[t], m.water[t]
        inward, radiated = 0.8 * u.kw * (wall - air), 0.4 * u.kw * (water - air)
        lost = 0.2 * u.kw * (wall - zero - outside(t / 4))
        m.c.add(2.5 * u.kwh * (m.air[t + 1] - air) / dt == inward + radiated)
        m.c.add(15 * u.kwh * (m.wall[t + 1] - wall) / dt == -inward - lost)
        m.c.add(0.4 * u.kwh * (m.water[t + 1] - water) / dt == m.pump[t] + m.gas[t] - radiated)
        for power, on, least, most in ((m.pump, m.on, 2.5, 4.5), (m.gas, m.lit, 7, 16)):
            m.c.add(power[t] <= most * u.kw * on[t])
            m.c.add(power[t] >= least * u.kw * on[t])
        m.c.add(m.on[t] + m.lit[t] <= 1)
        m.c.add(m.air[t + 1] + m.cold[t] >= zero + (20.5 if 28 <= t % 96 < 88 else 17))
        m.c.add(m.air[t + 1] - m.hot[t] <= zero + 22)
    m.c.add(m.wall[steps] >= m.wall[0])
    bill = sum(price(t / 4) * m.pump[t] / 3 + 0.12 * m.gas[t] for t in times) * dt / u.kwh
    m.cost = pyo.Objective(expr=bill + 2 * sum(m.cold[t] ** 2 + m.hot[t] ** 2 for t in times))
    return m


def heat_or_cool(u: Units, rooms: int, steps: int) -> Any:
    """Fan coils with a minimum load on one pipe, which is either hot or cold. Big M rows."""
    m, times, at, zero = pyo.ConcreteModel(), range(steps), range(rooms), u.freezing
    m.room = pyo.Var(range(steps + 1), at)
    m.heat, m.cool = (pyo.Var(times, at, bounds=(0, None)) for _ in range(2))
    m.on, m.warm = pyo.Var(times, at, domain=pyo.Binary), pyo.Var(times, domain=pyo.Binary)
    m.c, big, cost = pyo.ConstraintList(), 1000 * u.kw, 0
    for r in at:
        m.room[0, r].fix(zero + 20 + r % 3)
        for t in times:
            hour, now, load = t / 4, m.room[t, r], m.heat[t, r] + m.cool[t, r]
            gain = 0.15 * (zero + 16 + 8 * daily(hour, 15) - now)
            gain += 2.0 * max(daily(hour, 9 + 3 * r), 0) + 0.1 * (m.room[t, (r + 1) % rooms] - now)
            net = gain * u.kw + m.heat[t, r] - m.cool[t, r]
            m.c.add(1.2 * u.kwh * (m.room[t + 1, r] - now) == net * u.hour / 4)
            m.c.add(m.heat[t, r] <= big * m.warm[t])
            m.c.add(m.cool[t, r] <= big * (1 - m.warm[t]))
            m.c.add(load <= 5 * u.kw * m.on[t, r])
            m.c.add(load >= 2 * u.kw * m.on[t, r])
            cost += (m.room[t + 1, r] - zero - 21) ** 2 + price(hour) * load / (12 * u.kw)
    m.cost = pyo.Objective(expr=cost)
    return m


def modes(u: Units, steps: int, transformation: str) -> Any:
    """A room whose heater is off, low or high with more ventilation, as disjunctions."""
    m, times, zero = pyo.ConcreteModel(), range(steps), u.freezing
    m.room = pyo.Var(range(steps + 1), bounds=(zero + 8, zero + 32))
    m.room[0].fix(zero + 18)
    m.heat = pyo.Var(times, bounds=(0, 10 * u.kw))

    def choices(m: Any, t: int) -> list[list[Any]]:
        rise = 2.5 * u.kwh * (m.room[t + 1] - m.room[t]) / (u.hour / 2)
        loss, heat = u.kw * (m.room[t] - zero - outside(t / 2)), m.heat[t]
        return [
            [heat == 0, rise == -0.18 * loss],
            [heat >= 1.5 * u.kw, heat <= 2 * u.kw, rise == heat - 0.2 * loss],
            [heat >= 7 * u.kw, rise == heat - 0.26 * loss],
        ]

    m.mode = Disjunction(times, rule=choices)
    errors = sum((m.room[t + 1] - zero - 21) ** 2 for t in times)
    m.cost = pyo.Objective(expr=errors + sum(price(t / 2) * m.heat[t] for t in times) / (6 * u.kw))
    pyo.TransformationFactory(transformation).apply_to(m)
    return m


def thermostats(u: Units, rooms: int, steps: int, band: str) -> Any:
    """On/off heaters in a row of rooms, half of which may run at once. Quarter-hours.

    `band` is "none" or "hard" beside a quadratic error, or "soft" for a tariff and priced slacks.
    """
    m, times, at, zero = pyo.ConcreteModel(), range(steps), range(rooms), u.freezing
    limits = (zero + 18.5, zero + 22.5) if band == "hard" else (None, None)
    m.room, m.floor = pyo.Var(range(steps + 1), at, bounds=limits), pyo.Var(range(steps + 1), at)
    m.on, m.cold = pyo.Var(times, at, domain=pyo.Binary), pyo.Var(times, at, bounds=(0, None))
    m.c, cost, dt = pyo.ConstraintList(), 0, u.hour / 4
    for r in at:
        m.room[0, r].fix(zero + 20)
        m.floor[0, r].fix(zero + 22)
        for t in times:
            now, power = m.room[t, r], (3 + 0.3 * (r % 4)) * u.kw
            up = 0.5 * u.kw * (m.floor[t, r] - now)
            across = sum(m.room[t, k] - now for k in (r - 1, r + 1) if k in at)
            lost = u.kw * (0.07 * (now - zero - outside(t / 4)) - 0.05 * across)
            m.c.add(0.6 * u.kwh * (m.room[t + 1, r] - now) / dt == up - lost)
            m.c.add(
                0.4 * u.kwh * (m.floor[t + 1, r] - m.floor[t, r]) / dt == power * m.on[t, r] - up
            )
            wanted = zero + (21 if 26 + 2 * r <= t % 96 < 86 else 19)
            if band == "soft":
                m.c.add(m.room[t + 1, r] + m.cold[t, r] >= wanted)
                cost += price(t / 4) * power * dt / u.kwh * m.on[t, r] + 0.5 * m.cold[t, r]
            else:
                cost += (m.room[t + 1, r] - wanted) ** 2
    for t in times:
        m.c.add(sum(m.on[t, :]) <= rooms // 2)
    m.cost = pyo.Objective(expr=cost)
    return m


def mould(u: Units, nodes: int, steps: int) -> Any:
    """A bar with on/off heaters and one cooler that has a minimum load. Implicit steps of 30 s."""
    m, times, zero = pyo.ConcreteModel(), range(steps), u.freezing
    spots = np.linspace(1, nodes - 2, 4).round().astype(int).tolist()
    m.y = pyo.Var(range(steps + 1), range(nodes))
    m.on, m.cooling = pyo.Var(times, spots, domain=pyo.Binary), pyo.Var(times, domain=pyo.Binary)
    m.drawn, m.c = pyo.Var(times, bounds=(0, None)), pyo.ConstraintList()
    m.y[0, :].fix(zero + 120)
    for t in times:
        for i in range(nodes):
            y = m.y[t + 1, i]
            flow = sum(m.y[t + 1, k] - y for k in (i - 1, i + 1) if 0 <= k < nodes) * 0.008 * nodes
            flow += (2.0 * m.on[t, i] if i in spots else 0) - 0.02 / nodes * (y - zero - 20)
            drawn = m.drawn[t] if i == nodes // 2 else 0
            m.c.add(0.012 / nodes * u.kwh * (y - m.y[t, i]) == (flow * u.kw - drawn) * u.hour / 120)
        m.c.add(m.drawn[t] <= 5 * u.kw * m.cooling[t])
        m.c.add(m.drawn[t] >= 1.5 * u.kw * m.cooling[t])
        m.c.add(sum(m.on[t, :]) <= 3)
    wanted = [zero + (135 if t % 40 < 25 else 120) for t in times]
    errors = (m.y[t + 1, i] - wanted[t] for t in times for i in range(0, nodes, 3))
    m.cost = pyo.Objective(expr=sum(e**2 for e in errors) / nodes + sum(m.drawn.values()) / u.kw)
    return m
