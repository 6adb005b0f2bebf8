"""The dynamics of a plain model: its equations, solved level by level."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.nonlinear.dynamics import Point
from pyomo_tipa.nonlinear.recursion import Recursion, all_rows, all_sides
from pyomo_tipa.problem.newton import finite
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.sparse import mask, selector
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.runtime.clock import Stop
from pyomo_tipa.runtime.limits import require_memory
from pyomo_tipa.symbolic.algebra import casadi
from pyomo_tipa.symbolic.compiled import call, symbolic_matrix

# Residuals are relative to the terms of their rows.
NEWTON = {"abstol": 1e-13, "abstolStep": 0.0, "max_iter": 40}
QUIET = {"error_on_fail": False, "show_eval_warnings": False}
SOLVED = 1e-10
# A slope this small against its terms is their round-off, as that of a repeated equation is.
CANCELLED = 1e-12
# What a simulation takes in any case and for each operation, and how often Newton repeats one.
CALL_SECONDS, OPERATION_SECONDS, NEWTON_OPERATIONS = 3e-4, 3e-9, 30


class EquationDynamics:
    """See `Dynamics`. The dependent columns are those that the recursion gives."""

    order: int | None = None

    def __init__(self, formulation: Formulation, recursion: Recursion) -> None:
        f, part, size = formulation, formulation.nonlinear, len(formulation.lower)
        assert part is not None
        self._formulation, self._part, self._recursion = f, part, recursion
        self.dependent, self.equations = mask(size, recursion.columns), recursion.rows
        read = mask(size, recursion.pattern.indices, part.columns)
        self.drivers: Ints = np.flatnonzero(read & ~self.dependent & (f.lower < f.upper))
        self.timeline, self.unique, self.seconds = recursion.timeline, not part.jumps, CALL_SECONDS
        require_memory(
            24 * size * len(self.drivers),
            f"The response of {size:,} variables to {len(self.drivers):,} controls",
            "Use fewer steps, or state a PDE with poisson or mesh_problem.",
        )
        self._march = self._compile()

    def simulate(self, columns: Floats, stop: Stop) -> Point | None:
        columns, misses = call(self._march, columns)
        if not (np.isfinite(columns).all() and (np.abs(misses) <= SOLVED).all()):
            return None
        return Point(columns, self._part.cost_at(columns))

    def tangent(self, point: Point, stop: Stop) -> "EquationTangent":
        return EquationTangent(self._formulation, self._recursion, self.drivers, point.columns)

    def _compile(self) -> Any:
        """A function from the columns to all of them, and to the residuals of implicit levels."""
        ca, f, part, recursion = casadi(), self._formulation, self._part, self._recursion
        rows = ca.vertcat(ca.mtimes(symbolic_matrix(f.rows), part.x), part.rows)
        residuals = ca.densify(rows - all_sides(f)[0])
        given = ca.MX.sym("x", len(f.lower))
        x, misses, fixed = ca.MX(given), [ca.MX(0, 1)], np.flatnonzero(f.lower == f.upper)
        ends = np.flatnonzero(np.diff(recursion.level)) + 1
        for at in np.split(np.arange(len(recursion.level)), ends):
            own, pattern = recursion.columns[at], recursion.pattern[at]
            needed = np.setdiff1d(np.r_[pattern.indices, fixed], own)
            unknown, known = part.x[own.tolist()], part.x[needed.tolist(), 0]
            residual, inputs = residuals[recursion.rows[at].tolist()], x[needed.tolist(), 0]
            slopes = ca.jacobian(residual, unknown)
            if ca.depends_on(slopes, unknown):
                guess = self._guess(own, pattern, needed, known)
                x[own.tolist()], miss = self._by_newton(residual, slopes, unknown, known, guess)(
                    inputs
                )
                misses.append(miss)
            else:
                x[own.tolist()] = self._directly(residual, slopes, unknown, known)(inputs)
        return ca.Function("march", [given], [x, ca.vertcat(*misses)])

    def _directly(self, residual: Any, slopes: Any, unknown: Any, known: Any) -> Any:
        """The function that solves equations which are linear in their unknowns."""
        ca = casadi()
        self.unique &= slopes.is_constant()
        rest = ca.substitute(residual, unknown, ca.SX.zeros(unknown.shape))
        if slopes.nnz() == unknown.numel():
            solved = ca.Function("step", [known], [-rest / ca.diag(slopes)])
            self.seconds += OPERATION_SECONDS * solved.n_instructions()
            return solved
        system, inputs = (
            ca.Function("system", [known], [slopes, -rest]),
            ca.MX.sym("k", known.numel()),
        )
        self.seconds += OPERATION_SECONDS * NEWTON_OPERATIONS * slopes.nnz()
        return ca.Function("step", [inputs], [ca.solve(*system(inputs), "qr")])

    def _by_newton(self, residual: Any, slopes: Any, unknown: Any, known: Any, guess: Any) -> Any:
        """The function that gives a solution near the guess, and its relative residuals."""
        ca, self.unique = casadi(), False
        both, sizes = ca.vertcat(unknown, known), ca.SX.sym("size", unknown.numel())
        terms = ca.mtimes(ca.fabs(ca.jacobian(residual, both)), ca.fabs(both)) + ca.fabs(residual)
        usable = ca.logic_and(terms > 0, terms < np.inf)
        start = ca.Function("start", [known], [ca.densify(guess)])
        size = ca.Function("sizes", [unknown, known], [ca.densify(ca.if_else(usable, terms, 1))])
        scaled = ca.Function("residual", [unknown, ca.vertcat(known, sizes)], [residual / sizes])
        self.seconds += OPERATION_SECONDS * NEWTON_OPERATIONS * scaled.n_instructions()
        inputs = ca.MX.sym("k", known.numel())
        first = start(inputs)
        data = ca.vertcat(inputs, size(first, inputs))
        root = ca.rootfinder("root", "newton", scaled, NEWTON | QUIET)(first, data)
        miss = scaled(root, ca.vertcat(inputs, size(root, inputs)))
        return ca.Function("step", [inputs], [root, miss])

    def _guess(self, own: Ints, pattern: Sparse, needed: Ints, known: Any) -> Any:
        """Each unknown's earlier self: the known one of its family that most rows pair it with."""
        f, ca = self._formulation, casadi()
        assert f.family is not None
        pairs = sp.coo_array(pattern[:, own].T @ pattern[:, needed])
        alike = f.family[own][pairs.row] == f.family[needed][pairs.col]
        order = np.flatnonzero(alike)[np.argsort(pairs.data[alike], kind="stable")]
        earlier = np.full(len(own), -1)
        earlier[pairs.row[order]] = pairs.col[order]
        otherwise = np.clip(1.0, f.lower[own], f.upper[own])
        return ca.vertcat(known, otherwise)[
            np.where(earlier < 0, len(needed) + np.arange(len(own)), earlier).tolist()
        ]


