"""The threads that a proof's work is spread over."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from pyomo_tipa.runtime.blas import one_blas_thread

Each = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""Like `map`. No result depends on which thread computes it."""


@contextmanager
def team(threads: int) -> Iterator[Each]:
    if threads == 1:
        yield map
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield lambda function, items: pool.map(one_blas_thread()(function), items)
    finally:
        pool.shutdown(cancel_futures=True)
