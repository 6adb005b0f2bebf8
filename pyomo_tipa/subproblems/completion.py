"""The best continuous variables for given integers."""

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.duality import curved
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.convex import relax_safely
from pyomo_tipa.subproblems.linear import solve_linear
from pyomo_tipa.subproblems.subprogram import Propagator, restrict

# How long after the time limit a point that was found before it may still be completed.
GRACE_SECONDS = 0.4
# Half-widths, relative to each variable, of the boxes in which a near miss is mended.
MENDING_BOXES = (1e-8, 1e-5, np.inf)


def complete(program: Program, x: Floats, clock: Clock) -> Floats | None:
    """x's integers with the best continuous variables, or None if no feasible ones are found."""
    fixed = program.with_integers_at(x.round() + 0.0)
    box = Propagator(fixed).tighten(fixed.lower, fixed.upper)
    if box is None:
        return None
    found = box[0]
    if (box[0] < box[1]).any():
        part = restrict(fixed, *box)
        relaxation = relax_safely(part.program, clock)
        if relaxation.tangent.bound == np.inf:
            return None
        found = part.expand(relaxation.x)
    return mend(program, found, clock)


def refine(program: Program, x: Floats, clock: Clock) -> Floats | None:
    """An MILP's point with its best continuous variables, or as it is if it has them already."""
    x = program.rounded(x)
    points = [x] if program.is_feasible(x) else []
    if (not points or curved(program).any()) and (found := complete(program, x, clock)) is not None:
        points.append(found)
    return min(points, key=program.objective.value, default=None)


def grace(clock: Clock) -> Clock:
    """A clock for completing a point, which would otherwise be lost to the time limit."""
    return Clock(clock.remaining + GRACE_SECONDS)


def mend(program: Program, x: Floats, clock: Clock) -> Floats | None:
    """x if it is feasible, or else a feasible point close by with the same integers."""
    if program.is_feasible(x):
        return x
    fixed = program.with_integers_at(x)
    for share in MENDING_BOXES:
        reach = share * (1 + np.abs(x))
        lower, upper = np.maximum(fixed.lower, x - reach), np.minimum(fixed.upper, x + reach)
        part = restrict(fixed, np.minimum(lower, upper), upper)
        near = solve_linear(part.program, np.zeros(part.program.size), clock).x
        if near is not None and program.is_feasible(part.expand(near)):
            return part.expand(near)
    return None
