"""Compiling the kernels, which happens once per installation."""

import logging
import time
from functools import cache

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.search.annealing import kernel as annealing_kernel
from pyomo_tipa.search.beam import kernel as beam_kernel
from pyomo_tipa.search.neighbourhoods import annealed, fresh_beam
from pyomo_tipa.search.orders import Order, Terrain, carry_out
from pyomo_tipa.search.relaxation import Relaxed
from pyomo_tipa.search.tracker import Clock

logger = logging.getLogger(__name__)


def warm_up(clock: Clock) -> None:
    """Load the kernels. If they have to be compiled, that is not charged to the time limit."""
    before, start = _compilations(), time.perf_counter()
    _run_once()
    if _compilations() > before:
        clock.limit += time.perf_counter() - start
        logger.info("Compiled the search in %.0f s, once for all.", time.perf_counter() - start)


def _compilations() -> int:
    kernels = (beam_kernel.decide, annealing_kernel.anneal)
    return sum(sum(kernel.stats.cache_misses.values()) for kernel in kernels)


@cache
def _run_once() -> None:
    one, first = np.ones(1), np.zeros(1, dtype=int)
    program = Program(
        objective=DenseObjective(np.eye(1), -one, 0.0),
        rows=sp.csr_array(np.eye(1)),
        row_lower=-one,
        row_upper=one,
        lower=0 * one,
        upper=one,
        binary=one > 0,
        stage=first,
        track=first,
    )
    relaxed = Relaxed(one, 0 * one, one > 0, iterations=0)
    for neighbourhood in (fresh_beam, annealed):
        order = Order(neighbourhood, one, relaxed, one > 0, 1.0, 0.1, (), (0, 0))
        carry_out(Terrain(program), order, Clock())
