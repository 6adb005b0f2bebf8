"""Reading a Gmsh mesh with its named regions and boundaries."""

import logging

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.elements import nodes_of, stacked
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.files.meshes.gmsh import Content, read_gmsh
from pyomo_tipa.files.text import PathLike, located

# A surface is flat if it leaves its plane by less than this share of its extent.
FLATNESS = 1e-9

logger = logging.getLogger(__name__)


def read_mesh(path: PathLike) -> Mesh:
    """A Gmsh file (2.2 or 4.1, text or binary) of a plane or a solid body.

    Physical groups become regions and boundaries; one without a name goes by its number, as
    text. Cells of higher order keep only their corners, and nodes in no cell are dropped.
    """
    content = read_gmsh(path)
    with located(path):
        dimension = max((block.shape.dimension for block in content.blocks), default=0)
        if dimension < 2:
            raise InputError(
                "The file holds no triangles or other cells. If there are physical groups, Gmsh "
                "saves only their cells: add one for the surface or volume."
            )
        _warn_of_losses(content, path)
        nodes = np.vstack([np.empty((0, 4)), *content.nodes])
        listed, groups = _gather(content, nodes[:, 0], dimension)
        # Version 2.2 lists a cell once for each of its groups.
        first, position = _distinct(listed)
        used = nodes_of(listed)
        # The entry past the nodes keeps the -1 that fills up a short row.
        renumber = np.full(len(nodes) + 1, -1)
        renumber[used] = np.arange(len(used))
        facets, parts = _gather(content, nodes[:, 0], dimension - 1)
        boundaries = {}
        for name, members in parts.items():
            if (renumber[nodes_of(facets[members])] < 0).any():
                logger.warning("%s: %r is not attached to the cells, and is left out.", path, name)
            else:
                boundaries[name] = renumber[facets[members[_distinct(facets[members])[0]]]]
        return Mesh(
            points=_coordinates(nodes[used, 1:], dimension),
            cells=renumber[listed[first]],
            regions={name: position[members] for name, members in groups.items()},
            boundaries=boundaries,
        )


def _warn_of_losses(content: Content, path: PathLike) -> None:
    if any(block.shape.nodes > block.shape.corners for block in content.blocks):
        logger.warning("%s: Elements are linear, so only the cells' corners are used.", path)
    if content.names and not any(block.groups for block in content.blocks):
        logger.warning(
            "%s: The groups are named, but hold no cells. Gmsh does that when it saves all "
            "elements in version 2.2: save in version 4.1.",
            path,
        )


def _gather(content: Content, numbers: Floats, dimension: int) -> tuple[Ints, dict[str, Ints]]:
    """The elements of one dimension, as rows of the file's nodes, and the rows of each group."""
    order = np.argsort(numbers)
    known = np.append(numbers[order], np.inf)
    if (np.diff(known) == 0).any():
        raise InputError("Two nodes have the same number.")
    parts, start = [np.empty((0, dimension + 1), dtype=int)], 0
    names = {
        key[1]: content.names.get(key, str(key[1])) for key in content.groups if key[0] == dimension
    }
    groups: dict[str, list[Ints]] = {name: [] for name in names.values()}
    for shape, corners, tags in content.blocks:
        if shape.dimension != dimension:
            continue
        places = np.searchsorted(known, corners)
        if (known[places] != corners).any():
            raise InputError("An element refers to a node that is not in the file.")
        parts.append(order[places])
        for tag in tags:
            groups[names[tag]].append(start + np.arange(len(corners)))
        start += len(corners)
    return stacked(parts), {name: np.concatenate(rows) for name, rows in groups.items()}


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
