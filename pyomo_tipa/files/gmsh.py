"""Gmsh files through meshio, behind the checks that it lacks.

meshio trusts a file's counts and skips what lies beyond them, so a damaged file could lose
cells unnoticed. Its general `read` also prints, and ends the process on failure.
"""

import re
import tempfile

import meshio

from pyomo_tipa.errors import InputError, TipaError
from pyomo_tipa.files.text import MIB, PathLike, decode, located, read_bytes, shown
from pyomo_tipa.runtime.limits import require_memory

# About five million tetrahedra, which is past what a direct solver can factorise.
MOST_BYTES = 256 * MIB
# Lines of text, and meshio's lists of Python integers, take this many times a file's size.
EXPANSION = 20
BINARY_HEADER = re.compile(rb"\$MeshFormat\s+[\d.]+ +1 ")
SECTIONS = ("MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements")
REQUIRED = ("MeshFormat", "Nodes", "Elements")

Line = tuple[int, str]
"""A line's number and text."""


def read_gmsh(path: PathLike) -> meshio.Mesh:
    """The file as meshio sees it, or an `InputError` with the file and the cause."""
    data = read_bytes(path, MOST_BYTES)
    require_memory(EXPANSION * len(data), f"Reading {path}", "Use a coarser mesh.")
    text = None if BINARY_HEADER.search(data[:MIB]) else decode(data, path)
    with located(path), tempfile.TemporaryFile() as file:
        try:
            file.write(_closed(data) if text is None else _clean(text).encode())
            file.seek(0)
            return meshio.gmsh.main.read_buffer(file)
        except TipaError:
            raise
        except Exception as error:  # Damage surfaces as whatever NumPy or Python then raises.
            raise InputError(
                f"This Gmsh file is damaged or unsupported ({type(error).__name__}: "
                f"{str(error)[:120]}). Export it again, as text in version 2.2 or 4.1."
            ) from None


def _closed(data: bytes) -> bytes:
    for name in REQUIRED:
        if f"$End{name}".encode() not in data:
            raise InputError(f"$End{name} is missing. Is the file cut short?")
    return data


def _clean(text: str) -> str:
    """The sections that describe the mesh, checked and without stray space."""
    sections = _sections(text)
    version = sections["MeshFormat"][0][1].split()[0]
    if version.startswith("2"):
        _check_version_2(sections)
    elif version in ("4", "4.1"):
        _check_version_4(sections)
        if "Entities" in sections:
            sections["Entities"] = _tag_every_entity(sections["Entities"])
    elif version != "4.0":
        raise InputError(f"Gmsh format {shown(version)} is unknown. Export version 2.2 or 4.1.")
    return "".join(
        "\n".join([f"${name}", *(line for _, line in sections[name]), f"$End{name}\n"])
        for name in SECTIONS
        if sections.get(name)
    )


def _sections(text: str) -> dict[str, list[Line]]:
    sections: dict[str, list[Line]] = {}
    name = None
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if name is None and line.startswith("$"):
            name = line[1:]
            if name in sections and name in SECTIONS:
                raise InputError(f"Line {number} starts a second ${name}. Keep one mesh a file.")
            sections[name] = []
        elif name is not None and line == f"$End{name}":
            name = None
        elif name in SECTIONS and line:
            sections[str(name)].append((number, line))
    if not sections.get("MeshFormat"):
        raise InputError("This is not a Gmsh mesh: it has no $MeshFormat. Export a .msh file.")
    if name is not None:
        raise InputError(f"{shown('$End' + name)} is missing. Is the file cut short?")
    for name in REQUIRED:
        if not sections.get(name):
            raise InputError(f"The file has no ${name}. Mesh the geometry before saving it.")
    if names := sections.get("PhysicalNames"):
        _require_count("PhysicalNames", names, _numbers(names[0], 1)[0])
    return sections


def _check_version_2(sections: dict[str, list[Line]]) -> None:
    for name in ("Nodes", "Elements"):
        _require_count(name, sections[name], _numbers(sections[name][0], 1)[0])
    _require_tags([_numbers(line, 4)[0] for line in sections["Nodes"][1:]])
    corners: dict[float, float] = {}
    for line in sections["Elements"][1:]:
        _, kind, tags, *rest = _numbers(line)
        if corners.setdefault(kind, len(rest) - tags) != len(rest) - tags or min(rest) < 0:
            raise InputError(f"Line {line[0]} does not match the other elements of its type.")


def _check_version_4(sections: dict[str, list[Line]]) -> None:
    for name, lines_each in (("Nodes", 2), ("Elements", 1)):
        header, *lines = sections[name]
        blocks, total, _, _ = _numbers(header, 4)
        _require_count(name, sections[name], blocks + lines_each * total)
        start, tags = 0, []
        while start < len(lines):
            size = abs(int(_numbers(lines[start], 4)[3]))
            members = lines[start + 1 : start + 1 + size]
            width = len(members[0][1].split()) if members else 0
            tags += [_numbers(line, width)[0] for line in members]
            for line in lines[start + 1 + size : start + 1 + lines_each * size]:
                _numbers(line, 3)
            start += 1 + lines_each * size
        if name == "Nodes":
            _require_tags(tags)


def _tag_every_entity(lines: list[Line]) -> list[Line]:
    """meshio fails if only some entities have a physical tag, as after "Save all elements"."""
    points = _numbers(lines[0], 4)[0]
    tagged = lines[:1]
    for index, (number, line) in enumerate(lines[1:]):
        words, place = line.split(), 4 if index < points else 7
        if words[place] == "0":
            words[place] = "1 0"
        tagged.append((number, " ".join(words)))
    return tagged


def _numbers(line: Line, count: int | None = None) -> list[float]:
    try:
        numbers = list(map(float, line[1].split()))
    except ValueError:
        numbers = []
    if not numbers or count not in (None, len(numbers)):
        wanted = {None: "numbers", 1: "one number"}.get(count, f"{count} numbers")
        raise InputError(f"Line {line[0]} should hold {wanted}, not {shown(line[1])}.")
    return numbers


def _require_count(name: str, lines: list[Line], announced: float) -> None:
    if len(lines) - 1 != announced:
        raise InputError(
            f"Line {lines[0][0]} announces {announced:.0f} lines of ${name}, "
            f"and there are {len(lines) - 1}."
        )


def _require_tags(tags: list[float]) -> None:
    if len(set(tags)) != len(tags):
        raise InputError("Two nodes have the same number.")
    require_memory(8 * max(tags, default=0), "The highest node number", "Renumber the nodes.")
