"""Taking over the stretches of time in which other points are better.

A control's effect is short, so a point that is worse as a whole is often better somewhere.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program
from pyomo_tipa.search.implied import Implied, find_implied
from pyomo_tipa.search.restriction import improve_windows, overlapping_windows

# A stretch lies within a window of this many variables, whose Hessian is written out.
WINDOW, OVERLAP = 1200, 0.3
# The most promising stretches that are tried, since rows may forbid the change at their ends.
TRIES = 12
# A smaller share of the two points' distance in the Hessian's norm is round-off.
LEAST_GAIN = 1e-9


def splice(
    program: Program,
    implied: Implied,
    x: Floats,
    donors: Sequence[Floats],
    rng: np.random.Generator,
) -> Floats:
    """The feasible x, with each stretch of stages from a donor that lowers its objective."""

    def improve(part: Program, z: Floats, *others: Floats) -> Floats:
        own = find_implied(part)
        for other in others:
            while (better := _best_stretch(part, own, z, other)) is not None:
                z = better
        return z

    windows = overlapping_windows(program, implied, WINDOW, OVERLAP, rng)
    return improve_windows(program, implied, x, windows, improve, donors)


def _best_stretch(program: Program, implied: Implied, x: Floats, donor: Floats) -> Floats | None:
    objective, differs = program.objective.dense(), np.flatnonzero(x != donor)
    if not len(differs):
        return None
    place = np.unique(program.stage[differs], return_inverse=True)[1]
    changes = sp.csr_array(((donor - x)[differs], (place, np.arange(len(differs)))))
    hessian = objective.hessian[differs]
    slopes = np.append(0, np.cumsum(changes @ (hessian @ x + objective.linear[differs])))
    products = changes @ (changes @ hessian[:, differs]).T
    sums = np.pad(products.cumsum(axis=0).cumsum(axis=1), (1, 0))
    # From one place up to another, the objective changes by differences of those running sums.
    rises = np.triu(
        slopes - slopes[:, None] + (sums.diagonal() + sums.diagonal()[:, None]) / 2 - sums
    )
    least = LEAST_GAIN * (products.trace() + np.abs(slopes).max())
    for at in np.argsort(rises, axis=None)[: min(TRIES, np.sum(rises < -least))]:
        first, last = divmod(at, len(rises))
        taken, spliced = differs[(first <= place) & (place < last)], x.copy()
        spliced[taken] = donor[taken]
        spliced = implied.settle(program, spliced)
        gains = not implied.mask.any() or objective.value(spliced) < objective.value(x) - least
        if gains and program.is_feasible(spliced):
            return spliced
    return None
