"""A mesh with named regions and boundaries, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.problem import checks

CellType = Literal["triangle", "quad", "tetra"]
CELL_TYPES: dict[tuple[int, int], CellType] = {(2, 3): "triangle", (2, 4): "quad", (3, 4): "tetra"}
"""By dimension and number of corners."""
FACET_CORNERS: dict[CellType, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
}
WHOLE_BOUNDARY = "boundary"


@dataclass(frozen=True, eq=False, kw_only=True)
class Mesh:
    """Triangles or quadrilaterals in the plane, or tetrahedra in space.

    Attributes:
        points: (nodes, dimension).
        cells: (cells, corners), indices into `points`. A quadrilateral's corners go round it.
        regions: Indices into `cells`, by name.
        boundaries: (facets, dimension), the nodes of edges or faces, by name.
    """

    points: Floats
    cells: Ints
    regions: Mapping[str, Ints] = field(default_factory=dict)
    boundaries: Mapping[str, Ints] = field(default_factory=dict)

    def __post_init__(self) -> None:
        points = checks.array("points", self.points, (None, None))
        cells = _indices("cells", self.cells, (None, None), len(points))
        if (points.shape[1], cells.shape[1]) not in CELL_TYPES or not len(cells):
            raise InputError(
                "points and cells must give triangles or quadrilaterals in two dimensions, or "
                f"tetrahedra in three; their shapes are {points.shape} and {cells.shape}."
            )
        if len(unused := np.flatnonzero(np.bincount(cells.ravel(), minlength=len(points)) == 0)):
            raise InputError(f"points[{unused[0]}] belongs to no cell.")
        regions = {
            name: np.unique(_indices(f"regions[{name!r}]", members, (None,), len(cells)))
            for name, members in self.regions.items()
        }
        boundaries = {
            name: _indices(f"boundaries[{name!r}]", facets, (None, points.shape[1]), len(points))
            for name, facets in self.boundaries.items()
        }
        vars(self).update(points=points, cells=cells, regions=regions, boundaries=boundaries)
        _require_proper_cells(self)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def cell_type(self) -> CellType:
        return CELL_TYPES[self.dimension, self.cells.shape[1]]

    def region(self, argument: str, name: str) -> Ints:
        """The cells of the region that `argument` names."""
        if name in self.regions:
            return self.regions[name]
        if name in self.boundaries:
            raise InputError(f"{argument}: {name!r} is a boundary, and a region is needed.")
        if not self.regions:
            raise InputError(f"{argument}: the mesh names no regions, so {name!r} is unknown.")
        raise InputError(f"{argument}: {unknown_name('region', name, self.regions)}")

    def boundary(self, argument: str, name: str) -> Ints:
        """The facets that `argument` names. "boundary" is all of it, unless the mesh defines it."""
        if name in self.boundaries:
            return self.boundaries[name]
        if name == WHOLE_BOUNDARY:
            return self.outer_facets()
        if name in self.regions:
            raise InputError(f"{argument}: {name!r} is a region, and a boundary is needed.")
        known = {WHOLE_BOUNDARY, *self.boundaries}
        raise InputError(f"{argument}: {unknown_name('boundary', name, known)}")

    def outer_facets(self) -> Ints:
        """(facets, dimension) the facets that belong to one cell only."""
        facets = self.cells[:, FACET_CORNERS[self.cell_type]].reshape(-1, self.dimension)
        facets = np.sort(facets, axis=1)
        facets = facets[np.lexsort(facets.T)]
        differs = np.r_[True, (facets[1:] != facets[:-1]).any(axis=1), True]
        return facets[differs[:-1] & differs[1:]]


def _indices(name: str, value: Any, shape: checks.Shape, stop: int) -> Ints:
    values = checks.array(name, value, shape)
    if ((values < 0) | (values >= stop) | (values % 1 != 0)).any():
        raise InputError(f"{name} must hold whole numbers from 0 to {stop - 1}.")
    return values.astype(np.intp)


def _require_proper_cells(mesh: Mesh) -> None:
    corners = mesh.points[mesh.cells]
    if mesh.cell_type == "quad":
        sides = np.roll(corners, 1, axis=1) - corners
        frames = np.stack([sides, np.roll(sides, 1, axis=1)], axis=2)
    else:
        frames = (corners[:, 1:] - corners[:, :1])[:, None]
    volumes = np.linalg.det(frames)
    round_off = 10 * np.finfo(float).eps * np.abs(frames).max(axis=(2, 3)) ** mesh.dimension
    proper = (volumes > round_off).all(axis=1) | (volumes < -round_off).all(axis=1)
    if not proper.all():
        cell = int(np.argmin(proper))
        raise InputError(
            f"cells[{cell}], near {corners[cell].mean(axis=0).round(6).tolist()}, is flat or "
            "not convex. Repair the mesh."
        )
