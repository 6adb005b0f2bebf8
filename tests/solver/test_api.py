import json
import os
import signal
from dataclasses import replace

import numpy as np
import pytest

import pyomo_tipa
from pyomo_tipa import Status, evaluate, solve
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.solver import default
from tests.support.formulations import random_problem
from tests.support.peers import enumerated, tiny
from tests.support.search import RULES, best_by_simulation

QUICK = {"threads": 1, "effort": 0.25}


@pytest.fixture(scope="module")
def problem():
    return pyomo_tipa.poisson(cells=16, steps=14, max_active=3, seed=2)


@pytest.fixture(scope="module")
def result(problem):
    return solve(problem, **QUICK)


def assert_honest(problem, result):
    objective, violations = evaluate(problem, result.control)
    assert violations == ()
    assert result.objective == pytest.approx(objective, rel=1e-9)
    assert result.bound <= result.objective


def test_the_search_stops_by_itself_with_a_checked_point(problem, result):
    assert result.status == Status.STALLED
    assert result.reduced_order < problem.system.states / 2
    assert result.bound > 0
    assert result.history[0].local_solves == 1
    assert_honest(problem, result)


@pytest.mark.parametrize("pde", [pyomo_tipa.poisson, pyomo_tipa.convection_diffusion])
def test_a_small_problem_ends_in_the_enumerated_optimum(pde):
    small = tiny(pde)
    result = solve(small)
    assert result.status == Status.OPTIMAL
    assert result.objective == pytest.approx(enumerated(small)[0])


@pytest.mark.parametrize("rules", RULES)
def test_the_search_alone_finds_the_optimum_under_rules(rules):
    small = random_problem(np.random.default_rng(7), 5, max_active=1, rules=RULES[rules])
    result = solve(small, skip=["tree"], **QUICK)
    assert result.objective == pytest.approx(best_by_simulation(small))
    assert_honest(small, result)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_bound_holds_for_the_full_model_however_coarse_the_reduction(order):
    small = tiny(max_active=2, steps=2)
    result = solve(small, reduced_order=order, skip=["tree"], **QUICK)
    assert result.reduced_order == order
    assert result.bound <= enumerated(small)[0] <= result.objective * (1 + 1e-12)


def test_a_reduction_that_misleads_is_refined(problem, result, monkeypatch):
    monkeypatch.setattr(default, "ACCURACIES", (0.3, 2e-4))
    assert solve(problem, **QUICK).reduced_order == result.reduced_order


@pytest.mark.parametrize(("growth", "reduced"), [(25, True), (40, False)])
def test_an_unstable_system_is_reduced_unless_it_grows_too_fast(problem, growth, reduced):
    system = problem.system
    unstable = replace(
        problem, system=replace(system, stiffness=system.stiffness - growth * system.mass)
    )
    result = solve(unstable, **QUICK)
    assert (result.reduced_order is not None) == reduced
    assert not reduced or result.objective < 1.15 * result.bound
    assert_honest(unstable, result)


def test_a_target_that_can_be_reached_is_hit_and_proven(problem):
    wanted = np.zeros((problem.steps, 25))
    wanted[:7, 6] = wanted[4:, 12] = 1
    outputs = pyomo_tipa.simulate(problem, wanted) @ problem.system.observation.T
    result = solve(replace(problem, target=outputs), **QUICK)
    assert result.status == Status.OPTIMAL
    assert np.array_equal(result.control, wanted)


@pytest.mark.parametrize("factor", [2.0**-20, 2.0**20])
def test_the_scale_of_the_objective_changes_nothing(problem, result, factor):
    scaled = solve(replace(problem, weight=factor * problem.weight), **QUICK)
    assert np.array_equal(scaled.control, result.control)
    assert scaled.bound == pytest.approx(factor * result.bound, rel=1e-3)


def test_no_source_or_every_source_may_run(problem, result):
    idle = solve(replace(problem, max_active=0))
    assert idle.status == Status.OPTIMAL
    assert not idle.control.any()
    free = solve(replace(problem, max_active=99), **QUICK)
    assert free.bound <= result.objective
    assert_honest(replace(problem, max_active=None), free)


def test_without_time_the_start_comes_back(problem, result):
    again = solve(problem, start=result.control, time_limit=0)
    assert again.status == Status.TIME_LIMIT
    assert np.array_equal(again.control, result.control)


def test_an_infeasible_start_is_set_aside_with_a_warning(problem, caplog):
    assert_honest(problem, solve(problem, start=np.ones((problem.steps, 25)), **QUICK))
    assert "start is not feasible" in caplog.text


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_returns_the_best_point_so_far(problem, threads):
    seen = []

    def interrupt(progress):
        seen.append(progress)
        if [one.stage for one in seen].count("beam") == 1 and progress.stage == "beam":
            os.kill(os.getpid(), signal.SIGINT)

    result = solve(problem, callback=interrupt, threads=threads, effort=1000)
    assert result.status == Status.INTERRUPTED
    assert result.objective == seen[-1].objective
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_honest(problem, result)


def test_bounds_on_outputs_and_continuous_sources_are_kept(problem, result):
    cap = 0.8 * problem.target.max()
    rich = replace(problem, output_upper=cap, continuous={6: (0.0, 0.5), 7: (-0.2, 0.2)})
    found = solve(rich, **QUICK)
    assert_honest(rich, found)
    assert found.objective < 3 * found.bound


def test_a_long_horizon_never_writes_the_hessian_out(monkeypatch):
    monkeypatch.delattr(StateSpaceObjective, "dense")
    long = pyomo_tipa.poisson(cells=8, steps=700, source_grid=2, max_active=1, seed=1, rules=[])
    result = solve(long, **QUICK)
    assert_honest(long, result)
    assert result.objective < 1.2 * result.bound


def test_a_horizon_past_the_memory_is_refused(problem, monkeypatch):
    monkeypatch.setattr("pyomo_tipa.solver.surrogate.FACTOR_COPIES", 1e12)
    with pytest.raises(pyomo_tipa.LimitError, match=r"14 steps.*GiB.*fewer steps"):
        solve(problem, reduced_order=10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time_limt": 1}, "Did you mean 'time_limit'"),
        ({"time_limit": -1}, "Option time_limit"),
        ({"seed": 1.5}, "Option seed"),
        ({"effort": np.nan}, "Option effort"),
        ({"start": np.zeros((2, 2))}, "start must have shape"),
        ({"reduction": "saved.npz"}, "reduction must be"),
    ],
)
def test_a_wrong_argument_is_named(problem, arguments, message):
    with pytest.raises(pyomo_tipa.InputError, match=message):
        solve(problem, **arguments)


def test_a_benchmark_instance_at_full_size_reaches_its_best_known_value(shared):
    instance = json.loads((shared / "benchmark" / "instances.json").read_text())[4]
    given = {name: instance[name] for name in ("max_active", "target_centers")}
    result = solve(pyomo_tipa.poisson(**given), **QUICK)
    assert 0 < result.bound < result.objective <= 1.02 * instance["best_known"]
