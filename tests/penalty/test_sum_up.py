from dataclasses import replace

import numpy as np
import pytest

from pyomo_tipa.penalty.sum_up import sum_up_round
from tests.support.programs import make_program


def schedule_program(steps, sources, sides, rows=None, **more):
    size = steps * sources
    rows = np.kron(np.eye(steps), np.ones(sources)) if rows is None else rows
    program = make_program(
        np.eye(size), np.zeros(size), rows=rows, sides=[sides] * len(rows), binary=True, **more
    )
    stage, track = np.divmod(np.arange(size), sources)
    return replace(program, stage=stage, track=track)


def test_a_constant_third_is_on_in_every_third_step():
    rounded = sum_up_round(schedule_program(6, 1, (0, 1)), np.full(6, 1 / 3))
    assert rounded.tolist() == [0, 1, 0, 0, 1, 0]


def test_running_totals_stay_within_half_a_step_where_there_is_room():
    x = np.random.default_rng(0).random(200)
    rounded = sum_up_round(schedule_program(50, 4, (0, 4)), x)
    assert np.abs((x - rounded).reshape(50, 4).cumsum(axis=0)).max() <= 0.5


def test_sources_take_turns_under_a_knapsack():
    rounded = sum_up_round(schedule_program(4, 2, (-np.inf, 1)), np.tile([0.5, 0.5], 4))
    assert rounded.reshape(4, 2).tolist() == [[1, 0], [0, 1], [1, 0], [0, 1]]


@pytest.mark.parametrize("sides", [(-np.inf, 1), (1, 1)])
def test_knapsacks_hold_and_the_debt_stays_below_the_harmonic_bound(sides):
    x = np.random.default_rng(1).dirichlet(np.ones(5), 80)
    program = schedule_program(80, 5, sides)
    rounded = sum_up_round(program, x.ravel())
    assert program.is_feasible(rounded)
    debts = (x - rounded.reshape(80, 5)).cumsum(axis=0)
    assert np.abs(debts).max() <= sum(1 / k for k in range(1, 6))


def test_a_row_across_steps_keeps_a_source_on():
    # Once on, on for good.
    program = schedule_program(4, 1, (-np.inf, 0), np.eye(3, 4) - np.eye(3, 4, 1))
    assert sum_up_round(program, np.array([0.3, 0.3, 0.3, 0.3])).tolist() == [0, 1, 1, 1]


def test_fixed_and_continuous_variables_keep_their_values():
    program = schedule_program(2, 2, (0, 9), bounds=[(1, 1), (0, np.inf), (0, 1), (0, np.inf)])
    program = replace(program, integer=np.array([True, False, True, False]))
    assert sum_up_round(program, np.array([1, 0.7, 0.4, 2.5])).tolist() == [1, 0.7, 0, 2.5]
