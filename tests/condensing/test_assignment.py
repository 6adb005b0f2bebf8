import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from pyomo_tipa.condensing.elimination.assignment import assign


def test_the_matching_is_the_largest_and_then_the_cheapest():
    rng = np.random.default_rng(0)
    for _ in range(200):
        shape = rng.integers(1, 14, size=2)
        costs = rng.integers(1, 6, size=shape) * (rng.random(shape) < 0.3) * 1.0
        found = assign(sp.csr_array(costs), lambda: False)
        chosen = costs[np.flatnonzero(found >= 0), found[found >= 0]]
        best = costs[linear_sum_assignment(np.where(costs > 0, costs, 1e3))]
        assert len(set(found[found >= 0])) == len(chosen) == np.count_nonzero(best)
        assert chosen.all()
        assert chosen.sum() == best.sum()
