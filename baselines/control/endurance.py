"""The memory of a process in which a controller runs for long.

python -m baselines.control.endurance [--size quick|paper]

Two rooms follow a day's set points under a tariff and a minimum up time, day after day. The
controller gets noisy readings, of which some are missing, and a new tariff every 30 days.
"""

from pathlib import Path

import numpy as np
import psutil

import pyomo_tipa as tipa
from baselines.experiments.runner import Experiment, Record, markdown_table
from pyomo_tipa.control.estimator import advance
from pyomo_tipa.control.forecast import Forecast

DAY, SAMPLES, NOISE, MISSING = 24, 5, 0.05, 0.05


def rooms() -> tipa.Problem:
    system = tipa.LinearSystem(
        mass=np.diag([6e6, 5e6]),
        stiffness=[[90, -30], [-30, 70]],
        load=np.diag([2500, 2000]),
        observation=np.eye(2),
    )
    return tipa.Problem(
        system=system,
        target=np.where(np.arange(DAY) < 7, 18.0, 21.0)[:, None],
        time_step=3600,
        scheme="exact",
        initial_state=19,
        source_power=[2500, 2000],
        rules=[tipa.Tariff(0.3), tipa.MinUp(7200)],
    )


def run(case: Record) -> Record:
    problem, rng, steps = rooms(), np.random.default_rng(0), case["steps"]
    controller = tipa.Controller(problem, afterwards="repeat", noise=NOISE, time_limit=0.5)
    plant, state, before = Forecast.of(problem, "repeat"), problem.initial_state, np.zeros(2)
    # Filled now, or their pages would count as growth.
    seconds, squares, sizes = np.full(steps, np.nan), np.full(steps, np.nan), []
    for step in range(steps):
        if step % (30 * DAY) == 0:
            controller.forecast(tariff=rng.uniform(0.2, 0.4), replan=False)
        readings = np.where(rng.random(2) < MISSING, np.nan, state + NOISE * rng.normal(size=2))
        now = controller.step(readings=readings)
        state, before = advance(plant, step, state, (before, now), np.zeros(2)), now
        seconds[step] = controller.last.seconds
        squares[step] = np.mean((state - problem.target[step % DAY]) ** 2)
        if (step + 1) % (steps // SAMPLES) == 0:
            sizes.append(psutil.Process().memory_info().rss / 2**20)
    return {
        "memory": sizes,
        "seconds": np.median(seconds.reshape(SAMPLES, -1), axis=1),
        "errors": np.sqrt(squares.reshape(SAMPLES, -1).mean(axis=1)),
    }


def report(records: list[Record], figure: Path) -> str:
    (record,) = records
    ends = [f"{record['steps'] // SAMPLES * (k + 1):,}" for k in range(SAMPLES)]
    rows = [
        ["Resident memory", *(f"{size:.1f} MiB" for size in record["memory"])],
        ["Median step", *(f"{1e3 * seconds:.2f} ms" for seconds in record["seconds"])],
        ["RMS error", *(f"{error:.3f} K" for error in record["errors"])],
    ]
    return markdown_table(["Up to step", *ends], rows)


SIZES = {"quick": [{"steps": 100}], "paper": [{"steps": 100_000}]}
BENCHMARK = Experiment("control-endurance", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
