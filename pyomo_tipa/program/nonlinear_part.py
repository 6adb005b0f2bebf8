"""The constraints and the cost of a plain model that are neither linear nor quadratic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.symbolic.algebra import casadi
from pyomo_tipa.symbolic.compiled import call, matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearPart:
    """`lower <= rows(x) <= upper`, and `cost(x)` as a part of the objective.

    Attributes:
        x, rows, cost: CasADi's expressions, with one symbol for each column.
        jumps: Whether an expression has a condition, across which derivatives tell nothing.
        owner: The first component that is nonlinear, for messages.
    """

    x: Any
    rows: Any
    cost: Any
    lower: Floats
    upper: Floats
    row_name: Callable[[int], str]
    jumps: bool
    owner: str

    def rows_at(self, x: Floats) -> Floats:
        return call(self._compiled["rows"], x)[0]

    def cost_at(self, x: Floats) -> float:
        return float(call(self._compiled["cost"], x)[0][0])

    def gradient(self, x: Floats) -> Floats:
        return call(self._compiled["gradient"], x)[0]

    def jacobian(self, x: Floats) -> Sparse:
        """(rows, columns), with every entry stored that can be other than zero."""
        return matrix(self._compiled["jacobian"], x)

    def hessian(self, x: Floats, multipliers: Floats) -> Sparse:
        """Of `cost + multipliers' rows`."""
        return matrix(self._hessian, x, multipliers)

    @cached_property
    def columns(self) -> Ints:
        """Those that occur."""
        ca = casadi()
        return np.flatnonzero(ca.which_depends(ca.vertcat(self.rows, self.cost), self.x, 1, False))

    @cached_property
    def _compiled(self) -> dict[str, Any]:
        ca = casadi()
        results = {
            "rows": ca.densify(self.rows),
            "cost": ca.densify(self.cost),
            "gradient": ca.densify(ca.gradient(self.cost, self.x)),
            "jacobian": ca.jacobian(self.rows, self.x),
        }
        return {name: ca.Function(f"f_{name}", [self.x], [f]) for name, f in results.items()}

    @cached_property
    def _hessian(self) -> Any:
        ca = casadi()
        multipliers = ca.SX.sym("multiplier", len(self.lower))
        hessian = ca.hessian(self.cost + ca.dot(multipliers, self.rows), self.x)[0]
        return ca.Function("curvature", [self.x, multipliers], [hessian])
