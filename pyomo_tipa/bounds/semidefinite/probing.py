"""Binaries that no better point can have on, by a certificate.

With one binary on, its products with the others are linear terms. The least sum of those and of the
squares, over neighbours that are not negative, bounds what that binary costs.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from pyomo_tipa.arrays import Bools
from pyomo_tipa.bounds.semidefinite.certificate import Certificate
from pyomo_tipa.bounds.semidefinite.lifting import Lifting
from pyomo_tipa.runtime.clock import Stop

# Binaries are probed in groups of this many, with so many neighbours in time on either side.
GROUP, NEIGHBOURS = 25, 50
# What is allowed for round-off, against the sizes of a bound's terms.
SAFETY = 1e-7


def too_dear(lifting: Lifting, proof: Certificate, gap: float, stop: Stop) -> Bools:
    """(binaries,) those that put the objective `gap` above the certificate's bound when on."""
    count, order = lifting.binaries, proof.order
    inverse = solve_triangular(proof.root[:, 1:], np.eye(count), lower=True)
    center = -inverse @ proof.root[:, 0]
    pairs = proof.multipliers.pairs + proof.multipliers.pairs.T
    own, pairs = pairs[0, 1 + order], pairs[np.ix_(1 + order, 1 + order)]
    hopeful, dear = lifting.cost.diagonal()[1 + order] > gap, np.zeros(count, bool)
    for first in range(0, count, GROUP):
        probed = first + np.flatnonzero(hopeful[first : first + GROUP])
        if not len(probed) or stop():
            continue
        near = slice(max(first - NEIGHBOURS, 0), first + GROUP + NEIGHBOURS)
        # Any slopes on the neighbours lower the squares by a quarter of |spread @ slopes|^2.
        spread = np.linalg.qr(inverse[near].T, mode="r")
        root = solve_triangular(spread, np.eye(len(spread)), trans="T")
        for binary in probed:
            at, prices = binary - near.start, pairs[binary, near]
            others = np.arange(len(root)) != at
            miss = root @ center[near] - spread @ prices / 2 - root[:, at]
            try:
                values = nnls(root[:, others], miss)[0]
            except RuntimeError:
                continue
            pushes = 2 * root.T @ (root[:, others] @ values - miss)
            slopes = prices - np.where(others, pushes.clip(0), pushes)
            terms = np.r_[
                own[binary], slopes * center[near], -slopes[at], -((spread @ slopes) ** 2) / 4
            ]
            dear[order[binary]] = terms.sum() - SAFETY * np.abs(terms).sum() > gap
    return dear
