import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_tipa as tipa
from pyomo_tipa.control.planning import proof
from pyomo_tipa.program.judge import Judge
from tests.support.house import two_rooms
from tests.support.loops import BRIEF, run, tanks

RULES = [
    [],
    [tipa.MinUp(2), tipa.MinDown(2)],
    [tipa.MaxUp(1), tipa.RunningCost([[0.02, -0.01]])],
    [tipa.SwitchingCost(0.03), tipa.MaxSwitches(2, total=True)],
    [tipa.OnTime(1, 2), tipa.Forbidden(1, 2, sources=0)],
    [tipa.PeakPower(price=0.05, base=[0, 900, 0]), tipa.Tariff([30, 500, 90])],
    [tipa.Knapsack([1, 1], 1, equality=True)],
]


def least_by_enumeration(problem):
    """Over the controls that break nothing, by superposition of simulated pulses."""
    shape, judge = (problem.steps, problem.system.sources), Judge(problem)
    pulses = np.eye(shape[0] * shape[1]).reshape(-1, *shape)

    def outputs(control):
        offset = 0 if problem.output_offset is None else problem.output_offset
        return tipa.simulate(problem, control) @ problem.system.observation.T + offset

    idle = outputs(0 * pulses[0])
    responses = np.array([outputs(pulse) - idle for pulse in pulses])
    trials = []
    for bits in itertools.product((0.0, 1.0), repeat=len(pulses)):
        control, seen = np.reshape(bits, shape), idle + np.tensordot(bits, responses, 1)
        trials.append((sum(judge.costs(control, seen).values()), bits, seen))
    for cost, bits, seen in sorted(trials, key=lambda trial: trial[0]):
        if not [*judge.broken_rules(np.reshape(bits, shape)), *judge.broken_bounds(seen)]:
            return cost
    return np.inf


@given(
    st.integers(0, 10**6),
    st.sampled_from(RULES),
    st.sampled_from(["exact", "crank_nicolson", "implicit_euler", "piecewise_constant"]),
    st.booleans(),
)
def test_a_small_step_is_the_best_of_all_plans(seed, rules, scheme, bounded):
    rng = np.random.default_rng(seed)
    problem = tanks(
        3,
        target=rng.random((3, 2)),
        scheme=scheme,
        rules=rules,
        source_power=[2000, 1000],
        initial_state=rng.random(2) / 2,
        previous_control=rng.integers(2, size=2),
        held_for=rng.integers(1, 3, size=2) if rules is RULES[1] else None,
        forcing=rng.normal(size=(3, 2)) / 20,
        output_offset=rng.normal(size=(3, 2)) / 20,
        output_upper=0.9 if bounded else None,
        terminal_weight=2,
    )
    controller = tipa.Controller(problem, 3, afterwards="stop", time_limit=0)
    controller.step()
    least, last = least_by_enumeration(problem), controller.last
    assert last.softened == (least == np.inf)
    if not last.softened:
        assert last.status == "optimal"
        assert (last.objective, last.bound) == pytest.approx((least, least), rel=1e-9)
        assert tipa.evaluate(problem, last.plan) == (pytest.approx(least), ())


def test_a_search_that_runs_out_of_nodes_is_finished_by_the_tree(monkeypatch):
    problem = tanks(4, rules=[tipa.SwitchingCost(0.01)])
    monkeypatch.setattr(proof, "MOST_NODES", 3)
    controller = tipa.Controller(problem, 4, afterwards="stop", time_limit=0)
    controller.step()
    assert controller.last.status == "optimal"
    assert controller.last.objective == pytest.approx(least_by_enumeration(problem))


@pytest.mark.parametrize("scheme", ["crank_nicolson", "exact"])
def test_a_reduced_mesh_in_kelvin_prices_a_plan_as_the_full_one_does(scheme):
    problem = tipa.convection_diffusion(
        cells=10,
        steps=5,
        source_grid=3,
        scheme=scheme,
        target=100.0,
        initial_state=293.0,
        forcing=lambda t, x: 900 * (1 + t) * x[0],
        rules=[tipa.SwitchingCost(1e-3)],
    )
    controller = tipa.Controller(problem, 5, afterwards="stop", time_limit=0)
    state = problem.initial_state + problem.system.load @ np.arange(9.0)
    controller.step(state=state)
    objective, broken = tipa.evaluate(replace(problem, initial_state=state), controller.last.plan)
    assert controller._engine.model.order < problem.system.states
    assert not broken
    assert controller.last.bound <= controller.last.objective == pytest.approx(objective, rel=1e-3)


