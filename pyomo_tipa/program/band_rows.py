"""A problem's soft bands as rows on its outputs, with a priced slack for leaving them."""

from dataclasses import dataclass

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.problem.outputs import band_by_step, band_outputs
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.runtime.limits import require_memory

# A row with its two entries, its sides and its place in the index, here and in presolve.
BYTES_PER_ROW = 300


@dataclass(frozen=True, eq=False, kw_only=True)
class BandRows:
    """The rows `sign (output - bound) <= slack`, where `sign` is -1 for a lower bound.

    A slack is at least 0 and costs `linear slack + curvature slack^2 / 2`. The nodes of a region
    share one.

    Attributes:
        slacks: The band's position, the step and the output's name for each slack.
        linear, curvature: (slacks,).
        step, output, slack, sign, bound: (rows,).
    """

    slacks: list[tuple[int, int, str]]
    linear: Floats
    curvature: Floats
    step: Ints
    output: Ints
    slack: Ints
    sign: Floats
    bound: Floats

    def least_slacks(self, outputs: Floats) -> Floats:
        """(slacks,) how far the outputs (steps, outputs) are outside."""
        slacks = np.zeros(len(self.slacks))
        misses = self.sign * (outputs[self.step, self.output] - self.bound)
        np.maximum.at(slacks, self.slack, misses)
        return slacks

    def cost(self, slacks: Floats) -> float:
        return float(slacks @ (self.linear + self.curvature * slacks / 2))


def band_rows(problem: Problem) -> BandRows:
    slacks: list[tuple[int, int, str]] = []
    costs, rows, named = [np.zeros((2, 0))], [np.zeros((5, 0))], problem.named_outputs
    for position, band in enumerate(problem.soft_bands):
        lower, upper, price = band_by_step(band, problem.steps)
        bounds = np.column_stack([lower, upper])
        counted = np.isfinite(bounds) & (price[:, None] > 0)
        steps = np.flatnonzero(counted.any(axis=1))
        factors = [0.0, 2.0] if band.squared else [1.0, 0.0]
        for name, outputs in band_outputs(band, named).items():
            _require(sum(part.shape[1] for part in rows) + counted.sum() * len(outputs))
            shape = (*counted.shape, len(outputs))
            step, side, place = np.nonzero(np.broadcast_to(counted[:, :, None], shape))
            slack = len(slacks) + np.searchsorted(steps, step)
            rows.append(np.array([step, outputs[place], slack, 2 * side - 1, bounds[step, side]]))
            costs.append(np.outer(factors, problem.step_hours * price[steps]))
            slacks += [(position, t, name) for t in steps.tolist()]
    (linear, curvature), table = np.hstack(costs), np.hstack(rows)
    step, output, slack = table[:3].astype(int)
    return BandRows(
        slacks=slacks,
        linear=linear,
        curvature=curvature,
        step=step,
        output=output,
        slack=slack,
        sign=table[3],
        bound=table[4],
    )


def _require(rows: int) -> None:
    way_out = "Put them on sensors or means, or on smaller regions."
    require_memory(BYTES_PER_ROW * rows, f"The {rows:,} rows of the soft bands", way_out)
