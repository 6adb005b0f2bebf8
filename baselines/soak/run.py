"""Random models in wild units: is every status, point and bound right?

python -m baselines.soak.run [--size quick|paper] [--jobs 2]

A batch runs in a process of its own, so that a crash is counted too.
"""

import logging
import math
from collections import Counter
from concurrent.futures import BrokenExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pyomo.environ as pyo

import pyomo_tipa
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.fresh import in_fresh_process
from baselines.soak.draws import Draw, dot, draw
from baselines.soak.reference import optimum

# In the draw's own units: how far a row may be missed, and an objective or a bound may be off.
FEASIBLE, ACCURATE = 1e-5, 1e-5
# The shares of the draws that go to the baseline, and to the search that larger models get.
BASELINE_SHARE, SEARCH_SHARE = 0.05, 0.02
FAULTS = ("wrong status", "wrong objective", "infeasible point", "invalid bound", "crash")


class Written(NamedTuple):
    """Column j is `(variables[j] - offsets[j]) / units[j]`. `scale` is the objective's unit."""

    model: Any
    variables: list[Any]
    units: np.ndarray
    offsets: np.ndarray
    scale: float


def write(d: Draw, rng: np.random.Generator) -> Written:
    """The draw in Pyomo, with a random unit for each family, kind of row and the objective."""
    m, wild = pyo.ConcreteModel(), rng.choice([0.0, 0.5, 1.0], p=[0.1, 0.3, 0.6])
    names = sorted({column.family for column in d.columns} | {row.kind + "_" for row in d.rows})
    unit = dict(zip(names, 10 ** (wild * rng.uniform(-7, 11, len(names))), strict=True))
    freezing, scale = rng.choice([0, 273.15, 459.67]), 10 ** (wild * rng.uniform(-9, 9))
    units = np.array([1.0 if c.integer else unit[c.family] for c in d.columns])
    offsets = units * [freezing * c.temperature for c in d.columns]
    variables, lazy = [], 10 ** rng.uniform(6, 15) if rng.random() < 0.2 else math.inf
    for column, size, offset in zip(d.columns, units.tolist(), offsets.tolist(), strict=True):
        if m.component(column.family) is None:
            m.add_component(column.family, pyo.VarList())
        variables.append(v := m.component(column.family).add())
        v.domain = pyo.Integers if column.integer else pyo.Reals
        v.bounds = [
            offset + size * side for side in (max(column.lower, -lazy), min(column.upper, lazy))
        ]
        if column.lower == column.upper:
            v.fix(v.lb)
    x = [(v - o) / s for v, o, s in zip(variables, offsets.tolist(), units.tolist(), strict=True)]
    m.rows, bigs = pyo.ConstraintList(), 10 ** rng.uniform(4, [16, 9])
    for row in d.rows:
        body, size = sum(a * x[j] for j, a in row.terms.items()), unit[row.kind + "_"]
        if row.when is not None:
            switch, value = variables[row.when[0]], row.when[1]
            waived = bigs[value] * (1 - switch if value else switch)
            body = body - waived if row.upper < math.inf else body + waived
        sides = [size * side if math.isfinite(side) else None for side in (row.lower, row.upper)]
        m.rows.add((sides[0], size * body, sides[1]))
    squares = (w * (sum(a * x[j] for j, a in t.items()) - goal) ** 2 for w, t, goal in d.squares)
    cost = sum(a * x[j] for j, a in d.costs.items()) + sum(squares)
    m.cost = pyo.Objective(expr=scale * (cost + d.penalty * sum(x[j] for j in d.slacks)))
    return Written(m, variables, units, offsets, scale)


def misses(d: Draw, x: np.ndarray) -> bool:
    held = (row for row in d.rows if row.when is None or x[row.when[0]] == row.when[1])
    ranges = [(row.lower, dot(row.terms, x), row.upper) for row in held]
    ranges += [(c.lower, value, c.upper) for c, value in zip(d.columns, x, strict=True)]
    whole = all(value == round(value) for c, value in zip(d.columns, x, strict=True) if c.integer)
    return not whole or any(not a - FEASIBLE <= v <= b + FEASIBLE for a, v, b in ranges)


def verdict(seed: int) -> str:
    """A fault, or how the solve ended."""
    rng = np.random.default_rng(seed)
    d = draw(rng)
    if math.isnan(right := optimum(d)):
        return "no reference"
    written, route = write(d, rng), rng.random()
    solver = pyo.SolverFactory("highs_miqp" if route < BASELINE_SHARE else "tipa")
    searched = mock.patch("pyomo_tipa.bounds.proofs.TINY", -1) if route > 1 - SEARCH_SHARE else None
    try:
        with searched or nullcontext():
            report = solver.solve(written.model, threads=1).report
    except pyomo_tipa.NumericalError:
        return "refused"
    objective, bound = report.objective / written.scale, report.bound / written.scale
    allowed = ACCURATE * (1 + abs(right)) if math.isfinite(right) else 0.0
    if math.isfinite(objective):
        values = np.array([v.value for v in written.variables], float)
        x = (values - written.offsets) / written.units
        x = np.where(np.isnan(x), [np.clip(0, c.lower, c.upper) for c in d.columns], x)
        if misses(d, x):
            return "infeasible point"
        if (
            abs(d.value(x) - objective) > ACCURATE * (1 + abs(objective))
            or objective < right - allowed
        ):
            return "wrong objective"
    if bound > right + allowed:
        return "invalid bound"
    if report.status == "optimal":
        return "optimal" if objective <= right + allowed else "wrong status"
    if report.status in ("infeasible", "unbounded"):
        return (
            "infeasible" if right == math.inf and report.status == "infeasible" else "wrong status"
        )
    return "unproven" if objective <= right + allowed else "unproven, and not the optimum"


def batch(case: Record) -> Record:
    logging.disable(logging.WARNING)
    verdicts = {}
    for seed in range(case["first"], case["first"] + case["count"]):
        try:
            verdicts[seed] = verdict(seed)
        except Exception:
            verdicts[seed] = "crash"
    usual = ("optimal", "infeasible", "no reference")
    unusual = {seed: one for seed, one in verdicts.items() if one not in usual}
    return {"counts": Counter(verdicts.values()), "seeds": unusual}


def run(case: Record) -> Record:
    try:
        return in_fresh_process(batch, case)
    except BrokenExecutor:
        return {"counts": {"crash": 1}, "seeds": {case["first"]: "crash"}}


def report(records: list[Record], figure: Path) -> str:
    counts = Counter(dict.fromkeys(FAULTS, 0))
    for record in records:
        counts.update(record["counts"])
    seeds = [item for record in records for item in record["seeds"].items()]
    rows = [
        [name, f"{count:,}", ", ".join([str(seed) for seed, one in seeds if one == name][:5])]
        for name, count in counts.most_common()
    ]
    return markdown_table(["Verdict", "Models", "First seeds"], rows)


# The seeds below these were used while the solver was written.
FIRST_SEED, BATCH = 3_000_000, 2000
SIZES = {
    "quick": [{"first": 0, "count": 20}],
    "paper": [{"first": FIRST_SEED + k, "count": BATCH} for k in range(0, 100_000, BATCH)],
}
BENCHMARK = Experiment("soak", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
