"""Handing a point to Pyomo: its values, and for continuous models its multipliers."""

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError

from pyomo_tipa.arrays import Floats
from pyomo_tipa.modeling.reader.parsed import ParsedModel
from pyomo_tipa.solver.multipliers import multipliers_at

logger = logging.getLogger(__name__)

NO_MULTIPLIERS = (
    "There are duals and reduced costs only at the proven optimum of a model without free integer "
    "variables, control blocks or nonlinear terms, and only if they prove it too. Fix the integers "
    "and solve again with an LP, QP or NLP solver."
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
        if not self._optimal or formulation.plants or formulation.nonlinearity or discrete.any():
            return None
        if (both := multipliers_at(formulation, self._point())) is None:
            return None
        return self.parsed.sense * both[0], self.parsed.sense * both[1]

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
