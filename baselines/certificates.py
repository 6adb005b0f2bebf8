"""How good the proven bounds are, and how large a problem is proven optimal.

python -m baselines.certificates --size paper|fresh|min-up|long|proofs

The first four give bound / objective with `prove` on two threads, until the gap is 1 %: on the
twenty instances, on fresh targets, under a minimum up time, and over 400 steps. `proofs` lengthens
the horizon until a solver fails to prove it, on one thread.
"""

from pathlib import Path
from statistics import median

import numpy as np

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.instances import instances
from baselines.targets import describe, fresh_problem
from pyomo_tipa.comparison.compare import Entry, compare
from pyomo_tipa.problem.rules import MinUp
from pyomo_tipa.solver.api import solve

INSTANCES = {instance.name: instance for instance in instances()}
FOR_PROOFS = ("poisson-S3-a", "convection_diffusion-S3-b")
# The instances of the other benchmarks on rules and horizons, and one whose relaxation is between.
FOR_VARIANTS = (*FOR_PROOFS, "poisson-S5-b")
FRESH_SEEDS = range(9100, 9106)
SOLVERS = ("tipa", "scip_direct", "highs_miqp")
HORIZONS = (2, 3, 4, 6, 8, 10, 12, 16, 20, 28, 40)
# Short horizons keep the paper's step, so that each is the start of the whole problem.
SHORT = {"cells": 32, "time_step": 1 / 39}
# A solve takes the same way whatever its limit, so its trace tells what this one would have given.
EARLY_SECONDS, GAP = 10, 0.01


def run(case: Record) -> Record:
    if "solver" in case:
        return _longest_proven(case)
    size = dict(case.get("size", {}))
    if "min_up" in case:
        size["rules"] = [MinUp(case["min_up"] / 39)]
    fresh = "seed" in case
    problem = (
        fresh_problem(case["seed"], **size) if fresh else INSTANCES[case["name"]].problem(**size)
    )
    result = solve(problem, prove=True, rel_gap=GAP, time_limit=case["limit"], threads=2)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    record = {key: getattr(result, key) for key in ("status", "objective", "bound", "seconds")}
    early = [progress for progress in result.trace if progress.seconds <= EARLY_SECONDS]
    # A sum of squares starts with the bound 0, which the relaxation may not pass.
    relaxation = max((p.bound for p in result.trace if p.stage == "relaxation"), default=0.0)
    return record | {"relaxation": relaxation, "early": early[-1].bound / early[-1].objective}


def _longest_proven(case: Record) -> Record:
    serial = {"threads": 1}
    options = {"tipa": serial | {"prove": True}, "highs_miqp": serial}.get(case["solver"], {})
    entry, record = Entry(case["solver"], options=options), {"binaries": 0, "proof_seconds": 0.0}
    for steps in HORIZONS:
        problem = INSTANCES[case["name"]].problem(steps=steps, **SHORT)
        (row,) = compare(problem, solvers=[entry], time_limit=case["limit"]).rows
        if row.note.startswith("interrupted"):
            raise KeyboardInterrupt
        if row.status != "optimal":
            return record | {"next": f"{steps} steps: {row.status}"}
        record = {"binaries": steps * problem.system.sources, "proof_seconds": row.seconds}
    return record | {"next": "none"}


def report(records: list[Record], figure: Path) -> str:
    return _proof_table(records) if "solver" in records[0] else _bound_table(records)


def _bound_table(records: list[Record]) -> str:
    shares, rows = [], []
    for r in records:
        name = r.get("name") or "{}-S{}, {}".format(*describe(r["seed"]))
        shares.append([r["relaxation"] / r["objective"], r["early"], r["bound"] / r["objective"]])
        rows.append(
            [name, f"{r['objective']:.4e}", *(f"{s:.3f}" for s in np.clip(shares[-1], 0, 1))]
        )
        rows[-1].append(f"{r['seconds']:.0f} s" if r["status"] == "optimal" else "")
    rows.append(["Median", "", *(f"{median(c):.3f}" for c in zip(*shares, strict=True)), ""])
    header = ["Instance", "Objective", "Relaxation", f"{EARLY_SECONDS} s"]
    return markdown_table([*header, f"{records[0]['limit']:g} s", "Within 1 % after"], rows)


def _proof_table(records: list[Record]) -> str:
    rows = [
        [r["name"], r["solver"], r["binaries"], f"{r['proof_seconds']:.1f}", r["next"]]
        for r in records
    ]
    caption = f"The largest size that is proven optimal within {records[0]['limit']:g} s."
    header = ["Instance", "Solver", "Binaries", "Seconds", "First not proven"]
    return f"{caption}\n\n{markdown_table(header, rows)}"


SMALL = {"cells": 16, "steps": 12, "time_step": 1 / 39}
SIZES = {
    "quick": [{"name": name, "limit": 5, "size": SMALL} for name in FOR_PROOFS],
    "paper": [{"name": name, "limit": 60} for name in INSTANCES],
    "fresh": [{"seed": seed, "limit": 60} for seed in FRESH_SEEDS],
    "min-up": [{"name": name, "limit": 120, "min_up": 3} for name in FOR_VARIANTS],
    "long": [{"name": name, "limit": 120, "size": {"steps": 400}} for name in FOR_VARIANTS],
    "proofs": [
        {"name": n, "solver": solver, "limit": 20} for n in FOR_PROOFS for solver in SOLVERS
    ],
}
BENCHMARK = Experiment("certificates", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
