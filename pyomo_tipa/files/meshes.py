"""Reading a Gmsh mesh with its named regions and boundaries."""

import logging
from collections import defaultdict

import meshio
import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.files.gmsh import read_gmsh
from pyomo_tipa.files.text import PathLike, located

CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4}
# A surface is flat if it leaves its plane by less than this share of its extent.
FLATNESS = 1e-9

logger = logging.getLogger(__name__)


def read_mesh(path: PathLike) -> Mesh:
    """A Gmsh file (2.2 or 4.1, text or binary) of triangles, quadrilaterals or tetrahedra.

    Physical groups become regions and boundaries; one without a name goes by its number, as
    text. Cells of higher order keep only their corners, and nodes in no cell are dropped.
    """
    raw = read_gmsh(path)
    with located(path):
        dimension = max((block.dim for block in raw.cells), default=0)
        if dimension < 2:
            raise InputError(
                "The file holds no triangles, quadrilaterals or tetrahedra. If there are physical "
                "groups, Gmsh saves only their cells: add one for the surface or volume."
            )
        _require_one_shape(raw, dimension, path)
        listed, groups = _gather(raw, dimension)
        # Version 2.2 lists a cell once for each of its groups.
        first, position = _distinct(listed)
        used = np.unique(listed)
        renumber = np.full(len(raw.points), -1)
        renumber[used] = np.arange(len(used))
        facets, parts = _gather(raw, dimension - 1)
        boundaries = {}
        for name, members in parts.items():
            nodes = renumber[facets[members]]
            if (nodes < 0).any():
                logger.warning("%s: %r is not attached to the cells, and is left out.", path, name)
            else:
                boundaries[name] = nodes[_distinct(nodes)[0]]
        return Mesh(
            points=_coordinates(raw.points[used], dimension),
            cells=renumber[listed[first]],
            regions={name: position[members] for name, members in groups.items()},
            boundaries=boundaries,
        )


def _shape(cell_type: str) -> str:
    return cell_type.rstrip("0123456789")


def _require_one_shape(raw: meshio.Mesh, dimension: int, path: PathLike) -> None:
    types = {block.type for block in raw.cells if block.dim == dimension}
    shapes = sorted(set(map(_shape, types)))
    if len(shapes) > 1 or shapes[0] not in CORNERS:
        raise InputError(
            f"The mesh has {'mixed ' * (len(shapes) > 1)}cells of type {' and '.join(shapes)}. "
            "Mesh it with only triangles, only quadrilaterals or only tetrahedra."
        )
    if types != set(shapes):
        logger.warning("%s: Elements are linear, so only the cells' corners are used.", path)


def _gather(raw: meshio.Mesh, dimension: int) -> tuple[Ints, dict[str, Ints]]:
    """The corners of all elements of one dimension, and the rows of each physical group."""
    names = {int(tag): name for name, (tag, dim) in raw.field_data.items() if dim == dimension}
    blocks: list[Ints] = []
    groups: dict[str, list[Ints]] = defaultdict(list)
    for index, block in enumerate(raw.cells):
        if block.dim != dimension:
            continue
        if (block.data < 0).any():
            raise InputError("An element refers to a node that is not in the file.")
        start = sum(map(len, blocks))
        blocks.append(block.data[:, : CORNERS[_shape(block.type)]])
        if "gmsh:physical" in raw.cell_data:
            tags = raw.cell_data["gmsh:physical"][index]
            for tag in np.unique(tags[tags != 0]):
                groups[names.get(abs(tag), str(abs(tag)))].append(
                    start + np.flatnonzero(tags == tag)
                )
        # In version 4.1, the tags give only the first of an element's groups.
        for name in names.values():
            if name in raw.cell_sets and len(members := raw.cell_sets[name][index]):
                groups[name].append(start + members.astype(int))
    if len({block.shape[1] for block in blocks}) > 1:
        raise InputError("The boundary has mixed cells. Mesh it with only triangles.")
    elements = np.vstack(blocks) if blocks else np.empty((0, dimension + 1), dtype=int)
    return elements, {name: np.concatenate(rows) for name, rows in groups.items()}


def _distinct(elements: Ints) -> tuple[Ints, Ints]:
    """The rows at which elements first appear, and each row's position among those."""
    _, first, inverse = np.unique(
        np.sort(elements, axis=1), axis=0, return_index=True, return_inverse=True
    )
    return np.sort(first), np.argsort(np.argsort(first))[inverse.ravel()]


def _coordinates(points: Floats, dimension: int) -> Floats:
    if not np.isfinite(points).all():
        raise InputError("A node's coordinates are NaN or infinite.")
    if dimension == 2 and np.ptp(points[:, 2]) > FLATNESS * np.ptp(points, axis=0).max():
        raise InputError(
            "The surface does not lie in a plane of constant z. Turn it into the x-y plane; "
            "or, for a solid, mesh its volume and put that in a physical group."
        )
    return points[:, :dimension]
