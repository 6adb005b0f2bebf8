"""The constraints and the objective that do not multiply out, as expressions of CasADi's."""

from typing import Any

import numpy as np

from pyomo_tipa.modeling.reader.terms import EVALUATION_ERRORS, NonlinearError, no_value
from pyomo_tipa.program.nonlinear_part import NonlinearPart
from pyomo_tipa.symbolic.algebra import casadi, in_casadi
from pyomo_tipa.symbolic.translation import Translator


class NonlinearReader:
    """Attributes:
    variables: The free variables that were met, by id.
    refusal: What `note` was given first, which holds should the model have no dynamics.
    """

    def __init__(self, *, allowed: bool = True) -> None:
        self._allowed, self._owner = allowed, ""
        self.refusal: NonlinearError | None = None
        self.variables: dict[int, Any] = {}
        self._constraints: list[Any] = []
        self._symbols: dict[int, Any] = {}
        self._translate = Translator(in_casadi, self._symbol)
        self._rows: list[tuple[Any, Any, Any]] = []
        self._cost: Any = 0.0

    def add_constraint(self, constraint: Any) -> None:
        try:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            self._rows.append((lower, self._translate(body), upper))
        except EVALUATION_ERRORS as error:
            raise no_value(
                f"Constraint {constraint.name}", self._translate.leaves(), error
            ) from None
        self._constraints.append(constraint)

    def add_objective(self, objective: Any) -> None:
        try:
            self._cost = int(objective.sense) * self._translate(objective.expr)
        except EVALUATION_ERRORS as error:
            raise no_value(f"Objective {objective.name}", self._translate.leaves(), error) from None

    def part(self, variables: list[Any]) -> NonlinearPart:
        """With `variables` as the columns."""
        ca, constraints = casadi(), self._constraints
        return NonlinearPart(
            x=ca.vertcat(*map(self._symbol, variables)),
            rows=ca.vertcat(ca.SX(0, 1), *(body for _, body, _ in self._rows)),
            cost=ca.SX(self._cost),
            lower=np.array([-np.inf if row[0] is None else row[0] for row in self._rows], float),
            upper=np.array([np.inf if row[2] is None else row[2] for row in self._rows], float),
            row_name=lambda row: constraints[row].name,
            jumps=self._translate.has_conditions,
            owner=self._owner,
        )

    def note(self, component: Any, refusal: NonlinearError) -> None:
        """Take note of a component that the linear reader has refused."""
        if not self._allowed:
            raise refusal
        if self.refusal is None:
            self._owner, self.refusal = f"a nonlinear term in {component.name}", refusal

    def _symbol(self, variable: Any) -> Any:
        if id(variable) not in self._symbols:
            self.variables[id(variable)] = variable
            self._symbols[id(variable)] = casadi().SX.sym("x")
        return self._symbols[id(variable)]
