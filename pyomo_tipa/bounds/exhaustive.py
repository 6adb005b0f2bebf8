"""Proofs by a beam that drops nothing but what cannot beat the best point."""

from dataclasses import replace

import numpy as np

from pyomo_tipa.program.causal import DenseFactor
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.search.beam.plan import make_plan
from pyomo_tipa.search.beam.scoring import Guide, make_scoring
from pyomo_tipa.search.beam.sweep import Widths, sweep
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.search.relaxation import relax
from pyomo_tipa.search.tasks import finish

STAGE = "exhaustive beam"
FIRST_WIDTH, WIDENING = 256, 8
# Springs of this share of the Hessian's diagonal make it definite. They are allowed for.
SPRING_SHARE = 1e-10


def exhaustive_beam(tracker: Tracker, entries: float) -> None:
    """Widen the beam until it proves the best point, or prefixes times variables pass `entries`.

    Without springs a prefix's score bounds all its completions, so the cheapest one that was
    dropped bounds the optimum. Does nothing if there are continuous variables to be chosen.
    """
    if FIRST_WIDTH * tracker.exact.size > entries or tracker.done():
        return
    objective = tracker.exact.objective.dense()
    program = replace(tracker.exact, objective=objective)
    implied, free = find_implied(program), program.lower < program.upper
    if (free & ~program.binary & ~implied.mask).any():
        return
    relaxed = relax(program, implied, tracker.done, rounds=1)
    curvature, variance = objective.hessian.diagonal(), relaxed.x * (1 - relaxed.x)
    plan = make_plan(program, implied, curvature * (np.abs(variance) + 0.01))
    no_rows, springs = np.zeros(len(program.row_lower)), SPRING_SHARE * curvature
    # The multipliers of an infeasible relaxation grow until their round-off swamps the scores.
    settled = np.all(program.row_violations(relaxed.x)[relaxed.rows] < 1e-6)
    guide = Guide(relaxed.x, relaxed.row_multipliers if settled else no_rows, springs, no_rows)
    scoring = make_scoring(program, implied, plan, guide)

    assert isinstance(scoring.factor, DenseFactor)
    inside, root = plan.order[plan.in_factor], scoring.factor.root
    mismatch = root.T @ root - objective.hessian[np.ix_(inside, inside)] - np.diag(springs[inside])
    error = np.abs(mismatch).sum() / 2 + 1e-15 * (
        abs(scoring.base) + np.abs(guide.row_multipliers).sum()
    )
    # A prefix's score is too high by the springs of its undecided variables at most.
    allowance = springs[free].sum() / 2

    width = FIRST_WIDTH
    while width * program.size <= entries and not tracker.done():
        cutoff = tracker.objective + error
        result = sweep(plan, scoring, Widths(width, width), tracker.done, cutoff + allowance)
        if result.x is not None:
            found = finish(program, implied, result.x, tracker.clock)
            if found is not None:
                tracker.offer(found, STAGE)
            cutoff = min(cutoff, objective.value(result.x))
        tracker.raise_bound(min(result.dropped - allowance, cutoff) - 2 * error, STAGE)
        if result.dropped == np.inf:
            return
        width *= WIDENING
