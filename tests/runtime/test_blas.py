from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_limits

from pyomo_tipa.runtime.blas import one_blas_thread
from tests.support.host import blas_counts, on_new_thread


def set_count(count):
    """On a thread that then ends, since threadpoolctl heeds only one thread at a time."""
    on_new_thread(threadpool_limits, count, "blas")


@pytest.fixture(autouse=True)
def three_threads():
    before = max(blas_counts())
    set_count(3)
    yield
    set_count(before)


def test_the_count_comes_back_after_nesting_and_after_an_error():
    def fail():
        with one_blas_thread():
            with one_blas_thread():
                assert blas_counts() == {1}
            assert blas_counts() == {1}
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()
    assert blas_counts() == {3}


def test_the_last_thread_to_leave_restores_the_count():
    early, late = ExitStack(), ExitStack()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(early.enter_context, one_blas_thread()).result()
        second.submit(late.enter_context, one_blas_thread()).result()
        first.submit(early.close).result()
        assert blas_counts() == {1}
        second.submit(late.close).result()
        assert blas_counts() == {3}
        # Both threads live on, and neither has kept the count for itself.
        with threadpool_limits(2):
            assert blas_counts() == {2}


def test_a_limit_of_the_host_on_another_thread_gives_way_and_comes_back():
    def inside():
        with one_blas_thread():
            return blas_counts()

    with threadpool_limits(2):
        assert (on_new_thread(inside), blas_counts()) == ({1}, {2})
    assert blas_counts() == {3}


def test_a_count_that_the_host_sets_meanwhile_stays():
    with one_blas_thread():
        set_count(2)
    assert blas_counts() == {2}
