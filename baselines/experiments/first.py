"""The paper's first experiment: the sum of the dropped Hankel values over the reduced order."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from baselines.experiments.runner import Experiment, Record, markdown_table
from pyomo_tipa.arrays import Floats
from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.reduction.truncation import hankel_singular_values

BUILDERS = {"poisson": poisson, "convection_diffusion": convection_diffusion}
PAPER_ORDERS = {"poisson": 100, "convection_diffusion": 200}
LEVELS = (1e-3, 1e-4, 1e-5)
# Below this, the sums show the Krylov space's error and not the system.
RESOLVED = 5e-7


def tails(system: LinearSystem) -> Floats:
    """Entry [r] is the paper's Sigma(r), the sum of the Hankel values after the first r."""
    return np.cumsum(hankel_singular_values(system)[::-1])[::-1]


def order_for(sums: Floats, level: float) -> int:
    return int(np.sum(np.asarray(sums) > level))


def run(case: Record) -> Record:
    return {"tails": tails(BUILDERS[case["pde"]](cells=case["cells"], target=0).system)}


def report(records: list[Record], figure_path: Path) -> str:
    figure, rows = Figure(figsize=(9, 3.5), layout="constrained"), []
    for axes, record in zip(figure.subplots(1, len(records), sharey=True), records, strict=True):
        pde, sums = record["pde"], record["tails"]
        order = PAPER_ORDERS[pde]
        axes.semilogy(sums)
        axes.axvline(order, color="tab:red", linestyle=":", label="the paper's order")
        axes.set(title=f"{pde}, {record['cells']} cells", xlabel="reduced order r")
        axes.set(ylabel="sum of the dropped Hankel values", ylim=(RESOLVED, 100))
        axes.legend()
        tail = f"{sums[order]:.1e}" if order < len(sums) else "round-off"
        rows.append([pde, record["cells"], order, tail, *(order_for(sums, x) for x in LEVELS)])
    figure.savefig(figure_path, dpi=120)
    header = ["PDE", "Cells", "Paper's r", "Sigma(r)", *(f"r for {x:.0e}" for x in LEVELS)]
    return markdown_table(header, rows)


EXPERIMENT = Experiment(
    "first",
    sizes={
        size: [{"pde": pde, "cells": cells} for pde in BUILDERS]
        for size, cells in (("quick", 16), ("paper", 64))
    },
    run=run,
    report=report,
)

if __name__ == "__main__":
    EXPERIMENT.main()
