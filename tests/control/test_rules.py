from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_tipa as tipa
from pyomo_tipa.errors import InputError
from tests.support.loops import longer, run, tanks

STEPS, PERIODS = 6, 3
OPEN = np.array([1, 1, 1, 1, 0, 1])
LASTING = [tipa.MinUp(3), tipa.MinDown(2), tipa.MaxUp(4), tipa.SwitchingCost(0.01)]
BY_PERIOD = [
    tipa.MaxSwitches(2),
    tipa.MaxSwitches(3, total=True),
    tipa.OnTime(most=3),
    tipa.OnTime(least=2, sources=1),
    tipa.Forbidden(4, 5, sources=0),
    tipa.Available(OPEN, sources=1),
    tipa.PeakPower(limit=2000 + 1000 * OPEN, price=0.01),
]


def violations(problem, control):
    """Of the dwell times over all periods, and of the other rules in each."""
    periods = control.reshape(-1, problem.steps, control.shape[1])
    lasting = [rule for rule in problem.rules if rule in LASTING]
    found = tipa.evaluate(longer(problem, len(periods), rules=lasting), control).violations
    others = [rule for rule in problem.rules if rule not in LASTING]
    for previous, period in zip([None, *periods[:, -1]], periods, strict=False):
        one = replace(problem, rules=others, previous_control=previous)
        found += tipa.evaluate(one, period).violations
    return found


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from(LASTING), min_size=1, unique=True),
    st.lists(st.sampled_from(BY_PERIOD), max_size=3, unique=True),
    st.integers(1, 3),
    st.sampled_from([None, 1e-9]),
)
def test_the_rules_hold_across_steps_and_periods_whatever_the_state(
    lasting, others, ahead, deadline
):
    problem, rng = (
        tanks(rules=lasting + others, source_power=[2000, 1000]),
        np.random.default_rng(1),
    )
    given = {"afterwards": "repeat", "deadline": deadline, "beyond": 2, "time_limit": 0}
    controller = tipa.Controller(problem, ahead, **given)
    control = [controller.step(state=3 * rng.normal(size=2)) for _ in range(STEPS * PERIODS)]
    assert violations(problem, np.array(control)) == ()


def test_the_solver_keeps_them_too_and_a_missed_deadline_gives_the_known_course():
    rules = [LASTING[0], BY_PERIOD[0], BY_PERIOD[3], BY_PERIOD[4]]
    problem = tanks(rules=rules, weight=0, soft_bands=[tipa.SoftBand(lower=0.7, price=3600)])
    for deadline, status in ((None, "optimal"), (1e-9, "time_limit")):
        given = {"afterwards": "repeat", "deadline": deadline, "beyond": 3, "time_limit": 0}
        control, _, decisions = run(tipa.Controller(problem, 2, **given), 2 * STEPS)
        assert violations(problem, control) == ()
        assert decisions[0].status == status


def test_a_run_that_could_not_be_finished_is_not_started():
    problem = tanks(8, target=np.full((8, 2), 9.0), rules=[tipa.MinUp(4), tipa.Forbidden(3, 4)])
    control = run(tipa.Controller(problem, 1, time_limit=0), 10)[0]
    assert control.T.tolist() == [[0] * 4 + [1] * 6] * 2


def test_what_ran_before_the_start_counts():
    problem = tanks(target=np.zeros((6, 2)), previous_control=[1, 1], rules=[tipa.MinUp(4)])
    for held_for, owed in ((None, [0, 0]), ([1, 3], [3, 1])):
        controller = tipa.Controller(replace(problem, held_for=held_for), 2, time_limit=0)
        assert run(controller, 5)[0].sum(axis=0).tolist() == owed


def test_an_override_starts_a_dwell_time_and_spends_the_budget():
    problem = tanks(target=np.zeros((6, 2)), rules=[tipa.MinUp(3), tipa.OnTime(most=3)])
    controller = tipa.Controller(problem, 2, time_limit=0)
    assert not controller.step().any()
    controller.override([0, 1])
    controller.override([1, 0])
    assert [controller.step().tolist() for _ in range(2)] == [[1, 0]] * 2
    assert controller.last.state[0] > 0.5
    controller.forecast(target=9.0, replan=False)
    assert [controller.step()[0] for _ in range(4)] == [0, 0, 0, 1]


def test_after_an_override_that_makes_rules_clash_the_fuse_holds_and_it_says_so(caplog):
    problem = tanks(max_active=1, rules=[tipa.MinUp(3)])
    controller = tipa.Controller(problem, 2, time_limit=0)
    controller.step()
    controller.override([1, 1])
    assert controller.step().sum() == 1
    assert controller.last.violations == (
        "rules[0], MinUp(time=3.0), cannot be kept beside the other rules.",
    )
    assert "MinUp" in caplog.text
    controller.step()
    assert controller.last.violations == ()


def test_a_peak_that_has_been_paid_for_is_free_until_the_period_ends():
    fields = {"target": np.full((6, 2), 9.0), "source_power": [2000, 1000]}
    controller = tipa.Controller(
        tanks(rules=[tipa.PeakPower(price=1e4)], **fields), 1, time_limit=0
    )
    assert not controller.step().any()
    controller.override([1, 0])
    assert [controller.step().tolist() for _ in range(6)] == [[1, 0]] * 5 + [[0, 0]]


def test_rules_that_contradict_each_other_are_refused():
    problem = tanks(rules=[tipa.OnTime(least=3), tipa.Forbidden(0, 5)])
    with pytest.raises(InputError, match=r"rules\[0\], OnTime.*find_conflict"):
        tipa.Controller(problem)
