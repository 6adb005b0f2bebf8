"""Compiling kernels, which happens once per installation."""

import gc
import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import is_jitted

from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.forks import fork_outside
from pyomo_tipa.runtime.kernel_cache import KernelCache
from pyomo_tipa.runtime.notices import announce

logger = logging.getLogger(__name__)
_on_miss: ContextVar[Callable[[], None]] = ContextVar("on_miss", default=lambda: None)

fork_outside(global_compiler_lock)


def compiled(
    *, inline: bool = False, fastmath: bool = False, inner: bool = False
) -> Callable[[Any], Any]:
    """The decorator of every kernel. Kernels are cached, and release the interpreter's lock.

    An `inner` kernel is called by kernels alone, and neither makes nor returns an array. It then
    needs no entry from Python and no reference counts, which are most of a small kernel's code.
    It is compiled once and inlined by LLVM, where any other is compiled anew for each call.
    """
    options = (
        {"forceinline": inline, "no_cpython_wrapper": True, "_nrt": False}
        if inner
        else {"inline": "always" if inline else "never"}
    )

    def decorate(function: Any) -> Any:
        kernel = numba.njit(
            function, nogil=True, fastmath=fastmath, no_cfunc_wrapper=True, **options
        )
        # With NUMBA_DISABLE_JIT, it is the function itself.
        if is_jitted(kernel):
            kernel._cache = KernelCache(kernel, lambda: _on_miss.get()())
        return kernel

    return decorate


def load_kernels(what: str, kernels: list[Any], use: Callable[[], None], clock: Clock) -> None:
    """Call `use`. If the kernels have to be compiled, that is not charged to the time limit."""
    compiling = False

    def compilations() -> int:
        return sum(kernel._cache.compilations for kernel in filter(is_jitted, kernels))

    def begin() -> None:
        nonlocal compiling
        if compiling:
            return
        compiling, notice = True, f"Compiling {what}, once after installing. It takes some seconds."
        logger.info("%s", notice)
        announce(notice)
        ending.callback(announce, None)
        # The compiler makes millions of objects, and searching them for garbage finds little.
        if gc.isenabled():
            ending.callback(gc.enable)
            gc.disable()

    before, start = compilations(), time.perf_counter()
    with ExitStack() as ending:
        ending.callback(_on_miss.reset, _on_miss.set(begin))
        use()
    # Another thread may have done the compiling, while this one waited.
    if compiling or compilations() > before:
        clock.limit += time.perf_counter() - start
        logger.info("Compiled %s in %.0f s.", what, time.perf_counter() - start)
