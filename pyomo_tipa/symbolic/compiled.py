"""A CasADi function on NumPy arrays."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.symbolic.algebra import casadi


def call(function: Any, *arguments: Floats) -> list[Floats]:
    """The stored entries of each result. CasADi's own conversions cost more than most calls."""
    buffer, run = function.buffer()
    given = [np.array(argument, dtype=float) for argument in arguments]
    results = [np.empty(function.nnz_out(k)) for k in range(function.n_out())]
    for k, argument in enumerate(given):
        buffer.set_arg(k, argument.data)
    for k, result in enumerate(results):
        buffer.set_res(k, result.data)
    run()
    return results


def matrix(function: Any, *arguments: Floats) -> Sparse:
    """The one sparse result of a function."""
    pattern = function.sparsity_out(0)
    entries = (call(function, *arguments)[0], np.array(pattern.row(), int), pattern.colind())
    return sp.csr_array(sp.csc_array(entries, shape=pattern.shape))


def symbolic_matrix(given: Sparse) -> Any:
    """A sparse matrix as CasADi's."""
    ca, given = casadi(), sp.csc_array(given)
    given.sum_duplicates()
    pattern = ca.Sparsity(*map(int, given.shape), given.indptr.tolist(), given.indices.tolist())
    return ca.DM(pattern, given.data.tolist())
