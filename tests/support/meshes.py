"""Small distorted meshes of the unit square and cube, with named halves and sides."""

from pathlib import Path

import numpy as np

from pyomo_tipa.fem.elements import (
    HEXAHEDRON,
    QUAD,
    TETRA,
    TRIANGLE,
    blocks,
    corner_points,
    stacked,
)
from pyomo_tipa.fem.mesh import Mesh

PLATE = Path(__file__).resolve().parents[2] / "models" / "plate.msh"
GRIDS = {"triangle": TRIANGLE, "quad": QUAD, "tetra": TETRA, "hexahedron": HEXAHEDRON}
SHAPES = [*GRIDS, "wedge", "pyramid", "mixed plane", "mixed solid"]


def unit_mesh(shape, cells=4):
    """Regions "west" and "east" meet at x = 1/2; the boundaries are "left" and "right"."""
    element = GRIDS.get(shape, QUAD if shape == "mixed plane" else HEXAHEDRON)
    grid = element.mesh_class.init_tensor(*[np.linspace(0, 1, cells + 1)] * element.dimension)
    points, nodes = grid.p.T.copy(), grid.t.T
    if element is HEXAHEDRON:
        # Any order that keeps the edges will do, but all cells must be cut the same way.
        places = (points[nodes[0]] > points[nodes[0]].min(axis=0)).tolist()
        nodes = nodes[:, [places.index(corner) for corner in element.reference.T.tolist()]]
    noise = np.random.default_rng(0).uniform(-0.15, 0.15, points.shape) / cells
    points += np.where(np.isin(points, (0, 0.5, 1)), 0, noise)
    if shape not in GRIDS:
        points, nodes = _cut(shape, points, nodes)
    west = corner_points(points, nodes)[..., 0].mean(axis=1) < 0.5
    shapes = blocks(nodes, element.dimension)
    facets = stacked([part[:, side] for kind, _, part in shapes for side in kind.facets])
    return Mesh(
        points=points,
        cells=nodes,
        regions={"west": np.flatnonzero(west), "east": np.flatnonzero(~west)},
        boundaries={
            name: facets[(corner_points(points, facets)[..., 0] == x).all(axis=1)]
            for name, x in (("left", 0), ("right", 1))
        },
    )


def _cut(shape, points, nodes):
    """Cut squares into triangles, or cubes into wedges or pyramids: all, or those with y < 1/2."""
    chosen = (points[nodes, 1].mean(axis=1) < 0.5) | (not shape.startswith("mixed"))
    cut, kept = nodes[chosen], nodes[~chosen]
    if shape == "pyramid":
        apexes = len(points) + np.arange(len(cut))[:, None]
        parts = [np.hstack([cut[:, side], apexes]) for side in HEXAHEDRON.facets]
        return np.vstack([points, points[cut].mean(axis=1)]), np.vstack(parts)
    halves = (
        [(0, 1, 2), (0, 2, 3)]
        if shape == "mixed plane"
        else [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)]
    )
    return points, stacked([cut[:, halves[0]], kept, cut[:, halves[1]]])
