"""The solvers of Pyomo's new interface.

Every `pyomo` command imports this module, so the numerical code waits for the first solve.
"""

from __future__ import annotations

from collections.abc import Callable
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError

from pyomo_tipa.modeling.plugins.config import Config

if TYPE_CHECKING:
    from pyomo_tipa.arrays import Floats
    from pyomo_tipa.program.formulation import Formulation
    from pyomo_tipa.program.tracker import Progress
    from pyomo_tipa.runtime.clock import Clock
    from pyomo_tipa.runtime.options import Options
    from pyomo_tipa.solver.result import Report


class FormulationSolver(SolverBase):
    """All of a Pyomo solver but its algorithm, which is `run`."""

    CONFIG = Config()

    def run(
        self,
        formulation: Formulation,
        options: Options,
        *,
        clock: Clock,
        start: Floats | None,
        callback: Callable[[Progress], None] | None,
        **extra: Any,
    ) -> tuple[Floats | None, Report]:
        """The best columns, if any, and the report. `extra` is `executor` and `reduction`."""
        raise NotImplementedError

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("pyomo-tipa").split(".")[:3] if part.isdigit())

    def solve(self, model: Any, **keywords: Any) -> Any:
        """Solve a model as it now stands. `results.report` has the details, in the model's sense.

        As with Pyomo's other solvers, asking to load the solution of a model that is proven to
        have none is an error. A result that is merely unproven is not.
        """
        results = self._solve(model, keywords)
        status, config = results.report.status, results.solver_config
        if config.load_solutions and status in ("infeasible", "unbounded"):
            lenient = config.raise_exception_on_nonoptimal_result is False
            raise (NoFeasibleSolutionError if lenient else NoOptimalSolutionError)(
                f"The model is {status}, so there is no solution to load. With "
                "load_solutions=False, solve returns that as its termination_condition."
            )
        return results

    def _solve(self, model: Any, keywords: dict[str, Any]) -> Any:
        from pyomo_tipa.modeling.plugins.solving import solve_model

        return solve_model(self, model, keywords)


class TipaSolver(FormulationSolver):
    """The improved penalty algorithm, with model reduction and a search in time."""

    def run(
        self, formulation: Formulation, options: Options, **arguments: Any
    ) -> tuple[Floats | None, Report]:
        from pyomo_tipa.solver.driver import solve_formulation

        return solve_formulation(formulation, options, **arguments)
