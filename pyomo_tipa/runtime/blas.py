"""BLAS on one thread while we compute, and with the host's count again afterwards."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  Only a library that is loaded can be found.
from threadpoolctl import ThreadpoolController

from pyomo_tipa.runtime.forks import after_fork


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Any number of threads may be inside at once, and each any number of times.

    Our products are small, so the cores are better spent on independent runs than inside BLAS.
    Each thread that computes should enter, since some libraries keep a count for each thread.
    """
    with _process.held(), _libraries(per_thread=True).limit(limits=1):
        yield


class _ProcessLimit:
    """The first to enter sets the counts that all threads share, and the last restores them."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders: set[object] = set()
        self._found: dict[Any, int] = {}

    @contextmanager
    def held(self) -> Iterator[None]:
        holder = object()
        with self._lock:
            if not self._holders:
                libraries = _libraries(per_thread=False).lib_controllers
                self._found = {library: library.num_threads for library in libraries}
                _set_counts(dict.fromkeys(libraries, 1))
            self._holders.add(holder)
        try:
            yield
        finally:
            with self._lock:
                self._holders.discard(holder)
                self._restore_if_free()

    def release_all(self) -> None:
        """A pool may fork its workers in the middle of a solve, which is not theirs."""
        self._lock, self._holders = threading.RLock(), set()
        self._restore_if_free()

    def _restore_if_free(self) -> None:
        if self._found and not self._holders:
            # A count that the host has set meanwhile stays.
            _set_counts({one: count for one, count in self._found.items() if one.num_threads == 1})
            self._found = {}


def _set_counts(counts: dict[Any, int]) -> None:
    """For OpenBLAS, threadpoolctl's public way heeds only the thread that used it first."""
    for library, count in counts.items():
        getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@cache
def _libraries(*, per_thread: bool) -> ThreadpoolController:
    """Finding them takes longer than a small solve."""
    found = ThreadpoolController().select(user_api="blas")
    chosen = [one.filepath for one in found.lib_controllers if _is_per_thread(one) == per_thread]
    return found.select(filepath=chosen)


def _is_per_thread(library: Any) -> bool:
    """As threadpoolctl sets them. Microsoft's OpenMP has one count for the process."""
    on_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return library.internal_api == "mkl" or (on_openmp and os.name != "nt")


_process = _ProcessLimit()
after_fork(_process.release_all)
