"""The variables of a .mat file, through SciPy, behind a check that it lacks.

SciPy looks up each part's type in a table without testing it, so one wrong byte can end the
process.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from pyomo_tipa.errors import InputError

HEADER_BYTES = 128
COMPRESSED = 15
NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
SPARSE_CLASS, NUMERIC_CLASSES, COMPLEX_FLAG = 5, range(5, 16), 0x800
CHUNK_BYTES = 2**16
NOT_NUMERIC = ("cell", "struct", "object", "function", "opaque", "char", "unknown")


def mat_variables(file: Path, require_room: Callable[[float], None]) -> dict[str, Any]:
    """For each variable, a function that loads it, after `require_room` for so many numbers."""

    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        if kind in NOT_NUMERIC:
            return np.array("")
        require_room(sum(shape) if kind in ("sparse", "logical") else math.prod(shape))
        return scipy.io.loadmat(str(file), variable_names=[name], spmatrix=False)[name]

    major, _ = scipy.io.matlab.matfile_version(str(file))
    if major == 2:
        raise InputError("MATLAB's format 7.3 is not read. Save with save(..., '-v7').")
    if major == 1:
        require_room(file.stat().st_size / 8)
        _check_parts(memoryview(file.read_bytes()), require_room)
    return {entry[0]: partial(load, *entry) for entry in scipy.io.whosmat(str(file))}


def _check_parts(data: memoryview, require_room: Callable[[float], None]) -> None:
    order = "<" if data[HEADER_BYTES - 2 : HEADER_BYTES] == b"IM" else ">"
    for kind, body in _elements(data[HEADER_BYTES:], order):
        if kind == COMPRESSED:
            _, body = next(_elements(_inflate(body, require_room), order))
        (flags,) = struct.unpack_from(order + "I", body, 8)
        if flags & 0xFF in NUMERIC_CLASSES:
            kinds = [kind for kind, _ in _elements(body, order)]
            # Flags, shape and name; then two arrays of indices if sparse; then the values.
            count = 4 + 2 * (flags & 0xFF == SPARSE_CLASS) + bool(flags & COMPLEX_FLAG)
            if len(kinds) < count or not NUMBER_TYPES.issuperset(kinds[:count]):
                raise ValueError("a variable's parts are not those of a matrix")


def _inflate(body: memoryview, require_room: Callable[[float], None]) -> memoryview:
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
            kind, size = kind & 0xFFFF, 0
        yield kind, data[start + 8 : start + 8 + size]
        start += 8 + size + (0 if kind == COMPRESSED else -size % 8)
