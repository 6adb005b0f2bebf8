import numpy as np
import pytest

from pyomo_tipa.penalty.loop import Work, penalty_loop
from pyomo_tipa.program.objective import DenseObjective
from tests.support.printed import knapsack_program

SETTINGS = {"sigma": 0.5, "feasibility_tolerance": 0.1}


def parabola(scale=1.0):
    """`scale (x - 0.7)^2`, and the exact minimiser of its penalised form as Step 1."""
    objective = DenseObjective(np.array([[2 * scale]]), np.array([-1.4 * scale]), 0.49 * scale)

    def improve(x, eps):
        weight = 1 / (eps * scale)
        best = min((1.4 - weight) / (2 - 2 * weight), 1.0) if weight < 1 else 1.0
        return np.array([best]), Work(1, 4, 10)

    return knapsack_program(1, 1, 1, objective), improve


def test_eps_falls_until_the_iterate_is_binary_and_step_one_finds_nothing():
    program, improve = parabola()
    x, history = penalty_loop(program, np.array([0.7]), improve, eps0=10.0, **SETTINGS)
    assert x.tolist() == [1.0]
    assert [record.eps for record in history] == [10, 5, 2.5, 1.25]
    minimisers = np.array([13 / 18, 3 / 4, 5 / 6, 1])
    np.testing.assert_allclose([r.objective for r in history], (minimisers - 0.7) ** 2)
    assert [record[2:] for record in history] == [(1, 4, 2.5)] * 3 + [(2, 8, 2.5)]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_scale_makes_the_run_independent_of_the_objectives(scale):
    program, improve = parabola(scale)
    start = np.array([0.7])
    _, history = penalty_loop(program, start, improve, eps0=10 / scale, scale=scale, **SETTINGS)
    np.testing.assert_allclose([record.eps * scale for record in history], [10, 5, 2.5, 1.25])


def test_a_stuck_fractional_point_is_kept_until_its_rounding_is_clearly_better():
    # 0.21 / eps - 0.09 <= 0.3 eps holds down to eps = 0.7.
    stuck = np.array([0.7])
    x, history = penalty_loop(parabola()[0], stuck, lambda x, _: (x, Work()), eps0=4.0, **SETTINGS)
    assert x.tolist() == [1.0]
    assert [record.eps for record in history] == [4, 2, 1, 0.5]


def test_stops_when_asked():
    (program, improve), answers = parabola(), iter([False, False, True])
    x, history = penalty_loop(
        program, np.array([0.7]), improve, eps0=10.0, stop=answers.__next__, **SETTINGS
    )
    assert (x.tolist(), len(history)) == ([1.0], 2)
