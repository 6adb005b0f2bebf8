"""A primal-dual point, its residuals, and the step from one to the next.

The vector `v` holds a program's variables and then one slack per row, with `rows @ x = slack`,
so that the bounds of both are treated alike. A fixed entry, such as an equality's slack, has no
barrier terms and never moves.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.program.program import Program

# A step stops this short of the boundary.
STEP_SHARE = 0.995
# No solution in floating point is this large, nor are its multipliers against the slopes.
RUNAWAY = 1e18
# The direction in which each side's gap grows with v: the lower bound's, then the upper's.
SIDES = np.array([[1.0], [-1.0]])


class Step(NamedTuple):
    v: Floats
    row_multipliers: Floats
    bound_multipliers: Floats


@dataclass(frozen=True, eq=False)
class Iterate:
    """Attributes:
    v: (variables + rows,).
    row_multipliers: (rows,), positive where the upper side binds.
    gaps: (2, variables + rows) distances to the lower and upper bounds; 1 where not `bounded`.
    bound_multipliers: The same shape; 0 where not `bounded`.
    bounded: The same shape: which bounds have a barrier term.
    fixed: (variables + rows,).
    scale: The size of the objective's slopes at the start.
    """

    v: Floats
    row_multipliers: Floats
    gaps: Floats
    bound_multipliers: Floats
    bounded: Bools
    fixed: Bools
    scale: float = 1.0

    @property
    def size(self) -> int:
        return len(self.v) - len(self.row_multipliers)

    @property
    def x(self) -> Floats:
        return self.v[: self.size]

    @cached_property
    def curvature(self) -> Floats:
        """The barrier's Hessian, which is the paper's Theta_u followed by its Theta_z."""
        return (self.bound_multipliers / self.gaps).sum(axis=0)

    @property
    def products(self) -> Floats:
        """Gap times multiplier, for each bound."""
        return (self.gaps * self.bound_multipliers)[self.bounded]

    @property
    def barrier(self) -> float:
        return float(self.products.mean()) if self.bounded.any() else 0.0

    @property
    def is_sound(self) -> bool:
        """False once the iterates run away, as those of an infeasible or unbounded program do."""
        forces = np.abs(self.row_multipliers).max(initial=0) / self.scale
        return bool(np.abs(self.v).max(initial=0) + forces < RUNAWAY)

    def lengths(self, step: Step) -> tuple[float, float]:
        """The longest primal and dual steps, up to 1, that stay inside the bounds."""
        primal = np.max(-SIDES * step.v / self.gaps, initial=STEP_SHARE, where=self.bounded)
        shrinking = -step.bound_multipliers[self.bounded] / self.bound_multipliers[self.bounded]
        return STEP_SHARE / float(primal), STEP_SHARE / float(shrinking.max(initial=STEP_SHARE))

    def moved(self, step: Step, primal: float, dual: float) -> "Iterate":
        return Iterate(
            self.v + primal * step.v,
            self.row_multipliers + dual * step.row_multipliers,
            self.gaps + primal * SIDES * step.v * self.bounded,
            self.bound_multipliers + dual * step.bound_multipliers,
            self.bounded,
            self.fixed,
            self.scale,
        )


class Residuals(NamedTuple):
    """The paper's xi_p and xi_d, with the gradient of the Lagrangian before the bounds' terms."""

    primal: Floats
    dual: Floats
    gradient: Floats


def residuals(program: Program, point: Iterate, gradient: Floats) -> Residuals:
    multipliers = point.row_multipliers
    lagrangian = np.concatenate([gradient + program.rows.T @ multipliers, -multipliers])
    dual = lagrangian - (SIDES * point.bound_multipliers).sum(axis=0)
    primal = program.rows @ point.x - point.v[point.size :]
    return Residuals(primal, np.where(point.fixed, 0.0, dual), lagrangian)


def interior(program: Program, x: Floats, margin: float, barrier: float) -> Iterate:
    """A centred point near x, at least `margin` inside all bounds. It may miss the rows."""
    x = _inside(x, program.lower, program.upper, margin)
    v = np.concatenate([x, _inside(program.rows @ x, program.row_lower, program.row_upper, margin)])
    bounds = np.block([[program.lower, program.row_lower], [program.upper, program.row_upper]])
    fixed = bounds[0] == bounds[1]
    bounded = np.isfinite(bounds) & ~fixed
    gaps = np.where(bounded, SIDES * (v - bounds), 1.0)
    multipliers = bounded * barrier / gaps
    row_multipliers = (multipliers[1] - multipliers[0])[program.size :]
    return Iterate(v, row_multipliers, gaps, multipliers, bounded, fixed)


def _inside(values: Floats, lower: Floats, upper: Floats, margin: float) -> Floats:
    inset = np.minimum(margin, (upper - lower) / 2)
    return np.clip(values, lower + inset, upper - inset)
