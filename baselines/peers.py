"""The default variant against branch and bound on the condensed problem, and rounding.

`--size paper` gives both tables at the paper's size; `solvers` and `rules` give one each.
Every run goes through Pyomo, on one thread, with compiled code loaded and caches empty.
"""

import math
from dataclasses import asdict
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import pyomo.environ as pyo
from threadpoolctl import threadpool_limits

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.handwritten import handwritten_model
from baselines.instances import instances
from pyomo_tipa.comparison.compare import Entry, compare
from pyomo_tipa.modeling.blocks.block import control_block
from pyomo_tipa.modeling.blocks.condensed import build_condensed_model
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.rules import MaxSwitches, MinUp

INSTANCES = {instance.name: instance for instance in instances()}
FOR_SOLVERS = ("poisson-S1-a", "poisson-S3-a", "poisson-S5-b", "convection_diffusion-S3-b")
# The second plant of the shared budget has the other target of the first's PDE and limit.
FOR_RULES = {
    "poisson-S3-a": "poisson-S3-b",
    "convection_diffusion-S3-b": "convection_diffusion-S3-a",
}
RULES = {
    "min up": "Minimum up time of 3 steps",
    "switches": "At most 4 switches per source",
    "budget": "Two plants, at most 4 of their 6 sources on",
}
SHARED_LIMIT = 4
PEERS = ("highs_miqp", "scip_direct")
REFERENCES = ("relax-and-round", "sum-up-rounding")
# The peers get this many times the default's time.
HANDICAP = 10
PAPER = {"cells": 64, "steps": 40, "source_grid": 5}
QUICK = {"cells": 8, "steps": 5, "source_grid": 2}


def solver_cases(size: Record, names: tuple[str, ...]) -> list[Record]:
    return [{"kind": "solvers", "name": name, "size": size} for name in names]


