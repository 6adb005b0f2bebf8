"""The variables of a .mat file, each of which goes to SciPy alone, behind a check that it lacks.

SciPy cannot list a file that holds one of MATLAB's objects. It also looks up each part's type in a
table without testing it, so one wrong byte can end the process.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from pyomo_tipa.errors import InputError
from pyomo_tipa.files.matrices.octave import text_variables
from pyomo_tipa.files.text import decode

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
SPARSE_CLASS, NUMERIC_CLASSES, OPAQUE_CLASS = 5, range(5, 16), 17
LOGICAL_FLAG, COMPLEX_FLAG = 0x200, 0x800
CHUNK_BYTES = 2**16
# A variable's flags, shape and name lie within so many bytes.
HEAD_BYTES = 2**12
UNREAD = {
    b"Octave-1-": "Octave's own binary format",
    b"\x89HDF": "HDF5",
    b"\x1f\x8b": "A zipped file",
}

Room = Callable[[float], None]


def mat_variables(file: Path, require_room: Room) -> dict[str, Any]:
    """For each variable, a function that loads it, after `require_room` for so many numbers."""
    require_room(file.stat().st_size / 8)
    data = file.read_bytes()
    if b"# name: " in data[:HEAD_BYTES] and b"\0" not in data[:HEADER_BYTES]:
        return text_variables(decode(data, file, encoding="latin-1"), require_room)
    unread = [name for mark, name in UNREAD.items() if data.startswith(mark)]
    if unread or (major := scipy.io.matlab.matfile_version(io.BytesIO(data))[0]) == 2:
        name = unread[0] if unread else "MATLAB's format 7.3"
        raise InputError(f"{name} is not read. Save with save(..., '-v7').")
    if major == 0:
        entries = scipy.io.whosmat(io.BytesIO(data))
        return {entry[0]: partial(_load_version_4, data, require_room, *entry) for entry in entries}
    order = "<" if data[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
    variables = {}
    for kind, body in _elements(memoryview(data)[HEADER_BYTES:], order):
        head = body
        if kind == COMPRESSED:
            head = memoryview(zlib.decompressobj().decompress(body[:CHUNK_BYTES], HEAD_BYTES))[8:]
        parts = [part for _, part in islice(_elements(head, order), 3)]
        # An object has no shape before its name. The data of all objects have no name.
        if name := bytes(parts[1 if _flags(head, order) & 0xFF == OPAQUE_CLASS else 2]).decode():
            variables[name] = partial(_load, data[:HEADER_BYTES], order, kind, body, require_room)
    return variables


def _load_version_4(data: bytes, room: Room, name: str, shape: tuple[int, ...], kind: str) -> Any:
    room(sum(shape) if kind == "sparse" else math.prod(shape))
    return scipy.io.loadmat(io.BytesIO(data), variable_names=[name], spmatrix=False)[name]


def _load(header: bytes, order: str, kind: int, body: memoryview, require_room: Room) -> Any:
    if kind == COMPRESSED:
        _, body = next(_elements(_inflate(body, require_room), order))
    flags = _flags(body, order)
    if flags & 0xFF not in NUMERIC_CLASSES:
        return np.array("")
    kinds, parts = zip(*islice(_elements(body, order), 7), strict=True)
    # Octave gives a sparse logical matrix the class of a dense one.
    if flags & LOGICAL_FLAG and len(kinds) == 6:
        flags = flags & ~0xFF | SPARSE_CLASS
    sparse = flags & 0xFF == SPARSE_CLASS
    # Flags, shape and name; then two arrays of indices if sparse; then the values.
    count = 4 + 2 * sparse + bool(flags & COMPLEX_FLAG)
    if len(kinds) < count or not NUMBER_TYPES.issuperset(kinds[:count]):
        raise ValueError("a variable's parts are not those of a matrix")
    shape = np.frombuffer(parts[1], order + "i4").tolist()
    require_room(sum(shape) if sparse else math.prod(shape))
    tag, mended = struct.pack(order + "II", MATRIX, len(body)), struct.pack(order + "I", flags)
    alone = io.BytesIO(b"".join([header, tag, body[:8], mended, body[12:]]))
    return scipy.io.loadmat(alone, spmatrix=False)[bytes(parts[2]).decode("latin-1")]


def _flags(body: memoryview, order: str) -> int:
    return int(struct.unpack_from(order + "I", body, 8)[0])


def _inflate(body: memoryview, require_room: Room) -> memoryview:
    inflater, result = zlib.decompressobj(), bytearray()
    for start in range(0, len(body), CHUNK_BYTES):
        result += inflater.decompress(body[start : start + CHUNK_BYTES])
        require_room(len(result) / 8)
    return memoryview(result)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each tagged element."""
    start = 0
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, start)
        if kind >> 16:
            # Up to four bytes share their tag's eight.
            yield kind & 0xFFFF, data[start + 4 : start + 4 + min(kind >> 16, 4)]
            start += 8
        else:
            yield kind, data[start + 8 : start + 8 + size]
            start += 8 + size + (0 if kind == COMPRESSED else -size % 8)
