"""A long horizon as pieces whose optima add up to no more than the whole one's.

The tracking cost is its tangent at any output error, plus the squared distance to that error. The
tangent is linear, and splits by variables. The squares split by steps, and each piece chooses the
controls before it freely. Soft springs keep those near the relaxation, and their energy is charged
to the variables themselves: between its bounds, a square lies below its chord.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.ipm.duality import ROUND_OFF, dual_bound
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.objective import DenseObjective, linear_objective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.steps import row_spans
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.runtime.clock import Stop, poll
from pyomo_tipa.runtime.limits import require_memory

# The controls in a piece. Each piece loses what a few steps cost, and its certificate is cubic.
PIECE = 1250
# A piece has at most this many rows. The outputs' weakest directions are left out to fit.
ROWS = 2000
# The springs may cost this share of the gap.
SPRING_SHARE = 0.003
# The variance of a control that the best point and the relaxation agree on, over its range.
LEAST_VARIANCE = 0.003


class Tangency(NamedTuple):
    """A relaxation's point and multipliers, and the objective whose output errors go with them."""

    x: Floats
    multipliers: Floats
    objective: TrackingObjective


class _Squares(NamedTuple):
    """A plant's output errors in a piece are `rows @ (u - center) + offsets`, for its steps.

    The choice of the earlier controls divides them by the lower triangular `whitening`.
    """

    at: Ints
    rows: Floats
    whitened: Floats
    whitening: Floats
    offsets: Floats


