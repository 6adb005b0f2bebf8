"""Convex quadratic objectives, and those that are held as a matrix."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.runtime.limits import require_memory

# Dense matrices of more variables take minutes to factorise as often as a solve needs.
MAX_DENSE_VARIABLES = 8000


class Objective(Protocol):
    """A convex quadratic function of a program's variables."""

    def value(self, x: Floats) -> float: ...

    def gradient(self, x: Floats) -> Floats: ...

    def dense(self) -> "DenseObjective":
        """The same function, with its Hessian written out."""


@dataclass(frozen=True, eq=False)
class MatrixObjective:
    """`1/2 x' hessian x + linear' x + constant`."""

    hessian: Any
    linear: Floats
    constant: float

    def value(self, x: Floats) -> float:
        return float(np.dot(x, self.hessian @ x / 2 + self.linear)) + self.constant

    def gradient(self, x: Floats) -> Floats:
        return self.hessian @ x + self.linear

    @property
    def separate(self) -> Bools:
        """(variables,) those that no product ties to another."""
        hessian = self.hessian
        return (np.diff(hessian.indptr) if sp.issparse(hessian) else (hessian != 0).sum(1)) <= 1

    def dense(self) -> "DenseObjective":
        raise NotImplementedError


class DenseObjective(MatrixObjective):
    def dense(self) -> "DenseObjective":
        return self


class SparseObjective(MatrixObjective):
    """The Hessian is a CSR matrix without stored zeros."""

    def dense(self) -> DenseObjective:
        size = len(self.linear)
        require_memory(24 * size**2, f"The Hessian of {size:,} variables", "Use fewer variables.")
        return DenseObjective(self.hessian.toarray(), self.linear, self.constant)


def linear_objective(cost: Floats, constant: float = 0.0) -> SparseObjective:
    return SparseObjective(sp.csr_array((len(cost), len(cost))), cost, constant)
