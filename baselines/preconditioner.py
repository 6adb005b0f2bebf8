"""GMRES iterations over a penalty run of the full IPM, with the paper's preconditioner and ours.

    python -m baselines.preconditioner [--size quick|medium|paper]

Each run is tIPA on a Poisson problem with p_max = 1: the penalty phase, with no perturbations.
"""

import time
from pathlib import Path

from baselines.experiments.runner import Experiment, Record, markdown_table
from pyomo_tipa.fem.square import poisson
from pyomo_tipa.solver.api import solve

NEWTON = {"gmres": "the paper's", "gmres-reduced": "reduced model"}


def cases(steps: int, meshes: dict[str, list[int]]) -> list[Record]:
    return [
        {"newton": newton, "cells": cells, "steps": steps}
        for newton in meshes
        for cells in meshes[newton]
    ]


def run(case: Record) -> Record:
    problem = poisson(cells=case["cells"], steps=case["steps"], max_active=3, seed=0)
    started = time.process_time()
    result = solve(problem, variant="tipa", newton=case["newton"], p_max=1, threads=1)
    gmres = [round(r.mean_gmres_iterations * r.ipm_iterations) for r in result.history]
    return {
        "gmres": sum(gmres),
        "ipm": sum(record.ipm_iterations for record in result.history),
        "most": max(record.mean_gmres_iterations for record in result.history),
        "objective": result.objective,
        "seconds": time.process_time() - started,
    }


def report(records: list[Record], figure: Path) -> str:
    paper = {r["cells"]: r["gmres"] for r in records if r["newton"] == "gmres"}
    header = ["Cells", "Steps", "Preconditioner", "Newton steps", "GMRES iterations"]
    header += ["Per step", "Per step, worst eps", "Times fewer", "Objective", "CPU seconds"]
    rows = (
        [
            *(r["cells"], r["steps"], NEWTON[r["newton"]], r["ipm"], r["gmres"]),
            f"{r['gmres'] / r['ipm']:.1f}",
            f"{r['most']:.1f}",
            f"{paper[r['cells']] / r['gmres']:.1f}" if r["cells"] in paper else "",
            f"{r['objective']:.2e}",
            f"{r['seconds']:.0f}",
        ]
        for r in sorted(records, key=lambda r: r["cells"])
    )
    return markdown_table(header, rows)


MESHES = [16, 32, 64, 128]
SIZES = {
    "quick": cases(3, {"gmres": [8], "gmres-reduced": [8]}),
    "medium": cases(10, {"gmres": MESHES[:3], "gmres-reduced": MESHES}),
    "paper": cases(40, {"gmres": MESHES[:3], "gmres-reduced": MESHES}),
}
EXPERIMENT = Experiment("preconditioner", SIZES, run, report)

if __name__ == "__main__":
    EXPERIMENT.main()
