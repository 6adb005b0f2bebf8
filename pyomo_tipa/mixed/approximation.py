"""A linear program below a quadratic one: each square in the objective yields to its tangents."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.program.objective import MatrixObjective, linear_objective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.propagation import term_ranges
from pyomo_tipa.program.sparse import by_row, selector, tidy
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.linear import LinearSolution, solve_linear
from pyomo_tipa.subproblems.taming import Costs

# Tangents on each side of the centre. Their distances grow by one factor.
TANGENTS = 8
# The nearest is at this share of the distance at which all squares together would fill the gap.
NEAREST = 0.3
# A singular Hessian is factorised with this share of its diagonal added. A pivot that is hardly
# more than that stands for no square.
SHIFT, LEAST_PIVOT = 1e-13, 1e-9
# With more entries than this for each square, tangents cost more than solving QPs does.
DENSE_SQUARES = 12


def has_short_squares(objective: MatrixObjective) -> bool:
    """Whether tangents suit the objective."""
    hessian = objective.hessian
    entries = hessian.nnz if sp.issparse(hessian) else np.count_nonzero(hessian)
    return bool(entries <= 2 * DENSE_SQUARES * np.count_nonzero(hessian.diagonal()))


def square_roots(hessian: Any) -> Sparse:
    """R, with `x' hessian x` at least `|R x|^2`, and equal to it but for round-off."""
    diagonal = hessian.diagonal()
    used = np.flatnonzero(diagonal > 0)
    sizes, spread = np.sqrt(diagonal[used]), selector(used, len(diagonal))
    hessian = sp.csr_array(hessian)
    if hessian.nnz <= len(used):
        return sp.csr_array(sp.diags_array(sizes) @ spread)
    unit = sp.diags_array(1 / sizes) @ spread
    scaled = sp.csc_matrix(unit @ hessian @ unit.T + SHIFT * sp.eye_array(len(used)))
    below, pivots, order = qdldl.Solver(scaled).factors()
    kept = np.flatnonzero(pivots > LEAST_PIVOT)
    roots = sp.diags_array(np.sqrt(pivots[kept])) @ tidy(below.T + sp.eye_array(len(used)))[kept]
    roots.data[np.abs(roots.data) < SHIFT] = 0
    return tidy(roots @ (sp.diags_array(sizes) @ spread)[order])


@dataclass(frozen=True, eq=False)
class Approximation:
    """`program` has the given variables first, and then the pieces that each square's root adds up.

    Its objective times `unit` is nowhere above the given one, and equal to it at the centre and
    at the points.
    """

    program: Program
    unit: float
    size: int
    roots: Sparse
    center: Floats
    ends: Floats
    square: Any

    def lifted(self, x: Floats) -> Floats:
        """A point of the given program as one of this."""
        reached = (self.roots @ (x - self.center))[self.square]
        pieces = np.clip(reached, *self.ends) - np.clip(0.0, *self.ends)
        return np.append(x, pieces)

    def solve(
        self, clock: Clock, start: Floats | None, gap: float, **options: Any
    ) -> LinearSolution:
        """Solve to that absolute gap. The options are HiGHS's."""
        objective = self.program.objective
        assert isinstance(objective, MatrixObjective)
        start = None if start is None else self.lifted(start)
        found = solve_linear(
            self.program,
            objective.linear,
            clock,
            constant=objective.constant,
            start=start,
            gap=gap / self.unit,
            **options,
        )
        x = None if found.x is None else found.x[: self.size]
        return replace(found, x=x, bound=self.unit * found.bound)


def approximate(
    program: Program,
    center: Floats,
    gap: float,
    points: Sequence[Floats] = (),
    tangents: int = TANGENTS,
) -> Approximation:
    """The tangents are close enough for points up to about `gap` above the one at `center`."""
    given, size, unit = program.objective, program.size, 1.0
    assert isinstance(given, MatrixObjective)
    if not given.hessian.diagonal().any():
        none = np.zeros(0, int)
        return Approximation(
            program, unit, size, sp.csr_array((0, size)), center, np.zeros((2, 0)), none
        )
    costs = Costs(program, given)
    unit = costs.unit(center)
    objective = costs.in_unit(unit)
    # In units of the nearest tangent's distance.
    roots = square_roots(objective.hessian)
    count = roots.shape[0]
    nearest = NEAREST * math.sqrt(2 * gap / unit / count)
    roots, grid = roots / nearest, np.geomspace(1, math.sqrt(count) / NEAREST, tangents)
    ranges = term_ranges(roots, program.lower - center, program.upper - center)
    low, high = (by_row(np.add, roots, end, 0.0)[:, None] for end in ranges)
    touching = np.column_stack(
        [np.tile([*-grid, 0, *grid], (count, 1)), *(roots @ (x - center) for x in points)]
    )
    touching = np.sort(np.clip(touching.round(6), low, high), axis=1)
    corners = np.hstack([low, (touching[:, 1:] + touching[:, :-1]) / 2, high])
    square, place = np.nonzero(corners[:, 1:] > corners[:, :-1])
    ends = np.array([corners[square, place], corners[square, place + 1]])
    slopes = objective.gradient(center)
    terms = abs(objective.hessian) @ np.abs(center) + np.abs(objective.linear)
    slopes[np.abs(slopes) <= SHIFT * terms] = 0
    balance = sp.diags_array(by_row(np.maximum, roots, np.abs(roots.data), 1.0) ** -0.5)
    sums = balance @ sp.hstack([roots, -selector(square, count).T])
    rows = program.rows.copy()
    rows.resize(rows.shape[0], size + len(square))
    sides, nothing = balance @ (roots @ center), np.zeros(len(square), int)
    cost = np.append(slopes, nearest**2 * touching[square, place])
    linear = Program(
        objective=linear_objective(cost, objective.value(center) - float(slopes @ center)),
        rows=sp.vstack([rows, sums], format="csr"),
        row_lower=np.append(program.row_lower, sides),
        row_upper=np.append(program.row_upper, sides),
        lower=np.append(program.lower, np.minimum(ends[0], 0) - np.minimum(ends[1], 0)),
        upper=np.append(program.upper, np.maximum(ends[1], 0) - np.maximum(ends[0], 0)),
        integer=np.append(program.integer, nothing > 0),
        stage=np.append(program.stage, nothing),
        track=np.append(program.track, nothing - 1),
    )
    return Approximation(linear, unit, size, roots, center, ends, square)
