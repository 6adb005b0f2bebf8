"""Small operations on masks and CSR matrices."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Ints, Sparse


def mask(size: int, *indices: Ints) -> Bools:
    result = np.zeros(size, dtype=bool)
    for at in indices:
        result[at] = True
    return result


def tidy(matrix: Any) -> Sparse:
    """As CSR without duplicates or zeros. This may change `matrix`."""
    result = sp.csr_array(matrix, dtype=float)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def selector(at: Ints, size: int) -> Sparse:
    """(len(at), size), which picks the entries `at` of a vector."""
    return sp.csr_array((np.ones(len(at)), at, np.arange(len(at) + 1)), shape=(len(at), size))


def placed(block: Any, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    """A matrix of `shape` that holds `block` at the given rows and columns."""
    entries = sp.coo_array(block)
    return sp.csr_array((entries.data, (rows[entries.row], columns[entries.col])), shape=shape)


def by_row(operation: np.ufunc, matrix: Sparse, values: Any, empty: Any) -> Any:
    """Reduce `values`, one for each stored entry, over each row."""
    result = np.full(matrix.shape[0], empty)
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        result[filled] = operation.reduceat(values, matrix.indptr[:-1][filled], dtype=result.dtype)
    return result


def per_entry(matrix: Sparse, values: Any) -> Any:
    """Each row's value, repeated for its stored entries."""
    return np.repeat(values, np.diff(matrix.indptr))


def without(matrix: Sparse, columns: Bools, rows: Bools | None = None) -> Sparse:
    """A copy with the given columns, and rows, emptied."""
    result = matrix.copy()
    result.data[columns[result.indices]] = 0
    if rows is not None:
        result.data[per_entry(result, rows)] = 0
    return tidy(result)
