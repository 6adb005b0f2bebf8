"""The fifth experiment: branch and bound, tIPA and MOR-tIPA under one time limit.

python -m baselines.experiments.fifth [--size quick|medium|paper]
"""

import math
from collections.abc import Sequence
from pathlib import Path

from baselines.experiments.fourth import TIE
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.experiments.solving import (
    NAMES,
    VARIANTS,
    caption,
    distinct,
    instance,
    run_variant,
    select,
)
from pyomo_tipa.comparison.compare import compare

# Stands in for the paper's cplexmiqp.
BRANCH_AND_BOUND = "highs_miqp"


def cases(
    cells: int, steps: int, p_max: int, limits: Sequence[int], seconds: float, newton: Sequence[str]
) -> list[Record]:
    """`newton` holds the Newton solvers of tIPA and of MOR-tIPA."""
    solvers: Record = {BRANCH_AND_BOUND: {}}
    for (variant, name), linear in zip(VARIANTS.items(), newton, strict=True):
        solvers[name] = {"variant": variant, "newton": linear, "p_max": p_max}
    return [
        {"pde": pde, "cells": cells, "steps": steps, "max_active": max_active, "seed": max_active}
        | {"solver": solver, "options": options | {"time_limit": seconds}}
        for pde in NAMES
        for max_active in limits
        for solver, options in solvers.items()
    ]


def run(case: Record) -> Record:
    if case["solver"] != BRANCH_AND_BOUND:
        return run_variant(case)
    (row,) = compare(instance(case), solvers=[BRANCH_AND_BOUND], **case["options"]).rows
    if "interrupted" in row.note:
        raise KeyboardInterrupt
    if row.status in ("failed", "missing"):
        raise RuntimeError(f"{row.solver}: {row.note}")
    objective = math.inf if row.objective is None else row.objective
    return {"objective": objective, "seconds": row.seconds, "timed_out": "time limit" in row.note}


def cell(record: Record, best: float) -> str:
    """The time, or TL at the limit, and the relative error, or min for the best."""
    time = "TL" if record["timed_out"] else f"{record['seconds']:.1f} s"
    if record["objective"] <= best * (1 + TIE):
        return f"{time}, min"
    return f"{time}, {100 * (record['objective'] / best - 1) if best else math.inf:.2f} %"


def report(records: list[Record], path: Path) -> str:
    limits, rows = distinct(records, "max_active"), []
    for pde, name in NAMES.items():
        best = [min(r["objective"] for r in select(records, pde=pde, max_active=s)) for s in limits]
        for solver in distinct(records, "solver"):
            runs = select(records, pde=pde, solver=solver)
            newton = runs[0]["options"].get("newton")
            rows.append(
                [name, f"{solver} ({newton})" if newton else solver, *map(cell, runs, best)]
            )
    table = markdown_table(["Problem", "Solver", *(f"S = {s}" for s in limits)], rows)
    return f"{caption(records[-1])}, time limit {records[-1]['options']['time_limit']} s\n\n{table}"


SIZES = {
    "quick": cases(8, 2, 1, [1], 60, ["gmres-reduced", "direct"]),
    # With the paper's preconditioner, tIPA would not reach a binary point in the time.
    "medium": cases(32, 20, 20, range(1, 6), 60, ["gmres-reduced", "direct"]),
    "paper": cases(64, 40, 1000, range(1, 6), 50 * 3600, ["gmres", "gmres"]),
}
EXPERIMENT = Experiment("fifth", SIZES, run, report)

if __name__ == "__main__":
    EXPERIMENT.main()
