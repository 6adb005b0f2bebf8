"""Small programs for the tests of the printed methods."""

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program


def knapsack_program(steps, sources, max_active, objective=None, **changes):
    size = steps * sources
    fields = {
        "objective": objective or DenseObjective(np.eye(size), np.zeros(size), 0.0),
        "rows": sp.kron(sp.eye_array(steps), np.ones((1, sources)), format="csr"),
        "row_lower": np.full(steps, -np.inf),
        "row_upper": np.full(steps, float(max_active)),
        "lower": np.zeros(size),
        "upper": np.ones(size),
        "binary": np.ones(size, dtype=bool),
        "stage": np.repeat(np.arange(steps), sources),
        "track": np.tile(np.arange(sources), steps),
    }
    return Program(**fields | changes)
