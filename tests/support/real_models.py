"""Small models as engineers write them, whose optima are known from other solvers or by hand."""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from skfem import MeshTri

from pyomo_tipa import Mesh, mesh_problem

DAY = 2 * math.pi / 24


def price(hour):
    return 0.25 + 0.08 * math.sin(DAY * (hour - 13)) + 0.06 * math.sin(2 * DAY * (hour - 5))


def outside(hour):
    return 2 + 4 * math.sin(DAY * (hour - 9))


def district(watt=1.0, joule=1.0, freezing=273.15, penalty=1e8):
    """A 5 MW heat pump, a boiler and a store. 224.13787, from all 64 schedules."""
    m, steps, zero = pyo.ConcreteModel(), range(6), freezing - 273.15
    m.store, m.room = pyo.Var(range(7), bounds=(0, 4e10 * joule)), pyo.Var(range(7))
    m.heat, m.gas = (pyo.Var(steps, bounds=(0, most * watt)) for most in (8e6, 12e6))
    m.cold, m.on = pyo.Var(steps, bounds=(0, None)), pyo.Var(steps, domain=pyo.Binary)
    m.room[0].fix(293.5 + zero)
    m.c, cost = pyo.ConstraintList(), 0
    m.c.add(m.store[0] == m.store[6])
    for t, tariff in enumerate([0.1, 0.15, 0.19, 0.3, 0.31, 0.3]):
        net = 5e6 * watt * m.on[t] + m.gas[t] - m.heat[t]
        m.c.add(m.store[t + 1] == 0.99 * m.store[t] + 900 * joule / watt * net)
        rise, lost = m.room[t + 1] - m.room[t], 2e5 * watt * (m.room[t] - 275 - zero)
        m.c.add(1e10 * watt * rise / 900 == m.heat[t] - lost)
        m.c.add(m.room[t + 1] + m.cold[t] >= 293 + zero)
        cost += tariff * 5000 / 12 * m.on[t] + 0.11 / 4000 / watt * m.gas[t] + penalty * m.cold[t]
    m.cost = pyo.Objective(expr=cost)
    return m


def two_steps():
    """An LP in joules. All heat is bought in the first step: 1080 (1 + 1 / 0.99), by hand."""
    m = pyo.ConcreteModel()
    m.store, m.room = pyo.Var(range(3), bounds=(0, 4e11)), pyo.Var(range(3))
    m.heat, m.gas, m.cold = (pyo.Var([0, 1], bounds=(0, most)) for most in (8e7, 12e7, None))
    m.store[0].fix(0)
    m.room[0].fix(293)
    m.c = pyo.ConstraintList()
    for t in (0, 1):
        m.c.add(m.store[t + 1] == 0.99 * m.store[t] + 900 * (m.gas[t] - m.heat[t]))
        m.c.add(1e11 / 900 * (m.room[t + 1] - m.room[t]) == m.heat[t] - 2e6 * (m.room[t] - 275))
        m.c.add(m.room[t + 1] + m.cold[t] >= 293)
    bill = (0.12 * m.gas[0] + 0.2 * m.gas[1]) / 4000
    m.cost = pyo.Objective(expr=bill + 1e5 * sum(m.cold.values()))
    return m


def house(count=48):
    """A heat pump and a boiler with minimum loads, in W and K. 2.790297 for 48 steps, by SCIP."""
    m, steps = pyo.ConcreteModel(), range(count)
    m.air, m.wall = pyo.Var(range(count + 1)), pyo.Var(range(count + 1))
    m.water = pyo.Var(range(count + 1), bounds=(283, 333))
    for state, start in ((m.air, 293.15), (m.wall, 290.15), (m.water, 303.15)):
        state[0].fix(start)
    m.pump, m.gas = (pyo.Var(steps, bounds=(0, None)) for _ in range(2))
    m.on, m.lit = (pyo.Var(steps, domain=pyo.Binary) for _ in range(2))
    m.cold, m.hot = (pyo.Var(steps, bounds=(0, None)) for _ in range(2))
    m.c, cost = pyo.ConstraintList(), 0
    for t in steps:
        inward, radiated = 900 * (m.wall[t] - m.air[t]), 350 * (m.water[t] - m.air[t])
        lost = 220 * (m.wall[t] - 273.15 - outside(t / 4))
        for state, capacity, flow in (
            (m.air, 1e7, inward + radiated),
            (m.wall, 6e7, -inward - lost),
            (m.water, 1.5e6, m.pump[t] + m.gas[t] - radiated),
        ):
            m.c.add(capacity * (state[t + 1] - state[t]) / 900 == flow)
        for power, on, least, most in ((m.pump, m.on, 2e3, 4e3), (m.gas, m.lit, 6e3, 15e3)):
            m.c.add(power[t] <= most * on[t])
            m.c.add(power[t] >= least * on[t])
        m.c.add(m.on[t] + m.lit[t] <= 1)
        m.c.add(m.air[t + 1] + m.cold[t] >= (293.65 if t >= 28 else 290.15))
        m.c.add(m.air[t + 1] - m.hot[t] <= 295.15)
        cost += (price(t / 4) * m.pump[t] / 3.2 + 0.12 * m.gas[t]) / 4000
        cost += 2 * (m.cold[t] ** 2 + m.hot[t] ** 2)
    m.c.add(m.wall[count] >= m.wall[0])
    m.cost = pyo.Objective(expr=cost)
    return m


