from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pyomo_tipa.runtime.blas import one_blas_thread


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def set_count(count):
    """On a thread that then ends, since threadpoolctl heeds only one thread at a time."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, count, "blas").result()


@pytest.fixture(autouse=True)
def three_threads():
    before = max(counts())
    set_count(3)
    yield
    set_count(before)


def test_the_count_comes_back_after_nesting_and_after_an_error():
    def fail():
        with one_blas_thread():
            with one_blas_thread():
                assert counts() == {1}
            assert counts() == {1}
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()
    assert counts() == {3}


def test_the_last_thread_to_leave_restores_the_count():
    early, late = ExitStack(), ExitStack()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(early.enter_context, one_blas_thread()).result()
        second.submit(late.enter_context, one_blas_thread()).result()
        first.submit(early.close).result()
        assert counts() == {1}
        second.submit(late.close).result()
        assert counts() == {3}
        # Both threads live on, and neither has kept the count for itself.
        with threadpool_limits(2):
            assert counts() == {2}
