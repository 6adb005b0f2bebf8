"""Small programs for the tests of the printed methods."""

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.ipm.kronecker import NewtonMatrix, SpaceTime
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.tracking import TrackingObjective


def knapsack_program(steps, sources, max_active, objective=None, **changes):
    size = steps * sources
    fields = {
        "objective": objective or DenseObjective(np.eye(size), np.zeros(size), 0.0),
        "rows": sp.kron(sp.eye_array(steps), np.ones((1, sources)), format="csr"),
        "row_lower": np.full(steps, -np.inf),
        "row_upper": np.full(steps, float(max_active)),
        "lower": np.zeros(size),
        "upper": np.ones(size),
        "integer": np.ones(size, dtype=bool),
        "stage": np.repeat(np.arange(steps), sources),
        "track": np.tile(np.arange(sources), steps),
    }
    return Program(**fields | changes)


def rod(cells=8, sources=3, steps=4, seed=0, **changes):
    """Heat with drift in a partly observed rod: K is not symmetric, and M~ is singular."""
    rng = np.random.default_rng(seed)

    def band(*values):
        return sp.diags_array(values, offsets=[-1, 0, 1], shape=(cells, cells))

    mass = band(1.0, 4.0, 1.0) / (6 * cells)
    system = LinearSystem(
        mass=mass,
        stiffness=cells * band(-1.0, 2.0, -1.0) + band(-1.0, 0.0, 1.0),
        load=mass @ (30 * rng.random((cells, sources)) ** 4),
        observation=np.eye(cells)[2:5],
    )
    fields = {"system": system, "target": rng.random((steps, 3)), "time_step": 0.1}
    return Problem(**fields | {"weight": mass.tocsr()[2:5, 2:5], "max_active": 1} | changes)


def tracking(*problems, factors=None, extra=0):
    size = sum(problem.steps * problem.system.sources for problem in problems) + extra
    return TrackingObjective(problems, factors or (1.0,) * len(problems), np.zeros(size), 0.0)


def program_of(problem):
    shape = (problem.steps, problem.system.sources)
    return knapsack_program(*shape, problem.max_active, tracking(problem))


def written_out(problem):
    """K~, Phi~ and M~ by the paper's formulas, for Crank-Nicolson."""
    system, half = problem.system, problem.time_step / 2
    mass, stiffness, load, observation = (
        m.toarray() for m in (system.mass, system.stiffness, system.load, system.observation)
    )
    i1, i2 = np.eye(problem.steps), np.eye(problem.steps, k=-1)
    return (
        np.kron(i1, mass + half * stiffness) - np.kron(i2, mass - half * stiffness),
        half * np.kron(i1 + i2, load),
        np.kron(i1, observation.T @ problem.weight.toarray() @ observation),
    )


def as_matrix(function, matrix):
    """The dense matrix of a linear function of the five blocks."""
    size = 2 * np.prod(matrix.space_time.shape) + len(matrix.diagonal) + 2 * matrix.rows.shape[0]
    return np.column_stack([function(matrix.split(unit)).flat() for unit in np.eye(size)])


def newton_matrix(problem, seed=0):
    """The operator for a problem's knapsacks and random diagonals, and its blocks written out."""
    rng, program = np.random.default_rng(seed), program_of(problem)
    d, theta_z = rng.uniform(0.1, 2, program.size), rng.uniform(0.1, 2, problem.steps)
    matrix = NewtonMatrix(SpaceTime(program.objective), program.rows, d, 1 / theta_z)
    return matrix, (*written_out(problem), np.diag(d), np.diag(theta_z), program.rows.toarray())
