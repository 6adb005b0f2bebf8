import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import pyomo_tipa as tipa
from pyomo_tipa.nonlinear.local import Expansion
from pyomo_tipa.nonlinear.model import Model
from pyomo_tipa.program.formulate import formulate
from tests.support.meshes import unit_mesh

QUICK = {"effort": 0.3, "threads": 1}


def heat(**arguments):
    usual = {"cells": 6, "steps": 3, "source_grid": (3, 1), "max_active": 1, "seed": 3}
    return tipa.poisson(**usual | {"sink": lambda y: 5 * ((1 + y) ** 4 - 1)} | arguments)


def everything(cells=2, **arguments):
    """A mesh problem with each kind of term, and with data that change from step to step."""
    return tipa.mesh_problem(
        unit_mesh("triangle", cells),
        materials={
            "conductivity": [[300, 30], [900, 20]],
            "density": 7800,
            "heat_capacity": lambda t: 400 + 0.2 * t,
        },
        dirichlet={"left": [400, 450, 500]},
        radiation={"right": (0.9, [300, 320, 310])},
        sources=[
            {"region": "east", "power": 2e5},
            {"boundary": "right", "transfer": 200, "ambient": 290},
        ],
        initial_state=400,
        target=520,
        steps=3,
        time_step=1800,
        **arguments,
    )


def enumerated(problem):
    rows = itertools.product((0.0, 1.0), repeat=problem.system.sources)
    allowed = [row for row in rows if sum(row) <= (problem.max_active or len(row))]
    results = (tipa.evaluate(problem, u) for u in itertools.product(allowed, repeat=problem.steps))
    return min(objective for objective, broken in results if not broken)


@pytest.mark.parametrize(
    "build",
    [
        heat,
        everything,
        lambda: heat(output_upper=0.12),
        lambda: heat(
            soft_bands=[tipa.SoftBand(upper=0.1, price=500)], rules=[tipa.SwitchingCost(1e-4)]
        ),
    ],
)
def test_small_problems_agree_with_enumeration_and_only_that_proves(build):
    problem = build()
    best, proven, searched = (
        enumerated(problem),
        tipa.solve(problem),
        tipa.solve(problem, skip=["tree"]),
    )
    assert (proven.status, proven.objective, proven.bound) == (
        "optimal",
        *[pytest.approx(best)] * 2,
    )
    assert (searched.status, searched.objective) == ("stalled", pytest.approx(best))
    assert searched.bound == 0 < searched.estimate <= best


@pytest.mark.parametrize("scheme", ["crank_nicolson", "implicit_euler", "piecewise_constant"])
def test_the_block_states_the_simulated_model_also_as_a_clone_and_a_pickle(scheme):
    problem, control = everything(scheme=scheme), np.array([[1.0, 0], [1, 1], [0, 1]])
    model = pickle.loads(pickle.dumps(tipa.build_model(problem).clone()))
    tipa.set_control(model, control)
    misses = [pyo.value(row.body) - pyo.value(row.upper) for row in model.dynamics.values()]
    assert np.abs(misses).max() < 1e-9 * problem.system.mass.max() * 400
    assert pyo.value(model.objective) == pytest.approx(tipa.evaluate(problem, control).objective)


def test_a_block_whose_rows_were_touched_is_read_as_a_plain_model():
    problem = heat(cells=4, observation=None)
    model = tipa.build_model(problem)
    model.again = pyo.Constraint(expr=model.dynamics[1, 0].expr)
    model.dynamics[1, 0].deactivate()
    report = pyo.SolverFactory("tipa").solve(model, options=QUICK).report
    assert report.objective == pytest.approx(enumerated(problem))


@pytest.mark.parametrize("problem", [heat(cells=16, steps=12), everything(12)], ids=["sink", "all"])
def test_the_reduced_model_has_the_derivatives_of_the_full_one(problem):
    model, rng = Model(formulate(problem)), np.random.default_rng(0)
    shape = (problem.steps, problem.system.sources)
    x, move = rng.uniform(0.2, 0.4, shape), rng.normal(size=shape)
    tangent = Expansion(model, model.point(x.ravel(), bool), bool).tangent
    costs = [tipa.evaluate(problem, x + h * move).objective for h in (1e-4, -1e-4)]
    ahead, behind = (tipa.simulate(problem, x + h * move) for h in (1e-4, -1e-4))
    change = problem.system.observation @ (ahead - behind).T / 2e-4
    assert model.dynamics.order < problem.system.states / 2
    assert tangent.gradient @ move.ravel() == pytest.approx((costs[0] - costs[1]) / 2e-4, rel=1e-3)
    square = np.vdot(change, problem.weight @ change)
    assert 2 * tangent.recursive.value(move.ravel()) == pytest.approx(square, rel=1e-3)


