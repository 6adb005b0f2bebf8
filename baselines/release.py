"""The twenty instances against the last release, in turns within one run.

python -m baselines.release [--size quick|paper]

The release is taken from this clone's history. Each solve has a process of its own.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import asdict
from functools import cache
from pathlib import Path
from statistics import geometric_mean, median

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.instances import instances

RELEASE, ROOT = "fa115d6", Path(__file__).resolve().parents[1]
INSTANCES = {instance.name: instance for instance in instances()}
# Only public names, which both versions have. The first solve loads the kernels.
SOLVE = """
import json, sys
import pyomo.environ as pyo, pyomo_tipa
given = json.loads(sys.argv[1])
pde, solver = getattr(pyomo_tipa, given["pde"]), pyo.SolverFactory("tipa")
pyomo_tipa.solve(pde(cells=12, steps=14, seed=1), effort=0.05)
problem = pde(**{k: given[k] for k in ("cells", "steps", "max_active", "target_centers")})
report = solver.solve(pyomo_tipa.build_model(problem), timelimit=10).report
print(json.dumps({"objective": report.objective, "seconds": report.seconds}))
"""


@cache
def released(commit: str = RELEASE) -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    command = ["git", "archive", commit, "pyomo_tipa", "pyproject.toml"]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command, cwd=ROOT))) as archive:
        archive.extractall(folder.name, filter="data")
    return folder


def run(case: Record) -> Record:
    return in_each_version(SOLVE, asdict(INSTANCES[case["name"]]) | case["size"])


def in_each_version(script: str, given: Record) -> Record:
    """What a script prints as JSON, given JSON as its argument, in the release and in this tree."""
    folders = {"release": released().name, "now": str(ROOT)}
    return {
        version: json.loads(
            subprocess.check_output(
                [sys.executable, "-c", script, json.dumps(given)],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": folder},
            )
        )
        for version, folder in folders.items()
    }


def report(records: list[Record], figure: Path) -> str:
    rows = []
    for version in ("release", "now"):
        ratios = [r[version]["objective"] / INSTANCES[r["name"]].best_known for r in records]
        times = [r[version]["seconds"] for r in records]
        slower = geometric_mean(r[version]["seconds"] / r["release"]["seconds"] for r in records)
        cells = (f"{geometric_mean(ratios):.4f}", f"{max(ratios):.4f}", f"{median(times):.2f} s")
        rows.append([version, *cells, f"{slower:.2f}"])
    return markdown_table(
        ["Version", "Geometric mean", "Worst", "Median time", "Time / release's"], rows
    )


SIZES = {
    "quick": [{"name": next(iter(INSTANCES)), "size": {"cells": 8, "steps": 9}}],
    "paper": [{"name": name, "size": {"cells": 64, "steps": 40}} for name in INSTANCES],
}
BENCHMARK = Experiment("release", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
