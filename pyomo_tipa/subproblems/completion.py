"""The best continuous variables for given binaries."""

from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.duality import curved
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.convex import relax_safely
from pyomo_tipa.subproblems.linear import solve_linear, with_binaries_at
from pyomo_tipa.subproblems.subprogram import Propagator, restrict

# Half-widths, relative to each variable, of the boxes in which a near miss is mended.
MENDING_BOXES = (1e-8, 1e-5, np.inf)


def complete(program: Program, x: Floats, clock: Clock) -> Floats | None:
    """x's binaries with the best continuous variables, or None if no feasible ones are found."""
    fixed = with_binaries_at(program, x.round() + 0.0)
    box = Propagator(fixed).tighten(fixed.lower, fixed.upper)
    if box is None:
        return None
    lower, upper = box
    free, fixed = lower < upper, replace(fixed, lower=lower, upper=upper)
    found: Floats | None = lower
    if free.any() and (free & curved(program)).any():
        part = restrict(fixed, lower, upper)
        relaxation = relax_safely(part.program, clock)
        found = None if relaxation.tangent.bound == np.inf else part.expand(relaxation.x)
    elif free.any():
        cost = free * program.objective.gradient(np.where(free, 0.0, lower))
        found = solve_linear(fixed, cost, clock).x
    return None if found is None else mend(program, found, clock)


def mend(program: Program, x: Floats, clock: Clock) -> Floats | None:
    """x if it is feasible, or else a feasible point close by with the same binaries."""
    if program.is_feasible(x):
        return x
    fixed = with_binaries_at(program, x)
    for share in MENDING_BOXES:
        reach = share * (1 + np.abs(x))
        lower, upper = np.maximum(fixed.lower, x - reach), np.minimum(fixed.upper, x + reach)
        near = solve_linear(replace(fixed, lower=lower, upper=upper), 0 * x, clock).x
        if near is not None and program.is_feasible(near):
            return near
    return None
