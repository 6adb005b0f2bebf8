"""Solves of many kinds from eight threads of one process: the same answers, and flat memory?

python -m baselines.hosting [--size quick|paper|compiling]

Each model is first solved alone with empty caches. The size `compiling` times the first solve's
compilation in its place, in turns with the last release.
"""

import gc
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil
import pyomo.environ as pyo
from threadpoolctl import threadpool_info

import pyomo_tipa
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.release import ROOT, released
from baselines.soak.draws import draw
from baselines.soak.run import write
from pyomo_tipa.runtime.cache import clear_caches

THREADS = 8
# Only public names, which both versions have. Against a second run, imports and search cancel.
FIRST_SOLVE = """
import time, pyomo_tipa
pyomo_tipa.solve(pyomo_tipa.poisson(cells=8, steps=14, seed=1), effort=0.05, threads=1)
print(time.process_time())
"""

Answer = tuple[Any, ...]


def _square(seed: int, **size: Any) -> pyomo_tipa.Problem:
    """Each has matrices of its own, so that the caches keep turning over."""
    return pyomo_tipa.poisson(seed=seed, diffusion=1 + seed / 1000, **size)


def _small(seed: int, **more: Any) -> pyomo_tipa.Problem:
    return _square(seed, **{"cells": 8, "steps": 4, "source_grid": 2, "max_active": 2} | more)


def _solved(problem: pyomo_tipa.Problem, **options: Any) -> Answer:
    result = pyomo_tipa.solve(problem, **options)
    control = None if result.control is None else result.control.tolist()
    return result.status, result.objective, result.bound, control


def _through_pyomo(model: Any, solver: str) -> Answer:
    try:
        report = pyo.SolverFactory(solver).solve(model).report
    except pyomo_tipa.NumericalError as error:
        return (str(error),)
    values = [variable.value for variable in model.component_data_objects(pyo.Var)]
    return report.status, report.objective, report.bound, values


def _written(seed: int) -> Any:
    rng = np.random.default_rng(seed)
    return write(draw(rng), rng).model


def _bounded(seed: int) -> Answer:
    problem = _small(seed)
    outputs = pyomo_tipa.simulate(problem, [[0.7, 0, 0, 1]] * 4) @ problem.system.observation.T
    return _solved(replace(problem, continuous={0: (0, 1)}, output_lower=0.9 * outputs))


def _ruled(seed: int) -> Answer:
    rules = [pyomo_tipa.MinUp(time=0.5), pyomo_tipa.MaxSwitches(count=2)]
    problem = replace(_small(seed, steps=3), rules=rules, scheme="exact")
    return _through_pyomo(pyomo_tipa.build_model(problem), "tipa")


KINDS: dict[str, Callable[[int], Answer]] = {
    "plain Pyomo": lambda seed: _through_pyomo(_written(seed), "tipa"),
    "highs_miqp": lambda seed: _through_pyomo(_written(seed), "highs_miqp"),
    "block with rules": _ruled,
    "continuous source": _bounded,
    "fine mesh": lambda seed: _solved(_small(seed, cells=40, steps=2)),
    "search on two threads": lambda seed: _solved(
        _square(seed, cells=12, steps=9), effort=0.02, threads=2
    ),
    "nonlinear": lambda seed: _solved(
        _small(seed, cells=4, steps=2, max_active=1, sink=lambda y: y**3)
    ),
    "as printed": lambda seed: _solved(
        _small(seed, steps=2), variant="mor-tipa", reduced_order=4, p_max=1
    ),
}


def answer(number: int) -> Answer:
    return KINDS[kind_of(number)](number)


def kind_of(number: int) -> str:
    return list(KINDS)[number % len(KINDS)]


def process_state() -> dict[str, Any]:
    """What a host could find changed."""
    loggers = (logging.root, logging.getLogger("pyomo_tipa"), logging.getLogger("pyomo"))
    return {
        "threads": set(threading.enumerate()),
        "open files": sorted(file.path for file in psutil.Process().open_files()),
        "BLAS": sorted((pool["filepath"], pool["num_threads"]) for pool in threadpool_info()),
        "Ctrl-C": signal.getsignal(signal.SIGINT),
        "warnings": list(warnings.filters),
        "logging": [(logger.level, list(logger.handlers)) for logger in loggers],
        "NumPy's errors": np.geterr(),
        "garbage collection": gc.isenabled(),
        "recursion limit": sys.getrecursionlimit(),
        "environment": dict(os.environ),
        "streams": (sys.stdout, sys.stderr),
    }


def crowd(case: Record) -> Record:
    """Each round has eight new threads, as in a server that renews its own."""
    alone = []
    for number in range(case["models"]):
        clear_caches()
        alone.append(answer(number))
    before, memory, different = process_state(), [], Counter[str]()
    order = np.random.default_rng(0).permutation(case["solves"]) % case["models"]
    for numbers in np.array_split(order, case["rounds"]):
        with ThreadPoolExecutor(THREADS) as pool:
            answers = zip(numbers, pool.map(answer, numbers.tolist()), strict=True)
            different.update(kind_of(k) for k, found in answers if found != alone[k])
        gc.collect()
        memory.append(psutil.Process().memory_info().rss / 2**20)
    changed = [name for name, value in process_state().items() if value != before[name]]
    return {"different": different, "changed": changed, "memory": memory}


def compiling(case: Record) -> Record:
    def seconds(folder: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_SOLVE]
            env = os.environ | {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": cache}
            first, second = (subprocess.check_output(command, cwd=folder, env=env) for _ in "12")
        return float(first) - float(second)

    return {"release": seconds(released().name), "now": seconds(str(ROOT))}


def run(case: Record) -> Record:
    return compiling(case) if "turn" in case else crowd(case)


def report(records: list[Record], figure: Path) -> str:
    if "turn" in records[0]:
        times = (f"{median(r[version] for r in records):.1f} s" for version in ("release", "now"))
        return markdown_table(["Release", "Now"], [times])
    rows = [
        [
            f"{r['solves']:,}",
            ", ".join(f"{count} ({kind})" for kind, count in r["different"].items()) or 0,
            ", ".join(r["changed"]) or "Nothing",
            ", ".join(f"{size:.0f}" for size in r["memory"]),
        ]
        for r in records
    ]
    header = [
        "Solves",
        "Other answers than alone",
        "Changed in the process",
        "MiB after each round",
    ]
    return markdown_table(header, rows)


SIZES = {
    "quick": [{"models": len(KINDS), "solves": 2 * len(KINDS), "rounds": 1}],
    "paper": [{"models": 200, "solves": 1000, "rounds": 10}],
    "compiling": [{"turn": turn} for turn in range(3)],
}
BENCHMARK = Experiment("hosting", SIZES, run, report)

if __name__ == "__main__":
    # Many of the random models are infeasible, which each solve would say.
    logging.getLogger("pyomo_tipa").setLevel(logging.ERROR)
    BENCHMARK.main()
