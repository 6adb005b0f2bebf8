"""Gmsh's format in versions 2.2, 4.0 and 4.1, after "MSH file format" in its manual.

meshio's reader is not used: it keeps only one of an entity's groups, drops reversed entities, and
knows neither partitions nor parametric nodes.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.meshes.sections import DAMAGED, Section, open_sections
from pyomo_tipa.files.text import MIB, PathLike, located, read_bytes, shown
from pyomo_tipa.runtime.limits import require_memory

# About five million tetrahedra, which is past what a direct solver can factorise.
MOST_BYTES = 256 * MIB
# Lines of text, and lists of Python's integers, take this many times a file's size.
EXPANSION = 20
# By dimension and corners: the number of nodes for each of Gmsh's types, up to the fifth order.
NODE_COUNTS = {
    (0, 1): {15: 1},
    (1, 2): {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    (2, 3): {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    (2, 4): {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    (3, 4): {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    (3, 5): {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
    (3, 6): {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    (3, 8): {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
}
NAME = re.compile(r'([0-3])\s+-?(\d{1,10})\s+(?:"(.*)"|(\S+))')


class Shape(NamedTuple):
    dimension: int
    corners: int
    nodes: int


SHAPES = {
    kind: Shape(*key, nodes) for key, kinds in NODE_COUNTS.items() for kind, nodes in kinds.items()
}


class Block(NamedTuple):
    """Elements of one shape: the numbers (elements, corners) of their nodes, and their groups."""

    shape: Shape
    corners: Ints
    groups: list[int]


@dataclass
class Content:
    """What a file says. Groups and entities go by their dimension and number.

    Attributes:
        nodes: (nodes, 4) each: a node's number and coordinates.
        groups: Those that have elements, in the order that programs may count on.
        entities: The physical groups of each.
        awaited: The entities of partitions whose elements have not come yet.
    """

    nodes: list[Floats] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    groups: dict[tuple[int, int], None] = field(default_factory=dict)
    entities: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    awaited: set[tuple[int, int]] = field(default_factory=set)


def read_gmsh(path: PathLike) -> Content:
    data = read_bytes(path, MOST_BYTES)
    require_memory(EXPANSION * len(data), f"Reading {path}", "Use a coarser mesh.")
    with located(path):
        version, sections = open_sections(data, path)
        if not (version.startswith("2") or version in ("4", "4.0", "4.1")):
            raise InputError(f"Gmsh format {shown(version)} is unknown. Export version 2.2 or 4.1.")
        content, seen = Content(), set()
        for section in sections:
            if _read_section(section, content, version):
                section.close()
                seen.add(section.name.removeprefix("Parametric"))
        for name in sorted({"Nodes", "Elements"} - seen)[-1:]:
            raise InputError(f"The file has no ${name}. Mesh the geometry before saving it.")
        _require_all_partitions(content)
        return content


def _read_section(section: Section, content: Content, version: str) -> bool:
    """Add a section to `content`, if it is one that describes the mesh."""
    old, latest = version.startswith("2"), version == "4.1"
    match section.name:
        case "PhysicalNames":
            content.names.update(_names(section))
        case "Entities" | "PartitionedEntities" if not old:
            content.entities.update(entities := _entities(section, latest))
            content.awaited.update(() if section.name == "Entities" else entities)
        case "Nodes" | "ParametricNodes":
            content.nodes += [_nodes_2(section)] if old else _nodes_4(section, latest)
        case "Elements":
            blocks = list(_elements_2(section) if old else _elements_4(section, content, latest))
            content.blocks += blocks
            order = _by_number(blocks) if old else _by_entity(blocks, content)
            content.groups.update(dict.fromkeys(order))
        case _:
            return False
    return True


def _names(section: Section) -> Iterator[tuple[tuple[int, int], str]]:
    section.expect(section.count())
    for number, line in section.lines():
        if not (match := NAME.fullmatch(line)):
            raise InputError(f"Line {number} should name a group, not {shown(line)}.")
        if name := match[3] or match[4]:
            yield (int(match[1]), int(match[2])), name


def _by_number(blocks: list[Block]) -> Iterator[tuple[int, int]]:
    for shape, run in groupby(blocks, key=lambda block: block.shape):
        yield from sorted({(shape.dimension, group) for block in run for group in block.groups})


def _by_entity(blocks: list[Block], content: Content) -> Iterator[tuple[int, int]]:
    """An entity's first group, then its others as they are named."""
    ranks = {key: rank for rank, key in enumerate(content.names)}
    for block in blocks:
        keys = [(block.shape.dimension, group) for group in block.groups]
        yield from keys[:1] + sorted(keys[1:], key=lambda key: ranks.get(key, len(ranks)))


