import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pyomo_tipa.penalty.rounding import smart_round
from tests.support.printed import knapsack_program


def with_row(coefficients, least, most, **changes):
    return knapsack_program(
        1,
        len(coefficients),
        most,
        rows=sp.csr_array(np.array([coefficients], dtype=float)),
        row_lower=np.array([least], dtype=float),
        **changes,
    )


@pytest.mark.parametrize("x", [[0.8, 0.7, 0.1, 0.3, 0.6, 0.9], [0.63, 0.62, 0.61, 0.3, 0.6, 0.9]])
def test_the_papers_example(x):
    assert smart_round(knapsack_program(2, 3, 2), np.array(x)).tolist() == [1, 1, 0, 0, 1, 1]


@given(seed=st.integers(0, 999), max_active=st.integers(0, 7))
def test_keeps_the_largest_entries_of_each_step(seed, max_active):
    u = np.random.default_rng(seed).random((5, 6))
    rank = np.argsort(np.argsort(-u, axis=1), axis=1)
    rounded = smart_round(knapsack_program(5, 6, max_active), u.ravel())
    np.testing.assert_array_equal(rounded.reshape(5, 6), np.rint(u) * (rank < max_active))


@pytest.mark.parametrize(
    "program", [with_row([2, 2, 1], -np.inf, 3), with_row([-2, -2, -1], -3, np.inf)]
)
def test_a_lighter_source_may_fit_where_a_heavier_does_not(program):
    assert smart_round(program, np.array([0.9, 0.8, 0.7])).tolist() == [1, 0, 1]


def test_a_fixed_source_takes_its_room_first():
    program = with_row([1, 1, 1], -np.inf, 2, lower=np.array([0.0, 0.0, 1.0]))
    assert smart_round(program, np.array([0.8, 0.9, 0.0])).tolist() == [0, 1, 1]


def test_a_feasible_nearest_point_is_kept_under_mixed_signs():
    program = with_row([1, -1], -np.inf, 0)
    assert smart_round(program, np.array([0.9, 0.6])).tolist() == [1, 1]
    assert smart_round(program, np.array([0.9, 0.4])).tolist() == [0, 0]


@pytest.mark.parametrize(("most", "expected"), [(np.inf, [1, 1, 0.3]), (0.5, [1, 0, 0.3])])
def test_a_continuous_variable_counts_at_its_most_helpful_bound(most, expected):
    binary, upper = np.array([True, True, False]), np.array([1, 1, most])
    program = with_row([1, 1, -1], -np.inf, 1, integer=binary, upper=upper)
    assert smart_round(program, np.array([0.7, 0.6, 0.3])).tolist() == expected


def test_without_rows():
    program = knapsack_program(
        1, 2, 0, rows=sp.csr_array((0, 2)), row_lower=np.empty(0), row_upper=np.empty(0)
    )
    assert smart_round(program, np.array([0.7, 0.2])).tolist() == [1, 0]
