"""Duals and reduced costs of a continuous model, in the units that it was written in."""

from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.condensing.draft import begin
from pyomo_tipa.condensing.scaling import scale
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.objective import SparseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.units import units_of
from pyomo_tipa.runtime.blas import one_blas_thread
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.convex import relax_safely

# The bound that the multipliers give may miss the optimum by this share of it, and by the second
# share of the objective's terms.
GAP, ROUND_OFF = 1e-6, 1e-10
# A side that is further off has no multiplier but for round-off.
INACTIVE = 1e-4


@one_blas_thread()
def multipliers_at(formulation: Formulation, optimum: Floats) -> tuple[Floats, Floats] | None:
    """By row and by column, the rate at which the objective grows with the active side.

    The model is an LP or a convex QP. Presolve is left out, as it drops rows. None if no
    multipliers are found that prove the optimum.
    """
    f = replace(formulation, integer=np.zeros(len(optimum), bool))
    if not len(optimum):
        return np.zeros(len(f.row_lower)), optimum
    units = units_of(f)
    draft, z = scale(begin(f), units), (optimum - units.offsets) / units.columns
    # The optimum meets the rows only to a tolerance, and the program has to have a point.
    misses = (activity := draft.rows @ z) - np.clip(activity, draft.row_lower, draft.row_upper)
    objective = SparseObjective(draft.hessian, draft.linear, draft.constant)
    program = Program(
        objective=objective,
        rows=draft.rows,
        row_lower=draft.row_lower + misses,
        row_upper=draft.row_upper + misses,
        **{name: getattr(draft, name) for name in ("lower", "upper", "integer", "stage", "track")},
    )
    relaxed = relax_safely(program, Clock())
    if program.is_feasible(relaxed.x):
        z[:] = relaxed.x
    value, slopes = objective.value(z), np.abs(draft.linear) + draft.hessian.diagonal()
    terms = np.abs(z) @ (abs(draft.hessian) @ np.abs(z) + np.abs(draft.linear))
    terms += abs(draft.constant) + min(slopes[slopes > 0], default=0.0)
    if not abs(value - relaxed.tangent.bound) <= GAP * abs(value) + ROUND_OFF * terms:
        return None
    duals = -relaxed.tangent.multipliers / units.rows + 0.0
    duals[program.row_violations(z) < -INACTIVE] = 0
    costs = f.hessian @ (units.offsets + units.columns * z) + f.linear - duals @ f.rows
    costs[np.minimum(z - program.lower, program.upper - z) > INACTIVE] = 0
    return duals, costs
