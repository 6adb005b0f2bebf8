"""How often the default search ends far above one with ten times the effort, on fresh targets.

python -m baselines.luck [--size quick|paper] [--jobs 2]

Half of the targets settle, and the others move, ramp or jump. The last release gets them too. All
runs have one thread and no time limit, and the times are the processor's.
"""

import tempfile
import time
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.release import in_each_version
from baselines.targets import describe, fresh_problem
from pyomo_tipa.solver.api import solve

# The search was developed on seeds from 7000, and on none of these.
FIRST_SEED, TARGETS, BATCH = 9000, 40, 5
LONG = {"effort": 10, "seed": 99}
SOLVE = """
import json, sys, time
import numpy as np, pyomo_tipa
given, records = json.loads(sys.argv[1]), []
pyomo_tipa.solve(pyomo_tipa.poisson(cells=12, steps=14, seed=1), effort=0.05)
for (pde, limit, _), target in zip(given["kinds"], np.load(given["targets"])):
    problem = getattr(pyomo_tipa, pde)(max_active=limit, target=target, **given["size"])
    began = time.process_time()
    objective = pyomo_tipa.solve(problem, threads=1).objective
    records.append({"objective": objective, "seconds": time.process_time() - began})
print(json.dumps(records))
"""


def cases(size: Record, count: int) -> list[Record]:
    seeds = list(range(FIRST_SEED, FIRST_SEED + count))
    batches = [{"seeds": seeds[first : first + BATCH]} for first in range(0, count, BATCH)]
    return [case | {"size": size} for case in (*batches, *({"long": seed} for seed in seeds))]


def run(case: Record) -> Record:
    if "long" in case:
        problem, began = fresh_problem(case["long"], **case["size"]), time.process_time()
        result = solve(problem, threads=1, **LONG)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return {"objective": result.objective, "seconds": time.process_time() - began}
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/targets.npy"
        np.save(path, [fresh_problem(seed, **case["size"]).target for seed in case["seeds"]])
        kinds = [describe(seed) for seed in case["seeds"]]
        return in_each_version(SOLVE, {"kinds": kinds, "targets": path, "size": case["size"]})


def report(records: list[Record], figure: Path) -> str:
    long, rows = [r for r in records if "long" in r], []
    runs = {v: [one for r in records for one in r.get(v, ())] for v in ("release", "now")}
    for version, some in runs.items():
        ratios = np.array(
            [a["objective"] / b["objective"] for a, b in zip(some, long, strict=True)]
        )
        slower = [a["seconds"] / b["seconds"] for a, b in zip(some, runs["release"], strict=True)]
        rows.append(
            [version, (ratios <= 1.01).sum(), (ratios <= 1.03).sum(), f"{ratios.max():.3f}"]
        )
        rows[-1] += [f"{geometric_mean(values):.3f}" for values in (ratios, slower)]
    header = ["Version", "Within 1 %", "Within 3 %", "Worst", "Geometric mean", "Time / release's"]
    seconds = [median(r["seconds"] for r in some) for some in (runs["now"], long)]
    caption = "The default takes a median of {:.1f} s, and tenfold effort {:.0f} s.".format(
        *seconds
    )
    return f"{markdown_table(header, rows)}\n\n{caption}"


SIZES = {
    "quick": cases({"cells": 8, "steps": 2}, 2),
    "paper": cases({"cells": 64, "steps": 40}, TARGETS),
}
BENCHMARK = Experiment("luck", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
