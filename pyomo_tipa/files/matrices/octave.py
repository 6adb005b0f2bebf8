"""Octave's text format, which its `save` writes unless it is told otherwise.

A variable is a line `# name:`, a line `# type:`, further such keys, and its numbers. The members of
a cell array or structure follow it in the same form, and only their count tells where they end.
"""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

START = re.compile(r"^# name: (\S*)[ \t]*\n# type: (?:global )?(.*\S)[ \t]*\n", re.MULTILINE)
KEY = re.compile(r"^# (\w+): *(\S*).*\n", re.MULTILINE)
REAL = re.compile(
    r"(?:(?:float|bool|u?int\d+|sparse|diagonal|permutation) )*(?:matrix|scalar|bool)"
)


def text_variables(text: str, require_room: Callable[[float], None]) -> dict[str, Any]:
    """For each variable, a function that loads it, after `require_room` for so many numbers."""
    require_room(len(text))
    variables, members, start = {}, 0, START.search(text)
    while start:
        name, kind = start.groups()
        following = START.search(
            text, _past_strings(text, start.end()) if "string" in kind else start.end()
        )
        body = text[start.end() : following.start() if following else None]
        if members:
            members -= 1
        else:
            variables[name] = partial(_load, kind, body, require_room)
        members += _members(kind, body)
        start = following
    if members:
        raise ValueError("a cell array or structure is cut short")
    return variables


def _past_strings(text: str, position: int) -> int:
    """The end of a string's rows, which may hold lines that look like a variable's."""
    while key := KEY.match(text, position):
        if key[1] == "name":
            break
        position = key.end() + (int(key[2]) + 1 if key[1] == "length" else 0)
    return position


def _members(kind: str, body: str) -> int:
    if kind == "cell":
        return math.prod(_shape_and_numbers(body)[0])
    keys = dict(KEY.findall(body))
    return int(keys.get("length", 0)) if "string" not in kind else 0


def _shape_and_numbers(body: str) -> tuple[tuple[int, ...], Any]:
    keys = dict(KEY.findall(body))
    words = re.sub(r"(?m)^#.*", "", body).replace("NA", "nan").split()
    if axes := int(keys.get("ndims", 0)):
        shape, words = tuple(map(int, words[:axes])), words[axes:]
    else:
        shape = tuple(int(keys.get(key, keys.get("size", 1))) for key in ("rows", "columns"))
    return shape, np.array(words, dtype=float)


def _load(kind: str, body: str, require_room: Callable[[float], None]) -> Any:
    if not REAL.fullmatch(kind) and not kind.endswith("range"):
        return np.array(1j if "complex" in kind else "")
    keys, (shape, numbers) = dict(KEY.findall(body)), _shape_and_numbers(body)
    require_room(sum(shape))
    if kind.endswith("range"):
        first, last, step = numbers[:3]
        # Round-off must not drop the last entry.
        count = max(math.floor((last - first) / step * (1 + 1e-14)) + 1, 0)
        require_room(count)
        return first + step * np.arange(count)[None]
    if "sparse" in kind:
        rows, columns, values = numbers.reshape(int(keys["nnz"]), 3).T
        return sp.csr_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape=shape)
    if "diagonal" in kind:
        return sp.diags_array(numbers.reshape(min(shape)), shape=shape, format="csr")
    if "permutation" in kind:
        rows = sp.eye_array(shape[0], format="csr")[numbers.reshape(shape[0]).astype(int) - 1]
        return rows.T if keys["orient"] == "c" else rows
    # With `ndims`, the numbers run down the columns.
    return numbers.reshape(shape, order="F" if "ndims" in keys else "C")