def test_a_long_problem_that_is_nearly_linear_gets_the_linear_answer_under_limits():
    def build(sink):
        rules = [tipa.MinUp(2 / 35)]
        problem = heat(cells=12, steps=36, source_grid=3, max_active=2, rules=rules, sink=sink)
        return replace(problem, output_upper=0.9 * problem.target.max())

    problem, linear = build(lambda y: 20 * y + 1e-9 * y**3), build(lambda y: 20 * y)
    model = tipa.build_model(problem)
    with ThreadPoolExecutor(1) as pool:
        results = pyo.SolverFactory("tipa").solve(model, options=QUICK, executor=pool)
    report = results.report
    assert tipa.evaluate(problem, tipa.get_control(model)) == (pytest.approx(report.objective), ())
    assert report.objective < 1.02 * tipa.solve(linear, **QUICK).objective
    assert results.problem.lower_bound == 0 < report.estimate < report.objective
    assert report.history


def test_a_continuous_source_gets_its_best_values():
    problem = heat(continuous={1: (0, 2)})
    result = tipa.solve(problem, **QUICK)

    def cost(values):
        return tipa.evaluate(problem, np.c_[result.control[:, 0], values, result.control[:, 2]])[0]

    best = minimize(cost, np.full(3, 0.5), bounds=[(0, 2)] * 3, method="SLSQP", tol=1e-14)
    assert result.objective == pytest.approx(best.fun, rel=1e-4)


def test_a_schedule_that_blows_up_is_infeasible_and_the_search_goes_on():
    problem = heat(seed=None, target=3.0, steps=4, max_active=3, sink=lambda y: -3 * pyo.exp(2 * y))
    objective, (why,) = tipa.evaluate(problem, np.ones((4, 3)))
    assert objective == np.inf
    assert "simulation fails in step" in why
    with pytest.raises(tipa.NumericalError, match="simulation fails"):
        tipa.simulate(problem, np.ones((4, 3)))
    problem = replace(problem, system=replace(problem.system, load=problem.system.load / 10))
    assert tipa.evaluate(problem, np.tile([0, 1, 0], (4, 1))).objective == np.inf
    result = tipa.solve(problem, skip=["tree"], **QUICK)
    assert tipa.evaluate(problem, result.control) == (pytest.approx(result.objective), ())
    assert result.objective < tipa.evaluate(problem, np.zeros((4, 3))).objective


def test_infeasible_is_said_only_on_proof():
    unreachable = heat(steps=2, output_lower=50)
    assert tipa.solve(unreachable).status == "infeasible"
    result = tipa.solve(unreachable, skip=["tree"], **QUICK)
    assert (result.status, result.control, result.estimate) == ("stalled", None, None)
    assert "output_lower" in str(tipa.find_conflict(unreachable))


def test_a_time_limit_and_ctrl_c_return_the_best_point_so_far():
    problem, start = heat(steps=12), np.tile([0.0, 1, 0], (12, 1))
    result = tipa.solve(problem, time_limit=0, start=start)
    assert (result.status, result.objective) == (
        "time_limit",
        pytest.approx(tipa.evaluate(problem, start)[0]),
    )

    def interrupt(progress):
        if progress.stage == "search":
            raise KeyboardInterrupt

    result = tipa.solve(problem, callback=interrupt)
    assert result.status == "interrupted"
    assert result.objective == pytest.approx(tipa.evaluate(problem, result.control)[0])


def test_finer_steps_follow_the_nonlinear_model():
    coarse, control = heat(scheme="implicit_euler", time_step=0.02), np.tile([0.0, 1, 0], (3, 1))
    fine = heat(scheme="piecewise_constant", steps=120, time_step=0.0005)
    ends = tipa.simulate(fine, np.repeat(control, 40, axis=0))[39::40]
    difference = np.abs(coarse.system.observation @ (ends - tipa.simulate(coarse, control)).T).max()
    assert tipa.check_steps(coarse, control).difference == pytest.approx(difference, rel=0.02)


@pytest.mark.parametrize(
    "call",
    [
        tipa.build_condensed_model,
        tipa.thermostat,
        lambda p: tipa.build_model(p, reduced_order=3),
        lambda p: tipa.reduce_problem(p, tipa.reduce_system(p.system, order=3)),
        lambda p: tipa.solve(p, variant="mor-tipa"),
        lambda p: tipa.solve(p, variant="tipa"),
        lambda p: tipa.solve(p, reduced_order=3),
        lambda p: tipa.solve(p, reduction=tipa.reduce_system(p.system, order=3)),
        lambda p: tipa.solve_targets(p, [p.target], reduced_order=3),
        lambda p: tipa.compare(p, formulation="condensed"),
        lambda p: pyo.SolverFactory("highs_miqp").solve(tipa.build_model(p)),
    ],
)
def test_what_is_for_linear_dynamics_refuses_by_name(call):
    with pytest.raises(tipa.UnsupportedModelError, match=r"for linear .* sink"):
        call(heat())


def test_a_start_that_blows_up_is_passed_over():
    runaway = {"sink": lambda y: -3 * pyo.exp(2 * y), "output_upper": 9}
    problem = heat(steps=2, time_step=0.5, seed=None, target=0.3, max_active=3, **runaway)
    assert tipa.evaluate(problem, np.ones((2, 3))).objective == np.inf
    model = tipa.build_model(problem)
    for variable in model.u.values():
        variable.set_value(1)
    report = pyo.SolverFactory("tipa").solve(model, warmstart=True).report
    assert report.status == tipa.solve(problem, start=np.ones((2, 3))).status == "optimal"
