"""A mesh as flat triangles: a plane mesh itself, or a cut through a solid one."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.fem.elements import simplices
from pyomo_tipa.problem.geometry import Geometry

# A cut this share of an edge from a node is moved onto it: Matplotlib draws slivers as streaks.
SNAP = 0.15


@dataclass(frozen=True, eq=False, kw_only=True)
class Section:
    """What a picture shows of a mesh.

    Attributes:
        points: (points, 2).
        triangles: (triangles, 3), indices into `points`.
        observed: (triangles,) which lie in the observation region.
        sample: (points, nodes), from values at the mesh's nodes to values at `points`.
        axes: The two coordinates that are shown.
        caption: Where the cut lies; empty for a plane mesh.
    """

    points: Floats
    triangles: Ints
    observed: Bools
    sample: Sparse
    axes: list[int]
    caption: str = ""

    def outline(self, triangles: Ints) -> Floats:
        """(edges, 2, 2) the edges that only one of the triangles has."""
        edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
        edges, counts = np.unique(edges, axis=0, return_counts=True)
        return self.points[edges[counts == 1]]


def section(geometry: Geometry) -> Section:
    """The whole of a plane mesh, or the cut through a solid one that meets its outputs."""
    dimension = geometry.points.shape[1]
    cells, owners = simplices(geometry.cells, dimension)
    observed = np.isin(owners, geometry.observed_cells)
    if dimension == 3:
        return _cut(geometry, cells, observed)
    return Section(
        points=geometry.points[:, :2],
        triangles=cells,
        observed=observed,
        sample=sp.eye_array(len(geometry.points), format="csr"),
        axes=[0, 1],
    )


def shown_axes(geometry: Geometry) -> list[int]:
    """The two in which the body is largest, and x and y where there is a tie."""
    return sorted(np.argsort(-np.ptp(geometry.points, axis=0), kind="stable")[:2].tolist())


def _cut(geometry: Geometry, tetrahedra: Ints, observed: Bools) -> Section:
    axes = shown_axes(geometry)
    normal = 3 - sum(axes)
    level = _level(geometry, tetrahedra[observed] if observed.any() else tetrahedra, normal)
    heights = geometry.points[:, normal] - level
    cells = np.take_along_axis(tetrahedra, np.argsort(heights[tetrahedra]), axis=1)
    below = (heights[cells] < 0).sum(axis=1)
    # With the corners sorted by height: for each count below the plane, the triangles of the
    # cut, as the three edges that their corners lie on.
    patterns = [
        (1, [[0, 1], [0, 2], [0, 3]]),
        (2, [[0, 2], [0, 3], [1, 3]]),
        (2, [[0, 2], [1, 3], [1, 2]]),
        (3, [[0, 3], [1, 3], [2, 3]]),
    ]
    crossed = np.concatenate([cells[below == count][:, edges] for count, edges in patterns])
    ends = crossed.reshape(-1, 2)
    share = heights[ends[:, 0]] / -np.diff(heights[ends])[:, 0]
    ends[share < SNAP, 1], ends[share > 1 - SNAP, 0] = (
        ends[share < SNAP, 0],
        ends[share > 1 - SNAP, 1],
    )
    edges, first, corners = np.unique(ends, axis=0, return_index=True, return_inverse=True)
    weights = np.column_stack([1 - share[first], share[first]])
    triangles = corners.reshape(-1, 3)
    proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    sample = sp.csr_array(
        (weights.ravel(), edges.ravel(), np.arange(0, edges.size + 1, 2)),
        shape=(len(edges), len(heights)),
    )
    return Section(
        points=sample @ geometry.points[:, axes],
        triangles=triangles[proper],
        observed=np.concatenate([observed[below == count] for count, _ in patterns])[proper],
        sample=sample,
        axes=axes,
        caption=f" at {'xyz'[normal]} = {level:.3g}",
    )


def _level(geometry: Geometry, cells: Ints, normal: int) -> float:
    """The height of a cell's centre near the outputs: such a plane cannot miss the mesh."""
    centers = geometry.points[cells, normal].mean(axis=1)
    return float(centers[np.argmin(abs(centers - geometry.output_points[:, normal].mean()))])
