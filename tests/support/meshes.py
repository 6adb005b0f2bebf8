"""Small distorted meshes of the unit square and cube, with named halves and sides."""

from pathlib import Path

import numpy as np

from pyomo_tipa.fem.assembly import MESH_CLASSES
from pyomo_tipa.fem.mesh import Mesh

PLATE = Path(__file__).resolve().parents[2] / "models" / "plate.msh"


def unit_mesh(cell_type, cells=4):
    """Regions "west" and "east" meet at x = 1/2; the boundaries are "left" and "right"."""
    axes = [np.linspace(0, 1, cells + 1)] * (3 if cell_type == "tetra" else 2)
    grid = MESH_CLASSES[cell_type].init_tensor(*axes)
    points, facets = grid.p.T.copy(), grid.facets.T
    noise = np.random.default_rng(0).uniform(-0.15, 0.15, points.shape) / cells
    points += np.where(np.isin(points, (0, 0.5, 1)), 0, noise)
    west = points[grid.t.T, 0].mean(axis=1) < 0.5
    return Mesh(
        points=points,
        cells=grid.t.T,
        regions={"west": np.flatnonzero(west), "east": np.flatnonzero(~west)},
        boundaries={
            name: facets[(points[facets, 0] == x).all(axis=1)]
            for name, x in (("left", 0), ("right", 1))
        },
    )
