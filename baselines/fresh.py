"""Measuring one case in a process of its own, so that no cache or earlier peak counts."""

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from baselines.experiments.runner import Record
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.search.warm_up import warm_up


def in_fresh_process(measure: Callable[[Record], Record], case: Record) -> Record:
    """The measurement, with the process's peak memory in GiB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, measure, case).result()


def _measure(measure: Callable[[Record], Record], case: Record) -> Record:
    # Loading code is a cost of the process, not of a solve.
    warm_up(Clock())
    result = measure(case)
    unit = 1 if sys.platform == "darwin" else 1024
    return result | {"memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30}