def two_modes(transformation):
    """A room over 22 steps, as disjunctions. 13.0318 is the best that SCIP finds."""
    m, steps = pyo.ConcreteModel(), range(22)
    m.room, m.heat = pyo.Var(range(23), bounds=(283, 303)), pyo.Var(steps, bounds=(0, 9000))
    m.room[0].fix(291)

    def modes(m, t):
        flow = (m.room[t + 1] - m.room[t]) * 1e7 / 3600
        gain = 273.15 + outside(24 * t / 22) - m.room[t]
        return [
            [m.heat[t] == 0, flow == 200 * gain],
            [m.heat[t] >= 5e3, flow == 260 * gain + m.heat[t]],
        ]

    m.mode = Disjunction(steps, rule=modes)
    costs = ((m.room[t + 1] - 294) ** 2 + price(24 * t / 22) * m.heat[t] / 3000 for t in steps)
    m.cost = pyo.Objective(expr=sum(costs))
    pyo.TransformationFactory(transformation).apply_to(m)
    return m


def two_boxes(big):
    """A point mass passes two boxes in 25 steps. 7.919734, by SCIP."""
    m, steps, axes = pyo.ConcreteModel(), range(25), [0, 1]
    m.p, m.v = pyo.Var(range(26), axes), pyo.Var(range(26), axes)
    m.a, m.c = pyo.Var(steps, axes, bounds=(-2, 2)), pyo.ConstraintList()
    m.waive = pyo.Var(steps, [0, 1], range(4), domain=pyo.Binary)
    for state, end in ((m.p, 10), (m.v, 0)):
        state[0, :].fix(0)
        state[25, :].fix(end)
    for t in steps:
        for d in axes:
            m.c.add(m.p[t + 1, d] == m.p[t, d] + 0.4 * m.v[t, d] + 0.08 * m.a[t, d])
            m.c.add(m.v[t + 1, d] == m.v[t, d] + 0.4 * m.a[t, d])
        for k, box in enumerate([(2, 4, 1, 4.5), (5.5, 8, 6, 8.5)]):
            for side, edge in enumerate(box):
                m.c.add((-1) ** side * (m.p[t + 1, side // 2] - edge) <= big * m.waive[t, k, side])
            m.c.add(sum(m.waive[t, k, :]) <= 3)
    m.cost = pyo.Objective(expr=sum(a**2 for a in m.a.values()))
    return m


def boiler(count):
    """A boiler with a minimum load and a store. 2412.20246 for 3,000 hours, by HiGHS."""
    m, hours = pyo.ConcreteModel(), range(count)
    m.store, m.gas = pyo.Var(range(count + 1), bounds=(0, 50)), pyo.Var(hours, bounds=(0, None))
    m.lit, m.c = pyo.Var(hours, domain=pyo.Binary), pyo.ConstraintList()
    m.store[0].fix(10)
    for t in hours:
        m.c.add(m.store[t + 1] == 0.99 * m.store[t] + m.gas[t] - 4 - 2 * math.sin(t / 3.8))
        m.c.add(m.gas[t] <= 10 * m.lit[t])
        m.c.add(m.gas[t] >= 2 * m.lit[t])
    m.cost = pyo.Objective(expr=sum(price(t % 24) * m.gas[t] for t in hours))
    return m


def plate(transfer, **more):
    """A steel plate of 30 x 20 cells with six heaters along one side, warmed from 20 to 180 C."""
    grid = MeshTri.init_tensor(np.linspace(0, 0.3, 31), np.linspace(0, 0.2, 21))
    heaters = [
        {"box": [(0.05 * k + 0.02, 0.05 * k + 0.03), (0.02, 0.03)], "power": 1e4} for k in range(6)
    ]
    given = {
        "diffusion": 45.0,
        "capacity": 4e6,
        "initial_state": 20.0,
        "target": 180.0,
        "max_active": 4,
    }
    given |= {"robin": {"boundary": (transfer, 20.0)}, "scheme": "piecewise_constant"}
    return mesh_problem(Mesh(points=grid.p.T, cells=grid.t.T), sources=heaters, **given | more)
