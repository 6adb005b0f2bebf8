"""Mixed-integer quadratic programs from MINLPLib, which have no dynamics, as plain Pyomo models.

python -m baselines.minlplib [--size quick|paper]
"""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

import pyomo_tipa  # noqa: F401 (registers the solver)
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.handwritten import product

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data" / "miqp"
SOLVED = ("alan", "meanvarx", "squfl010-025", "watercontamination0202r")
OPEN = "color_lab6b_4x20"


def best_known(name: str) -> float:
    with (FOLDER / "reference.csv").open(encoding="utf-8") as file:
        return {row["name"]: float(row["primalbound"]) for row in csv.DictReader(file)}[name]


def read_arrays(name: str) -> tuple[dict[str, Any], Any, Any]:
    """The file's arrays, and the matrices Q and A of its triplets."""
    with np.load(FOLDER / f"{name}.npz") as file:
        data = dict(file)
    size, count = len(data["lb"]), len(data["row_lb"])
    hessian, rows = (
        sp.csr_array((data[f"{k}_val"], (data[f"{k}_row"], data[f"{k}_col"])), shape=(n, size))
        for k, n in (("Q", size), ("A", count))
    )
    return data, hessian, rows


def read_model(name: str) -> Any:
    """Minimise `x'Qx / 2 + c'x + c0` within bounds on `x` and on `Ax`."""
    data, hessian, rows = read_arrays(name)
    count, size = rows.shape
    model = pyo.ConcreteModel(name)
    model.x = pyo.Var(
        range(size),
        domain=lambda _, i: pyo.Binary if data["binary"][i] else pyo.Reals,
        bounds=lambda _, i: (data["lb"][i], data["ub"][i]),
    )
    x = list(model.x.values())
    model.rows = pyo.Constraint(
        range(count), rule=lambda _, i: (data["row_lb"][i], product(rows, i, x), data["row_ub"][i])
    )
    terms = (x[i] * (c + product(hessian, i, x) / 2) for i, c in enumerate(data["c"].tolist()))
    model.objective = pyo.Objective(expr=pyo.quicksum(terms) + data["c0"].item())
    return model


def run(case: Record) -> Record:
    report = pyo.SolverFactory("tipa").solve(read_model(case["name"]), timelimit=60).report
    return {key: getattr(report, key) for key in ("status", "objective", "bound", "seconds")}


def report(records: list[Record], figure: Path) -> str:
    rows = (
        [
            r["name"],
            *(f"{value:.8g}" for value in (best_known(r["name"]), r["objective"], r["bound"])),
            r["status"],
            f"{r['seconds']:.1f}",
        ]
        for r in records
    )
    header = ["Instance", "Best known", "Objective", "Bound", "Status", "Seconds"]
    return markdown_table(header, rows)


SIZES = {"quick": [{"name": SOLVED[0]}], "paper": [{"name": name} for name in (*SOLVED, OPEN)]}
BENCHMARK = Experiment("minlplib", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
