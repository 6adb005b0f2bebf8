import threading
from concurrent.futures import ThreadPoolExecutor

from pyomo_tipa.runtime.cache import Cache
from tests.support.host import PATIENCE, forked, needs_fork


def busy(cache, pool, finish):
    """Have a thread compute the key "slow" until `finish` is set."""
    begun = threading.Event()
    future = pool.submit(cache.get, "slow", lambda: begun.set() or finish.wait(PATIENCE))
    assert begun.wait(PATIENCE)
    return future


def test_threads_share_one_computation_and_wait_for_no_other():
    cache, finish = Cache(size=2), threading.Event()
    with ThreadPoolExecutor(2) as pool:
        first, second = busy(cache, pool, finish), pool.submit(cache.get, "slow", lambda: "again")
        assert cache.get("other", lambda: 1) == 1
        assert not first.done()
        finish.set()
        assert (first.result(), second.result()) == (True, True)


@needs_fork
def test_a_forked_child_waits_for_no_thread_of_its_parent():
    cache, finish = Cache(size=2), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        busy(cache, pool, finish)
        found = forked(lambda: cache.get("slow", lambda: "its own"))
        finish.set()
    assert found == "its own"
