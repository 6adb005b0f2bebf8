"""What the interior point loop asks of a Newton solver."""

from collections.abc import Callable
from typing import Protocol

from pyomo_tipa.arrays import Floats

NewtonSolve = Callable[[Floats, Floats], tuple[Floats, Floats]]


class NewtonSolver(Protocol):
    """Solves the Newton systems of one program, with H its Hessian and A its rows:

        [ H + diag(diagonal)          A'          ] [dx]   [ right     ]
        [         A           -diag(row_diagonal) ] [dy] = [ row_right ]

    This is the paper's system with the states, the adjoints and the slacks eliminated.

    Attributes:
        krylov_iterations: The total so far; 0 for a direct solver.
    """

    krylov_iterations: int

    def factor(self, diagonal: Floats, row_diagonal: Floats, barrier: float) -> NewtonSolve:
        """The map from (right, row_right) to (dx, dy).

        `diagonal` is not negative, and huge for a fixed variable. `row_diagonal` is not
        negative, and zero for an equality. An inexact solver takes its tolerance from `barrier`.
        """
