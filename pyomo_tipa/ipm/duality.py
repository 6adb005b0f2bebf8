"""Lower bounds that hold whether or not the interior point method has converged."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.program.objective import MAX_DENSE_VARIABLES, DenseObjective, Objective
from pyomo_tipa.program.program import Program

# The relative error that is allowed for in a sum, against the sizes of its terms.
ROUND_OFF = 8 * float(np.finfo(float).eps)
# A slope this small against its terms is zero, for data that differ in the last digits.
LEVEL = 1e-13
# Levelling some slopes can tip others over, which the next round takes in.
LEVELLING_ROUNDS = 6
# More slopes than this take too long to level by a dense least-squares solve.
MAX_LEVELLED = 2000


class Tangent(NamedTuple):
    """No feasible point is below `bound`, nor below `bound + slopes @ (x - corner)`.

    The corner is at the lower bound where the slope is positive, and at the upper elsewhere.
    It touches the Lagrangian with these `multipliers` at `x`.
    """

    bound: float
    slopes: Floats
    x: Floats
    multipliers: Floats


def level_plane(program: Program, bound: float) -> Tangent:
    """A tangent that says no more than its bound, which is infinite."""
    zeros = np.zeros(program.size)
    return Tangent(bound, zeros, zeros, np.zeros_like(program.row_lower))


def dual_bound(program: Program, x: Floats, row_multipliers: Floats) -> float:
    """A bound on the relaxation from any point and any multipliers."""
    return tangent(program, x, row_multipliers).bound


def tangent(program: Program, x: Floats, row_multipliers: Floats) -> Tangent:
    """The Lagrangian is convex, so it lies above its tangent, whose least value is known.

    That value is finite only if the tangent does not fall toward an infinite bound, so x and
    the multipliers are first moved until such slopes are level.
    """
    rows, multipliers, levelled = program.rows, row_multipliers, np.zeros(program.size, bool)
    for _ in range(LEVELLING_ROUNDS):
        sides = np.where(multipliers > 0, program.row_upper, program.row_lower)
        multipliers = np.where(np.isfinite(sides), multipliers, 0.0)
        gradient = program.objective.gradient(x)
        slopes = gradient + multipliers @ rows
        terms = _gradient_terms(program.objective, x, gradient) + abs(multipliers) @ abs(rows)
        corner = np.where(slopes == 0, x, np.where(slopes > 0, program.lower, program.upper))
        endless = np.isinf(corner)
        noise = LEVEL * np.maximum(terms, LEVEL * terms.max(initial=0))
        if np.all(np.abs(slopes[endless]) <= noise[endless]):
            way = np.where(endless, -np.sign(slopes) * (1 + np.abs(x)), corner - x)
            misses = np.where(multipliers == 0, 0.0, rows @ x - sides)
            value = program.objective.value(x)
            bound = value + multipliers @ misses + slopes @ way
            sizes = abs(value) + terms @ (np.abs(x) + np.abs(way)) + abs(multipliers) @ abs(misses)
            return Tangent(
                float(np.fmax(bound - ROUND_OFF * sizes, -np.inf)),
                slopes * ~endless,
                x,
                multipliers,
            )
        levelled |= endless | (np.isinf(program.lower) & np.isinf(program.upper))
        if levelled.sum() > MAX_LEVELLED or not np.isfinite(slopes).all():
            break
        x, multipliers = _level(program, x, multipliers, slopes, levelled)
    return level_plane(program, -np.inf)


def curved(program: Program) -> Bools:
    """Which variables have a quadratic term, found without writing the Hessian out."""
    objective = program.objective
    if isinstance(objective, DenseObjective):
        return objective.hessian.diagonal() != 0
    # Entries without a pattern do not cancel, and large ones do not drown in the linear part.
    probe = 1e12 * (2 + np.sin(np.arange(program.size)))
    return objective.gradient(probe) != objective.gradient(np.zeros(program.size))


def hessian_block(program: Program, chosen: Bools) -> Floats:
    """The Hessian of the chosen variables. The whole is written out only if that is needed."""
    objective, bent = program.objective, curved(program)[chosen]
    block = np.zeros((len(bent), len(bent)))
    if not bent.any():
        return block
    if isinstance(objective, DenseObjective) or program.size <= MAX_DENSE_VARIABLES:
        return objective.dense().hessian[np.ix_(chosen, chosen)]
    base, far = objective.gradient(np.zeros(program.size)), 2.0**40
    for row, variable in zip(np.flatnonzero(bent), np.flatnonzero(chosen)[bent], strict=True):
        moved = objective.gradient(far * (np.arange(program.size) == variable))
        block[row] = (moved - base)[chosen] / far
    return (block + block.T) / 2


def _gradient_terms(objective: Objective, x: Floats, gradient: Floats) -> Floats:
    """The sizes of the terms that add up to each entry of the gradient, as far as is known."""
    if isinstance(objective, DenseObjective):
        return np.abs(objective.hessian) @ np.abs(x) + np.abs(objective.linear)
    return np.abs(gradient) + np.abs(getattr(objective, "linear", 0.0))


def _level(
    program: Program, x: Floats, multipliers: Floats, slopes: Floats, chosen: Bools
) -> tuple[Floats, Floats]:
    """The least change that makes the chosen slopes zero.

    An inequality's multiplier changes in proportion to its size, so that it keeps its sign.
    """
    hessian, rows = hessian_block(program, chosen), program.rows[:, chosen]
    touching = np.diff(rows.indptr) > 0
    largest = max(np.abs(multipliers).max(initial=0), np.abs(slopes[chosen]).max())
    freedom = np.where(program.row_lower == program.row_upper, largest, np.abs(multipliers))
    reach = 1 + np.abs(x[chosen])
    effects = np.hstack([hessian * reach, rows[touching].toarray().T * freedom[touching]])
    sizes = np.abs(effects).max(axis=1)
    sizes[sizes == 0] = 1.0
    change = lstsq(effects / sizes[:, None], -slopes[chosen] / sizes, 1e-13, lapack_driver="gelsy")
    x, moved = x.copy(), multipliers.copy()
    x[chosen] += reach * change[0][: len(reach)]
    moved[touching] += freedom[touching] * change[0][len(reach) :]
    # What round-off leaves of a multiplier that cancels would tip its slopes again.
    return x, np.where(np.abs(moved) > LEVEL * freedom, moved, 0.0)
