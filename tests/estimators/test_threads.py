import pytest
import toy
from threadpoolctl import threadpool_info, threadpool_limits

import unsmear
from unsmear.numerics.arrays import one_blas_thread


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        yield


def test_a_fit_runs_on_one_thread_and_restores_the_rest():
    before, seen = threads(), []
    unsmear.estimate(
        toy.tally(), unsmear.Spline(spectrum=lambda x: seen.append(min(threads())) or x**-3)
    )
    assert set(seen) == {1}
    assert threads() == before


def test_users_may_leave_in_any_order():
    before, first, second = threads(), one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert 1 in threads()
    second.__exit__(None, None, None)
    assert threads() == before
