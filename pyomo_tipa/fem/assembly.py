"""Linear finite elements with streamline upwinding (SUPG), for

capacity y' - div(diffusion grad y) + wind . grad y + reaction y = sources.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem import coefficients
from pyomo_tipa.fem.elements import blocks
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.fem.quadrature import Quadrature, on_cells, scale_rows
from pyomo_tipa.runtime.limits import require_memory

# The measured peak while a problem is built, rounded up.
BYTES_PER_CELL = {
    "triangle": 3_000,
    "quad": 8_000,
    "tetra": 5_000,
    "pyramid": 50_000,
    "wedge": 16_000,
    "hexahedron": 16_000,
}


@dataclass(frozen=True, eq=False)
class Equation:
    """`mass y' + stiffness y = loads`, on all nodes and with no boundary conditions.

    Attributes:
        integrate: (nodes, points) from a density at the quadrature points to its load.
        capacity, diffusion: (points,).
    """

    quadrature: Quadrature
    mass: Sparse
    stiffness: Sparse
    integrate: Sparse
    capacity: Floats
    diffusion: Floats


def require_assembly_memory(cells: dict[str, int]) -> None:
    """`cells` counts those of each shape."""
    size = sum(BYTES_PER_CELL[shape] * count for shape, count in cells.items())
    require_memory(size, f"A mesh of {sum(cells.values()):,} cells", "Use fewer cells.")


def assemble(
    mesh: Mesh,
    *,
    diffusion: Any = None,
    capacity: Any = None,
    materials: Any = None,
    wind: Any = None,
    velocity: Any = None,
    reaction: Any = 0.0,
    thickness: float = 1.0,
) -> Equation:
    """The equation's matrices. Upwinding changes the test functions of every term."""
    if materials is not None and not (diffusion is None and capacity is None):
        raise InputError("Give materials, or diffusion and capacity, not both.")
    if wind is not None and velocity is not None:
        raise InputError("Give velocity or wind, not both. The wind is capacity times velocity.")
    shapes = blocks(mesh.cells, mesh.dimension)
    require_assembly_memory({element.name: len(rows) for element, rows, _ in shapes})
    rule = on_cells(mesh, thickness)
    if materials is None:
        diffusion = coefficients.positive("diffusion", 1 if diffusion is None else diffusion, rule)
        capacity = coefficients.positive("capacity", 1 if capacity is None else capacity, rule)
    else:
        diffusion, capacity = coefficients.of_materials(materials, rule)
    if velocity is not None:
        wind = capacity * coefficients.vector("velocity", velocity, rule)
    elif wind is not None:
        wind = coefficients.vector("wind", wind, rule)
    reaction = coefficients.scalar("reaction", reaction, rule, elsewhere=0.0)
    tests, lower_order = rule.values, scale_rows(reaction, rule.values)
    if wind is not None:
        along_wind = sum(map(scale_rows, wind, rule.gradients))
        tests = tests + scale_rows(upwinding(rule, wind, diffusion), along_wind)
        lower_order = lower_order + along_wind
    integrate = sp.csr_array(scale_rows(rule.weights, tests).T)
    stiffness = integrate @ lower_order
    for gradient in rule.gradients:
        stiffness += gradient.T @ scale_rows(rule.weights * diffusion, gradient)
    mass = integrate @ scale_rows(capacity, rule.values)
    return Equation(rule, mass, stiffness, integrate, capacity, diffusion)


def upwinding(rule: Quadrature, wind: Floats, diffusion: Floats) -> Floats:
    """(points,) h / (2 |wind|) (1 - 1 / Peclet) where a cell's Peclet number is above 1, else 0.

    h is the cell's length along the wind, and Peclet = |wind| h / (2 diffusion).
    """
    shares = 1 / np.bincount(rule.owners)[rule.owners]
    mean = sp.csr_array((shares, (rule.owners, np.arange(len(shares)))))
    mean_wind = (mean @ wind.T).T
    slopes: Sparse = sum(map(scale_rows, mean_wind, (mean @ part for part in rule.gradients)))
    rate = abs(slopes).sum(axis=1)  # 2 |wind| / h
    squared_speed = np.sum(mean_wind**2, axis=0)
    threshold = rate * (mean @ diffusion)
    upwind = squared_speed > threshold
    result = np.zeros_like(rate)
    result[upwind] = (1 - threshold[upwind] / squared_speed[upwind]) / rate[upwind]
    return result[rule.owners]
