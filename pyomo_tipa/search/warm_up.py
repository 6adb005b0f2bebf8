"""Compiling the kernels, which happens once per installation."""

import logging
import time
from collections.abc import Callable
from functools import cache
from typing import Any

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
    load_kernels("the search", [beam_kernel.decide, annealing_kernel.anneal], _run_once, clock)


def load_kernels(what: str, kernels: list[Any], use: Callable[[], None], clock: Clock) -> None:
    """Call `use`. If the kernels have to be compiled, that is not charged to the time limit."""

    def compilations() -> int:
        return sum(kernel.stats.cache_misses.total() for kernel in kernels)

    before, start = compilations(), time.perf_counter()
    use()
    if compilations() > before:
        clock.limit += time.perf_counter() - start
        logger.info("Compiled %s in %.0f s, once for all.", what, time.perf_counter() - start)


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
