"""How good the proven bounds are, and how large a problem is proven optimal.

`--size paper` gives bound / objective on the twenty instances, in 40 minutes divided by `--jobs`.
`--size proofs` lengthens the horizon until a solver fails to prove it, in about 6 minutes.
`--time-limit` replaces the seconds per solve, and `--threads` its one thread.
"""

import argparse
from pathlib import Path
from statistics import median

from threadpoolctl import threadpool_limits

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.instances import instances
from pyomo_tipa.comparison.compare import Entry, compare
from pyomo_tipa.solver.api import solve

INSTANCES = {instance.name: instance for instance in instances()}
FOR_PROOFS = ("poisson-S3-a", "convection_diffusion-S3-b")
SOLVERS = ("tipa", "scip_direct", "highs_miqp")
HORIZONS = (2, 3, 4, 6, 8, 10, 12, 16, 20, 28, 40)
# Short horizons keep the paper's step, so that each is the start of the whole problem.
SHORT = {"cells": 32, "time_step": 1 / 39}
STAGES = ("relaxation", "semidefinite", "enumeration")


def sizes(time_limit: float | None, threads: int) -> dict[str, list[Record]]:
    def bounds(names: list[str], seconds: float, size: Record) -> list[Record]:
        shared = {"size": size, "limit": time_limit or seconds, "threads": threads}
        return [{"name": name} | shared for name in names]

    def proofs(names: tuple[str, ...], seconds: float) -> list[Record]:
        shared = {"limit": time_limit or seconds, "threads": threads}
        return [{"name": name, "solver": solver} | shared for name in names for solver in SOLVERS]

    quick = bounds(list(FOR_PROOFS), 5, {"cells": 16, "steps": 12, "time_step": 1 / 39})
    return {
        "quick": quick + proofs(FOR_PROOFS[:1], 2),
        "paper": bounds(list(INSTANCES), 120, {}),
        "proofs": proofs(FOR_PROOFS, 20),
    }


def run(case: Record) -> Record:
    if "solver" in case:
        return _longest_proven(case)
    problem = INSTANCES[case["name"]].problem(**case["size"])
    result = solve(problem, prove=True, time_limit=case["limit"], threads=case["threads"])
    if result.status == "interrupted":
        raise KeyboardInterrupt
    record = {key: getattr(result, key) for key in ("status", "objective", "bound", "seconds")}
    return record | {"stages": {progress.stage: progress.bound for progress in result.trace}}


def _longest_proven(case: Record) -> Record:
    serial = {"threads": case["threads"]}
    options = {"tipa": serial | {"prove": True}, "highs_miqp": serial}.get(case["solver"], {})
    entry, record = Entry(case["solver"], options=options), {"binaries": 0, "proof_seconds": 0.0}
    for steps in HORIZONS:
        problem = INSTANCES[case["name"]].problem(steps=steps, **SHORT)
        with threadpool_limits(1):
            (row,) = compare(problem, solvers=[entry], time_limit=case["limit"]).rows
        if row.note.startswith("interrupted"):
            raise KeyboardInterrupt
        if row.status != "optimal":
            return record | {"next": f"{steps} steps: {row.status}"}
        record = {"binaries": steps * problem.system.sources, "proof_seconds": row.seconds}
    return record | {"next": "none"}


def report(records: list[Record], figure: Path) -> str:
    bounds, proofs = ([r for r in records if ("solver" in r) == kind] for kind in (False, True))
    return "\n\n".join(
        table(r) for table, r in [(_bound_table, bounds), (_proof_table, proofs)] if r
    )


def _bound_table(records: list[Record]) -> str:
    shares, rows = [], []
    for r in records:
        so_far = [max(r["stages"].get(s, 0.0) for s in STAGES[:end]) for end in (1, 2)]
        shares.append([bound / r["objective"] for bound in (*so_far, r["bound"])])
        rows.append([r["name"], f"{r['objective']:.4e}", *(f"{s:.3f}" for s in shares[-1])])
        rows[-1] += [r["status"], f"{r['seconds']:.1f}"]
    rows.append(["Median", "", *(f"{median(c):.3f}" for c in zip(*shares, strict=True)), "", ""])
    caption = f"Bound / objective after each stage, with {records[0]['limit']:g} s in all."
    header = ["Instance", "Objective", *map(str.capitalize, STAGES), "Status", "Seconds"]
    return f"{caption}\n\n{markdown_table(header, rows)}"


def _proof_table(records: list[Record]) -> str:
    rows = [
        [r["name"], r["solver"], r["binaries"], f"{r['proof_seconds']:.1f}", r["next"]]
        for r in records
    ]
    caption = f"The largest size that is proven optimal within {records[0]['limit']:g} s."
    header = ["Instance", "Solver", "Binaries", "Seconds", "First not proven"]
    return f"{caption}\n\n{markdown_table(header, rows)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--time-limit", type=float)
    parser.add_argument("--threads", type=int, default=1)
    own, others = parser.parse_known_args()
    Experiment("certificates", sizes(own.time_limit, own.threads), run, report).main(others)
