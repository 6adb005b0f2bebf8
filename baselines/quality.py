"""How good the default variant's answers are, and what each of its stages adds.

Sizes: `limits` runs the 20 instances through Pyomo with 2 s and with 10 s, `ablation` leaves
stages out, and `paper` is both.
"""

import json
import time
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
import pyomo.environ as pyo

import pyomo_tipa
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.fresh import in_fresh_process
from baselines.instances import instances

INSTANCES = {instance.name: instance for instance in instances()}
LIMITS = (2, 10)
STAGES = {
    "Relaxation and smart rounding": ["penalty", "beam", "annealing", "patterns", "windows"],
    "+ penalty loop": ["beam", "annealing", "patterns", "windows"],
    "+ beam search": ["annealing", "patterns", "windows"],
    "+ annealing": ["patterns", "windows"],
    "+ patterns": ["windows"],
    "+ windows (the default)": [],
    "The default without the penalty loop": ["penalty"],
}
PAPER, QUICK = {"cells": 64, "steps": 40}, {"cells": 8, "steps": 9}


def cases(kind: str, size: Record, count: int) -> list[Record]:
    names = list(INSTANCES)[:count]
    variants = {
        "limits": [{"limit": limit, "name": name} for limit in LIMITS for name in names],
        "ablation": [{"stages": stages, "name": name} for name in names for stages in STAGES],
    }
    return [{"kind": kind, "size": size} | variant for variant in variants[kind]]


def run(case: Record) -> Record:
    if case["kind"] == "limits":
        return in_fresh_process(through_pyomo, case)
    problem = INSTANCES[case["name"]].problem(**case["size"])
    result = pyomo_tipa.solve(problem, skip=STAGES[case["stages"]], time_limit=max(LIMITS))
    return {"objective": result.objective, "search": result.timings["search"]}


def through_pyomo(case: Record) -> Record:
    problem = INSTANCES[case["name"]].problem(**case["size"])
    began = time.perf_counter()
    model = pyomo_tipa.build_model(problem)
    built = time.perf_counter()
    report = pyo.SolverFactory("tipa").solve(model, timelimit=case["limit"]).report
    solved = time.perf_counter()
    pyomo_tipa.get_states(model)
    pyomo = built - began + report.timings["read"] + report.timings["load"]
    return {
        "objective": report.objective,
        "bound": report.bound,
        "seconds": solved - built,
        "pyomo": pyomo + time.perf_counter() - solved,
        "set_up": report.timings["reduction"] + report.timings["relaxation"],
        "control": [np.flatnonzero(step).tolist() for step in pyomo_tipa.get_control(model)],
    }


def report(records: list[Record], figure: Path) -> str:
    tables = {"limits": limits_tables, "ablation": ablation_table}
    by_kind = {kind: [record for record in records if record["kind"] == kind] for kind in tables}
    if by_kind["limits"]:
        save_improved(by_kind["limits"], figure.with_name("improved.json"))
    return "\n\n".join(tables[kind](some) for kind, some in by_kind.items() if some)


def ratio(record: Record) -> float:
    return record["objective"] / INSTANCES[record["name"]].best_known


def summary(ratios: list[float]) -> list[str]:
    return [f"{geometric_mean(ratios):.4f}", f"{max(ratios):.4f}"]


def limits_tables(records: list[Record]) -> str:
    by_limit = {limit: [r for r in records if r["limit"] == limit] for limit in LIMITS}
    totals = [
        [
            f"{limit} s",
            *summary([ratio(r) for r in some]),
            f"{median(r['seconds'] for r in some):.2f} s",
            f"{max(r['seconds'] for r in some):.2f} s",
            f"{max(r['memory'] for r in some):.2f} GiB",
            f"{max(r['pyomo'] / r['set_up'] for r in some):.2f}",
        ]
        for limit, some in by_limit.items()
    ]
    rows = [
        [
            b["name"],
            f"{ratio(a):.4f}",
            f"{ratio(b):.4f}",
            f"{b['seconds']:.1f} s",
            f"{b['bound'] / b['objective']:.2f}",
        ]
        for a, b in zip(*by_limit.values(), strict=True)
    ]
    header = ["Limit", "Geometric mean", "Worst", "Median time", "Longest", "Peak memory"]
    return "\n\n".join(
        [
            markdown_table([*header, "Pyomo / set-up, worst"], totals),
            markdown_table(["Instance", "2 s", "10 s", "Time", "Bound / objective"], rows),
        ]
    )


def ablation_table(records: list[Record]) -> str:
    by_stages = {stages: [r for r in records if r["stages"] == stages] for stages in STAGES}
    rows = [
        [stages, *summary([ratio(r) for r in some]), f"{median(r['search'] for r in some):.1f} s"]
        for stages, some in by_stages.items()
    ]
    return markdown_table(["Stages", "Geometric mean", "Worst", "Median search time"], rows)


def save_improved(records: list[Record], path: Path) -> None:
    """The best control of each instance whose best known value it beats by more than round-off."""
    best = {r["name"]: r for r in sorted(records, key=ratio, reverse=True) if ratio(r) < 1 - 1e-6}
    fields = ("name", "objective", "control")
    lines = [json.dumps({field: best[name][field] for field in fields}) for name in sorted(best)]
    path.write_text("[\n" + ",\n".join(lines) + "\n]\n")


KINDS = ("limits", "ablation")
SIZES = {kind: cases(kind, PAPER, len(INSTANCES)) for kind in KINDS}
SIZES["paper"] = [case for kind in KINDS for case in SIZES[kind]]
SIZES["quick"] = [case for kind in KINDS for case in cases(kind, QUICK, 1)]
BENCHMARK = Experiment("quality", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
