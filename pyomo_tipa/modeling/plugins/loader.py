"""Handing a point to Pyomo: its values, and for continuous models its multipliers."""

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.modeling.reader.parsed import ParsedModel
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.subproblems.highs import run_serially

logger = logging.getLogger(__name__)

NO_MULTIPLIERS = (
    "There are duals and reduced costs only at the proven optimum of a model without free integer "
    "variables or control blocks. Fix the integers and solve again with an LP or QP solver."
)


class Loader(SolutionLoader):
    """The point of one solve, if it found any. It stays valid after later solves."""

    def __init__(
        self, model: Any, parsed: ParsedModel, columns: Floats | None, optimal: bool
    ) -> None:
        self._model, self.parsed, self._columns, self._optimal = model, parsed, columns, optimal

    def get_number_of_solutions(self) -> int:
        return int(self._columns is not None)

    def _point(self) -> Floats:
        if self._columns is None:
            raise NoSolutionError()
        return self._columns

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        wanted = None if vars_to_load is None else list(vars_to_load)
        return self.parsed.values(self._point(), wanted)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is None:
            self.parsed.load(self._point())
        else:
            super().load_vars(vars_to_load)

    @cached_property
    def multipliers(self) -> tuple[Floats, Floats] | None:
        """By row and by column, the rate at which the objective grows with the active side."""
        formulation = self.parsed.formulation
        discrete = formulation.integer & (formulation.lower < formulation.upper)
        if not self._optimal or formulation.plants or discrete.any():
            return None
        both = self.parsed.sense * _multipliers(formulation, self._point())
        return both[: len(formulation.row_lower)], both[len(formulation.row_lower) :]

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if self.multipliers is None:
            raise NoDualsError(f"{NoDualsError.default_message} {NO_MULTIPLIERS}")
        duals = dict(zip(self.parsed.row_owners, self.multipliers[0].tolist(), strict=True))
        wanted = self.parsed.constraints if cons_to_load is None else cons_to_load
        return {constraint: duals.get(constraint, 0.0) for constraint in wanted}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self.multipliers is None:
            raise NoReducedCostsError(f"{NoReducedCostsError.default_message} {NO_MULTIPLIERS}")
        costs = ComponentMap(zip(self.parsed.variables, self.multipliers[1].tolist(), strict=True))
        if vars_to_load is None:
            return costs
        return ComponentMap((variable, costs.get(variable, 0.0)) for variable in vars_to_load)

    def load_import_suffixes(self) -> None:
        """Fill `dual` and `rc`. No import suffix keeps the values of an earlier solve."""
        getters = {"dual": self.get_duals, "rc": self.get_reduced_costs}
        for suffix in self._model.component_objects(pyo.Suffix, active=True):
            if not suffix.import_enabled():
                continue
            suffix.clear()
            if suffix.local_name not in getters:
                logger.warning("Suffix %s stays empty: only dual and rc are known.", suffix.name)
            elif self.multipliers is None:
                logger.warning("Suffix %s stays empty. %s", suffix.name, NO_MULTIPLIERS)
            else:
                suffix.update(getters[suffix.local_name]())


def _multipliers(formulation: Formulation, x: Floats) -> Floats:
    """(rows + columns,) multipliers that best meet the optimality conditions at x.

    They minimise the duality gap plus the residual of stationarity, which needs no guess at which
    sides are active.
    """
    size = len(x)
    rows = sp.vstack([formulation.rows, sp.eye_array(size)], format="csr")
    if size == 0:
        return np.zeros(rows.shape[0])
    activity = rows @ x
    lower = np.concatenate([formulation.row_lower, formulation.lower])
    upper = np.concatenate([formulation.row_upper, formulation.upper])
    slacks = np.concatenate([activity - lower, upper - activity]).clip(0)
    finite = np.isfinite(slacks)
    gradient = formulation.hessian @ x + formulation.linear
    scale = np.abs(gradient).max() or 1.0
    equations = sp.hstack([rows.T, -rows.T], format="csc")[:, finite]
    residual = sp.hstack([sp.eye_array(size), -sp.eye_array(size)])
    weights = np.concatenate([slacks[finite], np.tile(1 + np.abs(x), 2)])
    solution = _least_cost(
        weights, sp.hstack([equations, residual], format="csr"), gradient / scale
    )
    sides = np.zeros(len(slacks))
    sides[finite] = scale * solution[: finite.sum()]
    return np.subtract(*sides.reshape(2, -1))


def _least_cost(cost: Floats, rows: Sparse, right: Floats) -> Floats:
    """The cheapest x >= 0 with `rows @ x = right`. SciPy's `linprog` would leave threads behind."""
    highs, size = highspy.Highs(), len(cost)
    highs.setOptionValue("output_flag", False)
    highs.addVars(size, np.zeros(size), np.full(size, np.inf))
    highs.changeColsCost(size, np.arange(size), cost)
    highs.addRows(len(right), right, right, rows.nnz, rows.indptr, rows.indices, rows.data)
    run_serially(highs)
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise NumericalError("The multipliers could not be found. Try rescaling the model.")
    return np.array(highs.getSolution().col_value)
