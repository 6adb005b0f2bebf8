"""A binary program in terms of the products of its variables and slacks."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program

# Each slack widens the matrix, so only the longest rows get one: this many per variable.
SLACK_SHARE = 0.15
# The products of a row with fewer binaries are cheaper as cuts.
SLACK_LENGTH = 5
# Curvatures below this share of the largest are scaled as if they were that large.
LEAST_CURVATURE = 1e-4
# A slack's scale, against that of its row's variables.
SLACK_SCALE = 0.3


@dataclass(frozen=True, eq=False)
class Lifting:
    """The vector `z = forms @ (1, u)` holds 1, the binaries u, and the slacks of some rows.

    No entry of z is negative at a feasible point.

    Attributes:
        cost: (1 + binaries, 1 + binaries), with the objective `(1, u)' cost (1, u)`.
        forms: (entries, 1 + binaries).
        whole: (entries,) which entries take only integer values.
        scales: (entries,) the fourth root of the objective's curvature along each.
        equalities: (any, 1 + binaries) forms that are zero at a feasible point.
        inequalities: (any, 1 + binaries) forms that are not negative there, and have no slack.
        stage: (binaries,) the step in time of each.
    """

    cost: Floats
    forms: Sparse
    whole: Bools
    scales: Floats
    equalities: Sparse
    inequalities: Sparse
    stage: Ints

    @property
    def binaries(self) -> int:
        return len(self.cost) - 1

    @property
    def size(self) -> int:
        return len(self.scales)


def lift(program: Program) -> Lifting:
    """The program has free binaries only, no empty row, and some quadratic term."""
    objective, size = program.objective.dense(), program.size
    half = objective.linear[None] / 2
    cost = np.block([[np.array([[objective.constant]]), half], [half.T, objective.hessian / 2]])
    curvature = objective.hessian.diagonal()
    scales = np.maximum(curvature, LEAST_CURVATURE * curvature.max()) ** 0.25

    equal = program.row_lower == program.row_upper
    above, below = np.isfinite(program.row_upper) & ~equal, np.isfinite(program.row_lower) & ~equal
    rows = sp.vstack([-program.rows[above], program.rows[below]], format="csr")
    sides, whole = _in_units(rows, np.append(program.row_upper[above], -program.row_lower[below]))
    lengths = np.diff(sides.indptr)
    chosen = np.zeros(len(whole), bool)
    chosen[np.lexsort((-lengths, ~whole))[: int(SLACK_SHARE * size) + 1]] = True
    chosen &= np.diff(rows.indptr) >= SLACK_LENGTH
    weights = abs(sides[chosen][:, 1:])
    typical = np.exp(weights @ np.log(scales) / weights.sum(axis=1))
    units = weights.power(2).sum(axis=1) / weights.sum(axis=1)
    return Lifting(
        cost=cost,
        forms=sp.vstack([sp.eye_array(1 + size), sides[chosen]], format="csr"),
        whole=np.append(np.ones(1 + size, bool), whole[chosen]),
        scales=np.concatenate(
            [[np.exp(np.log(scales).mean())], scales, SLACK_SCALE * typical / units]
        ),
        equalities=_with_constants(program.rows[equal], -program.row_lower[equal]),
        inequalities=sides[~chosen],
        stage=program.stage,
    )


def _in_units(rows: Sparse, constants: Floats) -> tuple[Sparse, Bools]:
    """The forms `constants + rows @ u`, each with integer coefficients if it has such a multiple.

    They are not negative at any point that meets the rows to the tolerance.
    """
    rows.eliminate_zeros()
    row = np.repeat(np.arange(len(constants)), np.diff(rows.indptr))
    units = np.full(len(constants), np.inf)
    np.minimum.at(units, row, np.abs(rows.data))
    multiples = rows.data / units[row]
    crooked = (np.abs(multiples - multiples.round()) > 1e-12) | (np.abs(multiples) > 1e3)
    whole = np.bincount(row, crooked, len(constants)) == 0
    rows.data = np.where(whole[row], multiples.round(), rows.data)
    constants = constants + FEASIBILITY_TOLERANCE
    return _with_constants(rows, np.where(whole, np.floor(constants / units), constants)), whole


def _with_constants(rows: Sparse, constants: Floats) -> Sparse:
    return sp.hstack([sp.csr_array(constants[:, None]), rows], format="csr")
