"""What is observed: the field in regions or on boundaries, its means, or sensors at points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.elements import blocks, nodes_of
from pyomo_tipa.fem.places import require_keys, support
from pyomo_tipa.fem.profiles import box_density
from pyomo_tipa.fem.quadrature import Quadrature
from pyomo_tipa.fem.sampling import box, inside
from pyomo_tipa.problem import checks

# A sensor this share of a cell outside still counts, as one with rounded coordinates may be.
CELL_TOLERANCE = 1e-6
KEYS = ("point", "region", "boundary", "box", "mean")
NO_CELLS = np.empty(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Outputs:
    """Attributes:
    matrix: (outputs, nodes).
    weight: (outputs, outputs).
    nodes: (outputs,), with -1 for a mean, or a sensor between nodes.
    points: (outputs, dimension).
    cells: The observed cells.
    names: One for each output, or none.
    """

    matrix: Sparse
    weight: Sparse
    nodes: Ints
    points: Floats
    cells: Ints
    names: tuple[str, ...] = ()


def region_outputs(rule: Quadrature, observation: Any) -> Outputs:
    """The nodal values in named regions, a box or, for None, everywhere; with their mass matrix."""
    names = [observation] if isinstance(observation, str) else observation
    named = isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)
    place = {} if observation is None else {"region": names} if named else {"box": observation}
    return _field("observation", place, rule)


def sensor_outputs(rule: Quadrature, sensors: Any) -> Outputs:
    """The field's values at `sensors`: (sensors, dimension), or a point for each name."""
    if isinstance(sensors, Mapping):
        places = {name: {"point": point} for name, point in sensors.items()}
        return named_outputs(rule, places, "sensors")
    points = checks.array("sensors", sensors, (None, rule.mesh.dimension))
    if not len(points):
        raise InputError("sensors is empty.")
    return _joined([_sensor(f"sensors[{k}]", point, rule) for k, point in enumerate(points)])


def named_outputs(rule: Quadrature, outputs: Any, argument: str = "outputs") -> Outputs:
    """The `outputs` of `mesh_problem`. The error of each is its mean square."""
    if not isinstance(outputs, Mapping) or not outputs:
        raise InputError(f"{argument} must map at least one name to a place.")
    parts = []
    for name, place in outputs.items():
        label = f"{argument}[{name!r}]"
        if isinstance(place, Mapping):
            require_keys(label, place, KEYS)
        keys = place.keys() - {"mean"} if isinstance(place, Mapping) else set()
        if not keys or ("point" in keys and len(keys) > 1):
            raise InputError(f"{label} needs one of: point, region, boundary or box.")
        if not isinstance(mean := place.get("mean", False), bool):
            raise InputError(f"{label}: mean must be true or false, not {mean!r}.")
        if "point" in place:
            part = _sensor(label, checks.array(label, place["point"], (rule.mesh.dimension,)), rule)
        else:
            part = _mean(label, place, rule) if mean else _field(label, place, rule)
        weight = part.weight / part.weight.sum()
        parts.append(replace(part, weight=weight, names=(name,) * len(part.nodes)))
    return _joined(parts)


def _joined(parts: list[Outputs]) -> Outputs:
    return Outputs(
        matrix=sp.vstack([part.matrix for part in parts], format="csr"),
        weight=sp.block_diag([part.weight for part in parts], format="csr"),
        nodes=np.concatenate([part.nodes for part in parts]),
        points=np.vstack([part.points for part in parts]),
        cells=np.unique(np.concatenate([part.cells for part in parts])),
        names=tuple(name for part in parts for name in part.names),
    )


def _single(row: Floats, node: int, point: Floats, cells: Ints) -> Outputs:
    return Outputs(sp.csr_array(row[None]), sp.eye_array(1), np.array([node]), point[None], cells)


def _field(label: str, place: Mapping[str, Any], cells: Quadrature) -> Outputs:
    rule, rows = support(label, place, cells)
    points = rule.mesh.points
    if "box" in place:
        ranges = box(label, place["box"], rule.mesh.dimension)
        low, high = rule.extents
        rows = rows[inside(ranges, low[rows]) & inside(ranges, high[rows])]
    if not len(rows):
        raise InputError(
            f"{label} at {dict(place)} holds no whole cell. Enlarge it or refine the mesh."
        )
    nodes = nodes_of(rule.elements[rows])
    matrix = sp.eye_array(len(points), format="csr")[nodes]
    weight = rule.mass(rows)[nodes][:, nodes]
    return Outputs(matrix, weight, nodes, points[nodes], rows if rule is cells else NO_CELLS)


def _mean(label: str, place: Mapping[str, Any], cells: Quadrature) -> Outputs:
    rule, rows = support(label, place, cells)
    density = rule.indicator(rows)
    if "box" in place:
        density = box_density(rule, rows, box(label, place["box"], rule.mesh.dimension))
    if not (size := rule.weights @ density) > 0:
        raise InputError(f"{label} holds no part of the mesh.")
    row = rule.load(density) / size
    observed = np.unique(rule.owners[density != 0]) if rule is cells else NO_CELLS
    return _single(row, -1, row @ rule.mesh.points, observed)


def _sensor(label: str, point: Floats, rule: Quadrature) -> Outputs:
    mesh, (low, high) = rule.mesh, rule.extents
    slack = CELL_TOLERANCE * (high - low)
    near = ((low - slack <= point) & (point <= high + slack)).all(axis=1)
    for element, _, cells in blocks(mesh.cells[near], mesh.dimension):
        corners = mesh.points[cells] - point
        found = element.shares(corners, np.zeros((len(cells), mesh.dimension)))
        for nodes, shares, offsets in zip(cells, found, corners, strict=True):
            arrived = abs(shares @ offsets).max() <= CELL_TOLERANCE * abs(offsets).max()
            if arrived and shares.min() >= -CELL_TOLERANCE:
                row = np.zeros(len(mesh.points))
                row[nodes] = shares
                node = nodes[shares.argmax()] if shares.max() >= 1 - CELL_TOLERANCE else -1
                return _single(row, node, point, NO_CELLS)
    raise InputError(f"{label} at {point.tolist()} lies outside the mesh.")
