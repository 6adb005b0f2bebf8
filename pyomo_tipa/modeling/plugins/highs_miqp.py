"""The plugin `highs_miqp`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo_tipa.errors import InputError
from pyomo_tipa.modeling.plugins.plugin import FormulationSolver

if TYPE_CHECKING:
    from pyomo_tipa.arrays import Floats
    from pyomo_tipa.program.formulation import Formulation
    from pyomo_tipa.runtime.options import Options
    from pyomo_tipa.solver.result import Report

# The tree is deterministic and serial, so any seed and any number of threads are honoured.
OPTIONS = ("time_limit", "rel_gap", "abs_gap", "threads", "seed")


class HighsMiqpSolver(FormulationSolver):
    """Branch and bound on HiGHS's QP solver, after the states have been eliminated."""

    def run(
        self, formulation: Formulation, options: Options, **arguments: Any
    ) -> tuple[Floats | None, Report]:
        from pyomo_tipa.solver.highs_miqp.tree import solve_with_highs

        given = [name for name in ("executor", "reduction") if arguments.pop(name, None)]
        for name in sorted(options.model_fields_set.union(given).difference(OPTIONS)):
            raise InputError(
                f"Option {name} belongs to the solver 'tipa'. highs_miqp takes "
                f"{', '.join(OPTIONS)}."
            )
        return solve_with_highs(formulation, options, **arguments)
