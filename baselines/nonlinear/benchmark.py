"""Quality and CPU time on nonlinear dynamics, all on one thread.

Sizes: `heat` runs six semilinear problems beside their linear ones, `steps` takes ten times the
steps, `fresh` compares random targets with long runs, `small` runs the plain Pyomo cases beside
Bonmin and CIA rounding, and `paper` is all four.
"""

import json
import os
import time
from pathlib import Path
from statistics import geometric_mean

import pyomo.environ as pyo

import pyomo_tipa
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.fresh import in_fresh_process
from baselines.nonlinear.cases import CASES

INSTANCES = json.loads(Path(__file__).with_name("instances.json").read_text())
SINKS = {
    "cubic": lambda y: 30 * y**3,
    "radiation": lambda y: 5 * ((1 + y) ** 4 - 1),
    "exothermic": lambda y: -3 * (pyo.exp(y) - 1),
}
PAPER, QUICK = {"cells": 64, "steps": 40}, {"cells": 6, "steps": 5, "source_grid": 2}
# The long run that fresh targets are judged by, with a seed of its own.
REFERENCE = {"effort": 2, "seed": 99}
SOLVERS, PEER_SECONDS = ("tipa", "cia", "bonmin"), 30


def run(case: Record) -> Record:
    return in_fresh_process(small if case["kind"] == "small" else heat, case)


def heat(case: Record) -> Record:
    def solve(sink: object, **options: object) -> Record:
        model = pyomo_tipa.build_model(pyomo_tipa.poisson(**case["problem"], sink=sink))
        began = time.process_time()
        report = pyo.SolverFactory("tipa").solve(model, options={"threads": 1, **options}).report
        return {
            "objective": report.objective,
            "estimate": report.estimate,
            "seconds": time.process_time() - began,
        }

    sink = SINKS[case["sink"]]
    if case["kind"] == "steps":
        first, case["problem"]["steps"] = solve(sink), 10 * case["problem"]["steps"]
        return first | {"other": solve(sink)}
    return solve(sink) | {
        "other": solve(sink, **REFERENCE) if case["kind"] == "fresh" else solve(None)
    }


def small(case: Record) -> Record:
    model, began = CASES[case["name"]][0](), sum(os.times()[:4])
    if case["solver"] == "tipa":
        objective = pyo.SolverFactory("tipa").solve(model, options={"threads": 1}).report.objective
    else:
        table = pyomo_tipa.compare(model, solvers=[case["solver"]], time_limit=PEER_SECONDS)
        objective = table.rows[0].objective
    return {"objective": objective, "seconds": sum(os.times()[:4]) - began}


def cases(kind: str, size: Record) -> list[Record]:
    def given(instance: Record) -> Record:
        problem = size | {key: instance[key] for key in ("max_active", "target_centers")}
        return {key: instance[key] for key in ("name", "sink", "best_known")} | {"problem": problem}

    fresh = [
        {
            "name": f"{sink}-S{k}",
            "sink": sink,
            "problem": size | {"max_active": k, "seed": 3000 + k},
        }
        for sink, k in zip(SINKS, (4, 3, 2), strict=True)
    ]
    variants = {
        "heat": list(map(given, INSTANCES)),
        "steps": [given(INSTANCES[0])],
        "fresh": fresh,
        "small": [{"name": name, "solver": solver} for solver in SOLVERS for name in CASES],
    }
    return [{"kind": kind} | variant for variant in variants[kind]]


def report(records: list[Record], figure: Path) -> str:
    tables = {"heat": heat_table, "steps": steps_table, "fresh": fresh_table, "small": small_table}
    chosen = {kind: [r for r in records if r["kind"] == kind] for kind in tables}
    return "\n\n".join(tables[kind](some) for kind, some in chosen.items() if some)


def heat_table(records: list[Record]) -> str:
    ratios = [r["objective"] / r["best_known"] for r in records]
    rows = [
        [
            r["name"],
            f"{ratio:.3f}",
            f"{r['seconds']:.1f}",
            f"{slowdown(r):.1f}",
            f"{r['memory']:.2f}",
        ]
        for r, ratio in zip(records, ratios, strict=True)
    ]
    header = ["Instance", "Over the best known", "Seconds", "Over the linear time", "GiB"]
    return markdown_table(header, rows) + f"\n\nThe geometric mean is {geometric_mean(ratios):.3f}."


def slowdown(record: Record) -> float:
    return record["seconds"] / record["other"]["seconds"]


def steps_table(records: list[Record]) -> str:
    rows = [
        [r["name"], f"{r['seconds']:.1f}", f"{1 / slowdown(r):.1f}", f"{r['memory']:.2f}"]
        for r in records
    ]
    return markdown_table(["Instance", "Seconds", "Ten times the steps, over that", "GiB"], rows)


def fresh_table(records: list[Record]) -> str:
    rows = [[r["name"], f"{r['objective'] / r['other']['objective']:.3f}"] for r in records]
    return markdown_table(["Target", "Over a run of twice the effort"], rows)


def small_table(records: list[Record]) -> str:
    cells = {
        (r["name"], r["solver"]): f"{r['objective']:.7g} in {r['seconds']:.1f} s"
        for r in records
        if r["objective"] is not None
    }
    rows = [
        [name, CASES[name][1] or "", *(cells.get((name, solver), "none") for solver in SOLVERS)]
        for name in dict.fromkeys(r["name"] for r in records)
    ]
    return markdown_table(["Case", "Best known", *SOLVERS], rows)


KINDS = ("heat", "steps", "fresh", "small")
SIZES = {kind: cases(kind, PAPER) for kind in KINDS}
SIZES["paper"] = [case for kind in KINDS for case in SIZES[kind]]
SIZES["quick"] = [cases("heat", QUICK)[0], {"kind": "small", "name": "unstable", "solver": "tipa"}]
BENCHMARK = Experiment("nonlinear", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
