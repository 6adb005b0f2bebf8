"""Lower bounds that hold whether or not the interior point method has converged."""

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program


def dual_bound(program: Program, x: Floats, row_multipliers: Floats) -> float:
    """A bound on the relaxation from any point and any multipliers.

    The Lagrangian is convex, so it lies above its tangent at x, whose least value over the
    bounds is known.
    """
    sides = np.where(row_multipliers > 0, program.row_upper, program.row_lower)
    multipliers = np.where(np.isfinite(sides), row_multipliers, 0.0)
    slopes = program.objective.gradient(x) + program.rows.T @ multipliers
    corner = np.where(slopes == 0, x, np.where(slopes > 0, program.lower, program.upper))
    misses = np.where(multipliers == 0, 0.0, program.rows @ x - sides)
    return program.objective.value(x) + float(multipliers @ misses + slopes @ (corner - x))
