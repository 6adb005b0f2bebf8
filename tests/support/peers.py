"""Problems small enough to enumerate, and their optima by simulating every control."""

import itertools

import numpy as np

from pyomo_tipa.fem.square import poisson
from pyomo_tipa.program.formulate import evaluate


def tiny(pde=poisson, **overrides):
    """Four sources and, unless overridden, three steps with one source on in each."""
    given = {"cells": 8, "steps": 3, "source_grid": 2, "max_active": 1}
    return pde(**(given | {"target_centers": [(0.45, 0.5)]} | overrides))


def enumerated(problem):
    """The least objective of a feasible control, and that control."""
    patterns = itertools.product((0.0, 1.0), repeat=problem.system.sources)
    allowed = [pattern for pattern in patterns if sum(pattern) <= problem.max_active]
    controls = np.array(list(itertools.product(allowed, repeat=problem.steps)))
    judged = (evaluate(problem, control) for control in controls)
    objectives = [np.inf if one.violations else one.objective for one in judged]
    return min(objectives), controls[np.argmin(objectives)]
