"""The twenty instances in closed loop, 8 steps ahead, beside the last release's `solve`.

python -m baselines.control.speed [--size quick|paper]

The first loop is undisturbed. The second has sources that are off by 5 %, a wrong start and
random loads, and is run from the states and from the readings. The release solves some of that
loop's steps, from the same states and with its caches warm, in a process of its own.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np

import pyomo_tipa as tipa
from baselines.control.plants import disturbed
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.release import INSTANCES, released
from pyomo_tipa import files
from pyomo_tipa.control.loop import closed_loop
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.search.warm_up import warm_up

AHEAD = 8
IMPROVED = json.loads(Path(__file__).parents[1].joinpath("improved.json").read_text())
# Only public names, which both versions have. The first solve loads kernels and fills caches.
SOLVE = """
import json, sys, time
from dataclasses import replace
import numpy as np, pyomo_tipa
given, loop = json.loads(sys.argv[1]), np.load(sys.argv[2])
keys = ("cells", "steps", "max_active", "target_centers")
problem, seconds = getattr(pyomo_tipa, given["pde"])(**{k: given[k] for k in keys}), []
pyomo_tipa.solve(replace(problem, target=loop["targets"][0]), effort=0.05)
for target, state, previous in zip(loop["targets"], loop["states"], loop["previous"]):
    began = time.perf_counter()
    window = replace(problem, target=target, initial_state=state, previous_control=previous)
    pyomo_tipa.solve(window)
    seconds.append(time.perf_counter() - began)
print(json.dumps(seconds))
"""


def run(case: Record) -> Record:
    instance = INSTANCES[case["name"]]
    problem = instance.problem(**case["size"])
    plant = disturbed(problem, list(INSTANCES).index(instance.name))
    warm_up(Clock())
    began = time.perf_counter()
    controller = tipa.Controller(problem, AHEAD)
    result: Record = {"preparing": time.perf_counter() - began}
    replayed = controller._memory.reference.at(0, problem.steps)
    with tempfile.TemporaryDirectory() as folder:
        files.write_controller(saved := Path(folder, "controller.json"), controller)
        for name, world, errors in (
            ("undisturbed", problem, None),
            ("readings", plant, np.zeros(problem.target.shape)),
            ("states", plant, None),
        ):
            controller = files.read_controller(saved, problem)
            decisions = [decision for decision, _ in closed_loop(controller, world, errors)]
            control = np.array([decision.plan[0] for decision in decisions])
            objective, broken = tipa.evaluate(world, control)
            assert not broken
            result[name] = {"objective": objective, "seconds": [d.seconds for d in decisions]}
        steps = np.array(case["timed"])
        np.savez(
            loop := Path(folder, "loop.npz"),
            targets=problem.target[
                np.minimum(steps[:, None] + np.arange(AHEAD), problem.steps - 1)
            ],
            states=[decisions[step].state for step in steps],
            previous=control[steps - 1],
        )
        given, home = json.dumps(asdict(instance) | case["size"]), released().name
        command, settings = [sys.executable, "-c", SOLVE, given, loop], {"PYTHONPATH": home}
        output = subprocess.check_output(command, cwd=home, env=os.environ | settings)
    known = [instance.best_known, *(r["objective"] for r in IMPROVED if r["name"] == instance.name)]
    return result | {
        "release": json.loads(output),
        "plan": min(known) if case["size"] == PAPER else tipa.solve(problem).objective,
        "replayed": tipa.evaluate(plant, replayed).objective,
        "foreseen": tipa.solve(plant).objective,
    }


def report(records: list[Record], figure: Path) -> str:
    rows = []
    for title, name, base in (
        ("Undisturbed, from states", "undisturbed", "plan"),
        ("Disturbed, from states", "states", "foreseen"),
        ("Disturbed, from readings", "readings", "foreseen"),
    ):
        seconds = 1e3 * np.concatenate([record[name]["seconds"] for record in records])
        times = [f"{value:.1f} ms" for value in np.percentile(seconds, [50, 99])]
        rows.append([title, *_ratios([r[name]["objective"] / r[base] for r in records]), *times])
    replayed = _ratios([record["replayed"] / record["foreseen"] for record in records])
    rows.append(["Disturbed, the whole plan without feedback", *replayed, "", ""])
    header = ["Loop", "Cost / plan's: geometric mean", "worst", "Step: median", "99th percentile"]
    theirs = [seconds for record in records for seconds in record["release"]]
    ours = [record["states"]["seconds"][step] for record in records for step in record["timed"]]
    least = min(median(r["release"]) / median(r["states"]["seconds"]) for r in records)
    preparing = [record["preparing"] for record in records]
    return (
        f"{markdown_table(header, rows)}\n\nOn {len(theirs)} steps, the release takes a median of "
        f"{median(theirs):.2f} s, which is {median(theirs) / median(ours):.0f} times the "
        f"controller's, and {least:.0f} times on the instance with the least gain. Making a "
        f"controller takes {median(preparing):.1f} s in the median, up to {max(preparing):.1f} s."
    )


def _ratios(ratios: list[float]) -> list[str]:
    return [f"{geometric_mean(ratios):.3f}", f"{max(ratios):.3f}"]


PAPER = {"cells": 64, "steps": 40}
SIZES = {
    "quick": [{"name": next(iter(INSTANCES)), "size": {"cells": 8, "steps": 9}, "timed": [4]}],
    "paper": [{"name": name, "size": PAPER, "timed": [7, 20, 31]} for name in INSTANCES],
}
BENCHMARK = Experiment("control-speed", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
