import itertools
from dataclasses import replace
from datetime import time
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_tipa as tipa
from pyomo_tipa import Available, InputError, LimitError, MinUp, OnTime, PeakPower, Tariff
from pyomo_tipa.diagnosis import conflict
from tests.support.formulations import dense_states
from tests.support.host import press_ctrl_c
from tests.support.house import POWER, every_schedule, two_rooms

FREE = -np.inf
# Either room can be warm in time, but the cap lets only one heater run.
SHARED_CAP = {
    "output_lower": {"living": [FREE, 19.5, 10, 10], "bath": [FREE, 17.5, 10, 10]},
    "rules": [Tariff(0.3), MinUp(1800), PeakPower(limit=2500, price=0.1)],
    "start": time(6),
}


def causes(subject, **options):
    found = tipa.find_conflict(subject, threads=1, **options)
    assert found.minimal
    return [cause[:3] for cause in found.causes]


def test_a_feasible_problem_has_no_conflict():
    assert tipa.find_conflict(two_rooms(output_lower=15), threads=1) is None


def test_the_first_bound_that_cannot_be_reached_is_named_alone():
    problem = two_rooms(output_lower={"bath": 20, "living": 5}, output_upper=30, start=time(6))
    assert str(tipa.find_conflict(problem, threads=1)) == (
        "No schedule can meet this:\n"
        "- output_lower: 'bath' is at least 20 at the end of step 0 (06:00 to 06:30)"
    )


def test_two_rooms_conflict_through_the_cap():
    assert causes(two_rooms(**SHARED_CAP)) == [
        ("output_lower", "living", (1,)),
        ("output_lower", "bath", (1,)),
        ("rules[2]", None, (0, 1)),
    ]


def test_rules_conflict_among_themselves():
    rules = [MinUp(900), OnTime(least=5400, sources="stove"), Available([1, 0, 0, 1])]
    assert causes(two_rooms(rules=rules)) == [
        ("rules[1]", "stove", ()),
        ("rules[2]", "stove", (1, 2)),
    ]


def test_a_continuous_source_is_too_weak():
    problem = two_rooms(continuous={1: (0, 0.5)}, output_lower={"bath": [18.5, 0, 0, 0]})
    assert causes(problem) == [("output_lower", "bath", (0,)), ("continuous", "radiator", (0,))]


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6))
def test_a_conflict_has_no_schedule_and_each_of_its_parts_matters(seed):
    rng = np.random.default_rng(seed)
    lower = np.where(rng.random((3, 2)) < 0.6, rng.uniform(17, 19.6, (3, 2)), FREE)
    upper = np.where(rng.random((3, 2)) < 0.3, rng.uniform(19.6, 20, (3, 2)), np.inf)
    problem = two_rooms(3, output_lower=lower, output_upper=upper, max_active=1)
    schedules = every_schedule(problem)
    heat = np.array([dense_states(problem, control) for control in schedules])
    kept = {("max_active", None, t): schedules[:, t].sum(axis=1) <= 1 for t in range(3)}
    for t, k in np.ndindex(3, 2):
        kept["output_lower", problem.output_names[k], t] = heat[:, t, k] >= lower[t, k]
        kept["output_upper", problem.output_names[k], t] = heat[:, t, k] <= upper[t, k]

    def feasible(limits):
        return np.all([np.ones(len(schedules)), *(kept[limit] for limit in limits)], axis=0).any()

    found = tipa.find_conflict(problem, threads=1)
    assert (found is None) == feasible(kept)
    if found is not None:
        limits = {(c.name, c.subject, step) for c in found.causes for step in c.indices}
        assert not feasible(limits)
        assert all(feasible(limits - {limit}) for limit in limits)


def test_a_block_in_a_model_keeps_its_names_and_times():
    model = pyo.ConcreteModel()
    model.house = tipa.control_block(two_rooms(**SHARED_CAP | {"rules": [PeakPower(price=1)]}))
    model.fuse = pyo.Constraint(model.house.steps, rule=lambda m, t: sum(m.house.u[t, :]) <= 1)
    model.cost = pyo.Objective(expr=model.house.cost)
    assert tipa.find_conflict(model, threads=1).lines()[1:] == [
        "- house.output_bounds[1,0], for 'living', in step 1 (06:30 to 07:00)",
        "- house.output_bounds[1,1], for 'bath', in step 1 (06:30 to 07:00)",
        "- fuse[0], fuse[1]",
    ]
    assert model.house.u[0, 0].value is None
    model.fuse.deactivate()
    model.house.u[0, 1].fix(0)
    model.house.u[1, 1].fix(0)
    assert causes(model) == [
        ("house.output_bounds", "bath", ((1, 1),)),
        ("house.u", "radiator", ((0, 1), (1, 1))),
    ]


def tank(steps=40):
    """A plain model whose level cannot stay at 1.5 on six strokes of its pump."""
    model = pyo.ConcreteModel()
    model.t = pyo.RangeSet(0, steps - 1)
    model.pump, model.level = pyo.Var(model.t, domain=pyo.Binary), pyo.Var(model.t, bounds=(0, 9))
    model.balance = pyo.Constraint(
        model.t, rule=lambda m, t: m.level[t] == 0.9 * (m.level[t - 1] if t else 0) + m.pump[t]
    )
    model.strokes = pyo.Constraint(expr=sum(model.pump.values()) <= 6)
    model.final = pyo.Constraint(expr=model.level[steps - 1] >= 5)
    model.gain = pyo.Objective(expr=model.level[0], sense=pyo.maximize)
    return model


