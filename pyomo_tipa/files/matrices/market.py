"""The MatrixMarket format, read strictly.

SciPy's reader drops the rest of a line that it cannot parse: it takes 1,5 for 1 and 1.5D+03 for
1.5, and it doubles a symmetric matrix that lists both triangles.
"""

import io
import re

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.tables.numbers import PLAIN
from pyomo_tipa.files.text import shown
from pyomo_tipa.runtime.limits import require_memory

HEAD = re.compile(
    r"\s*%%?matrixmarket\s+matrix\s+(coordinate|array)\s+"
    r"(real|double|(?:unsigned-)?integer|pattern)\s+"
    r"(general|symmetric|hermitian|skew-symmetric)\s*+(?:%.*\s*+)*+"
    r"(\d{1,15}(?:[ \t]+\d{1,15}){1,2})[ \t]*$",
    re.MULTILINE,
)
MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def parse_market(text: str) -> Floats | Sparse:
    """The real matrix in the text of a .mtx file."""
    text = text.lower().replace("\xa0", " ")
    if not (head := HEAD.match(text)):
        raise InputError(
            "Expected a banner such as '%%MatrixMarket matrix coordinate real general', then "
            "the sizes. Complex matrices are not read."
        )
    layout, field, symmetry, sizes = head.groups()
    rows, columns, *count = map(int, sizes.split())
    sign = MIRROR_SIGNS[symmetry]
    if bool(count) != (layout == "coordinate") or (sign and rows != columns):
        raise InputError(f"The sizes {sizes} do not fit a {symmetry} matrix in {layout} form.")
    width = 1 if layout == "array" else 2 if field == "pattern" else 3
    entries = _entries(text, head.end(), width)
    stored = rows * (rows + sign) // 2 if sign else rows * columns
    expected = count[0] if count else stored
    if len(entries) != expected:
        raise InputError(f"The sizes announce {expected} entries, and {len(entries)} follow.")
    if count:
        return _sparse(entries, (rows, columns), sign)
    if not sign:
        return entries.reshape(columns, rows).T
    upper = np.zeros((rows, rows))
    upper[np.triu_indices(rows, int(sign < 0))] = entries[:, 0]
    return upper.T + sign * np.triu(upper, 1)


def _entries(text: str, start: int, width: int) -> Floats:
    # Fortran writes a D for the exponent.
    body = text[start:].replace("d", "e")
    if not re.search(r"^[ \t]*[^%\s]", body, re.MULTILINE):
        return np.empty((0, width))
    try:
        entries = np.loadtxt(io.StringIO(body), comments="%", ndmin=2)
        if entries.shape[1] == width:
            return entries
    except ValueError:
        pass
    for number, line in enumerate(io.StringIO(text[start:]), text.count("\n", 0, start) + 1):
        cells = line.partition("%")[0].replace("d", "e").split()
        if cells and (len(cells) != width or not all(map(PLAIN.fullmatch, cells))):
            raise InputError(
                f"line {number}: Expected {width} numbers with decimal points, "
                f"not {shown(line.strip())}."
            )
    raise InputError("The entries are not numbers.")


def _sparse(entries: Floats, shape: tuple[int, int], sign: int) -> Sparse:
    require_memory(16.0 * sum(shape), "A matrix of that size", "Check the line of sizes.")
    places = entries[:, :2] - 1
    for entry in np.flatnonzero(((places < 0) | (places >= shape) | (places % 1 != 0)).any(1))[:1]:
        raise InputError(
            f"Entry {entry + 1} lies at ({entries[entry, 0]:g}, {entries[entry, 1]:g}), outside "
            f"a matrix of shape {shape}. Rows and columns count from 1."
        )
    values = entries[:, 2] if entries.shape[1] == 3 else np.ones(len(entries))
    matrix = sp.coo_array((values, places.T.astype(int)), shape=shape)
    if not sign:
        return matrix
    lower, upper = sp.tril(matrix, -1), sp.triu(matrix, 1)
    if lower.nnz and upper.nnz:
        raise InputError("A symmetric file lists one triangle only. Mark this one as general.")
    if sign < 0 and matrix.diagonal().any():
        raise InputError("A skew-symmetric matrix has no diagonal. Mark this one as general.")
    return matrix + sign * (lower + upper).T
