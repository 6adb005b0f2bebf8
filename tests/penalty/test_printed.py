import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_tipa
from pyomo_tipa.errors import InputError, UnsupportedModelError
from pyomo_tipa.fem.square import poisson
from pyomo_tipa.penalty import printed
from pyomo_tipa.problem.rules import MinUp, SwitchingCost
from pyomo_tipa.problem.stepping import tracking_cost
from pyomo_tipa.program.formulate import evaluate
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.reduction.truncation import hankel_singular_values, reduce_problem, reduce_system
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.api import solve
from tests.support.printed import knapsack_program, program_of, rod, tracking

TINY = poisson(cells=8, steps=3, source_grid=2, max_active=1, target_centers=[(0.45, 0.4)])
SMALL = poisson(cells=8, steps=6, max_active=2, seed=1)


@pytest.fixture(scope="module")
def optimum():
    choices = np.vstack([np.zeros(4), np.eye(4)])
    return min(tracking_cost(TINY, np.array(u)) for u in itertools.product(choices, repeat=3))


@pytest.mark.parametrize("newton", ["direct", "gmres", "gmres-reduced"])
@pytest.mark.parametrize("variant", ["tipa", "mor-tipa"])
def test_finds_the_enumerated_optimum(optimum, variant, newton):
    result = solve(TINY, variant=variant, newton=newton, p_max=10)
    assert result.objective == pytest.approx(optimum, rel=1e-9)
    assert 0 < result.bound <= optimum
    assert (result.history[0].mean_gmres_iterations > 0) == (newton != "direct")
    assert (result.reduced_order is None) == (variant == "tipa")


def test_the_defaults_are_the_papers():
    stated = {"eps0": 1e6, "sigma": 0.5, "gamma": 1e-6, "feasibility_tolerance": 0.1}
    stated |= {"perturbation": "spread", "theta": 2, "radius": 1 / 5, "newton": "direct"}
    problem = replace(SMALL, max_active=4)
    result = solve(problem, variant="mor-tipa", p_max=8)
    assert result.history == solve(problem, variant="mor-tipa", p_max=8, **stated).history
    assert [r.eps for r in result.history] == [1e6 / 2**k for k in range(len(result.history))]
    assert result.history[-1].local_solves >= 8
    values = hankel_singular_values(SMALL.system)
    assert values[result.reduced_order :].sum() <= 1e-5 < values[result.reduced_order - 1 :].sum()
    assert solve(TINY, variant="tipa", p_max=1).history[0].mean_gmres_iterations > 3


@pytest.mark.parametrize(
    "option",
    [
        {"eps0": 1e4},
        {"sigma": 0.1},
        {"gamma": 1.0},
        {"feasibility_tolerance": 1e-9},
        {"p_max": 5},
        {"perturbation": "per-step"},
        {"theta": 3},
        {"radius": 0.5},
        {"reduced_order": 3},
        {"seed": 1},
    ],
    ids=str,
)
def test_every_option_changes_the_run(option):
    base = {"variant": "mor-tipa", "p_max": 4, "eps0": 1e3}
    assert solve(SMALL, **base | option).history != solve(SMALL, **base).history


def test_the_objective_and_the_bound_are_the_full_models_even_on_a_poor_reduction(optimum):
    result = solve(TINY, variant="mor-tipa", reduction=reduce_system(TINY.system, order=1), p_max=3)
    assert result.reduced_order == 1
    assert result.objective == pytest.approx(tracking_cost(TINY, result.control))
    assert result.bound <= optimum


@pytest.mark.parametrize("problem", [SMALL, replace(SMALL, geometry=None)], ids=["mesh", "none"])
def test_a_reduced_model_is_not_reduced_again(problem):
    reduced = reduce_problem(problem, reduce_system(problem.system, order=45))
    settings = {"variant": "mor-tipa", "p_max": 1, "eps0": 10, "reduced_order": 5}
    assert solve(reduced, **settings).reduced_order == 45
    assert solve(problem, **settings).reduced_order == 5


