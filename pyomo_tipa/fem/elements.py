"""The shapes of cells and facets, with scikit-fem's linear basis functions on them.

Corners are in Gmsh's order. An array of elements is (elements, corners), and where shapes are
mixed, the shorter rows end in -1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from skfem.quadrature import get_quadrature

from pyomo_tipa.arrays import Floats, Ints

# Newton's method inverts a convex cell's map in far fewer.
NEWTON_STEPS = 30
# It converges quadratically, so the error is far below the last change.
NEWTON_TOLERANCE = 1e-7
# Keeps a step finite at a pyramid's apex, where the map is singular.
DAMPING = 1e-15


@dataclass(frozen=True, eq=False)
class Element:
    """One shape.

    Attributes:
        name: As in meshio.
        mesh_class: scikit-fem's mesh of this shape.
        slots: The corner that stands at each of scikit-fem's.
        facets: The corners of each side, going round it.
        mirror: The order of the corners that turns a cell inside out.
        order: The degree up to which its quadrature is exact.
    """

    name: str
    mesh_class: Any
    slots: tuple[int, ...]
    facets: tuple[tuple[int, ...], ...]
    mirror: tuple[int, ...]
    order: int

    @property
    def corners(self) -> int:
        return len(self.mirror)

    @cached_property
    def reference(self) -> Floats:
        """(dimension, corners) the reference cell."""
        places = self.mesh_class.elem.doflocs
        return places[[self.slots.index(corner) for corner in range(self.corners)]].T

    @property
    def dimension(self) -> int:
        return len(self.reference)

    def rule(self, order: int | None = None) -> tuple[Floats, Floats]:
        """Points (dimension, points) and weights on the reference cell."""
        order = order or self.order
        if self.name != "wedge":
            return get_quadrature(self.mesh_class.elem, order)
        # scikit-fem's own rule has points outside of the wedge.
        (base, base_weights), (up, up_weights) = TRIANGLE.rule(order), LINE.rule(order)
        points = np.vstack([np.tile(base, up.size), np.repeat(up, base.shape[1])])
        return points, np.outer(up_weights, base_weights).ravel()

    def functions(self, at: Floats) -> tuple[Floats, Floats]:
        """Values (points, corners) and slopes (points, dimension, corners) in the reference."""
        values = np.zeros((at.shape[1], self.corners))
        slopes = np.zeros((at.shape[1], self.dimension, self.corners))
        for index, corner in enumerate(self.slots):
            value, slope = self.mesh_class.elem().lbasis(at, index)
            values[:, corner] += value
            slopes[:, :, corner] += slope.T
        return values, slopes

    def frames(self, corners: Floats) -> Floats:
        """(cells, some corners, dimension, dimension) the edges that leave a corner."""
        count = 1 if self.corners == self.dimension + 1 else self.corners
        # Four edges meet at a pyramid's apex.
        _, slopes = self.functions(self.reference[:, : count - (self.name == "pyramid")])
        return slopes @ (corners - corners[:, :1])[:, None]

    def shares(self, corners: Floats, points: Floats) -> Floats:
        """(points, corners) each point's basis functions in its own cell (points, corners, axes).

        For a point outside of its cell, some are negative, or they do not lead to it.
        """
        corners = corners - points[:, None]
        at = np.repeat(self.rule(1)[0].mean(axis=1, keepdims=True), len(points), axis=1)
        values, slopes = self.functions(at)
        moving = np.arange(len(points))
        for _ in range(NEWTON_STEPS):
            frames = slopes @ corners
            metric = frames @ frames.mT
            metric += DAMPING * metric.max(axis=(1, 2), keepdims=True) * np.eye(self.dimension)
            step = np.linalg.solve(metric, frames @ (values[moving, None] @ corners).mT)
            at, earlier = np.clip(at - step[..., 0].T, -1, 2), values[moving]
            values[moving], slopes = self.functions(at)
            still = abs(values[moving] - earlier).max(axis=1) > NEWTON_TOLERANCE
            if not still.any():
                break
            moving, at, slopes, corners = moving[still], at[:, still], slopes[still], corners[still]
        return values


LINE = Element("line", skfem.MeshLine1, (0, 1), ((0,), (1,)), (1, 0), 2)
TRIANGLE = Element("triangle", skfem.MeshTri1, (0, 1, 2), ((0, 1), (1, 2), (2, 0)), (0, 2, 1), 2)
QUAD = Element(
    name="quad",
    mesh_class=skfem.MeshQuad1,
    slots=(0, 1, 2, 3),
    facets=((0, 1), (1, 2), (2, 3), (3, 0)),
    mirror=(0, 3, 2, 1),
    order=4,
)
TETRA = Element(
    name="tetra",
    mesh_class=skfem.MeshTet1,
    slots=(0, 1, 2, 3),
    facets=((0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)),
    mirror=(0, 2, 1, 3),
    order=2,
)
HEXAHEDRON = Element(
    name="hexahedron",
    mesh_class=skfem.MeshHex1,
    slots=(6, 2, 5, 7, 1, 3, 4, 0),
    facets=((0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
    mirror=(0, 3, 2, 1, 4, 7, 6, 5),
    order=3,
)
WEDGE = Element(
    name="wedge",
    mesh_class=skfem.MeshWedge1,
    slots=(0, 1, 2, 3, 4, 5),
    facets=((0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    mirror=(0, 2, 1, 3, 5, 4),
    order=3,
)
# A hexahedron whose top is one point. It is linear on its triangles, so tetrahedra fit to it.
PYRAMID = Element(
    name="pyramid",
    mesh_class=skfem.MeshHex1,
    slots=(4, 2, 4, 4, 1, 3, 4, 0),
    facets=((0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    mirror=(0, 3, 2, 1, 4),
    order=4,
)
ELEMENTS = {
    (element.dimension, element.corners): element
    for element in (LINE, TRIANGLE, QUAD, TETRA, PYRAMID, WEDGE, HEXAHEDRON)
}
"""By dimension and number of corners."""


def blocks(elements: Ints, dimension: int) -> Iterator[tuple[Element, Ints, Ints]]:
    """Each shape among `elements`, with its rows and their nodes."""
    counts = (elements >= 0).sum(axis=1)
    for count in np.unique(counts).tolist():
        rows = np.flatnonzero(counts == count)
        yield ELEMENTS[dimension, count], rows, elements[rows, :count]


def stacked(parts: list[Ints]) -> Ints:
    """Arrays of elements as one, with the shorter rows filled up."""
    width = max(part.shape[1] for part in parts)
    return np.vstack(
        [np.pad(part, ((0, 0), (0, width - part.shape[1])), constant_values=-1) for part in parts]
    )


def nodes_of(elements: Ints) -> Ints:
    return np.unique(elements[elements >= 0])


def corner_points(points: Floats, elements: Ints) -> Floats:
    """(elements, corners, axes), where the first corner stands in for those that a shape lacks."""
    return points[np.where(elements < 0, elements[:, :1], elements)]


def simplices(elements: Ints, dimension: int) -> tuple[Ints, Ints]:
    """Lines, triangles or tetrahedra that fill the elements, and the row that each comes from.

    Each element is joined from its lowest node to its far sides, so neighbours agree on a diagonal.
    """
    pieces, owners = [np.empty((0, dimension + 1), dtype=int)], [np.empty(0, dtype=int)]
    for element, rows, nodes in blocks(elements, dimension):
        if element.corners == dimension + 1:
            pieces.append(nodes)
            owners.append(rows)
            continue
        lowest = nodes.min(axis=1, keepdims=True)
        for facet in element.facets:
            far = np.flatnonzero((nodes[:, facet] != lowest).all(axis=1))
            bases, origin = simplices(nodes[far][:, facet], dimension - 1)
            pieces.append(np.hstack([lowest[far[origin]], bases]))
            owners.append(rows[far[origin]])
    return np.vstack(pieces), np.concatenate(owners)


def stretch(frames: Floats) -> Floats:
    """The length, area or volume that the edges (..., edges, axes) span."""
    if frames.shape[-2] == frames.shape[-1]:
        return abs(np.linalg.det(frames))
    if frames.shape[-2] == 2:
        return np.linalg.norm(np.cross(frames[..., 0, :], frames[..., 1, :]), axis=-1)
    return np.linalg.norm(frames[..., 0, :], axis=-1)
