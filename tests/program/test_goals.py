import pickle
from dataclasses import replace
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import pyomo_tipa as tipa
from pyomo_tipa import Available, InputError, PeakPower, SoftBand, Tariff
from tests.support.formulations import dense_states
from tests.support.house import POWER, every_schedule, two_rooms

PRICE, BASE = np.array([0.1, 0.4, -0.05, 0.3]), np.array([300.0, 0, 900, 0])
COMFORT = np.array([-np.inf, 19, 20, 20])


def job(squared=False, **fields):
    bands = [
        SoftBand(lower=COMFORT, upper=20.5, price=2.0, squared=squared),
        SoftBand(outputs="bath", upper=19, price=[0.5, 0, 0, 0]),
    ]
    rules = [
        Tariff(PRICE),
        PeakPower(limit=3900, price=0.2, base=BASE),
        Available([1, 0, 1, 1], sources="radiator"),
    ]
    return two_rooms(soft_bands=bands, rules=rules, output_offset=[0.25, 0], **fields)


def bill(problem, control, squared):
    """The job's cost in plain arithmetic, or infinity if the schedule is not allowed."""
    heat, watts = dense_states(problem, control) + np.array([0.25, 0]), control @ POWER
    if (watts + BASE).max() > 3900 or control[1, 1]:
        return np.inf
    outside = np.maximum(COMFORT[:, None] - heat, heat - 20.5).clip(0) ** (1 + squared)
    comfort = 2.0 * outside.sum() / 2 + 0.5 * max(heat[0, 1] - 19, 0) / 2
    return comfort + PRICE @ watts / 1000 / 2 + 0.2 * (watts + BASE).max() / 1000


@pytest.mark.parametrize("squared", [False, True])
def test_every_route_finds_the_cheapest_of_all_schedules(squared):
    problem = job(squared)
    schedules = every_schedule(problem)
    bills = np.array([bill(problem, control, squared) for control in schedules])
    for control, expected in zip(schedules[::9], bills[::9], strict=True):
        objective, violations = tipa.evaluate(problem, control)
        assert (np.inf if violations else objective) == pytest.approx(expected)
    assert tipa.solve(problem, threads=1).objective == pytest.approx(bills.min())
    for build in (tipa.build_model, tipa.build_condensed_model):
        model = pickle.loads(pickle.dumps(build(problem)))
        pyo.SolverFactory("tipa").solve(model, options={"threads": 1})
        assert pyo.value(model.cost) == pytest.approx(bills.min())


def test_another_solver_reads_the_block_alike():
    problem = job()
    model = tipa.build_model(problem)
    pyo.SolverFactory("highs").solve(model)
    least = min(bill(problem, control, False) for control in every_schedule(problem))
    assert pyo.value(model.cost) == pytest.approx(least, rel=1e-4)


def test_a_start_gives_values_to_the_slacks_and_the_peak():
    problem, control = job(), np.array([[1.0, 1], [0, 0], [0, 1], [0, 0]])
    model = tipa.build_model(problem)
    tipa.set_control(model, control)
    assert model.peak[1].value == pytest.approx(3.8)
    assert model.outside[0, 3, "living"].value > 0
    assert pyo.value(model.cost) == pytest.approx(bill(problem, control, False))


def test_prices_are_by_the_hour_in_any_unit_of_time():
    problem, control = job(), np.array([[1.0, 1], [0, 0], [0, 1], [0, 0]])
    system = replace(problem.system, mass=problem.system.mass / 3600)
    in_hours = replace(problem, system=system, time_step=0.5, time_unit="h")
    assert tipa.evaluate(in_hours, control)[0] == pytest.approx(bill(problem, control, False))


def test_a_region_pays_for_its_worst_point_and_tracks_its_mean_square():
    problem, off = two_rooms(output_names=["house"] * 2, output_shares=[3, 1]), np.zeros((4, 2))
    heat = dense_states(problem, off)
    banded = replace(problem, soft_bands=[SoftBand(lower=20, price=2)])
    assert tipa.evaluate(banded, off).objective == pytest.approx((20 - heat[:, 1]).sum())
    tracked = problem.with_targets({"house": 20}, {"house": 4})
    assert tipa.evaluate(tracked, off).objective == pytest.approx(
        4 / 2 * ((heat - 20) ** 2 @ [0.75, 0.25]).sum()
    )


def test_targets_and_bounds_by_name_leave_the_other_outputs_free():
    problem = two_rooms(output_upper={"living": 22}).with_targets({"living": 1})
    problem = problem.with_targets({"bath": [18, 19, 20, 21]})
    assert_allclose(problem.weight.toarray(), [[0, 0], [0, 1]])
    assert_allclose(problem.target[:, 1], [18, 19, 20, 21])
    assert_allclose(problem.output_upper, [[22, np.inf]] * 4)


@pytest.mark.parametrize(("weight", "diagonal"), [(0, [0, 0]), (2.5, [2.5, 2.5]), ([1, 0], [1, 0])])
def test_a_weight_may_be_a_number_or_a_diagonal(weight, diagonal):
    assert_allclose(two_rooms(weight=weight).weight.toarray(), np.diag(diagonal))


@pytest.mark.parametrize(
    ("start", "period"),
    [
        (None, "time 1800 to 3600"),
        (time(23), "23:30 to 00:00 on day 2"),
        (datetime(2026, 3, 29, 1, tzinfo=ZoneInfo("Europe/Berlin")), "2026-03-29 01:30 to 03:00"),
    ],
)
def test_violations_give_names_and_the_time_on_the_clock(start, period):
    problem = two_rooms(start=start, output_lower={"bath": [0, 30, 0, 0]})
    (violation,) = tipa.evaluate(problem, np.zeros((4, 2))).violations
    assert violation.startswith(f"output_lower is broken in step 1 ({period}): 'bath' misses it")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (lambda: {"output_lower": {"baht": 1}}, "Did you mean 'bath'"),
        (lambda: {"output_lower": {"bath": 3}, "output_upper": 2}, "for 'bath' in step 0"),
        (lambda: {"output_names": ["a"]}, "output_names must be 2"),
        (lambda: {"target": {"bath": 1}}, "with_targets"),
        (lambda: {"soft_bands": [SoftBand(lower=1, price=1, outputs="x")]}, "Unknown output 'x'"),
        (lambda: {"soft_bands": [SoftBand(lower=[1, 2], price=1)]}, r"lower must have shape \(4\)"),
        (lambda: {"soft_bands": [SoftBand(lower=2, upper=1, price=1)]}, "empty in step 0"),
        (lambda: {"soft_bands": [SoftBand(price=1)]}, "needs lower, upper or both"),
        (lambda: {"soft_bands": [SoftBand(lower=1, price=-1)]}, "must not be negative"),
        (lambda: {"rules": [Tariff(0.3)], "source_power": None}, "Tariff needs source_power"),
        (lambda: {"rules": [PeakPower()]}, "needs limit, price or both"),
        (lambda: {"rules": [Available([0.5] * 4)]}, "must be 0 or 1"),
        (lambda: {"time_unit": "hours"}, "Unknown unit of time"),
        (lambda: {"start": 3}, "start must be a datetime"),
    ],
)
def test_a_wrong_goal_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        two_rooms(**fields())
