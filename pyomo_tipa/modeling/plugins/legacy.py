"""The plugins as `pyo.SolverFactory` gives them out, with its arguments and results."""

from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_tipa.modeling.plugins.config import option_values
from pyomo_tipa.modeling.plugins.plugin import FormulationSolver

# These concern the files through which other solvers get a model.
FILE_ARGUMENTS = ("keepfiles", "solnfile", "solver_io", "file_determinism", "writer_config")


class LegacyWrapper(LegacySolverWrapper):
    """Pyomo's own wrapper keeps one call's options for the next, and refuses several arguments."""

    def __init__(self, **keywords: Any) -> None:
        keywords.pop("solver_io", None)
        super().__init__(**keywords)

    def solve(self, model: Any, *, suffixes: Any = None, **keywords: Any) -> Any:
        """Solve a model as it now stands. `results.report` has the details, in the model's sense.

        No outcome raises an exception. Suffixes are filled where the model declares them.
        """
        from pyomo_tipa.modeling.plugins.legacy_results import legacy_results

        keywords = {name: v for name, v in keywords.items() if name not in FILE_ARGUMENTS}
        return legacy_results(model, self._solve(model, keywords))

    def set_options(self, options: Any) -> None:
        """Set options for all later calls, from a mapping or a string such as "seed=1 effort=2"."""
        for name, value in option_values(options).items():
            self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True


def register(name: str, solver: type[FormulationSolver], *, doc: str) -> None:
    """Put a solver into both of Pyomo's factories."""
    legacy = type(f"Legacy{solver.__name__}", (LegacyWrapper, solver), {"__doc__": doc})
    SolverFactory.register(name, doc=doc)(solver, legacy)
