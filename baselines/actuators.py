"""Two problems of Thünen's thesis on state elimination, against its published values.

python -m baselines.actuators [--size quick|paper|placement]

One of nine actuators runs at a time, to take the heat out of a plate: at any strength in
"operation", and at a fixed one in "placement". The source is *State Elimination for Mixed-Integer
Optimal Control of PDEs by Semigroup Theory*.
"""

from dataclasses import replace
from operator import mul
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

import pyomo_tipa
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.fresh import in_fresh_process

PUBLISHED = {4: 14384, 8: 10548, 16: 7776, 32: 5989}
# The last is that of a rounding, as the thesis has no optimum for it.
PLACED = {4: 8773, 8: 8708, 16: 8696, 32: 8691}
PLACED_STRENGTH, TURN = 5.0, 0.7
STEPS, HORIZON, CELLS, STRONGEST = 32, 10.0, 32, 2500.0
# The last state counts half in the integral, and once more by itself.
LAST = STEPS / (2 * HORIZON) - 1 / 2
CENTERS = [(x, y) for x in (0.25, 0.5, 0.75) for y in (0.5, 1.0, 1.5)]
FORMS = ("block", "condensed")


def plate(*, placed: bool = False) -> tuple[pyomo_tipa.Problem, float]:
    """The dynamics with the trapezoidal rule's cost, and that rule's term for the start."""
    h, dt = 1 / CELLS, HORIZON / STEPS
    x, y = (grid.ravel() for grid in np.meshgrid(*(np.arange(h, end - h / 2, h) for end in (1, 2))))
    across, along = (
        sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n - 1, n - 1))
        for n in (CELLS, 2 * CELLS)
    )
    load = np.array([np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.02) for a, b in CENTERS]).T
    start = 100 * np.sin(np.pi * x) * np.sin(np.pi * y)
    if placed:
        a = (2 / TURN**2 + TURN - 3 / TURN) / (-TURN + 2 * TURN**2 - TURN**3)
        b = -2 / TURN**3 - 2 * a
        start = -np.polyval([a, b, -a - b, 0, 0], x) * np.polyval([a, b, -4 * a - 2 * b, 0, 0], y)
        start, load = 100 * start / np.abs(start).max(), PLACED_STRENGTH * load
    problem = pyomo_tipa.Problem(
        system=pyomo_tipa.LinearSystem(
            stiffness=0.01 / h**2 * sp.kronsum(across, along),
            load=load / np.sqrt(0.02 * np.pi),
            observation=sp.eye_array(len(x)),
        ),
        target=np.zeros((STEPS, len(x))),
        time_step=dt,
        scheme="implicit_euler",
        weight=4 * dt * h**2 * sp.eye_array(len(x)),
        initial_state=start,
        continuous={} if placed else dict.fromkeys(range(len(CENTERS)), (-STRONGEST, STRONGEST)),
    )
    return problem, dt * h**2 * float(start @ start)


def operation(blocks: int, form: str) -> Any:
    """As a control block with rows beside it, or with the states eliminated beforehand."""
    problem, first = plate()
    dt, length, sources = problem.time_step, STEPS // blocks, range(len(CENTERS))
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(blocks), sources, domain=pyo.Binary)
    m.v, m.c = pyo.Var(range(blocks), sources), pyo.ConstraintList()
    for k in range(blocks):
        m.c.add(sum(m.w[k, :]) == 1)
        for source in sources:
            m.c.add(m.v[k, source] <= STRONGEST * m.w[k, source])
            m.c.add(m.v[k, source] >= -STRONGEST * m.w[k, source])
    shares = [dt * (length - (k == blocks - 1) / 2) / 500 for k in range(blocks)]
    effort = sum(shares[k] * m.v[k, source] ** 2 for k, source in m.v)
    if form == "block":
        m.plate = pyomo_tipa.control_block(replace(problem, terminal_weight=LAST))
        for t, source in m.plate.u:
            m.c.add(m.plate.u[t, source] == m.v[t // length, source])
        m.cost = pyo.Objective(expr=m.plate.cost + effort + first)
        return m
    roots = np.sqrt(2 * dt * (1 + LAST * (np.arange(STEPS) == STEPS - 1)))[:, None] / CELLS
    pulses = np.repeat(np.eye(len(m.v)).reshape(-1, blocks, len(CENTERS)), length, axis=1)
    at_rest = replace(problem, initial_state=None)
    effects = np.array([(roots * pyomo_tipa.simulate(at_rest, u)).ravel() for u in pulses])
    idle, v = (roots * pyomo_tipa.simulate(problem, 0 * pulses[0])).ravel(), list(m.v.values())
    rows = zip(v, (effects @ effects.T).tolist(), (2 * effects @ idle).tolist(), strict=True)
    tracking = sum(own * (slope + pyo.quicksum(map(mul, row, v))) for own, row, slope in rows)
    m.cost = pyo.Objective(expr=tracking + float(idle @ idle) + effort + first)
    return m


def placement(blocks: int) -> Any:
    problem, first = plate(placed=True)
    one = pyomo_tipa.Knapsack(1, 1, equality=True)
    m, length = pyo.ConcreteModel(), STEPS // blocks
    m.plate = pyomo_tipa.control_block(replace(problem, terminal_weight=LAST, rules=[one]))
    held = [(t, source) for t, source in m.plate.u if t % length]
    m.held = pyo.Constraint(held, rule=lambda m, t, k: m.plate.u[t, k] == m.plate.u[t - 1, k])
    m.cost = pyo.Objective(expr=m.plate.cost + first)
    return m


def published(case: Record) -> float:
    return (PLACED if case["form"] == "placement" else PUBLISHED)[case["blocks"]]


def solve(case: Record) -> Record:
    placed = case["form"] == "placement"
    model = placement(case["blocks"]) if placed else operation(case["blocks"], case["form"])
    solver = pyo.SolverFactory("tipa")
    report = solver.solve(model, timelimit=case["limit"], threads=1, prove=placed).report
    near = (one.seconds for one in report.trace if one.objective <= 1.001 * published(case))
    found = {key: getattr(report, key) for key in ("status", "objective", "bound", "seconds")}
    return found | {"reached": next(near, None)}


def run(case: Record) -> Record:
    return in_fresh_process(solve, case)


def report(records: list[Record], figure: Path) -> str:
    rows = [
        [
            *(r["blocks"], r["form"], published(r), f"{r['objective']:.2f}", r["status"]),
            "never" if r["reached"] is None else f"{r['reached']:.1f} s",
            f"{r['seconds']:.1f} s",
        ]
        for r in records
    ]
    return markdown_table(
        ["Blocks", "Form", "Published", "tipa", "Status", "Within 0.1 % after", "Ended after"], rows
    )


SIZES = {
    "quick": [{"blocks": 4, "form": "condensed", "limit": 5}],
    "paper": [{"blocks": n, "form": form, "limit": 20} for n in PUBLISHED for form in FORMS],
    "placement": [{"blocks": n, "form": "placement", "limit": 20} for n in PLACED],
}
BENCHMARK = Experiment("actuators", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
