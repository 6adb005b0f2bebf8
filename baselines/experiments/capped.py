"""The fifth experiment at the paper's size, within what one machine can do in an hour.

python -m baselines.experiments.capped [--size quick|paper]

MOR-tIPA runs to its end on the direct solver. Branch and bound has a cap on time, and each run has
a process of its own with a cap on memory. SCIP gets (P) with all its states, as CPLEX did.
"""

import math
import resource
import time
from concurrent.futures import BrokenExecutor
from pathlib import Path
from statistics import geometric_mean

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.experiments.solving import NAMES, instance, run_variant, select
from baselines.fresh import in_fresh_process
from baselines.uncondensed import solve_with_scip
from pyomo_tipa.comparison.compare import compare
from pyomo_tipa.runtime.limits import GIB

SOLVERS = ("default", "MOR-tIPA", "highs_miqp", "SCIP on (P)")
MEMORY_GIB = 12


def cases(cells: int, steps: int, p_max: int, limits: range, seconds: float) -> list[Record]:
    settings = {"default": {}, "MOR-tIPA": {"p_max": p_max}}
    return [
        {"pde": pde, "cells": cells, "steps": steps, "max_active": limit, "seed": limit}
        | {"solver": solver, "options": settings.get(solver, {"time_limit": seconds})}
        for solver in SOLVERS
        for pde in NAMES
        for limit in limits
    ]


def run(case: Record) -> Record:
    try:
        return in_fresh_process(_capped, case)
    except (BrokenExecutor, MemoryError):
        return {"objective": math.inf, "seconds": math.nan, "note": "out of memory"}


def _capped(case: Record) -> Record:
    """Processor seconds, which other work on the machine disturbs less than the wall clock's."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_GIB * GIB, resource.RLIM_INFINITY))
    solver, options, began = case["solver"], case["options"], time.process_time()
    if solver == "SCIP on (P)":
        return solve_with_scip(instance(case), options["time_limit"])
    if solver == "highs_miqp":
        (row,) = compare(instance(case), solvers=[solver], **options).rows
        record = {"objective": row.objective or math.inf}
    else:
        variant = "default" if solver == "default" else "mor-tipa"
        record = run_variant(case | {"options": options | {"variant": variant}})
        record.pop("history")
    return record | {"seconds": time.process_time() - began}


def report(records: list[Record], path: Path) -> str:
    ours, rows = select(records, solver="default"), []
    others = [select(records, solver=solver) for solver in SOLVERS[1:]]
    for own, printed, *peers in zip(ours, *others, strict=True):
        ratios = [_ratio(r["objective"] / own["objective"], r) for r in (printed, *peers)]
        rows.append([NAMES[own["pde"]], own["max_active"], f"{own['objective']:.3g}"])
        rows[-1] += [
            f"{own['seconds']:.1f}",
            printed["local_solves"],
            f"{printed['seconds']:.0f}",
            *ratios,
        ]
    means = [
        geometric_mean(r["objective"] / own["objective"] for r, own in zip(some, ours, strict=True))
        for some in others
    ]
    rows.append(["Geometric mean", *[""] * 5, *(_ratio(mean, {}) for mean in means)])
    header = ["Problem", "S", "Default: objective", "seconds", "MOR-tIPA: local solves", "seconds"]
    return markdown_table([*header, *SOLVERS[1:]], rows)


def _ratio(ratio: float, record: Record) -> str:
    if not math.isfinite(ratio):
        return record.get("note", "no point")
    return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"


SIZES = {"quick": cases(8, 2, 1, range(1, 2), 5), "paper": cases(64, 40, 1000, range(1, 6), 60)}
EXPERIMENT = Experiment("capped", SIZES, run, report)

if __name__ == "__main__":
    EXPERIMENT.main()
