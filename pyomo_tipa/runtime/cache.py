"""A small memo for results that are dear to compute and cannot live on a Pyomo block."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar
from weakref import WeakSet, WeakValueDictionary

from pyomo_tipa.runtime.forks import after_fork

Value = TypeVar("Value")

_caches: "WeakSet[Cache[Any]]" = WeakSet()


class Cache(Generic[Value]):
    """Keeps the `size` values that were asked for last. Only threads that want the same wait."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: OrderedDict[Hashable, Value] = OrderedDict()
        self._make_locks()
        _caches.add(self)

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        with self._lock:
            turn = self._turns.setdefault(key, threading.RLock())
        with turn:
            with self._lock:
                if key in self._values:
                    self._values.move_to_end(key)
                    return self._values[key]
            value = compute()
            with self._lock:
                self._values[key] = value
                while len(self._values) > self._size:
                    self._values.popitem(last=False)
            return value

    def discard(self, key: Hashable) -> None:
        with self._lock:
            self._values.pop(key, None)

    def clear(self) -> None:
        with self._lock:
            self._values.clear()

    def _make_locks(self) -> None:
        self._lock = threading.RLock()
        self._turns: WeakValueDictionary[Hashable, threading.RLock] = WeakValueDictionary()


def clear_caches() -> None:
    for cache in list(_caches):
        cache.clear()


def _unlock_caches() -> None:
    for cache in list(_caches):
        cache._make_locks()


after_fork(_unlock_caches)
