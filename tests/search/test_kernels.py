"""No kernel leaves its arrays. All tests run with Numba's bounds checks."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_tipa.search.annealing import priced
from pyomo_tipa.search.annealing.annealer import Cooling, anneal, make_grid
from pyomo_tipa.search.beam.kernel import _keep_cheapest
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.search.restriction import improve_windows
from tests.support.programs import make_program


def test_bounds_are_checked():
    with pytest.raises(IndexError):
        numba.njit(lambda values: values[5])(np.zeros(2))


def test_a_window_gets_its_own_variables_wherever_the_implied_ones_are():
    # The first variable is the least that is at least each of the others.
    rows, sides = [[1, -1, 0], [1, 0, -1]], [(0.25, np.inf)] * 2
    given = {"bounds": [(0, 2), (0, 1), (0, 1)], "binary": [False, True, True]}
    program = make_program(np.diag([0, 2, 4]), [1, -3, 1], rows=rows, sides=sides, **given)
    x, seen = np.array([1.25, 1, 0]), []

    def improve(part, z):
        seen.append((part.is_feasible(z), part.objective.value(z)))
        return z

    improve_windows(program, find_implied(program), x, iter([(0, 1)]), improve)
    assert seen == [(True, pytest.approx(program.objective.value(x)))]


def test_the_annealer_refuses_a_fractional_start():
    program = make_program(np.eye(2), [0, 0], binary=True)
    cooling, rng = Cooling(1, 0.1, 10, 0.1), np.random.default_rng(0)
    with pytest.raises(ValueError, match="binary point"):
        anneal(program, find_implied(program), np.array([0.5, 1]), cooling, rng, lambda: False)


@settings(max_examples=100)
@given(st.lists(st.floats(), min_size=8, max_size=8))
def test_the_beam_ranks_any_scores(scores):
    children = np.reshape(scores, (2, 4))
    _keep_cheapest(children, 4, np.inf)
    assert np.isfinite(children).sum() == (children < np.inf).sum() <= 4


@settings(max_examples=50)
@given(st.integers(0, 10**6))
def test_the_priced_annealer_keeps_its_activities_on_any_layout(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(1, 150), rng.integers(1, 6)
    matrix = rng.normal(size=(count, size))
    grid = make_grid(rng.integers(rng.integers(1, 120), size=size), rng.integers(-1, 3, size))
    entries = np.tile(np.arange(count), size), matrix.T.ravel(), rng.normal(size=size)
    columns, x = (
        priced.Columns(count * np.arange(size + 1), *entries, *grid),
        rng.integers(2, size=size) * 1.0,
    )
    rows = np.column_stack([matrix @ x, *np.tile([[-1], [1], [1], [1], [1]], count)])
    priced.anneal(columns, rows, x, 3.0, 2000, np.array([seed], np.uint64))
    assert np.isin(x, (0, 1)).all()
    assert rows[:, priced.ACTIVITY] == pytest.approx(matrix @ x, abs=1e-9)