class Pieces:
    """The whole objective is at least `constant` plus those of the pieces."""

    def __init__(
        self, program: Program, tangency: Tangency, best: Floats, gap: float, stop: Stop
    ) -> None:
        """The objective tracks, and its controls have finite bounds. `best` is `gap` too dear."""
        objective, center = program.objective, tangency.x
        assert isinstance(objective, TrackingObjective)
        steps, controls = objective.problems[0].steps, sum(at.size for *_, at in objective.parts())
        self.count = min(-(-controls // PIECE), steps)
        self._length = -(-steps // self.count)
        self.count = -(-steps // self._length)
        self._program, self._center = program, center
        self._piece = program.stage.clip(0, steps - 1) // self._length
        tangent = objective.minorant(tangency.objective, center)
        self._linear, self.constant = tangent.linear, tangent.constant
        self._squares: list[_Squares] = []
        for (problem, factor, at), model in zip(
            objective.parts(), tangency.objective.problems, strict=True
        ):
            self._piece[at] = np.arange(steps)[:, None] // self._length
            if factor and problem.weight.nnz:
                self._add_plant(
                    problem, model, factor, at, best, gap / len(objective.problems), stop
                )
        self._price_links(
            np.pad(tangency.multipliers, (0, len(program.row_lower) - len(tangency.multipliers)))
        )

    def floor(self, number: int) -> float:
        """A bound on a piece that leaves out its squares. Their sum is near the relaxation's."""
        part, members, rows = self._without_squares(number)
        return dual_bound(part, self._center[members], self._multipliers[rows])

    def piece(self, number: int) -> tuple[Program, Bools]:
        """A piece, and which of the variables it has."""
        part, members, _ = self._without_squares(number)
        place, center = np.cumsum(members) - 1, self._center[members]
        hessian, linear, constant = np.zeros((len(center),) * 2), self._linear[members], 0.0
        here = slice(number * self._length, (number + 1) * self._length)
        for squares in self._squares:
            at, offsets = place[squares.at[here].ravel()], squares.offsets[here].ravel()
            rows = (squares.whitened if number else squares.rows)[: len(offsets), : len(at)]
            if number:
                offsets = solve_triangular(
                    squares.whitening[: len(offsets), : len(offsets)], offsets, lower=True
                )
            offsets = offsets - rows @ center[at]
            hessian[np.ix_(at, at)] = rows.T @ rows
            linear[at] += offsets @ rows
            constant += float(offsets @ offsets) / 2
        # For the round-off of the factors, which the certificate does not know of.
        constant -= ROUND_OFF * float(np.abs(hessian).sum() + np.abs(linear).sum())
        return replace(part, objective=DenseObjective(hessian, linear, constant)), members

    def _without_squares(self, number: int) -> tuple[Program, Bools, Bools]:
        whole, members = self._program, self._piece == number
        rows = self._inner & (self._row_piece == number)
        part = whole.with_rows(rows).on_variables(members, linear_objective(self._linear[members]))
        return part, members, rows

    def _add_plant(
        self,
        problem: Problem,
        model: Problem,
        factor: float,
        at: Ints,
        best: Floats,
        gap: float,
        stop: Stop,
    ) -> None:
        length, (steps, sources), center = self._length, at.shape, self._center[at]
        require_memory(
            24 * at.size * problem.system.outputs, "The bound of a long horizon", "Observe less."
        )
        response = stepping.impulse_response(problem, problem.system.observation)
        directions = np.sqrt(factor) * _directions(problem, response, max(ROWS // length, sources))
        response = np.concatenate(
            [directions @ response, np.zeros((length, len(directions), sources))]
        )
        errors = (stepping.observe(p, center) - p.target for p in (problem, model))
        offsets = np.subtract(*errors) @ directions.T
        poll(stop)

        def effect(lag: int) -> Floats:
            """On a piece's rows, of the controls that many steps before its first."""
            early = np.zeros((max(-lag, 0), *response.shape[1:]))
            return np.concatenate([early, response[max(lag, 0) : lag + length]]).reshape(
                -1, sources
            )

        lower, upper = self._program.lower[at], self._program.upper[at]
        spread = np.sqrt(
            np.mean((best[at] - center) ** 2 + LEAST_VARIANCE * (upper - lower) ** 2, axis=0)
        )
        sizes = np.array([np.linalg.norm(effect(lag), axis=0) for lag in range(1, steps)])
        springs = sizes / np.maximum(spread, 1e-100)
        springs *= 2 * SPRING_SHARE * gap / self.count / ((springs * spread**2).sum() or 1.0)
        freedom = np.eye(len(effect(0)))
        for lags in np.array_split(np.arange(1, steps), self.count):
            poll(stop)
            columns = np.hstack([effect(lag) / np.sqrt(springs[lag - 1] + 1e-300) for lag in lags])
            freedom += columns @ columns.T
        # More freedom only weakens the bound, and this much outweighs the round-off.
        whitening = cholesky(freedom + np.diag(ROUND_OFF * np.abs(freedom).sum(axis=1)), lower=True)
        rows = np.hstack([effect(-step) for step in range(length)])
        whitened = solve_triangular(whitening, rows, lower=True)
        self._squares.append(_Squares(at, rows, whitened, whitening, offsets))

        charged = np.zeros(at.shape)
        for first in range(length, steps, length):
            charged[:first] += springs[:first][::-1]
        self._linear[at] -= charged * (lower + upper - 2 * center) / 2
        self.constant -= float(np.vdot(charged, center**2 - lower * upper)) / 2

    def _price_links(self, multipliers: Floats) -> None:
        """Rows that link pieces go into the objective, at the relaxation's prices."""
        program = self._program
        self._row_piece, last = row_spans(program.rows, self._piece)
        sides = np.where(multipliers > 0, program.row_upper, program.row_lower)
        self._inner, self._multipliers = self._row_piece == last, multipliers
        priced = ~self._inner & np.isfinite(sides)
        self._linear += multipliers[priced] @ program.rows[priced]
        self.constant -= float(multipliers[priced] @ sides[priced])


def _directions(problem: Problem, response: Floats, most: int) -> Floats:
    """Z (directions, outputs) for the strongest responses, with Z'Z no more than the weight."""
    steps, outputs, sources = response.shape
    mixes = np.random.default_rng(0).normal(size=(steps, sources, min(2 * most, outputs)))
    samples = np.tensordot(response, mixes, ((0, 2), (0, 1)))
    weighted = problem.weight @ samples
    values, vectors = np.linalg.eigh(samples.T @ weighted)
    kept = np.flatnonzero(values > 1e-9 * values[-1])[-most:]
    # Those are orthonormal to within the round-off of the least, which the factor allows for.
    return (1 - 1e-6) * (weighted @ (vectors[:, kept] / np.sqrt(values[kept]))).T
