"""How much goes into a proof: all it takes for a small program, and a try for a middling one."""

import numpy as np

from pyomo_tipa.bounds.exhaustive import exhaustive_beam
from pyomo_tipa.bounds.semidefinite.pieces import Tangency
from pyomo_tipa.bounds.tree import branch_and_bound
from pyomo_tipa.program.objective import SparseObjective
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.search.warm_up import warm_up

# Free binaries up to which the tree is quicker than a search, is run to its end, and is tried.
TINY, SMALL, MIDDLING = 16, 40, 200
# Variables up to which a node of our own tree is cheap.
SMALL_SIZE = 200
# The tree's tries on a middling program, in roughly seconds. Each has to halve the gap to earn
# the next.
TREE_WORKS = (0.5, 2.0, 8.0)
# Prefixes times variables at which the exhaustive beam takes about a second.
WIDE_BEAM = 2e7


def prove_before_search(tracker: Tracker, options: Options) -> None:
    binaries = count_binaries(tracker)
    if not binaries or (binaries <= TINY and "tree" not in options.skip):
        # Each node of a large program is dear, so the search finds it a point first.
        branch_and_bound(tracker, work=None if not binaries else TREE_WORKS[1])


def prove_after_search(
    tracker: Tracker, options: Options, tangency: Tangency | None = None
) -> None:
    binaries, sparse = count_binaries(tracker), isinstance(tracker.exact.objective, SparseObjective)
    if (
        "tree" not in options.skip
        and binaries <= (SMALL if sparse else MIDDLING)
        and not tracker.done()
    ):
        if binaries and not sparse:
            warm_up(tracker.clock)
            exhaustive_beam(tracker, WIDE_BEAM)
        for work in (None,) if binaries <= SMALL else TREE_WORKS:
            gap = tracker.objective - tracker.bound
            branch_and_bound(tracker, work=work and work * options.effort)
            if tracker.done() or tracker.objective - tracker.bound > gap / 2:
                break
    if options.prove and not sparse and not tracker.done():
        from pyomo_tipa.bounds.semidefinite.certify import certify

        certify(tracker, options.cores, tangency)


def is_small(tracker: Tracker) -> bool:
    """Whether our own tree is the quickest way to a proof."""
    return count_binaries(tracker) <= SMALL and tracker.exact.size <= SMALL_SIZE


def count_binaries(tracker: Tracker) -> int:
    """The free binaries, and as many as it would take to count through the other integers."""
    program = tracker.exact
    return int(np.ceil(np.log2(1 + (program.upper - program.lower)[program.integer])).sum())