def _shape(kind: int) -> Shape:
    if kind not in SHAPES:
        raise InputError(
            f"Gmsh's element type {kind} is not read. Mesh with triangles, quadrilaterals, "
            "tetrahedra, hexahedra, prisms or pyramids, of order 5 at most."
        )
    return SHAPES[kind]


def _nodes_2(section: Section) -> Floats:
    section.expect(count := section.count())
    if section.name == "Nodes":
        return section.rows(count, "iddd")
    nodes = []
    for _ in range(count):
        *node, dimension, _ = section.take("idddii")
        section.take("d", dimension if dimension in (1, 2) else 0)
        section.end_record()
        nodes.append(node)
    return np.array(nodes, dtype=float).reshape(-1, 4)


def _elements_2(section: Section) -> Iterator[Block]:
    for (shape, group), run in groupby(_records_2(section), key=lambda record: record[:2]):
        corners = np.array([record[2] for record in run], dtype=float)
        yield Block(shape, _whole(corners), [group] if group else [])


def _records_2(section: Section) -> Iterator[tuple[Shape, int, list[int]]]:
    """Each element's shape, group and corners. Further tags give its entity and partitions."""
    section.expect(left := section.count())
    while left > 0:
        if section.binary:
            kind, count, tags = section.take("iii")
        else:
            count, (_, kind, tags) = 1, section.take("iii")
        if not 0 < count <= left or tags < 0:
            raise InputError(f"$Elements has a block that does not fit its count. {DAMAGED}")
        shape, left = _shape(kind), left - count
        for _ in range(count):
            record = section.take("i", section.binary + tags + shape.nodes)[section.binary :]
            section.end_record()
            yield shape, abs(record[0]) if tags else 0, record[tags : tags + shape.corners]


def _counted(section: Section) -> list[int]:
    return section.take("i", section.take("n")[0])


def _entities(section: Section, latest: bool) -> dict[tuple[int, int], list[int]]:
    if partitioned := section.name == "PartitionedEntities":
        section.take("n")
        for _ in range(section.take("n")[0]):
            section.take("ii")
    entities = {}
    for dimension, count in enumerate(section.take("nnnn")):
        for _ in range(count):
            (tag,), parent = section.take("i"), dimension
            if partitioned:
                parent, _ = section.take("ii")
                _counted(section)
            section.take("d", 3 if latest and dimension == 0 else 6)
            # A group that lists an entity reversed has a minus.
            groups = list(dict.fromkeys(abs(group) for group in _counted(section) if group))
            if dimension:
                _counted(section)
            section.end_record()
            # A cut between partitions carries the groups of the body that it runs through.
            entities[dimension, tag] = groups if parent == dimension else []
    return entities


def _require_all_partitions(content: Content) -> None:
    """A file of one partition lists the others' entities too."""
    top = max((block.shape.dimension for block in content.blocks), default=0)
    # Once there are groups, Gmsh saves the elements of no other entity.
    grouped = any(content.entities.values())
    if any(key[0] == top and (content.entities[key] or not grouped) for key in content.awaited):
        raise InputError(
            "The file lacks some of its partitions. Save them all in one file, with "
            "Mesh.PartitionSplitMeshFiles = 0."
        )


def _headers_4(section: Section, latest: bool, lines_each: int) -> Iterator[list[int]]:
    """Each block's dimension, entity, kind and size. Its content has to be taken in between."""
    blocks, total = map(int, section.rows(1, "nnnn" if latest else "nn")[0, :2])
    section.expect(blocks + lines_each * total)
    for _ in range(blocks):
        first, second, kind, size = section.take("iiin")
        total -= size
        yield [first, second, kind, size] if latest else [second, first, kind, size]
    if total:
        raise InputError(f"${section.name} announces another number than its blocks. {DAMAGED}")


def _nodes_4(section: Section, latest: bool) -> Iterator[Floats]:
    for dimension, _, parametric, size in _headers_4(section, latest, 1 + latest):
        place = "ddd" + "d" * (min(dimension, 3) if parametric else 0)
        if latest:
            yield np.hstack([section.rows(size, "n"), section.rows(size, place)[:, :3]])
        else:
            yield section.rows(size, "i" + place)[:, :4]


def _elements_4(section: Section, content: Content, latest: bool) -> Iterator[Block]:
    for dimension, entity, kind, size in _headers_4(section, latest, 1):
        shape = _shape(kind)
        rows = section.rows(size, ("n" if latest else "i") * (1 + shape.nodes))
        groups = content.entities.get((dimension, entity), [])
        content.awaited.discard((dimension, entity))
        if size:
            yield Block(shape, _whole(rows[:, 1 : 1 + shape.corners]), groups)


def _whole(numbers: Floats) -> Ints:
    # Past this, floats would take two nodes for one.
    if abs(numbers).max() >= 2**53:
        raise InputError("A node's number is too large. Renumber the nodes.")
    return numbers.astype(np.int64)
