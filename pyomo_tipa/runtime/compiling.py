"""Compiling kernels, which happens once per installation."""

import logging
import time
from collections.abc import Callable
from typing import Any

import numba

from pyomo_tipa.runtime.clock import Clock

logger = logging.getLogger(__name__)


def compiled(*, inline: bool = False, fastmath: bool = False) -> Callable[[Any], Any]:
    """The decorator of every kernel. Kernels are cached, and release the interpreter's lock."""
    return numba.njit(
        cache=True, nogil=True, inline="always" if inline else "never", fastmath=fastmath
    )


def load_kernels(what: str, kernels: list[Any], use: Callable[[], None], clock: Clock) -> None:
    """Call `use`. If the kernels have to be compiled, that is not charged to the time limit."""

    def compilations() -> int:
        return sum(kernel.stats.cache_misses.total() for kernel in kernels)

    before, start = compilations(), time.perf_counter()
    use()
    if compilations() > before:
        clock.limit += time.perf_counter() - start
        logger.info("Compiled %s in %.0f s, once for all.", what, time.perf_counter() - start)
