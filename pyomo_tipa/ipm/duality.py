"""Lower bounds that hold whether or not the interior point method has converged."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lstsq
from scipy.sparse.linalg import splu

from pyomo_tipa.arrays import Bools, Floats, Sparse
from pyomo_tipa.program.objective import (
    MAX_DENSE_VARIABLES,
    MatrixObjective,
    Objective,
    SparseObjective,
)
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.propagation import implied_bounds
from pyomo_tipa.program.sparse import by_row, per_entry, placed

# The relative error that is allowed for in a sum, against the sizes of its terms.
ROUND_OFF = 8 * float(np.finfo(float).eps)
# A slope this small against its terms is zero, for data that differ in the last digits.
LEVEL = 1e-13
# Levelling some slopes can tip others over, which the next round takes in.
LEVELLING_ROUNDS = 8
# More slopes than this are levelled by a sparse solve, with this regularisation.
MANY_LEVELLED, DAMPING = 150, 1e-13
# A bound this many times further off than x is large is no better than none.
FAR = 1e3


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
    lower, upper, curvature = program.lower, program.upper, 0 * x
    best = level_plane(program, -np.inf)
    for attempt in range(LEVELLING_ROUNDS):
        sides = np.where(multipliers > 0, program.row_upper, program.row_lower)
        multipliers = np.where(np.isfinite(sides), multipliers, 0.0)
        gradient, pushes = program.objective.gradient(x), rows.data * per_entry(rows, multipliers)
        slopes = gradient + np.bincount(rows.indices, pushes, program.size)
        forces = np.bincount(rows.indices, np.abs(pushes), program.size)
        terms = _gradient_terms(program.objective, x, gradient) + forces
        corner = np.where(slopes == 0, x, np.where(slopes > 0, lower, upper))
        far = np.abs(corner) > FAR * (1 + np.abs(x))
        floor = forces.max(initial=0) / 100 + LEVEL * terms[x != corner].max(initial=0)
        level = np.abs(slopes) <= LEVEL * np.maximum(terms, floor)
        bent = far & (curvature > 0)
        endless = far & ~bent
        way = np.where(endless & level, -np.sign(slopes) * (1 + np.abs(x)), corner - x)
        way[bent] = -slopes[bent] / curvature[bent] / 2
        if np.isfinite(way).all():
            misses = np.where(multipliers == 0, 0.0, rows @ x - sides)
            value = program.objective.value(x)
            bound = value + multipliers @ misses + slopes @ way
            sizes = abs(value) + terms @ (np.abs(x) + np.abs(way)) + abs(multipliers) @ abs(misses)
            if (bound := float(bound - ROUND_OFF * sizes)) > best.bound:
                own = corner == np.where(slopes > 0, program.lower, program.upper)
                best = Tangent(bound, slopes * (own & ~bent & ~(far & level)), x, multipliers)
        if level[endless].all() or not np.isfinite(slopes).all():
            break
        if not attempt:
            lower, upper, curvature = _stops(program)
        else:
            levelled |= endless | ((lower < -FAR) & (upper > FAR) & (curvature == 0))
            x, multipliers = _level(program, x, multipliers, slopes, levelled)
    return best


def _stops(program: Program) -> tuple[Floats, Floats, Floats]:
    """Bounds from the rows in place of far ones, and the squares of single variables."""
    implied, given = (
        implied_bounds(program, rounds=1, tolerance=0.0),
        (program.lower, program.upper),
    )
    lower, upper = (
        np.where(np.abs(old) > FAR, new, old) for new, old in zip(implied, given, strict=True)
    )
    objective = program.objective
    if not isinstance(objective, MatrixObjective):
        return lower, upper, np.zeros(program.size)
    return lower, upper, objective.hessian.diagonal() * objective.separate


def curved(program: Program) -> Bools:
    """Which variables have a quadratic term, found without writing the Hessian out."""
    objective = program.objective
    if isinstance(objective, MatrixObjective):
        return objective.hessian.diagonal() != 0
    # Entries without a pattern do not cancel, and large ones do not drown in the linear part.
    probe = 1e12 * (2 + np.sin(np.arange(program.size)))
    return objective.gradient(probe) != objective.gradient(np.zeros(program.size))


def sparse_hessian(program: Program, chosen: Bools) -> Sparse:
    """The Hessian of the chosen variables, with only the curved ones written out on the way."""
    if isinstance(objective := program.objective, SparseObjective):
        return objective.hessian if chosen.all() else objective.hessian[chosen][:, chosen]
    bent, size = curved(program) & chosen, int(chosen.sum())
    at = np.flatnonzero(bent[chosen])
    return placed(hessian_block(program, bent), at, at, (size, size))


def hessian_block(program: Program, chosen: Bools) -> Floats:
    """The Hessian of the chosen variables. The whole is written out only if that is needed."""
    objective, bent = program.objective, curved(program)[chosen]
    block = np.zeros((len(bent), len(bent)))
    if not bent.any():
        return block
    if isinstance(objective, SparseObjective):
        return objective.hessian[chosen][:, chosen].toarray()
    if isinstance(objective, MatrixObjective) or program.size <= MAX_DENSE_VARIABLES:
        return objective.dense().hessian[np.ix_(chosen, chosen)]
    base, far = objective.gradient(np.zeros(program.size)), 2.0**40
    for row, variable in zip(np.flatnonzero(bent), np.flatnonzero(chosen)[bent], strict=True):
        moved = objective.gradient(far * (np.arange(program.size) == variable))
        block[row] = (moved - base)[chosen] / far
    return (block + block.T) / 2


def _gradient_terms(objective: Objective, x: Floats, gradient: Floats) -> Floats:
    """The sizes of the terms that add up to each entry of the gradient, as far as is known."""
    if isinstance(objective, MatrixObjective):
        return abs(objective.hessian) @ np.abs(x) + np.abs(objective.linear)
    return np.abs(gradient) + np.abs(getattr(objective, "linear", 0.0))


def _level(
    program: Program, x: Floats, multipliers: Floats, slopes: Floats, chosen: Bools
) -> tuple[Floats, Floats]:
    """The least change that makes the chosen slopes zero.

    An inequality's multiplier changes in proportion to its size, so that it keeps its sign.
    """
    largest = max(np.abs(multipliers).max(initial=0), np.abs(slopes[chosen]).max())
    freedom = np.where(program.row_lower == program.row_upper, largest, np.abs(multipliers))
    reach, rows = 1 + np.abs(x[chosen]), program.rows
    if len(reach) <= MANY_LEVELLED:
        touching = by_row(np.logical_or, rows, chosen[rows.indices], False)
        pushes = rows[touching][:, chosen].toarray().T * freedom[touching]
        effects = np.hstack([hessian_block(program, chosen) * reach, pushes])
        sizes = np.abs(effects).max(axis=1)
        sizes[sizes == 0] = 1.0
        right = -slopes[chosen] / sizes
        change = lstsq(effects / sizes[:, None], right, 1e-13, lapack_driver="gelsy")[0]
    else:
        touching, pushes = np.ones(len(freedom), bool), rows[:, chosen].T * freedom
        effects = sp.hstack([sparse_hessian(program, chosen) * reach, pushes], format="csr")
        change = _least_change(effects, -slopes[chosen])
    x, moved = x.copy(), multipliers.copy()
    x[chosen] += reach * change[: len(reach)]
    moved[touching] += freedom[touching] * change[len(reach) :]
    # What round-off leaves of a multiplier that cancels would tip its slopes again.
    return x, np.where(np.abs(moved) > LEVEL * freedom, moved, 0.0)


def _least_change(effects: Sparse, right: Floats) -> Floats:
    """The shortest solution of `effects @ change = right`, by refined normal equations."""
    sizes = by_row(np.maximum, effects, np.abs(effects.data), 0.0)
    sizes[sizes == 0] = 1.0
    effects, right = sp.diags_array(1 / sizes) @ effects, right / sizes
    normal = sp.csc_array(effects @ effects.T + DAMPING * sp.eye_array(len(right)))
    change = np.zeros(effects.shape[1])
    try:
        factors = splu(normal, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:
        return change
    for _ in range(3):
        change += factors.solve(right - effects @ change) @ effects
    return change
