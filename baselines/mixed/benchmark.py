"""The default variant against SCIP, HiGHS and `highs_miqp` on mixed models, in two sets of units.

python -m baselines.mixed.benchmark [--size quick|paper] [--jobs 2]

Each solve has one thread and a process of its own, which is ended if it hangs. Every point is
checked here, on the Pyomo model, with its integers rounded.
"""

import json
import logging
import math
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.mixed import buildings, plants
from baselines.mixed.units import UNITS

MODELS = {
    "Heat pump and boiler, a day": partial(buildings.heat_pump, steps=96),
    "Heat pump and boiler, a week": partial(buildings.heat_pump, steps=672),
    "Heat or cool, 1 room": partial(buildings.heat_or_cool, rooms=1, steps=96),
    "Heat or cool, 4 rooms": partial(buildings.heat_or_cool, rooms=4, steps=96),
    "Three modes, big M": partial(buildings.modes, steps=48, transformation="gdp.bigm"),
    "Three modes, hull": partial(buildings.modes, steps=48, transformation="gdp.hull"),
    "Thermostats, 4 rooms": partial(buildings.thermostats, rooms=4, steps=96, band="none"),
    "Thermostats, hard band": partial(buildings.thermostats, rooms=4, steps=96, band="hard"),
    "Thermostats, soft band": partial(buildings.thermostats, rooms=8, steps=96, band="soft"),
    "Mould with a cooler": partial(buildings.mould, nodes=18, steps=80),
    "Boiler and store, 1,000 h": partial(plants.boiler, hours=1000, bend=0),
    "Boiler and store, a year": partial(plants.boiler, hours=8760, bend=0),
    "The same, quadratic": partial(plants.boiler, hours=8760, bend=0.004),
    "Battery, a day": partial(plants.battery, steps=96),
    "Battery, a week": partial(plants.battery, steps=672),
    "Commitment, 30 x 48": partial(plants.commitment, count=30, hours=48, curved=True),
    "Commitment, 100 x 48": partial(plants.commitment, count=100, hours=48, curved=True),
    "Commitment, linear, 50 x 24": partial(plants.commitment, count=50, hours=24, curved=False),
    "Charging, whole amperes": partial(plants.charging, cars=12, steps=56),
    "Chillers, whole numbers": partial(plants.chillers, steps=168),
    "Cogeneration, penalty 1e7": partial(plants.cogeneration, engines=3, hours=336),
    "Obstacles, 2, M = 20": partial(plants.obstacles, boxes=2, steps=30, big=20),
    "Obstacles, 4, M = 1e6": partial(plants.obstacles, boxes=4, steps=40, big=1e6),
}
PEERS = ("scip_direct", "highs", "highs_miqp")
OPTIONS = {"tipa": {"threads": 1}, "scip_direct": {"display/verblevel": 0}, "highs": {"threads": 1}}
# A row may be missed by this share of the largest values that its variables' families take.
TOLERANCE = 1e-5
# A process is ended this many seconds after its limit.
PATIENCE = 30


def is_feasible(model: Any) -> bool:
    """Whether the model's values, with their integers rounded, meet its bounds and rows."""
    variables, largest = list(model.component_data_objects(pyo.Var)), dict[str, float]()
    for v in variables:
        v.set_value(round(v.value or 0) if v.is_integer() else v.value or 0, skip_validation=True)
        name = v.parent_component().local_name
        largest[name] = max(largest.get(name, 0.0), abs(v.value))

    def within(value: float, item: Any, terms: Any) -> bool:
        size = sum(
            abs(a) * largest[v.parent_component().local_name] * v.is_continuous() for a, v in terms
        )
        lower, upper = (
            side if side is not None else s * math.inf for s, side in ((-1, item.lb), (1, item.ub))
        )
        return lower - TOLERANCE * size - 1e-6 <= value <= upper + TOLERANCE * size + 1e-6

    rows = model.component_data_objects(pyo.Constraint, active=True)
    forms = ((row, generate_standard_repn(row.body)) for row in rows)
    return all(
        within(pyo.value(row.body), row, zip(form.linear_coefs, form.linear_vars, strict=True))
        for row, form in forms
    ) and all(within(v.value, v, [(1, v)]) for v in variables if not v.stale)


