"""From a nearly optimal point to the exact one, by solving the equations of what binds there."""

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.ipm.duality import sparse_hessian
from pyomo_tipa.ipm.sparse import SparseNewton
from pyomo_tipa.program.program import Program

# A wrong guess of the binding bounds is mended by adding those that the last step broke.
ROUNDS = 4
# Newton steps on one guess. The second takes off what the regularisation left.
STEPS = 2
TOUCHING = 1e-12


@np.errstate(all="ignore")
def polish(program: Program, x: Floats, multipliers: Floats, unit: float) -> tuple[Floats, Floats]:
    """A point within the bounds, and its multipliers. `unit` is the size of the usual slopes."""
    size, objective, given = program.size, program.objective, (x, multipliers)
    bounds = np.block([[program.lower, program.row_lower], [program.upper, program.row_upper]])
    pushes = np.append(objective.gradient(x) + multipliers @ program.rows, -multipliers) / unit
    v = np.append(x, program.rows @ x)
    gaps = np.array([v - bounds[0], bounds[1] - v])
    # A bound binds if its multiplier is larger than its gap.
    binds = gaps < np.minimum(np.maximum([pushes, -pushes], TOUCHING), 1e-4 * (1 + np.abs(v)))
    binds[0] = (binds[0] & ~(binds[1] & (gaps[1] < gaps[0]))) | (bounds[0] == bounds[1])
    for _ in range(ROUNDS):
        target = np.where(binds[0], bounds[0], np.where(binds[1], bounds[1], v))
        free, held = ~binds.any(axis=0)[:size], binds.any(axis=0)[size:]
        x, multipliers = target[:size], given[1] * held
        if free.any():
            newton = SparseNewton(sparse_hessian(program, free) / unit, program.rows[held][:, free])
            try:
                solve = newton.factor(np.zeros(free.sum()), np.zeros(held.sum()), 0.0)
            except NumericalError:
                return given
            for _ in range(STEPS):
                slopes = (objective.gradient(x) + multipliers @ program.rows)[free] / unit
                step, forces = solve(-slopes, (target[size:] - program.rows @ x)[held])
                x[free] += step
                multipliers[held] += unit * forces
        reached = np.append(x, program.rows @ x)
        broken = np.array([reached < bounds[0] + TOUCHING, reached > bounds[1] - TOUCHING])
        if not (broken := broken & ~binds.any(axis=0)).any():
            break
        binds |= broken
    if not (np.isfinite(x).all() and np.isfinite(multipliers).all()):
        return given
    return np.clip(x, program.lower, program.upper) + 0.0, multipliers
