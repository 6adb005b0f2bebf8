from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.completion import complete, mend
from tests.support.programs import MatrixFree, make_program, random_program, relaxed_optimum


@settings(max_examples=100)
@given(st.integers(0, 10**6))
def test_the_completion_agrees_with_highs(seed):
    program = random_program(seed)
    x = np.random.default_rng(seed).integers(0, 2, program.size).clip(program.lower, program.upper)
    expected = relaxed_optimum(program.with_integers_at(x))
    assume(not np.isnan(expected))
    found = complete(program, x, Clock())
    assert (found is None) == (expected == np.inf)
    if found is not None:
        assert program.is_feasible(found)
        assert np.array_equal(found[program.binary], x[program.binary])
        assert program.objective.value(found) == pytest.approx(expected, 1e-7, 1e-7)


def test_a_variable_at_its_bound_is_exactly_at_it():
    # The second has no multiplier to push it there.
    program = make_program(np.eye(3), [1, 0, -5], bounds=[(0.1, 2), (0, 2), (0, 0.7)])
    assert complete(program, np.ones(3), Clock()).tolist() == [0.1, 0, 0.7]


def test_linear_variables_need_no_hessian():
    program = make_program(
        np.diag([1, 0, 0]),
        [0, 1, 2],
        rows=[[-1, 0.25, 0.25]],
        sides=[(0, np.inf)],
        bounds=[(0, 1), (0, 3), (0, np.inf)],
        binary=[True, False, False],
    )
    program = replace(program, objective=MatrixFree(program.objective))
    assert complete(program, np.ones(3), Clock()).tolist() == [1, 3, 1]


def test_a_near_miss_is_mended_close_by():
    program = make_program(np.eye(2), [0, 0], rows=[[1, 1]], sides=[(1, 1)])
    mended = mend(program, np.array([0.5, 0.5 + 1e-6]), Clock())
    assert program.is_feasible(mended)
    assert mended == pytest.approx([0.5, 0.5], abs=1e-4)