def test_a_plain_model_names_its_dynamics_as_a_whole():
    names = [name for name, _, _ in causes(tank())]
    assert names == ["final", "strokes", "balance"]


def test_a_constraint_that_fails_by_itself_is_named():
    model = tank(3)
    model.final.deactivate()
    model.spare = pyo.Var(initialize=1)
    model.spare.fix()
    model.wrong = pyo.Constraint(expr=model.spare >= 2)
    assert causes(model) == [("wrong", None, (None,))]


def test_what_could_not_be_decided_stays_in_the_conflict_and_is_said(monkeypatch):
    solves = [conflict.solve_formulation]

    def only_once(formulation, options, start):
        if solves:
            return solves.pop()(formulation, options, start=start)
        return None, SimpleNamespace(status=tipa.Status.TIME_LIMIT)

    monkeypatch.setattr(conflict, "solve_formulation", only_once)
    found = tipa.find_conflict(two_rooms(**SHARED_CAP), threads=1)
    assert not found.minimal
    assert {"living", "bath"} <= {cause.subject for cause in found.causes}
    assert "may not matter" in str(found)
    with pytest.raises(LimitError, match="Raise time_limit"):
        tipa.find_conflict(two_rooms(**SHARED_CAP))


def test_a_bound_out_of_reach_is_found_though_the_whole_is_not_decided(monkeypatch):
    solve = conflict.solve_formulation

    def only_without_rules(formulation, options, start):
        if len(formulation.row_lower):
            return None, SimpleNamespace(status=tipa.Status.TIME_LIMIT)
        return solve(formulation, options, start=start)

    monkeypatch.setattr(conflict, "solve_formulation", only_without_rules)
    problem = two_rooms(max_active=1, output_lower={"living": 10, "bath": [0, 0, 40, 40]})
    assert causes(problem) == [("output_lower", "bath", (2,))]


def test_the_least_violating_schedule_keeps_the_rules_and_is_then_cheapest():
    problem = two_rooms(**SHARED_CAP)
    allowed = [u for u in every_schedule(problem) if (u @ POWER).max() <= 2500]
    misses = [(problem.output_lower - dense_states(problem, u)).clip(0).sum() for u in allowed]
    best = min(zip(np.round(misses, 9), (u.sum() for u in allowed), range(999), strict=False))[2]
    compromise = tipa.solve_least_violating(problem, threads=1)
    assert (compromise.control == allowed[best]).all()
    assert compromise.violations
    assert all(text.startswith("output_lower") for text in compromise.violations)
    model = tipa.build_model(problem)
    assert tipa.solve_least_violating(model, threads=1)[1] == pytest.approx(compromise.objective)
    assert (tipa.get_control(model) == allowed[best]).all()


def test_the_user_chooses_what_gives_way():
    problem = two_rooms(**SHARED_CAP)
    (violation,) = tipa.solve_least_violating(problem, give_way=["rules[2]"], threads=1).violations
    assert violation.startswith("rules[2], PeakPower")
    assert "more step" not in violation
    with pytest.raises(InputError, match="in conflict by itself"):
        tipa.solve_least_violating(replace(problem, output_upper=50), give_way="output_upper")
    with pytest.raises(InputError, match="Did you mean 'output_lower'"):
        tipa.solve_least_violating(problem, give_way="lower")


def test_a_plain_model_comes_as_near_as_it_can():
    model, highest = tank(12), sum(0.9**k for k in range(6))
    compromise = tipa.solve_least_violating(model, threads=1)
    assert model.level[11].value == pytest.approx(highest)
    assert compromise.violations == (f"final is {highest:.10g}, outside [5, inf].",)
    compromise = tipa.solve_least_violating(model, give_way=[model.strokes], threads=1)
    assert compromise.violations == ("strokes is 7, outside [-inf, 6].",)


def test_rules_give_way_only_to_each_other():
    rules = [OnTime(least=5400, sources="stove"), Available([1, 0, 0, 1]), Tariff(1)]
    compromise = tipa.solve_least_violating(two_rooms(rules=rules), threads=1)
    assert len(compromise.violations) == 1
    assert compromise.control[[0, 3], 0].all()
    assert not compromise.control[:, 1].any()


def press_before_solve(monkeypatch, number):
    solve, count = conflict.solve_formulation, itertools.count(1)

    def press_and_solve(*arguments, **keywords):
        if next(count) == number:
            press_ctrl_c()
        return solve(*arguments, **keywords)

    monkeypatch.setattr(conflict, "solve_formulation", press_and_solve)


def test_ctrl_c_gives_the_conflict_as_far_as_it_is_known(monkeypatch):
    problem = two_rooms(**SHARED_CAP)
    needed = {cause[0] for cause in causes(problem)}
    press_before_solve(monkeypatch, 2)
    found = tipa.find_conflict(problem, threads=1)
    assert not found.minimal
    assert needed <= {cause[0] for cause in found.causes}


def test_ctrl_c_gives_the_least_violating_schedule_so_far(monkeypatch, caplog):
    problem = two_rooms(**SHARED_CAP)
    press_before_solve(monkeypatch, 2)
    found = tipa.solve_least_violating(problem, threads=1)
    assert found[1:] == tuple(tipa.evaluate(problem, found.control))
    assert all(text.startswith("output_lower") for text in found.violations)
    assert "Interrupted" in caplog.text
