from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pyomo_tipa.ipm import duality
from pyomo_tipa.ipm.barrier import Adaptive
from pyomo_tipa.ipm.dense import DenseNewton
from pyomo_tipa.ipm.duality import dual_bound, hessian_block
from pyomo_tipa.ipm.loop import minimize
from tests.support.programs import MatrixFree, make_program, random_program, relaxed_optimum


@settings(max_examples=100)
@given(st.integers(0, 10**6))
def test_the_bound_is_tight_at_the_solution_and_safe_anywhere(seed):
    program, rng = random_program(seed), np.random.default_rng(seed)
    optimum = relaxed_optimum(program)
    assume(not np.isnan(optimum))
    point = minimize(program, DenseNewton(program), Adaptive(), np.zeros(program.size)).point
    assert dual_bound(program, point.x, point.row_multipliers) == pytest.approx(optimum, 1e-6, 1e-6)
    for noise in (1e-6, 1e-2, 10):
        x, multipliers = (rng.normal(part, noise) for part in (point.x, point.row_multipliers))
        assert dual_bound(program, x, multipliers) <= optimum + 1e-8


def test_free_variables_get_a_finite_bound_from_a_poor_point():
    # Least x^2 / 2 + y with y >= -x, at x = 1.
    free = [(-np.inf, np.inf)] * 2
    program = make_program(np.diag([1, 0]), [0, 1], rows=[[1, 1]], sides=[(0, np.inf)], bounds=free)
    assert -0.5 - 1e-12 < dual_bound(program, np.array([5.0, 3.0]), np.array([-0.4])) <= -0.5


def test_a_slight_endless_descent_gives_no_bound():
    program = make_program(np.zeros((2, 2)), [1, -1e-14], bounds=[(0, 1), (0, np.inf)])
    assert dual_bound(program, np.zeros(2), np.zeros(0)) == -np.inf


def test_finite_bounds_need_one_value_and_one_gradient():
    program = make_program(np.eye(2), [-2, 1])
    objective = MatrixFree(program.objective)
    bound = dual_bound(replace(program, objective=objective), np.array([1.0, 0.0]), np.zeros(0))
    assert bound == pytest.approx(-1.5)
    assert sorted(objective.calls) == ["gradient", "value"]


def test_a_block_of_a_large_hessian_comes_from_gradients(monkeypatch):
    monkeypatch.setattr(duality, "MAX_DENSE_VARIABLES", 2)
    program = make_program([[2, 1, 0], [1, 3, 0], [0, 0, 0]], [1, 2, 3])
    program = replace(program, objective=MatrixFree(program.objective))
    assert hessian_block(program, np.array([False, True, True])).tolist() == [[3, 0], [0, 0]]
