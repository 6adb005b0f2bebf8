"""The score of a prefix: its cost if the later variables could take any real value.

Around a centre c, with d = x - c and multipliers y for the rows A, the objective is

    f(c) + (gradient(c) + A'y)' d - y'A d + 1/2 d'H d.

A prefix is charged the linear terms of its own variables and of the rows that it has closed,
and the least value of the quadratic term over the rest, which is its rows of |L d|^2 / 2. The
rest is too free that way, so springs hold its variables and rows near the centre; the energy of
a spring is given back once its variable is decided. A whole vector's score is its objective.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.causal import CausalFactor, DenseFactor, RiccatiFactor, lower_root
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.program.steps import step_blocks, within_one_step
from pyomo_tipa.search.beam import kernel
from pyomo_tipa.search.beam.plan import Plan
from pyomo_tipa.search.implied import Implied, hessian_variables, search_objective


@dataclass(frozen=True, eq=False)
class Guide:
    """What the beam expects of the variables that it has yet to decide.

    Attributes:
        center, springs: (variables,).
        row_multipliers, row_springs: (rows,).
    """

    center: Floats
    row_multipliers: Floats
    springs: Floats
    row_springs: Floats


@dataclass(frozen=True, eq=False)
class Scoring:
    """The kernel's tables, by position. A vector's objective is its score plus `base`.

    Every term is at least zero where the guide has no springs, and `base` plus a prefix's score
    is then a lower bound for all its completions.
    """

    factor: CausalFactor
    variables: Floats
    entries: Floats
    base: float


def make_scoring(program: Program, implied: Implied, plan: Plan, guide: Guide) -> Scoring:
    objective, center, rows = search_objective(program), guide.center, program.rows
    factor, springs, row_springs = _factorize(program, plan, guide)
    sides = np.where(guide.row_multipliers > 0, program.row_upper, program.row_lower)
    multipliers = np.where(np.isfinite(sides) & (plan.closing >= 0), guide.row_multipliers, 0.0)
    activity = rows @ center
    sides = np.where(multipliers == 0, activity, sides)
    slopes = objective.gradient(center) + rows.T @ multipliers
    corner = np.where(slopes > 0, program.lower, program.upper)
    corner = np.where(np.isfinite(corner), corner, center)

    kind = np.where(program.binary, kernel.BINARY, kernel.CONTINUOUS)
    kind[implied.mask] = np.where(program.binary, kernel.IMPLIED_BINARY, kernel.IMPLIED)[
        implied.mask
    ]
    square, slope, level = _polynomial(slopes, corner, springs, center)
    holding = np.maximum(guide.springs - springs, 1e-100)
    variables = [kind, program.lower, program.upper, square, slope, level, center, holding]
    on_closing = np.zeros((len(plan.entries) + 1, 3))
    on_closing[plan.closing] = np.transpose(_polynomial(-multipliers, sides, row_springs, activity))
    return Scoring(
        factor=factor,
        variables=np.column_stack(variables)[plan.order],
        entries=np.hstack([plan.entries, on_closing[:-1]]),
        base=objective.value(center)
        + slopes @ (corner - center)
        + multipliers @ (activity - sides),
    )


def _polynomial(slope: Floats, zero: Floats, spring: Floats, rest: Floats) -> list[Floats]:
    """The coefficients of `slope (x - zero) - spring (x - rest)^2 / 2`, highest power first."""
    return [-spring / 2, slope + spring * rest, -slope * zero - spring * rest**2 / 2]


def _factorize(program: Program, plan: Plan, guide: Guide) -> tuple[CausalFactor, Floats, Floats]:
    """The factor, and the springs of variables and rows that it could take in."""
    objective, inside = search_objective(program), plan.order[plan.in_factor]
    is_curved = hessian_variables(program)
    springs = guide.springs * is_curved
    usable = abs(program.rows) @ ~is_curved == 0
    rows = sp.csr_array(program.rows[:, inside])
    if isinstance(objective, StateSpaceObjective):
        usable &= within_one_step(rows, objective.width)
        row_springs = guide.row_springs * usable
        blocks = step_blocks(rows[usable], row_springs[usable], springs[inside], objective.width)
        pair = np.r_[np.arange(objective.order), objective.order + inside[: objective.width]]
        permuted = replace(
            objective,
            transition=np.ascontiguousarray(objective.transition[..., pair]),
            cost=np.ascontiguousarray(objective.cost[..., pair[:, None], pair]),
            last_cost=objective.last_cost[np.ix_(pair, pair)],
        )
        return RiccatiFactor(permuted, blocks), springs, row_springs
    row_springs = guide.row_springs * usable
    added = rows.T @ sp.diags_array(row_springs) @ rows + sp.diags_array(springs[inside])
    root = lower_root(objective.hessian[np.ix_(inside, inside)] + added.toarray())
    return DenseFactor(root, np.r_[0, np.cumsum(plan.in_factor)][plan.starts]), springs, row_springs
