"""The sections of a Gmsh file, as text or binary, behind one way to take numbers from them.

A layout has a letter for each number: i for an int, n for a size_t, and d for a double.
"""

import re
import struct
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.text import MIB, PathLike, decode, shown

BINARY_HEADER = re.compile(rb"\$MeshFormat\s+([\d.]+) +1 +([48])[ \r]*\n(\x01\0\0\0|\0\0\0\x01)")
START = re.compile(rb"\s*\$(\w+)[ \r]*\n")
NOT_GMSH = "This is not a Gmsh mesh: it has no $MeshFormat. Export a .msh file."
DAMAGED = "The file is damaged: export it again."

Line = tuple[int, str]
"""A line's number and text."""


class Section(Protocol):
    """The content between $name and $Endname, taken from front to back."""

    name: str
    binary: bool

    def take(self, layout: str, repeat: int = 1) -> list[Any]:
        """The next few numbers."""

    def rows(self, count: int, layout: str) -> Floats:
        """(count, numbers) the next records, each of which is a line in a text."""

    def lines(self) -> list[Line]:
        """All that is left, in a section that is text in both kinds of file."""

    def count(self) -> int:
        """A number on a line of its own, which is text in both kinds of file."""

    def expect(self, lines: int) -> None:
        """Check how many lines are left of a text."""

    def end_record(self) -> None:
        """Check that nothing is left of a text's line."""

    def close(self) -> None:
        """Check that nothing is left."""


class TextSection:
    binary = False

    def __init__(self, name: str, lines: list[Line]) -> None:
        self.name, self._lines, self._next = name, lines, 0
        self._words: list[str] = []

    def take(self, layout: str, repeat: int = 1) -> list[Any]:
        if repeat and not self._words:
            self._words = self._advance(1)[0][1].split()
        size = len(layout) * repeat
        words, self._words = self._words[:size], self._words[size:]
        try:
            if len(words) == size:
                kinds = layout * repeat
                return [float(w) if k == "d" else int(w) for k, w in zip(kinds, words, strict=True)]
        except ValueError:
            pass
        raise self._wrong_record()

    def rows(self, count: int, layout: str) -> Floats:
        lines = self._advance(count)
        if (values := _numbers([text for _, text in lines], layout)) is None:
            number, text = next(line for line in lines if _numbers([line[1]], layout) is None)
            wanted = f"{len(layout)} numbers" if layout[1:] else "one number"
            raise InputError(f"Line {number} should hold {wanted}, not {shown(text)}.")
        return values

    def lines(self) -> list[Line]:
        return self._advance(len(self._lines) - self._next)

    def peek(self) -> list[str]:
        """The words of the first line."""
        return self._lines[0][1].split()

    def count(self) -> int:
        return int(self.rows(1, "n")[0, 0])

    def expect(self, lines: int) -> None:
        if (left := len(self._lines) - self._next) != lines:
            raise InputError(
                f"Line {self._lines[0][0]} announces {lines} lines of ${self.name}, "
                f"and there are {left}."
            )

    def end_record(self) -> None:
        if self._words:
            raise self._wrong_record()

    def close(self) -> None:
        if self._next < len(self._lines):
            raise self._miscounted("fewer")

    def _advance(self, count: int) -> list[Line]:
        self.end_record()
        if not 0 <= count <= len(self._lines) - self._next:
            raise self._miscounted("more")
        self._next += count
        return self._lines[self._next - count : self._next]

    def _miscounted(self, way: str) -> InputError:
        return InputError(
            f"${self.name}, from line {self._lines[0][0]}, announces {way} lines than it has."
        )

    def _wrong_record(self) -> InputError:
        number, text = self._lines[self._next - 1]
        return InputError(f"Line {number} does not match the form of ${self.name}: {shown(text)}.")


