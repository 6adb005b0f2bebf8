"""Linear finite elements with streamline upwinding (SUPG), for

    capacity y' - div(diffusion grad y) + wind . grad y + reaction y = sources.

scikit-fem supplies the basis functions at the quadrature points. Kept as sparse matrices from
nodes to those points, they make each form a product, and hundreds of sources cheap to integrate.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.mesh import CellType, Mesh
from pyomo_tipa.fem.sampling import sample, sample_vector
from pyomo_tipa.problem import checks
from pyomo_tipa.runtime.limits import require_memory

MESH_CLASSES = {"triangle": skfem.MeshTri, "quad": skfem.MeshQuad, "tetra": skfem.MeshTet}
# The measured peak while a problem is built, rounded up.
BYTES_PER_CELL = {"triangle": 3_000, "quad": 8_000, "tetra": 5_000}


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The basis functions at the quadrature points, which are numbered cell by cell.

    Attributes:
        points: (points, dimension).
        weights: (points,).
        values: (points, nodes).
        gradients: (points, nodes) for each axis.
    """

    mesh: Mesh
    points: Floats
    weights: Floats
    values: Sparse
    gradients: tuple[Sparse, ...]

    def indicator(self, cells: Ints) -> Floats:
        """(points,) one in `cells` and zero elsewhere."""
        result = np.zeros_like(self.weights)
        self.by_cell(result)[cells] = 1
        return result

    def by_cell(self, values: Floats) -> Floats:
        """A view of (..., points) as (..., cells, points of a cell)."""
        return values.reshape(*values.shape[:-1], len(self.mesh.cells), -1)


@dataclass(frozen=True, eq=False)
class Equation:
    """`mass y' + stiffness y = loads`, on all nodes and with no boundary conditions.

    Attributes:
        integrate: (nodes, points) from a density at the quadrature points to its load.
    """

    quadrature: Quadrature
    mass: Sparse
    stiffness: Sparse
    integrate: Sparse


def require_assembly_memory(cell_type: CellType, cells: int) -> None:
    require_memory(
        BYTES_PER_CELL[cell_type] * cells, f"A mesh of {cells:,} cells", "Use fewer cells."
    )


def assemble(
    mesh: Mesh, *, diffusion: Any = 1.0, wind: Any = None, reaction: Any = 0.0, capacity: Any = 1.0
) -> Equation:
    """The equation's matrices. Upwinding changes the test functions of every term."""
    require_assembly_memory(mesh.cell_type, len(mesh.cells))
    rule = _quadrature(mesh)
    diffusion = _coefficient("diffusion", diffusion, rule, positive=True)
    capacity = _coefficient("capacity", capacity, rule, positive=True)
    reaction = _coefficient("reaction", reaction, rule, positive=False)
    tests, lower_order = rule.values, scale_rows(reaction, rule.values)
    if wind is not None:
        wind = sample_vector("wind", wind, rule.points)
        along_wind = sum(map(scale_rows, wind, rule.gradients))
        tests = tests + scale_rows(_upwinding(rule, wind, diffusion), along_wind)
        lower_order = lower_order + along_wind
    integrate = sp.csr_array(scale_rows(rule.weights, tests).T)
    stiffness = integrate @ lower_order
    for gradient in rule.gradients:
        stiffness += gradient.T @ scale_rows(rule.weights * diffusion, gradient)
    return Equation(rule, integrate @ scale_rows(capacity, rule.values), stiffness, integrate)


def scale_rows(factors: Floats, matrix: Sparse) -> Sparse:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _quadrature(mesh: Mesh) -> Quadrature:
    cells = MESH_CLASSES[mesh.cell_type](mesh.points.T.copy(), mesh.cells.T.copy())
    basis = skfem.Basis(cells, cells.elem())
    columns = np.repeat(basis.element_dofs.T, basis.dx.shape[1], axis=0)
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=columns.dtype)

    def matrix(by_corner: list[Floats]) -> Sparse:
        data = np.stack(by_corner, axis=-1).ravel()
        return sp.csr_array((data, columns.flatten(), starts), shape=(len(columns), basis.N))

    values = matrix([np.asarray(function) for (function,) in basis.basis])
    gradients = tuple(
        matrix([function.grad[axis] for (function,) in basis.basis])
        for axis in range(mesh.dimension)
    )
    return Quadrature(mesh, values @ mesh.points, basis.dx.ravel(), values, gradients)


def _coefficient(name: str, value: Any, rule: Quadrature, *, positive: bool) -> Floats:
    """(points,) from a number, a function of x, or numbers by region, of which the last holds."""
    if isinstance(value, Mapping):
        result = np.full_like(rule.weights, np.nan if positive else 0.0)
        for region, number in value.items():
            cells = rule.mesh.region(name, region)
            rule.by_cell(result)[cells] = checks.number(f"{name}[{region!r}]", number)
        if np.isnan(result).any():
            near = rule.points[np.isnan(result).argmax()].round(6).tolist()
            raise InputError(f"{name} has no value near {near}. Its regions must cover the mesh.")
    else:
        result = sample(name, value, rule.points)
    if positive and result.min() <= 0:
        raise InputError(f"{name} must be positive, not {result.min():g}.")
    return result


def _upwinding(rule: Quadrature, wind: Floats, diffusion: Floats) -> Floats:
    """(points,) h / (2 |wind|) (1 - 1 / Peclet) where a cell's Peclet number is above 1, else 0.

    h is the cell's length along the wind, and Peclet = |wind| h / (2 diffusion).
    """
    mean_wind = rule.by_cell(wind).mean(axis=-1)
    size = len(rule.weights) // len(rule.mesh.cells)
    slopes = sum(
        component[:, None] * gradient.data.reshape(len(component), size, -1).mean(axis=1)
        for component, gradient in zip(mean_wind, rule.gradients, strict=True)
    )
    rate = np.abs(slopes).sum(axis=1)  # 2 |wind| / h
    squared_speed = np.sum(mean_wind**2, axis=0)
    threshold = rate * rule.by_cell(diffusion).mean(axis=-1)
    upwind = squared_speed > threshold
    result = np.zeros_like(rate)
    result[upwind] = (1 - threshold[upwind] / squared_speed[upwind]) / rate[upwind]
    return np.repeat(result, size)
