import signal
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.modeling.blocks.access import get_control, set_control
from pyomo_tipa.modeling.blocks.block import build_model
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.rules import MaxSwitches, MaxUp, SwitchingCost
from pyomo_tipa.program.formulate import evaluate
from tests.support.peers import enumerated, tiny


def hard():
    return tiny(steps=20, source_grid=4, max_active=3)


@pytest.mark.parametrize("solver", ["tipa", "highs_miqp", "scip_direct"])
@pytest.mark.parametrize("order", [None, 3])
@pytest.mark.parametrize("pde", [poisson, convection_diffusion])
def test_all_three_solvers_return_the_enumerated_optimum(pde, order, solver):
    if solver == "scip_direct":
        pytest.importorskip("pyscipopt")
    # A fractional control reaches this target, so the relaxation's bound is zero.
    shares = np.array([[0.7, 0.1, 0.1, 0.1], [0.1, 0.3, 0.3, 0.3], [0.4, 0.2, 0.2, 0.2]])
    target = stepping.observe(tiny(pde), shares)
    model = build_model(replace(tiny(pde), target=target), reduced_order=order)
    stated = model.tipa_origin.stated()
    optimum, control = enumerated(stated)
    assert np.diff(control, axis=0).any()
    results = pyo.SolverFactory(solver).solve(model)
    assert pyo.check_optimal_termination(results)
    assert evaluate(stated, get_control(model).round()).objective == pytest.approx(optimum, 1e-9)
    # SCIP's absolute tolerance applies to its objective.
    tolerance = {"abs": 2e-6} if solver == "scip_direct" else {"rel": 1e-6}
    assert pyo.value(model.objective) == pytest.approx(optimum, **tolerance)
    assert results.problem.lower_bound == pytest.approx(optimum, **tolerance)


@pytest.mark.parametrize("rules", [[MaxUp(0.5)], [MaxSwitches(1), SwitchingCost(1e-3)]])
def test_rules_in_the_new_interface(rules):
    problem = tiny(rules=rules)
    results = SolverFactory("highs_miqp").solve(build_model(problem))
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.incumbent_objective == pytest.approx(enumerated(problem)[0], 1e-6)
    assert results.incumbent_objective > enumerated(tiny())[0]


def plain_model():
    model = pyo.ConcreteModel()
    model.n = pyo.Var(domain=pyo.Integers, bounds=(-5, 9))
    model.x = pyo.Var()
    model.objective = pyo.Objective(expr=model.x - (model.n - 2.3) ** 2, sense=pyo.maximize)
    return model


def test_maximisation_with_an_integer():
    model = plain_model()
    model.row = pyo.Constraint(expr=model.x <= 2 * model.n)
    results = pyo.SolverFactory("highs_miqp").solve(model)
    assert (model.n.value, model.x.value) == pytest.approx((3, 6))
    assert results.problem.upper_bound == pytest.approx(6 - 0.7**2, 1e-6)


def test_unbounded_and_infeasible():
    model, solver = plain_model(), pyo.SolverFactory("highs_miqp")
    assert solver.solve(model).solver.termination_condition == "unbounded"
    model.b = pyo.Var(range(3), domain=pyo.Binary)
    model.odd = pyo.Constraint(expr=2 * sum(model.b.values()) + 2 * model.n == 3)
    assert solver.solve(model).solver.termination_condition == "infeasible"


def test_a_time_limit_keeps_a_warm_start():
    problem = hard()
    model, start = build_model(problem), np.eye(20, 16)
    set_control(model, start)
    results = pyo.SolverFactory("highs_miqp").solve(model, timelimit=0.3, warmstart=True)
    assert results.solver.termination_condition == "maxTimeLimit"
    found = evaluate(problem, get_control(model))
    assert not found.violations
    assert results.problem.lower_bound < found.objective <= evaluate(problem, start).objective


def test_ctrl_c_returns_the_best_point_and_a_bound():
    def press(progress):
        if progress.stage == "tree" and not pressed:
            pressed.append(progress)
            signal.raise_signal(signal.SIGINT)

    model, pressed = build_model(hard()), []
    results = pyo.SolverFactory("highs_miqp").solve(model, callback=press)
    assert results.solver.termination_condition == "userInterrupt"
    assert 0 < results.problem.lower_bound < results.problem.upper_bound
    assert pyo.value(model.objective) == pytest.approx(results.problem.upper_bound)


def test_an_option_of_tipa_is_refused():
    with pytest.raises(InputError, match="effort belongs to the solver 'tipa'"):
        pyo.SolverFactory("highs_miqp").solve(plain_model(), options={"effort": 2})
