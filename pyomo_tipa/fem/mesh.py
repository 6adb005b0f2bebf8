"""A mesh with named regions and boundaries, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.fem.elements import ELEMENTS, blocks, stacked
from pyomo_tipa.problem import checks

WHOLE_BOUNDARY = "boundary"


@dataclass(frozen=True, eq=False, kw_only=True)
class Mesh:
    """Triangles and quadrilaterals, or tetrahedra, hexahedra, prisms and pyramids.

    Corners are in Gmsh's order: round a quadrilateral, or round a solid's base and then round its
    top. Where shapes are mixed, give rows of different lengths; the shorter ones then end in -1.

    Attributes:
        points: (nodes, dimension).
        cells: (cells, corners), indices into `points`.
        regions: Indices into `cells`, by name.
        boundaries: (facets, corners), the nodes of edges or faces, by name.
    """

    points: Floats
    cells: Ints
    regions: Mapping[str, Ints] = field(default_factory=dict)
    boundaries: Mapping[str, Ints] = field(default_factory=dict)

    def __post_init__(self) -> None:
        points = checks.array("points", self.points, (None, None))
        cells = _elements("cells", self.cells, len(points))
        dimension = points.shape[1]
        if dimension < 2 or not len(cells) or not _have_shapes(cells, dimension):
            raise InputError(
                "points and cells must give triangles or quadrilaterals in two dimensions, or "
                "tetrahedra, hexahedra, prisms or pyramids in three; their shapes are "
                f"{points.shape} and {cells.shape}."
            )
        if len(
            unused := np.flatnonzero(np.bincount(cells[cells >= 0], minlength=len(points)) == 0)
        ):
            raise InputError(f"points[{unused[0]}] belongs to no cell.")
        regions = {
            name: np.unique(_indices(f"regions[{name!r}]", members, (None,), len(cells)))
            for name, members in self.regions.items()
        }
        boundaries = {
            name: _elements(f"boundaries[{name!r}]", facets, len(points))
            for name, facets in self.boundaries.items()
        }
        for name, facets in boundaries.items():
            if not _have_shapes(facets, dimension - 1):
                corners = "2" if dimension == 2 else "3 or 4"
                raise InputError(f"boundaries[{name!r}] must have {corners} nodes in each row.")
        vars(self).update(points=points, cells=cells, regions=regions, boundaries=boundaries)
        _require_proper_cells(self)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def cell_type(self) -> str:
        """The cells' name in meshio, or "mixed"."""
        first, *others = (element.name for element, _, _ in blocks(self.cells, self.dimension))
        return "mixed" if others else first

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
        """(facets, corners) the facets that belong to one cell only."""
        shapes = blocks(self.cells, self.dimension)
        facets = stacked([nodes[:, side] for shape, _, nodes in shapes for side in shape.facets])
        keys = np.sort(facets, axis=1)
        order = np.lexsort(keys.T)
        differs = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1), True]
        return facets[order[differs[:-1] & differs[1:]]]


def _indices(name: str, value: Any, shape: checks.Shape, stop: int, least: int = 0) -> Ints:
    values = checks.array(name, value, shape)
    if ((values < least) | (values >= stop) | (values % 1 != 0)).any():
        raise InputError(f"{name} must hold whole numbers from 0 to {stop - 1}.")
    return values.astype(np.intp)


def _elements(name: str, value: Any, nodes: int) -> Ints:
    if isinstance(value, list | tuple) and all(np.iterable(row) for row in value):
        width = max(map(len, value), default=0)
        value = [[*row, *[-1] * (width - len(row))] for row in value]
    result = _indices(name, value, (None, None), nodes, least=-1)
    if ((result[:, :-1] < 0) & (result[:, 1:] >= 0)).any():
        raise InputError(f"{name} may hold -1 only at the end of a row.")
    return result[:, (result >= 0).any(axis=0)] if len(result) else result


def _have_shapes(elements: Ints, dimension: int) -> bool:
    return all((dimension, count) in ELEMENTS for count in np.unique((elements >= 0).sum(axis=1)))


def _require_proper_cells(mesh: Mesh) -> None:
    for element, rows, nodes in blocks(mesh.cells, mesh.dimension):
        frames = element.frames(mesh.points[nodes])
        volumes = np.linalg.det(frames)
        round_off = 10 * np.finfo(float).eps * np.abs(frames).max(axis=(2, 3)) ** mesh.dimension
        proper = (volumes > round_off).all(axis=1) | (volumes < -round_off).all(axis=1)
        for cell in np.flatnonzero(~proper)[:1]:
            near = mesh.points[nodes[cell]].mean(axis=0).round(6).tolist()
            raise InputError(
                f"cells[{rows[cell]}], near {near}, is flat or not convex. Repair the mesh."
            )