def solve(case: Record) -> Record:
    """One solve, in this process."""
    logging.disable(logging.WARNING)
    name, model = case["solver"], MODELS[case["model"]](UNITS[case["units"]])
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    if name == "highs" and objective.expr.polynomial_degree() > 1:
        return {"note": "n/a"}
    if name in ("tipa", "highs_miqp"):
        from pyomo_tipa.runtime.clock import Clock
        from pyomo_tipa.search.warm_up import warm_up

        warm_up(Clock())
    solver, began = pyo.SolverFactory(name), time.perf_counter()
    try:
        results = solver.solve(
            model, timelimit=case["limit"], options=OPTIONS.get(name, {}), load_solutions=False
        )
    except Exception as error:
        return {"note": "refused" if "Limit" in type(error).__name__ else "failed"}
    record = {"seconds": time.perf_counter() - began, "bound": results.problem.lower_bound}
    record["status"] = str(results.solver.termination_condition)
    if not (len(results.solution) and len(results.solution(0).variable)):
        return record | {"note": "none"}
    results.solver.status = pyo.SolverStatus.ok
    model.solutions.load_from(results)
    return record | (
        {"objective": pyo.value(objective)} if is_feasible(model) else {"note": "infeasible"}
    )


def run(case: Record) -> Record:
    command = [sys.executable, "-m", "baselines.mixed.benchmark", "--solve", json.dumps(case)]
    try:
        ended = subprocess.run(command, capture_output=True, timeout=case["limit"] + PATIENCE)
    except subprocess.TimeoutExpired:
        return {"note": "hung"}
    return {"note": "crashed"} if ended.returncode else json.loads(ended.stdout.splitlines()[-1])


def report(records: list[Record], figure: Path) -> str:
    found = {(r["model"], r["units"], r["solver"]): r for r in records}
    rows, leads = [], []
    for model, units in dict.fromkeys(key[:2] for key in found):
        own, peers = found[model, units, "tipa"], [found[model, units, peer] for peer in PEERS]
        value = own.get("objective", math.inf)
        ratios = [peer["objective"] / value if "objective" in peer else None for peer in peers]
        leads.append(min((ratio for ratio in ratios if ratio is not None), default=math.inf))
        cells = [p.get("note") or f"{r:.4f}" for p, r in zip(peers, ratios, strict=True)]
        gap = (
            "proven" if own.get("status") == "optimal" else f"{1 - own.get('bound', 0) / value:.2%}"
        )
        rows.append(
            [model, units, f"{value:.7g}", gap, f"{own.get('seconds', math.nan):.1f}", *cells]
        )
    header = ["Model", "Units", "tipa", "Gap", "Seconds", *PEERS]
    summary = (
        f"Of {len(leads)}, {sum(lead * 1.01 >= 1 for lead in leads)} are within 1 % of the best "
        f"peer, and {sum(lead > 1.01 for lead in leads)} are more than 1 % ahead of it. The least "
        f"ratio is {min(leads):.4f}."
    )
    return f"{markdown_table(header, rows)}\n\n{summary}"


def cases(models: list[str], limit: float) -> list[Record]:
    return [
        {"model": model, "units": units, "solver": solver, "limit": limit}
        for model in models
        for units in UNITS
        for solver in ("tipa", *PEERS)
    ]


SIZES = {"quick": cases(["Battery, a day"], 1)[:4], "paper": cases(list(MODELS), 10)}
BENCHMARK = Experiment("mixed", SIZES, run, report)

if __name__ == "__main__":
    if sys.argv[1:2] == ["--solve"]:
        print(json.dumps(solve(json.loads(sys.argv[2]))))
    else:
        BENCHMARK.main()