def test_the_loop_keeps_up_with_the_whole_plan_and_beats_it_when_disturbed():
    problem = tipa.poisson(cells=10, steps=20, source_grid=3, max_active=2, seed=5000)
    plan = tipa.solve(problem, **BRIEF)
    system = replace(problem.system, load=0.8 * problem.system.load)
    for plant, share in ((problem, 1.03), (replace(problem, system=system), 0.7)):
        controller = tipa.Controller(problem, 6, start=plan.control, time_limit=0)
        objective, broken = tipa.evaluate(plant, run(controller, 20, plant)[0])
        assert not broken
        assert objective < share * tipa.evaluate(plant, plan.control).objective


STORE = tipa.LinearSystem(stiffness=[[0.03]], load=[[0.1, 0.05]], observation=[[1.0]])
LATE = np.arange(30) >= 20


@pytest.mark.parametrize(
    "fields",
    [
        {"target": np.where(LATE, 3.0, 0.5)[:, None], "max_active": 1},
        {"rules": [tipa.Available(~LATE)]},
        {"rules": [tipa.RunningCost(LATE[:, None] * 9.0)]},
    ],
    ids=["a jump", "a blackout", "a dear time"],
)
def test_a_store_is_filled_for_what_lies_beyond_the_horizon(fields):
    fields = {"system": STORE, "target": np.full((30, 1), 2.0), "initial_state": 1.5} | fields
    problem = tanks(**fields)
    plan, costs = tipa.solve(problem, **BRIEF), {}
    for beyond in (0, None):
        settings = {"beyond": beyond, "afterwards": "stop", "start": plan.control, "time_limit": 0}
        control = run(tipa.Controller(problem, 2, **settings), 30)[0]
        costs[beyond] = tipa.evaluate(problem, control).objective
    assert costs[None] < 1.05 * plan.objective < costs[0] / 1.2


def test_heating_starts_in_time_for_a_bound_beyond_the_horizon():
    lower = np.where(LATE, 2.0, -np.inf)[:, None]
    problem = tanks(system=STORE, target=np.zeros((30, 1)), output_lower=lower)
    control, _, decisions = run(tipa.Controller(problem, 2, time_limit=0), 30)
    assert not tipa.evaluate(problem, control).violations
    assert not any(decision.softened for decision in decisions)
    assert not control[:3].any()


def test_rooms_are_heated_while_it_is_cheap_although_the_band_lies_beyond():
    problem = two_rooms(
        6,
        soft_bands=[tipa.SoftBand(lower=[10, 10, 10, 10, 19, 19], price=2)],
        rules=[tipa.Tariff([0.1, 0.1, 0.1, 0.9, 0.9, 0.9]), tipa.PeakPower(limit=3500)],
    )
    control, _, decisions = run(tipa.Controller(problem, 1, afterwards="stop", time_limit=0), 6)
    assert {decision.status for decision in decisions} == {"optimal"}
    assert tipa.evaluate(problem, control).objective < 1.15 * tipa.solve(problem).objective
    assert control[:3].sum() >= 5


@pytest.mark.parametrize("weight", [0, 1], ids=["by the solver", "by the beam"])
def test_bounds_turn_soft_from_outside_and_hard_again_inside(weight):
    fields = {"output_lower": 17, "target": np.zeros((4, 1)), "weight": weight}
    problem = two_rooms(rules=[tipa.Tariff(0.3)], **fields)
    controller = tipa.Controller(problem, 2, beyond=2, time_limit=0)
    control, states, decisions = run(controller, 6, replace(problem, initial_state=14))
    assert (decisions[0].softened, decisions[-1].softened) == (True, False)
    assert control[:2].all()
    assert states[-1].min() >= 17 - 1e-6


def test_a_continuous_source_is_planned_with_the_others():
    problem = tanks(3, continuous={1: (-1, 2)}, rules=[tipa.MinUp(2)])
    controller = tipa.Controller(problem, 3, afterwards="stop", time_limit=0)
    controller.step()
    assert controller.last.objective == pytest.approx(tipa.solve(problem).objective, rel=1e-4)
    assert controller.last.plan[0, 1] not in (0, 1)


def test_a_nonlinear_plant_is_planned_and_estimated_on_its_own_dynamics():
    problem = tipa.poisson(
        cells=4, steps=3, source_grid=(2, 1), target=1.5, sink=lambda y: 9 * y**3
    )
    controller = tipa.Controller(problem, 3, afterwards="stop", time_limit=0)
    control, states, decisions = run(controller, 3, read=lambda outputs: outputs)
    np.testing.assert_allclose(decisions[2].state, states[1], atol=1e-8)
    best = tipa.solve(problem, prove=True).objective
    assert tipa.evaluate(problem, control).objective == pytest.approx(best)
