"""What Pyomo adds to a solve: building the model, reading it, and loading the answer."""

import argparse
import json
import time
from pathlib import Path

import pyomo.environ as pyo

from baselines.instances import instances
from pyomo_tipa.modeling.access import get_states
from pyomo_tipa.modeling.block import build_model


def measure(cells: int, time_limit: float) -> dict[str, float]:
    problem = next(iter(instances())).problem(cells=cells)
    began = time.perf_counter()
    model = build_model(problem)
    built = time.perf_counter()
    report = pyo.SolverFactory("tipa").solve(model, timelimit=time_limit).report
    solved = time.perf_counter()
    get_states(model)
    return {"build": built - began, **report.timings, "states": time.perf_counter() - solved}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[64, 128, 256])
    parser.add_argument("--time-limit", type=float, default=60)
    arguments = parser.parse_args()
    ours = ("build", "read", "load", "states")
    print("| Cells | Build | Read | Check and load | States | Share of the whole | Other stages |")
    print("|---|---|---|---|---|---|---|")
    rows = {}
    for cells in arguments.cells:
        row = rows[cells] = measure(cells, arguments.time_limit)
        seconds = " | ".join(f"{row[stage]:.3f} s" for stage in ours)
        share = sum(row[stage] for stage in ours) / sum(row.values())
        others = ", ".join(f"{stage} {row[stage]:.2f} s" for stage in row if stage not in ours)
        print(f"| {cells} | {seconds} | {share:.1%} | {others} |")
    Path("output").mkdir(exist_ok=True)
    Path("output/pyomo_overhead.json").write_text(json.dumps(rows, indent=1))


if __name__ == "__main__":
    main()
