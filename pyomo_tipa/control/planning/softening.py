"""Bounds on outputs as soft bands, for a state from which they cannot be kept."""

from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.model import ReducedModel
from pyomo_tipa.problem.outputs import SoftBand
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.formulate import evaluate

# Missing a bound for one step, by what one step of a source does there, costs this many times all
# other costs together. So the plan comes back within the bounds first, and saves second.
PRICE = 10.0


def prices(model: ReducedModel, costs: float) -> Floats:
    """(outputs,) for missing a bound by 1 for one step, beside other costs of that size."""
    return PRICE * (abs(costs) if 0 < abs(costs) < np.inf else 1.0) / model.ripples


def softened(problem: Problem, model: ReducedModel, control: Floats) -> Problem:
    """`control` (steps, sources) shows how large the other costs are."""
    free = replace(problem, output_lower=None, output_upper=None)
    hourly = prices(model, evaluate(free, control).objective) / problem.step_hours
    (lower, upper), bands = problem.output_bounds, list(problem.soft_bands)
    # A band has one value for all the nodes of a region, and takes the tightest.
    for name, rows in problem.named_outputs.items():
        least, most = lower[:, rows].max(axis=1), upper[:, rows].min(axis=1)
        for side in ({"lower": least}, {"upper": most}):
            if np.isfinite(*side.values()).any():
                bands.append(SoftBand(price=hourly[rows[0]], outputs=[name], **side))
    return replace(free, soft_bands=bands)
