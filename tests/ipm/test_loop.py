import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pyomo_tipa.ipm.barrier import Adaptive
from pyomo_tipa.ipm.dense import DenseNewton
from pyomo_tipa.ipm.loop import MAX_ITERATIONS, Penalty, minimize
from tests.support.programs import make_program, random_program, relaxed_optimum, scaled


def solve(program, **arguments):
    return minimize(program, DenseNewton(program), Adaptive(), np.zeros(program.size), **arguments)


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1.0, 1e6]))
def test_the_relaxation_agrees_with_highs(seed, factor):
    program = random_program(seed)
    expected = relaxed_optimum(program)
    assume(not np.isnan(expected))
    solution = solve(scaled(program, factor))
    assert solution.converged
    assert program.objective.value(solution.point.x) == pytest.approx(expected, 1e-6, 1e-6)
    assert program.row_violations(solution.point.x).max(initial=0) < 1e-8


def test_a_solution_far_from_the_start_is_reached():
    program = make_program([[1]], [-1e6], bounds=[(0, np.inf)])
    assert solve(program).point.x == pytest.approx([1e6])


@pytest.mark.parametrize(
    "program",
    [
        make_program(np.eye(2), [0, 0], rows=[[1, 1]], sides=[(3, np.inf)]),
        make_program([[0]], [-1], bounds=[(0, np.inf)]),
    ],
    ids=["infeasible", "unbounded"],
)
def test_a_program_without_a_solution_ends_unconverged_on_a_finite_point(program):
    solution = solve(program)
    assert not solution.converged
    assert solution.iterations < MAX_ITERATIONS
    assert np.isfinite(solution.point.x).all()


def test_the_penalty_drives_a_point_to_its_nearer_corner():
    program = make_program(np.eye(2), [-0.3, -0.7], binary=True)
    rule, start = Adaptive(first_barrier=1e-2), np.array([0.3, 0.7])
    solution = minimize(program, DenseNewton(program), rule, start, Penalty(eps=0.1, gamma=1.0))
    assert solution.point.x == pytest.approx([0, 1], abs=1e-6)


def test_a_request_to_stop_is_heard_at_once():
    solution = solve(make_program(np.eye(2), [-0.3, -0.7]), stop=lambda: True)
    assert (solution.iterations, solution.converged) == (0, False)
