"""How much goes into a proof: all it takes for a small program, and a try for a middling one."""

from pyomo_tipa.bounds.exhaustive import exhaustive_beam
from pyomo_tipa.bounds.tree import branch_and_bound
from pyomo_tipa.ipm.duality import curved
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.search.warm_up import warm_up

# Free binaries up to which the tree is quicker than a search, is run to its end, and is tried.
TINY, SMALL, MIDDLING = 16, 40, 200
# The tree's tries on a middling program, in roughly seconds. Each has to halve the gap to earn
# the next.
TREE_WORKS = (0.5, 2.0, 8.0)
# Prefixes times variables at which the exhaustive beam takes about a second.
WIDE_BEAM = 2e7


def prove_before_search(tracker: Tracker, options: Options) -> None:
    if "tree" in options.skip or tracker.done():
        return
    if _binaries(tracker) <= TINY or (tracker.exact.size <= 10_000 and _is_linear(tracker)):
        branch_and_bound(tracker, work=None if _binaries(tracker) <= TINY else TREE_WORKS[1])


def prove_after_search(tracker: Tracker, options: Options) -> None:
    binaries = _binaries(tracker)
    if "tree" not in options.skip and binaries <= MIDDLING and not tracker.done():
        if binaries:
            warm_up(tracker.clock)
            exhaustive_beam(tracker, WIDE_BEAM)
        for work in (None,) if binaries <= SMALL else TREE_WORKS:
            gap = tracker.objective - tracker.bound
            branch_and_bound(tracker, work=work and work * options.effort)
            if tracker.done() or tracker.objective - tracker.bound > gap / 2:
                break
    if options.prove and not tracker.done():
        from pyomo_tipa.bounds.semidefinite.certify import certify

        certify(tracker, options.cores)


def _binaries(tracker: Tracker) -> int:
    program = tracker.exact
    return int((program.binary & (program.lower < program.upper)).sum())


def _is_linear(tracker: Tracker) -> bool:
    program = tracker.exact
    return not isinstance(program.objective, TrackingObjective) and not curved(program).any()
