"""A problem's bounds and soft bands on outputs, as ordinary components of its block."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.band_rows import band_rows

Output = Callable[[int, int], Any]
"""The expression of an output, by step and row."""


def add_output_bounds(block: Any, problem: Problem, rows: Any, output: Output) -> None:
    """Add `output_bounds[step, row]`, whose second index is from `rows`."""
    lower, upper = problem.output_bounds
    block.output_bounds = pyo.Constraint(block.steps, rows)
    for t, k in np.argwhere(np.isfinite(lower) | np.isfinite(upper)).tolist():
        least, most = (float(s) if np.isfinite(s) else None for s in (lower[t, k], upper[t, k]))
        block.output_bounds[t, k] = (least, output(t, k), most)


def add_soft_bands(block: Any, problem: Problem, output: Output) -> Any:
    """Add the soft bands' slacks and rows to a block, and return their cost."""
    bands = band_rows(problem)
    if not bands.slacks:
        return 0
    block.outside = pyo.Var(
        bands.slacks, domain=pyo.NonNegativeReals, doc="How far an output is from its soft band"
    )
    block.tipa_slacks = slacks = [block.outside[index] for index in bands.slacks]
    relations = {}
    columns = (bands.step, bands.output, bands.slack, bands.sign, bands.bound)
    for t, k, slack, sign, bound in zip(*(column.tolist() for column in columns), strict=True):
        index = (bands.slacks[slack][0], t, k, "lower" if sign < 0 else "upper")
        body = output(t, k) - sign * slacks[slack]
        relations[index] = (bound, body, None) if sign < 0 else (None, body, bound)
    block.soft_bands = pyo.Constraint(list(relations))
    for index, relation in relations.items():
        block.soft_bands[index] = relation
    costs = zip(slacks, bands.linear.tolist(), bands.curvature.tolist(), strict=True)
    return pyo.quicksum(b / 2 * slack**2 if b else a * slack for slack, a, b in costs)
