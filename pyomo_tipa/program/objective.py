"""Convex quadratic objectives, and the one that is held as a matrix."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_tipa.arrays import Floats

# Dense matrices of more variables take minutes to factorise as often as a solve needs.
MAX_DENSE_VARIABLES = 8000


class Objective(Protocol):
    """A convex quadratic function of a program's variables."""

    def value(self, x: Floats) -> float: ...

    def gradient(self, x: Floats) -> Floats: ...

    def dense(self) -> "DenseObjective":
        """The same function, with its Hessian written out."""


@dataclass(frozen=True, eq=False)
class DenseObjective:
    """`1/2 x' hessian x + linear' x + constant`."""

    hessian: Floats
    linear: Floats
    constant: float

    def value(self, x: Floats) -> float:
        return float(np.dot(x, self.hessian @ x / 2 + self.linear)) + self.constant

    def gradient(self, x: Floats) -> Floats:
        return self.hessian @ x + self.linear

    def dense(self) -> "DenseObjective":
        return self
