"""What is observed: the field in a region, or sensors at points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.assembly import Quadrature, scale_rows
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.fem.sampling import box, inside
from pyomo_tipa.problem import checks

# A sensor this share of a cell outside still counts, as one with rounded coordinates may be.
CELL_TOLERANCE = 1e-6
# Newton's method inverts a convex quadrilateral's map in far fewer.
NEWTON_STEPS = 20


@dataclass(frozen=True, eq=False)
class Outputs:
    """Attributes:
    matrix: (outputs, nodes).
    weight: (outputs, outputs), or None for the identity.
    nodes: (outputs,), with -1 for a sensor between nodes.
    points: (outputs, dimension).
    cells: The observed cells.
    """

    matrix: Sparse
    weight: Sparse
    nodes: Ints
    points: Floats
    cells: Ints


def region_outputs(rule: Quadrature, observation: Any) -> Outputs:
    """The nodal values in named regions, a box or, for None, everywhere; with their mass matrix."""
    cells = _observed_cells(rule.mesh, observation)
    if not len(cells):
        raise InputError(
            f"observation {observation!r} holds no whole cell. Enlarge it or refine the mesh."
        )
    nodes = np.unique(rule.mesh.cells[cells])
    points = np.flatnonzero(rule.indicator(cells))
    values = rule.values[points][:, nodes]
    weight = values.T @ scale_rows(rule.weights[points], values)
    matrix = sp.eye_array(len(rule.mesh.points), format="csr")[nodes]
    return Outputs(matrix, weight, nodes, rule.mesh.points[nodes], cells)


def _observed_cells(mesh: Mesh, observation: Any) -> Ints:
    if observation is None:
        return np.arange(len(mesh.cells))
    names = [observation] if isinstance(observation, str) else observation
    if isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names):
        return np.unique(np.concatenate([mesh.region("observation", name) for name in names]))
    ranges = box("observation", observation, mesh.dimension)
    return np.flatnonzero(inside(ranges, mesh.points)[mesh.cells].all(axis=1))


def sensor_outputs(mesh: Mesh, sensors: Any) -> Outputs:
    """The field's values at `sensors` (sensors, dimension)."""
    points = checks.array("sensors", sensors, (None, mesh.dimension))
    if not len(points):
        raise InputError("sensors is empty.")
    corners = mesh.points[mesh.cells]
    slack = CELL_TOLERANCE * np.ptp(corners, axis=1)
    low, high = corners.min(axis=1) - slack, corners.max(axis=1) + slack
    matrix = sp.lil_array((len(points), len(mesh.points)))
    nodes = np.full(len(points), -1)
    for index, point in enumerate(points):
        for cell in mesh.cells[((low <= point) & (point <= high)).all(axis=1)]:
            shares = _shares(mesh.points[cell] - point)
            if shares.min() >= -CELL_TOLERANCE:
                matrix[index, cell] = shares
                nodes[index] = cell[shares.argmax()] if shares.max() >= 1 - CELL_TOLERANCE else -1
                break
        else:
            raise InputError(f"sensors[{index}] at {point.tolist()} lies outside the mesh.")
    return Outputs(matrix.tocsr(), None, nodes, points, np.empty(0, dtype=int))


def _shares(corners: Floats) -> Floats:
    """(corners,) the basis functions of a cell at the origin; some are negative if it's outside."""
    count, dimension = corners.shape
    if count == dimension + 1:
        return np.linalg.solve(np.vstack([np.ones(count), corners.T]), np.eye(count)[0])
    a = b = 0.5
    for _ in range(NEWTON_STEPS):
        shares = np.array([(1 - a) * (1 - b), a * (1 - b), a * b, (1 - a) * b])
        slopes = np.array([[b - 1, 1 - b, b, -b], [a - 1, -a, a, 1 - a]])
        step = np.linalg.lstsq((slopes @ corners).T, shares @ corners)[0]
        if np.abs(step).max() < CELL_TOLERANCE**2:
            return shares
        a, b = a - step[0], b - step[1]
    return np.full(count, -1.0)
