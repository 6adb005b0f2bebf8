"""Mixed-integer quadratic programs from MINLPLib, which have no dynamics, as plain Pyomo models.

python -m baselines.minlplib --data FOLDER [--size quick|paper]

The data is not part of this project. The folder has a NAME.npz for each instance, converted from
the repository SECQUOIA/pyomo-MINLP-benchmarking (MIT) at commit 714f0a0: `c`, `c0`, `lb`, `ub`,
`row_lb`, `row_ub`, the mask `binary`, and the triplets `Q_row`, `Q_col`, `Q_val` and those of A.
Its reference.csv has MINLPLib's `primalbound` for each `name`.
"""

import argparse
import csv
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

import pyomo_tipa  # noqa: F401 (registers the solver)
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.handwritten import product

SOLVED = ("alan", "meanvarx", "squfl010-025", "watercontamination0202r")
OPEN = "color_lab6b_4x20"


def best_known(folder: Path, name: str) -> float:
    with (folder / "reference.csv").open(encoding="utf-8") as file:
        return {row["name"]: float(row["primalbound"]) for row in csv.DictReader(file)}[name]


def read_arrays(folder: Path, name: str) -> tuple[dict[str, Any], Any, Any]:
    """The file's arrays, and the matrices Q and A of its triplets."""
    with np.load(folder / f"{name}.npz") as file:
        data = dict(file)
    size, count = len(data["lb"]), len(data["row_lb"])
    hessian, rows = (
        sp.csr_array((data[f"{k}_val"], (data[f"{k}_row"], data[f"{k}_col"])), shape=(n, size))
        for k, n in (("Q", size), ("A", count))
    )
    return data, hessian, rows


def read_model(folder: Path, name: str) -> Any:
    """Minimise `x'Qx / 2 + c'x + c0` within bounds on `x` and on `Ax`."""
    data, hessian, rows = read_arrays(folder, name)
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
    instance = Path(case["data"]), case["name"]
    report = pyo.SolverFactory("tipa").solve(read_model(*instance), timelimit=60).report
    return {"best_known": best_known(*instance)} | {
        key: getattr(report, key) for key in ("status", "objective", "bound", "seconds")
    }


def report(records: list[Record], figure: Path) -> str:
    rows = (
        [
            r["name"],
            *(f"{value:.8g}" for value in (r["best_known"], r["objective"], r["bound"])),
            r["status"],
            f"{r['seconds']:.1f}",
        ]
        for r in records
    )
    header = ["Instance", "Best known", "Objective", "Bound", "Status", "Seconds"]
    return markdown_table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--data", metavar="FOLDER", required=True)
    own, others = parser.parse_known_args()
    cases = [{"data": own.data, "name": name} for name in (*SOLVED, OPEN)]
    Experiment("minlplib", {"quick": cases[:1], "paper": cases}, run, report).main(others)
