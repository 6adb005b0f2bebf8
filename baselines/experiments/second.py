"""The paper's second experiment: the order at which Sigma(r) <= 1e-5, over the mesh size.

Further rows change one part of the convection-diffusion problem, to show what its order is due to.
"""

import dataclasses
from pathlib import Path

import numpy as np

from baselines.experiments.first import order_for, tails
from baselines.experiments.runner import Experiment, Record, markdown_table
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.fem.mesh_problem import mesh_problem
from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.problem.system import LinearSystem

LEVEL = 1e-5
PRINTED = {
    "Poisson": {16: 87, 32: 93, 64: 93, 128: 97},
    "Convection-diffusion": {16: 102, 32: 146, 64: 172, 128: 190},
}


def with_other_sources(cells: int, *, smooth: bool) -> LinearSystem:
    """The convection-diffusion system with Gaussians or tiles that are integrated by quadrature."""
    problem = convection_diffusion(cells=cells, target=0)
    mesh = Mesh(points=problem.geometry.points, cells=problem.geometry.cells)
    if smooth:
        centers = poisson(cells=4, target=0).geometry.source_centers
        shapes = [{"center": center, "width": 1 / 6} for center in centers]
    else:
        shapes = [{"box": np.add.outer(c, (-0.1, 0.1))} for c in problem.geometry.source_centers]
    sources = [shape | {"height": 100} for shape in shapes]
    load = mesh_problem(mesh, sources=sources, target=0, steps=1).system.load
    return dataclasses.replace(problem.system, load=load)


SYSTEMS = {
    "Poisson": lambda cells: poisson(cells=cells, target=0).system,
    "Convection-diffusion": lambda cells: convection_diffusion(cells=cells, target=0).system,
    "... without wind": lambda cells: convection_diffusion(cells=cells, wind=(0, 0)).system,
    "... with Gaussian sources": lambda cells: with_other_sources(cells, smooth=True),
    "... with tiles by quadrature": lambda cells: with_other_sources(cells, smooth=False),
}


def run(case: Record) -> Record:
    return {"order": order_for(tails(SYSTEMS[case["system"]](case["cells"])), LEVEL)}


def report(records: list[Record], figure_path: Path) -> str:
    sizes = sorted({record["cells"] for record in records})
    orders = {(record["system"], record["cells"]): record["order"] for record in records}
    rows = []
    for name in SYSTEMS:
        if name in PRINTED:
            rows.append([f"{name}, as printed", *(PRINTED[name][cells] for cells in sizes)])
        rows.append([name, *(orders[name, cells] for cells in sizes)])
    return markdown_table(["Cells", *sizes], rows)


EXPERIMENT = Experiment(
    "second",
    sizes={
        size: [{"system": name, "cells": cells} for cells in meshes for name in SYSTEMS]
        for size, meshes in (("quick", (16,)), ("paper", (16, 32, 64, 128)))
    },
    run=run,
    report=report,
)

if __name__ == "__main__":
    EXPERIMENT.main()
