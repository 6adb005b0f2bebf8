"""Quadrature on a mesh's cells, and on its facets.

The basis functions at the quadrature points are kept as sparse matrices from nodes to those points.
That makes each form a product, and hundreds of sources cheap to integrate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import skfem

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.fem.elements import blocks, corner_points, stretch
from pyomo_tipa.fem.mesh import Mesh


@dataclass(frozen=True, eq=False, kw_only=True)
class Quadrature:
    """The basis functions at the quadrature points of some elements.

    Attributes:
        elements: (elements, corners) cells or facets, which have `dimension`.
        thickness: Of a plane mesh. It is part of the weights.
        owners: (points,) the row in `elements`. The points of one element are neighbours.
        weights: (points,).
        values: (points, nodes).
        gradients: (points, nodes) for each axis, on cells only.
    """

    mesh: Mesh
    elements: Ints
    dimension: int
    thickness: float
    owners: Ints
    weights: Floats
    values: Sparse
    gradients: tuple[Sparse, ...] = ()

    @cached_property
    def points(self) -> Floats:
        """(points, axes)."""
        return self.values @ self.mesh.points

    @cached_property
    def extents(self) -> tuple[Floats, Floats]:
        """(elements, axes) the lowest and the highest coordinates."""
        corners = corner_points(self.mesh.points, self.elements)
        return corners.min(axis=1), corners.max(axis=1)

    def indicator(self, rows: Ints) -> Floats:
        """(points,) one in the elements `rows`, and zero elsewhere."""
        chosen = np.zeros(len(self.elements))
        chosen[rows] = 1
        return chosen[self.owners]

    def load(self, density: Floats | float) -> Floats:
        """(nodes,) the integrals of a density (points,) times each basis function."""
        return self.values.T @ (self.weights * density)

    def mass(self, rows: Ints | None = None) -> Sparse:
        """(nodes, nodes) the mass matrix of the elements `rows`, or of all."""
        points = slice(None) if rows is None else np.flatnonzero(self.indicator(rows))
        values = self.values[points]
        return sp.csr_array(values.T @ scale_rows(self.weights[points], values))


def scale_rows(factors: Floats, matrix: Sparse) -> Sparse:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def on_cells(mesh: Mesh, thickness: float = 1.0) -> Quadrature:
    owners, weights, matrices = [], [], []
    for element, rows, nodes in blocks(mesh.cells, mesh.dimension):
        cells = element.mesh_class(mesh.points.T.copy(), nodes.T[list(element.slots)])
        basis = skfem.Basis(cells, cells.elem(), quadrature=element.rule())
        functions = [function for (function,) in basis.basis]
        gradients = [[part.grad[axis] for part in functions] for axis in range(mesh.dimension)]
        owners.append(np.repeat(rows, basis.dx.shape[1]))
        weights.append(basis.dx.ravel())
        matrices.append(
            [
                _from_nodes(mesh, basis.element_dofs.T, np.stack(by_corner, axis=-1))
                for by_corner in (functions, *gradients)
            ]
        )
    values, *slopes = (sp.vstack(parts, format="csr") for parts in zip(*matrices, strict=True))
    return Quadrature(
        mesh=mesh,
        elements=mesh.cells,
        dimension=mesh.dimension,
        thickness=thickness,
        owners=np.concatenate(owners),
        weights=thickness * np.concatenate(weights),
        values=values,
        gradients=tuple(slopes),
    )


def on_facets(mesh: Mesh, facets: Ints, thickness: float = 1.0) -> Quadrature:
    owners, weights = [np.empty(0, dtype=int)], [np.empty(0)]
    matrices = [sp.csr_array((0, len(mesh.points)))]
    for element, rows, nodes in blocks(facets, mesh.dimension - 1):
        at, shares = element.rule()
        values, slopes = element.functions(at)
        corners = mesh.points[nodes] - mesh.points[nodes[:, :1]]
        owners.append(np.repeat(rows, len(shares)))
        weights.append((shares * stretch(slopes @ corners[:, None])).ravel())
        matrices.append(_from_nodes(mesh, nodes, np.tile(values, (len(rows), 1, 1))))
    return Quadrature(
        mesh=mesh,
        elements=facets,
        dimension=mesh.dimension - 1,
        thickness=thickness,
        owners=np.concatenate(owners),
        weights=thickness * np.concatenate(weights),
        values=sp.vstack(matrices, format="csr"),
    )


def _from_nodes(mesh: Mesh, nodes: Ints, local: Floats) -> Sparse:
    """(points, nodes) from `local` (elements, points of each, corners)."""
    columns = np.repeat(nodes, local.shape[1], axis=0)
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=columns.dtype)
    shape = (len(columns), len(mesh.points))
    return sp.csr_array((np.asarray(local).ravel(), columns.ravel(), starts), shape=shape)
