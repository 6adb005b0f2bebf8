"""Random small programs with every awkward feature, and their optima from other solvers."""

import itertools
from dataclasses import replace

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program


def make_program(hessian, linear, *, constant=0.0, rows=(), sides=(), bounds=None, binary=False):
    """`sides` and `bounds` are lists of (lower, upper). The bounds are 0 and 1 if left out."""
    size = len(linear)
    row_lower, row_upper = np.array(sides, float).reshape(-1, 2).T
    lower, upper = np.array([(0, 1)] * size if bounds is None else bounds, float).reshape(-1, 2).T
    return Program(
        objective=DenseObjective(np.array(hessian, float), np.array(linear, float), constant),
        rows=sp.csr_array(np.array(rows, float).reshape(len(sides), size)),
        row_lower=row_lower,
        row_upper=row_upper,
        lower=lower,
        upper=upper,
        integer=np.full(size, binary, bool),
        stage=np.zeros(size, int),
        track=np.full(size, -1),
    )


def random_program(seed, *, binaries=None, continuous=None):
    """A feasible, bounded program. Small integers make ties, dependence and tight rows common."""
    rng = np.random.default_rng(seed)
    binaries = rng.integers(0, 6) if binaries is None else binaries
    continuous = rng.integers(0 if binaries else 1, 7) if continuous is None else continuous
    size = binaries + continuous
    binary = rng.permutation(size) < binaries
    inside = np.where(binary, rng.integers(0, 2, size), rng.integers(-3, 4, size))
    below, above = rng.choice([0, 1, 4, np.inf, np.inf], (2, size))
    loose = rng.random(size) < 0.95
    lower = np.where(binary, np.where(loose, 0, inside), inside - below)
    upper = np.where(binary, np.where(loose, 1, inside), inside + above)
    rows = rng.integers(-2, 3, (rng.integers(0, 7), size)) * (rng.random(size) < 0.8)
    rows = rows * (rng.random(rows.shape) < 0.7)
    if len(rows) > 1 and rng.random() < 0.5:
        rows = np.vstack([rows, rows[0] + rows[1], -rows[0]])
    widths = [(0, 0), (0, np.inf), (np.inf, 0), (1, np.inf), (np.inf, 2), (1, 1)]
    sides = (rows @ inside)[:, None] + rng.choice(widths, len(rows)) * [-1, 1]
    root = rng.integers(-2, 3, (rng.integers(0, size + 2), size)) * (rng.random(size) < 0.8)
    centre = rng.normal(size=len(root)) * 3 if rng.random() < 0.7 else root @ inside
    # Slopes that the finite bounds and sides can hold up keep the program bounded.
    pushes = rng.integers(0, 3, (2, size)) * np.isfinite([lower, upper])
    forces = rng.integers(0, 2, sides.shape) * np.isfinite(sides)
    slopes = (pushes[0] - pushes[1] + (forces @ [1, -1]) @ rows) * (rng.random() < 0.7)
    return make_program(
        root.T @ root,
        slopes - centre @ root,
        constant=float(centre @ centre / 2),
        rows=rows,
        sides=sides,
        bounds=np.c_[lower, upper],
        binary=binary,
    )


def scaled(program, factor):
    objective = program.objective.dense()
    parts = objective.hessian, objective.linear, objective.constant
    return replace(program, objective=DenseObjective(*(factor * part for part in parts)))


def relaxed_optimum(program):
    """By HiGHS's QP solver. Infinite if infeasible, and NaN if HiGHS gives up."""
    objective, rows, highs = program.objective.dense(), program.rows, highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("qp_iteration_limit", 10_000)
    highs.addVars(program.size, program.lower, program.upper)
    highs.changeColsCost(program.size, np.arange(program.size), objective.linear)
    entries = rows.nnz, rows.indptr, rows.indices, rows.data
    highs.addRows(rows.shape[0], program.row_lower, program.row_upper, *entries)
    half = sp.csc_array(np.tril(objective.hessian))
    if half.nnz:
        highs.passHessian(program.size, half.nnz, 1, half.indptr, half.indices, half.data)
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        return objective.value(np.array(highs.getSolution().col_value))
    return np.inf if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible else np.nan


def enumerated_optimum(program):
    """Over all binaries, with HiGHS for the continuous variables."""
    binary, values = program.binary, []
    choices = map(set, zip(program.lower[binary], program.upper[binary], strict=True))
    points = np.array(list(itertools.product(*choices)))
    if binary.all():
        objective, activity = program.objective.dense(), points @ program.rows.T
        met = (activity >= program.row_lower - 1e-9) & (activity <= program.row_upper + 1e-9)
        values = ((points @ objective.hessian / 2 + objective.linear) * points).sum(axis=1)
        return values[met.all(axis=1)].min(initial=np.inf) + objective.constant
    for point in points:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[binary] = upper[binary] = point
        values.append(relaxed_optimum(replace(program, lower=lower, upper=upper)))
    return np.min(values)


class MatrixFree:
    """An objective that notes its calls, and has no Hessian to give."""

    def __init__(self, objective):
        self._objective, self.calls = objective, []

    def value(self, x):
        self.calls.append("value")
        return self._objective.value(x)

    def gradient(self, x):
        self.calls.append("gradient")
        return self._objective.gradient(x)
