"""How time, memory and quality change with the horizon, the mesh and the number of sources.

Sizes: `horizons`, `meshes`, `large` (3-D, 100 sources), and `paper` for all three.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import pyomo_tipa
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.fresh import in_fresh_process
from baselines.instances import instances
from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.program.formulate import formulate
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.search.restriction import tie
from pyomo_tipa.solver.default import run_default
from pyomo_tipa.solver.statistics import Statistics
from pyomo_tipa.solver.surrogate import ACCURACIES, surrogate

INSTANCES = {instance.name: instance for instance in instances()}
NAMES = ("poisson-S3-a", "convection_diffusion-S3-b")
PERIODS = (1, 2, 3, 4, 6, 8, 12)
SET_UP = ("condensing", "reduction", "relaxation")


def case(kind: str, name: str, options: Record | None = None, **size: object) -> Record:
    return {"kind": kind, "name": name, "size": size, "options": options or {}}


def run(case: Record) -> Record:
    return in_fresh_process(best_periodic if case["kind"] == "periodic" else measure, case)


def measure(case: Record) -> Record:
    began = time.perf_counter()
    problem = INSTANCES[case["name"]].problem(**case["size"])
    assembly = time.perf_counter() - began
    result = pyomo_tipa.solve(problem, **case["options"])
    return {
        "states": problem.system.states,
        "binaries": result.control.size,
        "order": result.reduced_order,
        "objective": result.objective,
        "bound": result.bound,
        "seconds": result.seconds,
        "set_up": assembly + sum(result.timings[stage] for stage in SET_UP),
        "search": result.timings["search"],
        "checking": result.timings["checking"],
    }


def best_periodic(case: Record) -> Record:
    """The best schedule of any of the periods that the solver finds among just those."""
    exact = condense(formulate(INSTANCES[case["name"]].problem(**case["size"]))).program
    program, values = surrogate(exact, ACCURACIES[0], None, None, lambda: False).program, []
    for period in PERIODS:
        slot = program.stage % period
        labels = slot * (program.track.max() + 1) + program.track
        part = tie(program, find_implied(program), np.zeros(program.size), labels, slot)
        tracker = Tracker(replace(part.program, stage=part.program.stage * (period > 4)))
        with threadpool_limits(1):
            run_default(tracker, Statistics(), Options(skip=("tree",)), None, None)
        values.append(exact.objective.value(part.expand(tracker.incumbent)))
    return {"objective": min(values)}


def report(records: list[Record], figure: Path) -> str:
    def of(kind: str) -> list[Record]:
        return [record for record in records if record["kind"] == kind]

    def first(kind: str, record: Record) -> Record:
        return next(other for other in of(kind) if other["name"] == record["name"])

    def against(kind: str, record: Record) -> str:
        same = [r for r in of(kind) if (r["name"], r["size"]) == (record["name"], record["size"])]
        return f"{record['objective'] / same[0]['objective']:.3f}" if same else ""

    def timed(kind: str, record: Record, field: str) -> str:
        return f"{record[field]:.1f} s ({record[field] / first(kind, record)[field]:.1f} x)"

    horizons = [
        [
            r["name"],
            r["size"]["steps"],
            timed("horizon", r, "seconds"),
            f"{r['memory']:.2f} GiB",
            against("periodic", r),
            against("effort", r),
        ]
        for r in of("horizon")
    ]
    meshes = [
        [
            r["name"],
            r["size"]["cells"],
            r["order"],
            timed("mesh", r, "set_up"),
            timed("mesh", r, "search"),
            f"{r['checking']:.1f} s",
            f"{r['memory']:.2f} GiB",
        ]
        for r in of("mesh")
    ]
    large = [
        [
            f"{r['states']:,}",
            f"{r['binaries']:,}",
            r["order"],
            f"{r['set_up']:.1f} s",
            f"{r['search']:.1f} s",
            f"{r['memory']:.2f} GiB",
            f"{r['bound'] / r['objective']:.2f}",
        ]
        for r in of("large")
    ]
    plot(of("horizon"), of("mesh")).savefig(figure, dpi=90)
    tables = [
        (
            ["Instance", "Steps", "Time", "Peak memory", "/ best periodic", "/ tenfold effort"],
            horizons,
        ),
        (
            ["Instance", "Cells", "Order", "Set-up", "Search", "Checking points", "Peak memory"],
            meshes,
        ),
        (
            ["States", "Binaries", "Order", "Set-up", "Search", "Peak memory", "Bound / objective"],
            large,
        ),
    ]
    return "\n\n".join(markdown_table(header, rows) for header, rows in tables if rows)


def plot(horizons: list[Record], meshes: list[Record]) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, records, size, fields in (
        (left, horizons, "binaries", {"seconds": "solve"}),
        (right, meshes, "states", {"set_up": "set-up", "search": "search"}),
    ):
        for colour, name in enumerate(dict.fromkeys(record["name"] for record in records)):
            for (field, label), style in zip(fields.items(), ("o-", "s--"), strict=False):
                points = np.array([(r[size], r[field]) for r in records if r["name"] == name])
                axes.loglog(*points.T, f"C{colour}{style}", label=f"{name}, {label}")
        if records:
            sizes = np.array([records[0][size], max(record[size] for record in records)])
            linear = records[0][next(iter(fields))] * sizes / sizes[0]
            axes.loglog(sizes, linear, "k:", label="linear growth")
            axes.set_xticks(ticks := sorted({r[size] for r in records}), [f"{t:,}" for t in ticks])
            axes.legend(fontsize="x-small")
        axes.set(xlabel=f"{size} (per step)" if size == "states" else size, ylabel="seconds")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    return figure


SIZES = {
    "horizons": [
        *(case("horizon", name, steps=steps) for name in NAMES for steps in (40, 400)),
        case("horizon", NAMES[0], steps=4000),
        *(case("periodic", name, steps=400) for name in NAMES),
        case("effort", NAMES[0], {"effort": 10}, steps=400),
    ],
    "meshes": [case("mesh", name, cells=cells) for name in NAMES for cells in (64, 128, 256)],
    "large": [
        case("large", NAMES[0], cells=34, dimension=3, target_centers=None, seed=1),
        case("large", NAMES[0], source_grid=10, max_active=10, target_centers=None, seed=1),
    ],
}
SIZES["paper"] = [one for cases in SIZES.values() for one in cases]
SIZES["quick"] = [
    case(kind, NAMES[0], {"effort": 0.25}, cells=12, steps=14)
    for kind in ("horizon", "periodic", "mesh")
]
BENCHMARK = Experiment("scaling", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
