import copy
import gc
from dataclasses import replace
from types import FunctionType, ModuleType

import numpy as np
import pytest

import pyomo_tipa as tipa
from pyomo_tipa.control.series import Series
from pyomo_tipa.errors import InputError
from tests.support.loops import tanks

HIGH_THEN_LOW = np.array([[9.0], [9], [-9], [-9]])


def made(problem=None, **given):
    return tipa.Controller(problem or tanks(4), 1, **{"beyond": 0, "time_limit": 0} | given)


def running(controller, steps):
    return "".join(str(int(controller.step(state=[0, 0])[0])) for _ in range(steps))


@pytest.mark.parametrize(("afterwards", "expected"), [("hold", "11000000"), ("repeat", "11001100")])
def test_what_follows_the_last_step(afterwards, expected):
    assert running(made(tanks(target=HIGH_THEN_LOW), afterwards=afterwards, drift=0), 8) == expected


def test_a_controller_that_stops_says_how_to_go_on():
    controller = made(afterwards="stop")
    running(controller, 4)
    with pytest.raises(InputError, match=r"All 4 steps.*afterwards='hold'"):
        controller.step()
    assert (controller.next_step, controller.last.step) == (4, 3)


def test_a_forbidden_period_ends_or_lies_past_the_end_as_stated():
    rules = [tipa.Forbidden(3, 4), tipa.Forbidden(6, np.inf)]
    assert running(made(tanks(target=np.full((4, 1), 9.0), rules=rules), drift=0), 8) == "11101100"


@pytest.mark.parametrize("replan", [False, True])
def test_a_forecast_replaces_the_steps_that_it_covers_and_a_number_holds(replan):
    controller = made(tanks(target=HIGH_THEN_LOW), afterwards="repeat", drift=0)
    running(controller, 1)
    controller.forecast(target=[[-9], [9]], replan=replan)
    assert running(controller, 5) == "01011"
    controller.forecast(target={"y0": 9, "y1": 9}, replan=replan)
    controller.forecast(target=[[-9, -9]], replan=replan)
    assert running(controller, 7) == "0111111"


def test_forecasts_of_tariff_and_weather_and_as_a_problem():
    problem = tanks(4, source_power=3.6e6, rules=[tipa.Tariff(0.0), tipa.Available(1)])
    controller = made(problem, drift=0)
    controller.forecast(tariff=[0, 5, 0])
    assert running(controller, 3) == "101"
    controller.forecast(forcing=[[3, 3], [0, 0]])
    assert running(controller, 2) == "01"
    rules = [tipa.Tariff([0, 0, 5, 0]), tipa.Available([0, 1, 1, 1])]
    controller.forecast(replace(problem, rules=rules))
    assert running(controller, 6) == "010111"


def test_the_step_under_way_keeps_its_old_forecast():
    series = Series(np.arange(4.0), 4, repeats=False).updated(
        1, np.array([10.0, 11, 12, 13]), False
    )
    series = series.updated(2, np.array([20.0]), False)
    assert series.at(1, 6).tolist() == [10, 20, 12, 13, 13, 13]


def test_a_long_run_holds_no_more_than_a_short_one():
    controller, sizes = made(tanks(4, rules=[tipa.MinUp(2)]), beyond=2), []
    for _ in range(3):
        for _ in range(90):
            controller.step(readings=[0.7, np.nan])
        controller.forecast(target=[[0.7]] * 5, replan=False)
        sizes.append(sum(array.size for array in arrays_in(controller, set())))
    assert 0 < sizes[2] <= max(sizes[:2])


def arrays_in(holder, seen):
    if id(holder) not in seen and not isinstance(holder, type | ModuleType | FunctionType):
        seen.add(id(holder))
        if isinstance(holder, np.ndarray):
            yield holder
        for part in gc.get_referents(holder):
            yield from arrays_in(part, seen)


def test_what_is_returned_is_the_users_own():
    controller, twin = made(), made()
    controller.step()[:] = 7
    controller.last.plan[:], controller.last.state[:] = 7, 7
    twin.step()
    assert (controller.step() == twin.step()).all()
    assert (controller.last.state == twin.last.state).all()
    with pytest.raises(TypeError, match="write_controller"):
        copy.deepcopy(controller)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ahead": 0}, "ahead must be a whole number of at least 1"),
        ({"beyond": -1}, "beyond must be"),
        ({"deadline": 0}, "deadline must be positive"),
        ({"afterwards": "repeet"}, "Did you mean 'repeat'"),
        ({"noise": {"y0": 1}}, "noise must be positive for every output"),
        ({"drift": -1}, "drift must be at least 0"),
        ({"start": np.full((4, 2), 0.5)}, "start must be 0 or 1"),
        ({"timelimit": 1}, "Did you mean 'time_limit'"),
        ({"reduced_order": 3}, "does not take the option reduced_order"),
    ],
)
def test_wrong_arguments_are_named(given, message):
    with pytest.raises(InputError, match=message):
        tipa.Controller(tanks(4), **given)


def test_wrong_calls_are_named_and_change_nothing():
    controller = made()
    for call, message in [
        (lambda: controller.override([0, 1]), "no step to override yet"),
        (lambda: controller.step(state=[0, 0], readings=[0, 0]), "not both"),
        (lambda: controller.step(state=[0, np.nan]), "state contains NaN"),
        (lambda: controller.step(readings=[1, 2, 3]), r"readings must have shape \(2,\)"),
        (lambda: controller.step(readings=1), r"readings must have shape \(2,\)"),
        (lambda: controller.step(readings=[1, np.inf]), "A missing reading is NaN"),
        (lambda: controller.step(readings={"y2": 1}), "readings: Unknown output 'y2'"),
        (lambda: controller.forecast(target=[1, 2, 3]), r"\(steps, 1\)"),
        (lambda: controller.forecast(tariff=1), "one Tariff"),
        (lambda: controller.forecast(np.ones((4, 2))), "Give arrays by name"),
        (lambda: controller.forecast(tanks(time_step=2.0)), "differs .* in time_step"),
        (lambda: controller.forecast(tanks(output_upper=1)), "differs .* in output_upper"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert (controller.next_step, controller.last) == (0, None)
