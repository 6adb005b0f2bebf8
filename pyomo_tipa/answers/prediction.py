"""Outputs by name, and the goals that they are held against."""

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Sparse
from pyomo_tipa.problem import checks, stepping
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.band_rows import band_rows


def predict(problem: Problem, control: Floats) -> dict[str, Floats]:
    """Each named output (steps,) at the ends of the steps, under a control (steps, sources).

    A region has three entries: its mean under its name, and "name (min)" and "name (max)".
    """
    outputs, named = outputs_under(problem, control), problem.named_outputs
    table: dict[str, Floats] = {}
    for name, rows in named.items():
        table[name] = outputs[:, rows] @ problem.shares(rows)
        for suffix, extreme in (("min", np.min), ("max", np.max)) if len(rows) > 1 else ():
            key = f"{name} ({suffix})"
            while key in named:
                key += "'"
            table[key] = extreme(outputs[:, rows], axis=1)
    return table


def outputs_under(problem: Problem, control: Floats) -> Floats:
    """(steps, outputs) under a user's control."""
    shape = (problem.steps, problem.system.sources)
    return stepping.observe(problem, checks.array("control", control, shape))


def initial_outputs(problem: Problem) -> Floats:
    """(outputs,) at time 0."""
    state, offset = problem.initial_state, problem.output_offset
    outputs = np.zeros(problem.system.outputs) if offset is None else offset[0]
    return outputs if state is None else outputs + problem.system.observation @ state


def means(problem: Problem) -> Sparse:
    """(named outputs, outputs) the matrix that takes each one's mean."""
    groups = list(problem.named_outputs.values())
    starts = np.cumsum([0, *map(len, groups)])
    entries = np.concatenate([problem.shares(rows) for rows in groups]), np.concatenate(groups)
    return sp.csr_array((*entries, starts), shape=(len(groups), problem.system.outputs))


def tracked(problem: Problem) -> Bools:
    """(outputs,) which have a target."""
    return problem.weight.diagonal() > 0


def soft_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """(steps, outputs) each: the tightest lower and upper sides of the soft bands."""
    bands, sides = band_rows(problem), np.full((2, *problem.target.shape), np.inf)
    at = ((bands.sign > 0).astype(int), bands.step, bands.output)
    np.minimum.at(sides, at, bands.sign * bands.bound)
    return -sides[0], sides[1]


def all_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """(steps, outputs) each: the tightest of the hard and the soft bounds."""
    (lower, upper), (soft_lower, soft_upper) = problem.output_bounds, soft_bounds(problem)
    return np.maximum(lower, soft_lower), np.minimum(upper, soft_upper)