def rule_cases(size: Record, names: list[str]) -> list[Record]:
    cases = [{"kind": kind, "name": name, "size": size} for name in names for kind in RULES]
    coarse = size | {"cells": max(size["cells"] // 2, QUICK["cells"])}
    return [*cases, *({"kind": "handwritten", "name": name, "size": coarse} for name in names)]


def run(case: Record) -> Record:
    instance, kind = INSTANCES[case["name"]], case["kind"]
    problem = instance.problem(**case["size"])
    with threadpool_limits(1):
        # Loading the compiled loops is no part of any solve.
        _run(instance.problem(cells=8, steps=12), "tipa", options={"skip": ["tree"]})
        plain = _run(problem, "tipa")["tipa"]
        if kind == "handwritten":
            return {"plain": plain} | _run(handwritten_model(problem), "tipa")
        if kind == "solvers":
            peers = _run(problem, *PEERS, time_limit=HANDICAP * plain["seconds"])
            return {"tipa": plain} | peers | _run(problem, *REFERENCES)
        if kind == "budget":
            other = INSTANCES[FOR_RULES[instance.name]].problem(**case["size"])
            return {"plain": plain} | _run_shared_budget(problem, other)
        rule = MinUp(3 * problem.time_step) if kind == "min up" else MaxSwitches(4)
        ruled = instance.problem(**case["size"], rules=[rule])
        ours = _run(ruled, "tipa")
        peers = _run(ruled, *PEERS, time_limit=HANDICAP * ours["tipa"]["seconds"])
        return {"plain": plain} | ours | peers


def _run(subject: Any, *names: str, options: Record | None = None, **settings: Any) -> Record:
    """The rows by solver. SCIP is serial as it comes, and has no such option."""
    serial = {"threads": 1} | (options or {})
    entries = [Entry(name, options={} if name == "scip_direct" else serial) for name in names]
    rows = compare(subject, solvers=entries, **({"time_limit": None} | settings)).rows
    if any(row.note.startswith("interrupted") for row in rows):
        raise KeyboardInterrupt
    return {row.solver: asdict(row) for row in rows}


def _run_shared_budget(*problems: Problem) -> Record:
    model = _shared_budget([control_block(problem) for problem in problems], 1.0)
    rows = _run(model, "tipa")
    limit = HANDICAP * rows["tipa"]["seconds"]
    rows |= _run(model, "highs_miqp", time_limit=limit)
    parts = [build_condensed_model(problem) for problem in problems]
    for part in parts:
        del part.objective
    scale = max(pyo.value(part.scale) for part in parts)
    scip = _run(_shared_budget(parts, scale), "scip_direct", time_limit=limit)["scip_direct"]
    unscaled = {key: scip[key] and scip[key] / scale for key in ("objective", "bound")}
    unscaled["trace"] = [(seconds, objective / scale) for seconds, objective in scip["trace"]]
    return rows | {"scip_direct": scip | unscaled}


def _shared_budget(plants: list[Any], scale: float) -> Any:
    model = pyo.ConcreteModel()
    model.first, model.second = plants
    model.budget = pyo.Constraint(
        model.first.steps,
        rule=lambda _, t: sum(p.u[t, s] for p in plants for s in p.sources) <= SHARED_LIMIT,
    )
    model.objective = pyo.Objective(expr=scale * sum(plant.cost for plant in plants))
    return model


def report(records: list[Record], figure: Path) -> str:
    tables = (_solver_table(records), _rule_table(records), _handwritten_table(records))
    return "\n\n".join(filter(None, tables))


def _solver_table(records: list[Record]) -> str:
    others, rows, ratios = (*PEERS, *REFERENCES), [], []
    for record in records:
        if record["kind"] == "solvers":
            ours = record["tipa"]
            ratios.append([_ratio(record[other], ours) for other in others])
            rows.append([record["name"], *map(_shown, [ours["objective"], ours["seconds"]])])
            rows[-1] += map(_shown, ratios[-1])
    if not rows:
        return ""
    means = [geometric_mean(column) for column in zip(*ratios, strict=True)]
    rows.append(["Geometric mean", "", "", *map(_shown, means)])
    header = ["Instance", "Default: objective", "seconds", *others]
    caption = f"Objectives over the default's. Branch and bound had {HANDICAP} times its time."
    return f"{caption}\n\n{markdown_table(header, rows)}"


def _rule_table(records: list[Record]) -> str:
    rows = []
    for record in records:
        if record["kind"] in RULES:
            ours, plain = record["tipa"], record["plain"]
            numbers = [ours["objective"], plain["seconds"], ours["seconds"]]
            numbers += [_ratio(ours, plain, "seconds"), *(_ratio(record[p], ours) for p in PEERS)]
            rows.append([record["name"], RULES[record["kind"]], ours["status"]])
            rows[-1] += map(_shown, numbers)
    header = ["Instance", "Case", "Status", "Objective", "Seconds: plain", "this case", "ratio"]
    caption = f"The last columns: objectives after {HANDICAP} times as long, over the default's."
    return f"{caption}\n\n{markdown_table([*header, *PEERS], rows)}" if rows else ""


def _handwritten_table(records: list[Record]) -> str:
    rows = [
        [r["name"], r["size"]["cells"], r["tipa"]["status"], f"{_ratio(r['tipa'], r['plain']):.4f}"]
        + [_shown(r[key]["seconds"]) for key in ("plain", "tipa")]
        for r in records
        if r["kind"] == "handwritten"
    ]
    header = ["Instance", "Cells", "Status", "Objective: hand-written / block", "Seconds: block"]
    return markdown_table([*header, "hand-written"], rows) if rows else ""


def _ratio(row: Record, base: Record, key: str = "objective") -> float:
    """Infinite for a solver that ran and found nothing, and NaN where there was no fair run."""
    if row[key] is None or base[key] is None:
        return math.inf if row["status"] == "no solution" and base[key] is not None else math.nan
    return row[key] / base[key]


def _shown(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "failed"
    return "no point" if math.isinf(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


SOLVERS, RULED = solver_cases(PAPER, FOR_SOLVERS), rule_cases(PAPER, list(FOR_RULES))
SIZES = {
    "quick": solver_cases(QUICK, FOR_SOLVERS[:2]) + rule_cases(QUICK, list(FOR_RULES)[:1]),
    "solvers": SOLVERS,
    "rules": RULED,
    "paper": SOLVERS + RULED,
}
EXPERIMENT = Experiment("peers", SIZES, run, report)

if __name__ == "__main__":
    EXPERIMENT.main()