class BinarySection:
    binary = True

    def __init__(self, name: str, data: bytes, start: int, order: str, size_t: str) -> None:
        self.name, self.position, self._data = name, start, data
        self._order, self._codes = order, str.maketrans("n", size_t)

    def take(self, layout: str, repeat: int = 1) -> list[Any]:
        codes = layout.translate(self._codes)
        start = self._advance(repeat * struct.calcsize(self._order + codes))
        return list(struct.unpack_from(self._order + codes * repeat, self._data, start))

    def rows(self, count: int, layout: str) -> Floats:
        record = np.dtype([("", self._order + code) for code in layout.translate(self._codes)])
        records = np.frombuffer(self._data, record, count, self._advance(count * record.itemsize))
        return np.column_stack([records[name].astype(float) for name in record.names or ()])

    def lines(self) -> list[Line]:
        end = self._data.find(f"$End{self.name}".encode(), self.position)
        start = self._advance(end - self.position)
        first = self._data.count(b"\n", 0, start) + 1
        text = decode(self._data[start:end], f"${self.name}")
        return [(k, line) for k, line in enumerate(map(str.strip, text.split("\n")), first) if line]

    def count(self) -> int:
        end = self._data.find(b"\n", self.position) + 1
        if not (word := self._data[self._advance(end - self.position) : end].strip()).isdigit():
            raise InputError(f"${self.name} does not start with a count. {DAMAGED}")
        return int(word[:20])

    def expect(self, lines: int) -> None:
        pass

    def end_record(self) -> None:
        pass

    def close(self) -> None:
        if not re.compile(rb"\s*\$End" + self.name.encode()).match(self._data, self.position):
            raise InputError(f"${self.name} does not end where its counts say. {DAMAGED}")

    def _advance(self, size: int) -> int:
        if not 0 <= size <= len(self._data) - self.position:
            raise InputError(f"${self.name} announces more than the file holds. {DAMAGED}")
        self.position += size
        return self.position - size


def open_sections(data: bytes, path: PathLike) -> tuple[str, Iterator[Section]]:
    """The format's version, and the sections after $MeshFormat."""
    if header := BINARY_HEADER.search(data[:MIB]):
        order = "<" if header[3][0] else ">"
        size_t = "Q" if header[2] == b"8" else "I"
        return header[1].decode(), _binary_sections(data, header.start(), order, size_t)
    sections = _text_sections(decode(data, path))
    version = next(section for section in sections if section.name == "MeshFormat").peek()[0]
    # Gmsh writes 4 for 4.0, and other programs mean 4.1 by it.
    if version == "4" and any(s.name == "Nodes" and len(s.peek()) == 4 for s in sections):
        version = "4.1"
    return version, iter(sections)


def _numbers(lines: list[str], layout: str) -> Floats | None:
    """(lines, numbers), or None unless each line fits the layout."""
    try:
        values = np.loadtxt(lines, comments=None, ndmin=2) if lines else np.empty((0, len(layout)))
    except ValueError:
        return None
    if values.shape[1] != len(layout):
        return None
    whole = values[:, [kind != "d" for kind in layout]]
    return values if np.isfinite(whole).all() and (whole == whole.round()).all() else None


def _cut_short(name: str) -> InputError:
    return InputError(f"{shown('$End' + name)} is missing. Is the file cut short?")


def _text_sections(text: str) -> list[TextSection]:
    found: list[tuple[str, list[Line]]] = []
    name, started = None, False
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if name is None and line.startswith("$"):
            name = line[1:]
            if name == "MeshFormat" and started:
                raise InputError(f"Line {number} starts a second ${name}. Keep one mesh a file.")
            started |= name == "MeshFormat"
            found.append((name, []))
        elif name is not None and line == f"$End{name}":
            name = None
        elif name is not None and line:
            found[-1][1].append((number, line))
    if not any(title == "MeshFormat" and lines for title, lines in found):
        raise InputError(NOT_GMSH)
    if name is not None:
        raise _cut_short(name)
    return [TextSection(title, lines) for title, lines in found if lines]


def _binary_sections(data: bytes, position: int, order: str, size_t: str) -> Iterator[Section]:
    first = position
    while start := START.match(data, position):
        name = start[1].decode()
        if name == "MeshFormat" and position > first:
            raise InputError(f"There is a second ${name}. Keep one mesh a file.")
        if data.find(end := b"$End" + start[1], start.end()) < 0:
            raise _cut_short(name)
        section = BinarySection(name, data, start.end(), order, size_t)
        yield section
        position = data.find(end, section.position) + len(end)
    if data[position:].strip(b" \t\r\n\0\x1a"):
        raise InputError(f"No section starts at byte {position:,}. Is the file cut short?")
