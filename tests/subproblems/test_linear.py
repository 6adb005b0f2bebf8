import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.linear import Infeasible, nearest_feasible
from pyomo_tipa.subproblems.rays import has_descent_ray
from tests.support.programs import make_program, random_program, scaled

FREE, POSITIVE = (-np.inf, np.inf), (0, np.inf)
ODD = make_program(np.eye(3), [0, 0, 0], rows=[[1, 1, 1]], sides=[(1.5, 1.5)], binary=True)


@settings(max_examples=50)
@given(st.integers(0, 10**6))
def test_a_feasible_and_bounded_program_has_a_point_and_no_ray(seed):
    program = random_program(seed)
    x = np.random.default_rng(seed).random(program.size)
    assert program.is_feasible(nearest_feasible(program, x, Clock()))
    assert not has_descent_ray(program)


def test_the_point_keeps_the_largest_entries():
    program = make_program(np.eye(4), [0] * 4, rows=[[1] * 4], sides=[(0, 2)], binary=True)
    found = nearest_feasible(program, np.array([0.6, 0.9, 0.55, 0.95]), Clock())
    assert found.tolist() == [0, 1, 0, 1]


def test_infeasibility_is_claimed_only_on_proof():
    assert nearest_feasible(ODD, np.zeros(3), Clock(limit=0)) is None
    with pytest.raises(Infeasible):
        nearest_feasible(ODD, np.zeros(3), Clock())


@pytest.mark.parametrize("factor", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    ("hessian", "linear", "bounds", "rows", "expected"),
    [
        ([[1, 0], [0, 0]], [0, -1], [FREE, POSITIVE], [], True),
        ([[1, 0], [0, 0]], [-1, 1], [FREE, POSITIVE], [], False),
        ([[1, -3], [-3, 9]], [-1, 0], [FREE, FREE], [], True),
        ([[1, -3], [-3, 9]], [-1, 3], [FREE, FREE], [], False),
        ([[1, -1], [-1, 1 + 1e-9]], [-1, 0], [FREE, FREE], [], False),
        ([[1, 0], [0, 1e-20]], [0, -1], [FREE, FREE], [], False),
        ([[0, 0], [0, 0]], [-2, 1], [POSITIVE, POSITIVE], [[1, -1]], True),
        ([[0, 0], [0, 0]], [-1, 1], [POSITIVE, POSITIVE], [[1, -1]], False),
        ([[0, 0], [0, 0]], [-1, 0], [POSITIVE, (0, 1)], [[1e-10, -1]], False),
    ],
)
def test_rays(hessian, linear, bounds, rows, expected, factor):
    sides = [(-np.inf, 0)] * len(rows)
    program = make_program(hessian, linear, bounds=bounds, rows=rows, sides=sides)
    assert has_descent_ray(scaled(program, factor)) is expected
