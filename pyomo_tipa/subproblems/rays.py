"""Whether a program is unbounded."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Sparse
from pyomo_tipa.ipm.duality import curved, hessian_block, sparse_hessian
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import selector
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.linear import solve_linear

# Against the sizes of their terms, a ray's rows hold to this, and its descent is well above it.
RAY_TOLERANCE = 1e-12
# Past this many variables, a Hessian's own rows stand for its curved directions.
MOST_EIGENVALUES = 1000


def has_descent_ray(program: Program, clock: Clock | None = None) -> bool:
    """Whether the objective falls without end along some direction from every feasible point."""
    endless = np.isinf(program.lower) | np.isinf(program.upper)
    if not endless.any():
        return False
    cost = np.where(endless, program.objective.gradient(np.zeros(program.size)), 0.0)
    if not np.isinf(np.where(cost > 0, program.lower, program.upper)[cost != 0]).any():
        return False
    cone = _recession_cone(program)
    cost = cost * (cone.lower < cone.upper)
    ray = solve_linear(cone, cost, clock or Clock()).x if cost.any() else None
    if ray is None:
        return False
    ray = np.where(np.abs(ray) > RAY_TOLERANCE * np.abs(ray).max(), ray, 0.0)
    holds = cone.row_violations(ray) <= RAY_TOLERANCE * (abs(cone.rows) @ np.abs(ray))
    return bool(holds.all() and cost @ ray < -1e3 * RAY_TOLERANCE * np.abs(cost) @ np.abs(ray))


def _recession_cone(program: Program) -> Program:
    """The directions, within a unit box, that no bound or row stops and that have no curvature."""
    lower, upper = -1.0 * np.isinf(program.lower), 1.0 * np.isinf(program.upper)
    bent = (lower < upper) & curved(program)
    # A square of one variable stops that variable. Any other stops the directions that it sees.
    hessian = sparse_hessian(program, bent)
    alone = np.flatnonzero(bent)[np.diff(hessian.indptr) == 1]
    lower[alone], upper[alone], bent[alone] = 0.0, 0.0, False
    level = _curved_directions(program, bent)
    if level.shape[0] == bent.sum() <= MOST_EIGENVALUES:
        lower[bent], upper[bent], level = 0.0, 0.0, level[:0]
    rows = sp.vstack([program.rows, level]) @ sp.diags_array(1.0 * (lower < upper))
    largest = abs(rows).max(axis=1).toarray() if rows.shape[0] else np.zeros(0)
    zeros = np.zeros(level.shape[0])
    return replace(
        program,
        rows=sp.csr_array(sp.diags_array(1 / np.where(largest > 0, largest, 1.0)) @ rows),
        row_lower=np.append(np.where(np.isfinite(program.row_lower), 0.0, -np.inf), zeros),
        row_upper=np.append(np.where(np.isfinite(program.row_upper), 0.0, np.inf), zeros),
        lower=lower,
        upper=upper,
        integer=np.zeros(program.size, bool),
    )


def _curved_directions(program: Program, bent: Bools) -> Sparse:
    """Rows that are zero just where the `bent` variables move without curvature."""
    spread = selector(np.flatnonzero(bent), program.size)
    if bent.sum() > MOST_EIGENVALUES:
        return sparse_hessian(program, bent) @ spread
    hessian = hessian_block(program, bent)
    sizes = np.sqrt(np.abs(hessian.diagonal()))
    values, vectors = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    steep = values > 4 * len(values) * np.finfo(float).eps
    return sp.csr_array(vectors[:, steep].T * sizes) @ spread