def test_a_dense_system_is_not_mistaken_for_a_reduced_one():
    problem = rod()
    dense = replace(problem.system, stiffness=problem.system.stiffness.toarray() + 0.01)
    result = solve(replace(problem, system=dense), variant="mor-tipa", p_max=1, reduced_order=3)
    assert result.reduced_order == 3


def test_the_reduced_preconditioner_needs_a_fifth_of_the_iterations_on_any_mesh():
    def per_step(newton, cells):
        problem = poisson(cells=cells, steps=3, seed=0)
        history = solve(problem, variant="tipa", newton=newton, p_max=1, sigma=0.01).history
        return np.mean([record.mean_gmres_iterations for record in history])

    assert 5 * max(per_step("gmres-reduced", c) for c in (8, 16)) <= per_step("gmres", 8)


def test_an_interruption_keeps_the_best_point_and_the_history():
    tracker = Tracker(program_of(SMALL))
    tracker.callback = lambda gain: gain.stage == "penalty" and tracker.clock.interrupt.set()
    history, _ = printed.run_printed(tracker, Options(variant="mor-tipa"))
    assert tracker.objective == pytest.approx(
        tracking_cost(SMALL, tracker.incumbent.reshape(6, 25))
    )
    assert 0 < sum(record.local_solves for record in history) < 1000


@pytest.mark.parametrize(
    "changes",
    [
        {"rules": [SwitchingCost(1e-4)]},
        {"rules": [MinUp(1.0)]},
        {"continuous": {3: (-np.inf, np.inf)}},
        {"initial_state": 1.0, "scheme": "implicit_euler"},
        {"max_active": None},
    ],
    ids=str,
)
@pytest.mark.parametrize("variant", ["tipa", "mor-tipa"])
def test_richer_problems_get_a_feasible_point_better_than_all_off(variant, changes):
    problem = replace(TINY, **changes)
    result = solve(problem, variant=variant, p_max=2, sigma=0.1)
    assert evaluate(problem, result.control) == (pytest.approx(result.objective), ())
    assert result.objective < evaluate(problem, np.zeros((3, 4))).objective


def test_a_reduction_serves_the_plant_that_it_was_made_for():
    plants = rod(), rod(cells=6, seed=1)
    tracker = Tracker(knapsack_program(4, 6, 2, tracking(*plants)))
    options = Options(variant="mor-tipa", p_max=1)
    _, order = printed.run_printed(tracker, options, reduce_system(plants[0].system, order=2))
    assert order == 2 + solve(plants[1], variant="mor-tipa", p_max=1).reduced_order
    with pytest.raises(InputError, match="another system"):
        printed.run_printed(tracker, options, reduce_system(TINY.system, order=2))


def test_runs_through_pyomo(optimum):
    model, options = pyomo_tipa.build_model(TINY), {"variant": "mor-tipa", "p_max": 10}
    results = pyo.SolverFactory("tipa").solve(model, options=options)
    assert results.problem.upper_bound == pytest.approx(optimum)


@pytest.mark.parametrize(
    "options", [{"variant": "mor-tipa"}, {"variant": "tipa", "newton": "gmres"}]
)
def test_a_model_without_dynamics_is_refused_with_a_way_out_that_works(options):
    tracker = Tracker(knapsack_program(2, 3, 1))
    with pytest.raises(UnsupportedModelError, match="variant='tipa' with newton='direct'"):
        printed.run_printed(tracker, Options(**options))
    printed.run_printed(tracker, Options(variant="tipa", newton="direct", p_max=2))
    assert tracker.objective == 0


def test_too_many_variables_for_the_dense_solver_are_refused(monkeypatch):
    monkeypatch.setattr(printed, "MAX_DENSE_VARIABLES", 10)
    with pytest.raises(UnsupportedModelError, match=r"has 12\. Use newton='gmres'"):
        solve(TINY, variant="tipa", newton="direct")