class EquationTangent:
    """See `Tangent`. The Hessian is exact, since a cost that is a state has no squares to show."""

    recursive: StateSpaceObjective | None = None

    def __init__(self, f: Formulation, recursion: Recursion, drivers: Ints, x: Floats) -> None:
        assert f.nonlinear is not None
        self._drivers, self._dependent = drivers, recursion.columns
        rows = all_rows(f, x)[recursion.rows]
        rows.data = finite(rows.data)
        try:
            factor = splu(sp.csc_array(rows[:, self._dependent]))
        except RuntimeError:
            raise NumericalError("The equations of the dynamics are singular here.") from None
        self._response = -factor.solve(rows[:, drivers].toarray())
        self.gradient = f.linear + f.hessian @ x + finite(f.nonlinear.gradient(x))
        multipliers = np.zeros(len(f.row_lower) + len(f.nonlinear.lower))
        multipliers[recursion.rows] = -factor.solve(self.gradient[self._dependent], "T")
        self.gradient[drivers] += self.gradient[self._dependent] @ self._response
        self.gradient[self._dependent] = 0.0
        curvature = f.nonlinear.hessian(x, multipliers[len(f.row_lower) :])
        curvature.data = finite(curvature.data)
        self._curvature = curvature + f.hessian

    def slopes(self, rows: Sparse) -> Floats:
        own = rows[:, self._dependent]
        slopes = own @ self._response
        return np.where(
            np.abs(slopes) > CANCELLED * (abs(own) @ np.abs(self._response)), slopes, 0.0
        )

    def hessian(self, chosen: Ints) -> Floats:
        spread = sp.csr_array(selector(chosen, len(self.gradient)).T)
        moves = spread.toarray()
        moves[self._dependent] = self._response @ spread[self._drivers]
        return moves.T @ (self._curvature @ moves)
