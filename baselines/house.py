"""A made-up house of many rooms under soft bands and a tariff, against branch and bound.

`--size full` has 20 rooms and 96 quarter-hours. The peers get ten times the default's time, on
the model with its states, which is smaller than the condensed one.
"""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.peers import HANDICAP, PEERS, _run
from pyomo_tipa import LinearSystem, PeakPower, Problem, SoftBand, Tariff, evaluate, thermostat

STEP_SECONDS, FLOOR = 900, 5
# Cents per kWh, for each hour of the day.
PRICES = np.r_[
    [22, 20, 19, 18, 19, 23, 33, 42, 44, 36, 30, 27],
    [24, 24, 26, 31, 39, 48, 52, 46, 38, 32, 27, 24],
]


def house(rooms: int, steps: int, seed: int = 0) -> Problem:
    """Floors of five rooms in a row. Each has a state for its air, and one for its walls."""
    draw = np.random.default_rng(seed).uniform
    size, names = draw(0.7, 1.4, rooms), [f"room {k + 1}" for k in range(rooms)]
    links = np.zeros((2 * rooms, 2 * rooms))
    for room in range(rooms):
        links[room, rooms + room] = 170 * size[room]
        if room % FLOOR:
            links[room, room - 1] = draw(15, 35)
        if room >= FLOOR:
            links[room, room - FLOOR] = draw(10, 25)
    links += links.T
    to_outside = np.tile(size, 2) * draw(14, 26, 2 * rooms)
    power = 250 * np.round(8 * size)
    hours = STEP_SECONDS * (np.arange(steps) + 0.5) / 3600 % 24
    outside = -1.5 - 3.5 * np.cos(2 * np.pi * (hours - 4) / 24)
    sun = 260 * np.sin(np.pi * (hours - 8) / 8) * (abs(hours - 12) < 4)
    windows = np.r_[draw(0, 2, rooms), np.zeros(rooms)]
    bands = []
    for name in names:
        used = (abs(hours - draw(7, 10)) < draw(1, 2)) | (abs(hours - draw(16, 20)) < draw(2, 3))
        bands.append(SoftBand(outputs=[name], lower=np.where(used, 20, 16), upper=23, price=1.0))
    return Problem(
        system=LinearSystem(
            mass=sp.diags_array(np.r_[2e6 * size, 6e6 * size]),
            stiffness=np.diag(links.sum(axis=1) + to_outside) - links,
            load=np.eye(2 * rooms, rooms) * power,
            observation=np.eye(rooms, 2 * rooms),
        ),
        target=np.zeros((steps, 1)),
        weight=0,
        time_step=STEP_SECONDS,
        scheme="exact",
        initial_state=18.0,
        forcing=np.outer(outside, to_outside) + np.outer(sun, windows),
        source_names=names,
        source_power=power,
        output_names=names,
        soft_bands=bands,
        rules=[Tariff(PRICES[hours.astype(int)] / 100), PeakPower(limit=0.7 * power.sum())],
    )


def run(case: Record) -> Record:
    problem = house(case["rooms"], case["steps"])
    with threadpool_limits(1):
        # Loading the compiled loops is no part of any solve.
        _run(house(2, 32), "tipa", time_limit=case["time_limit"])
        rows = _run(problem, "tipa", time_limit=case["time_limit"])
        limit = HANDICAP * rows["tipa"]["seconds"]
        rows |= _run(problem, *PEERS, time_limit=limit, formulation="full")
    kept = {name: row | {"control": None} for name, row in rows.items()}
    return kept | {"thermostat": evaluate(problem, thermostat(problem)).objective}


def report(records: list[Record], _: Path) -> str:
    def shown(value: float | None, style: str) -> str:
        return "none" if value is None else format(value, style)

    lines = []
    for record in records:
        found = [record[peer]["objective"] for peer in PEERS]
        best = min((value for value in found if value is not None), default=None)
        rows = {name: record[name] for name in ("tipa", *PEERS)}
        for name, row in (rows | {"thermostat": {"objective": record["thermostat"]}}).items():
            ratio = None if None in (best, row["objective"]) else row["objective"] / best
            cells = (shown(row.get(key), ".5g") for key in ("objective", "bound", "seconds"))
            lines.append(
                [record["rooms"], name, row.get("status", ""), *cells, shown(ratio, ".4f")]
            )
    header = ["Rooms", "Solver", "Status", "Objective", "Bound", "Seconds", "Over the best peer"]
    return markdown_table(header, lines)


SIZES = {
    "quick": [{"rooms": 2, "steps": 36, "time_limit": 0.3}],
    "full": [{"rooms": 20, "steps": 96, "time_limit": 10.0}],
}
EXPERIMENT = Experiment("house", SIZES, run, report)

if __name__ == "__main__":
    EXPERIMENT.main()
