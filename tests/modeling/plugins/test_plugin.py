import io
import json
import logging
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import gdp
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from pyomo_tipa.errors import InputError, NumericalError, UnsupportedModelError
from pyomo_tipa.fem.square import poisson
from pyomo_tipa.modeling.blocks.access import get_control, get_states, set_control, set_parameters
from pyomo_tipa.modeling.blocks.block import build_model
from pyomo_tipa.modeling.plugins.plugin import TipaSolver
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.rules import MaxSwitches
from pyomo_tipa.program.formulate import evaluate
from pyomo_tipa.reduction import truncation
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.result import Report, Status
from tests.support.modeling import (
    controls,
    enumerated_optimum,
    rich_fields,
    scip_optimum,
    small_problem,
    solve,
    worst_violation,
)

FACTORIES = {"legacy": pyo.SolverFactory, "new": SolverFactory}
either_factory = pytest.mark.parametrize("factory", FACTORIES.values(), ids=FACTORIES)


@pytest.fixture
def problem():
    return small_problem(max_active=1, **rich_fields())


@pytest.fixture
def outcome(monkeypatch):
    """Makes the algorithm end as told, to reach the outcomes that need a hard problem."""

    def end(status, columns):
        def run(self, formulation, options, **arguments):
            objective = np.inf if columns is None else 0.0
            report = Report(
                status=status, objective=objective, bound=0.0, seconds=0, options=options
            )
            return columns, report

        monkeypatch.setattr(TipaSolver, "run", run)

    return end


@either_factory
def test_the_answer_is_loaded_without_filling_the_block(factory, problem):
    model = build_model(problem)
    report = factory("tipa").solve(model).report
    assert not any(
        part.filled for part in (model.y, model.dynamics, model.tipa_equations.step_costs)
    )
    assert report.status is Status.OPTIMAL
    assert report.objective == pytest.approx(enumerated_optimum(problem))
    assert report.trace[-1].objective == pytest.approx(report.objective)
    assert {"read", "load"} < set(report.timings)
    assert {repr(variable.value) for variable in model.u.values()} == {"0.0", "1.0"}
    assert get_states(model) == pytest.approx(stepping.simulate(problem, get_control(model)))
    assert pyo.value(model.objective) == pytest.approx(report.objective)
    assert worst_violation(model) < 1e-12


def test_a_maximum_is_reported_in_its_own_sense(problem):
    model, seen = build_model(problem), []
    model.objective.sense = pyo.maximize
    results = solve(model, callback=seen.append)
    judged = [evaluate(problem, control) for control in controls(problem)]
    best = max(objective for objective, broken in judged if not broken)
    assert results.problem.sense == pyo.maximize
    assert results.problem.lower_bound == pytest.approx(best)
    assert results.problem.upper_bound >= results.problem.lower_bound
    assert seen[-1].objective == results.report.trace[-1].objective == pytest.approx(best)


@either_factory
def test_options_come_by_every_road_and_do_not_leak(factory, problem):
    model, solver = build_model(problem), factory("tipa", solver_options={"seed": 4, "effort": 2})
    given = {"timelimit": 50, "rel_gap": 0.5, "threads": 1, "options": {"seed": 7, "abs_gap": 0.1}}
    expected = Options(time_limit=50, rel_gap=0.5, threads=1, seed=7, abs_gap=0.1, effort=2)
    assert solver.solve(model, **given).report.options == expected
    assert solver.solve(model).report.options == Options(seed=4, effort=2)
    solver.config.time_limit = 30
    solver.config.solver_options["seed"] = 5
    assert solver.solve(model, effort=1).report.options == Options(seed=5, time_limit=30)


def test_legacy_ways_to_set_options(problem):
    solver = pyo.SolverFactory("tipa", options={"seed": 1})
    solver.options["mipgap"] = 0.25
    solver.options.threads = 0
    solver.set_options("effort=3 skip=beam,windows")
    results = solver.solve(build_model(problem), keepfiles=False, symbolic_solver_labels=True)
    assert results.report.options == Options(
        seed=1, rel_gap=0.25, effort=3, skip=("beam", "windows")
    )


@either_factory
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"options": {"sed": 1}}, "Unknown option 'sed'. Did you mean 'seed'"),
        ({"warm_start": True}, "Did you mean 'warmstart'"),
        ({"timelimit": -1}, "time_limit"),
        ({"options": {"variant": "fast"}}, "variant"),
        ({"options": 3}, "options must be"),
        ({"load_solutions": "perhaps"}, "load_solutions"),
        ({"callback": 3}, "callback"),
        ({"logfile": "no/such/folder/log.txt"}, "logfile"),
    ],
)
def test_wrong_arguments_are_named(factory, arguments, message, problem):
    model = build_model(problem)
    with pytest.raises(InputError, match=message):
        factory("tipa").solve(model, **arguments)
    assert model.u[0, 0].value is None


def test_solutions_load_later(problem):
    model, optimum = build_model(problem), enumerated_optimum(problem)
    twin = model.clone()
    legacy = solve(model, load_solutions=False)
    loader = SolverFactory("tipa").solve(twin, load_solutions=False).solution_loader
    assert model.u[0, 0].value is twin.y[0, 0].value is None
    model.solutions.load_from(legacy)
    loader.load_vars([twin.y[2, 1]])
    assert (twin.y[2, 1].value, twin.u[0, 0].value) == (pytest.approx(model.y[2, 1].value), None)
    loader.load_vars()
    assert [pyo.value(model.cost), pyo.value(twin.cost)] == pytest.approx([optimum] * 2)


def test_legacy_results_can_be_written_and_pickled(problem, tmp_path):
    model = build_model(problem)
    results = solve(model)
    assert pickle.loads(pickle.dumps(results)).report.objective == results.report.objective
    assert get_states(pickle.loads(pickle.dumps(model))) == pytest.approx(get_states(model))
    model.solutions.store_to(results)
    results.write(filename=str(tmp_path / "results.json"), format="json")
    written = json.loads((tmp_path / "results.json").read_text())
    assert written["Problem"][0]["Number of variables"] == 18
    assert written["Solution"][1]["Variable"]["y[2,3]"] == {"Value": model.y[2, 3].value}


@either_factory
def test_the_log_goes_where_it_is_asked_for(factory, problem, tmp_path, capsys):
    model, solver, stream = build_model(problem), factory("tipa"), io.StringIO()
    solver.solve(model, tee=[True, stream], logfile=tmp_path / "log.txt")
    text = capsys.readouterr().out
    assert text == stream.getvalue() == (tmp_path / "log.txt").read_text()
    *_, last_row, summary = text.splitlines()
    assert float(last_row.split()[2]) == pytest.approx(enumerated_optimum(problem))
    assert summary.startswith("optimal")
    solver.solve(model, report_timing=True)
    assert capsys.readouterr().out.splitlines()[0].endswith("seconds read")
    solver.solve(model)
    assert capsys.readouterr().out == ""
    assert (tmp_path / "log.txt").read_text() == text


@pytest.mark.parametrize("whole", [True, False])
def test_a_warm_start_is_kept_even_without_time(whole):
    problem = poisson(cells=8, steps=12, rules=[MaxSwitches(2)])
    model, start = build_model(problem), np.zeros((12, 25))
    start[:, 6] = 1
    if whole:
        set_control(model, start)
    else:
        model.u[:, 6].value = 1
    results = solve(model, warmstart=True, timelimit=0)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert results.problem.upper_bound <= evaluate(problem, start).objective * (1 + 1e-12)


def test_an_infeasible_warm_start_does_no_harm(problem):
    model = build_model(problem)
    set_control(model, np.ones((3, 2)))
    objective = solve(model, warmstart=True).problem.upper_bound
    assert objective == pytest.approx(enumerated_optimum(problem))


def test_ctrl_c_returns_the_best_point_so_far():
    problem, sent = poisson(cells=8, steps=12), []
    model = build_model(problem)

    def interrupt(progress):
        if np.isfinite(progress.objective) and not sent:
            sent.append(progress)
            signal.raise_signal(signal.SIGINT)

    results = solve(model, callback=interrupt)
    assert results.solver.termination_condition == "userInterrupt"
    assert evaluate(problem, get_control(model)) == (pytest.approx(results.problem.upper_bound), ())


def test_an_executor_is_passed_on(problem, monkeypatch):
    seen, run = [], TipaSolver.run

    def spy(self, formulation, options, **arguments):
        seen.append(arguments["executor"])
        return run(self, formulation, options, **arguments)

    monkeypatch.setattr(TipaSolver, "run", spy)
    with ThreadPoolExecutor(1) as executor:
        assert pyo.check_optimal_termination(solve(build_model(problem), executor=executor))
    assert seen == [executor]


@pytest.mark.parametrize("found", [True, False])
@pytest.mark.parametrize(
    ("status", "legacy", "new"),
    [
        (Status.STALLED, "feasible", "iterationLimit"),
        (Status.TIME_LIMIT, "maxTimeLimit", "maxTimeLimit"),
        (Status.INTERRUPTED, "userInterrupt", "interrupted"),
    ],
)
def test_an_unproven_result_is_no_exception(status, legacy, new, found, outcome, problem, caplog):
    outcome(status, np.zeros(6) if found else None)
    model = build_model(problem)
    results = SolverFactory("tipa").solve(model)
    assert results.termination_condition is TerminationCondition[new]
    assert results.solution_status is SolutionStatus["feasible" if found else "noSolution"]
    value = evaluate(problem, np.zeros((3, 2))).objective
    assert results.incumbent_objective == (pytest.approx(value) if found else None)
    assert ("No solution was loaded" in caplog.text) != found
    expected = "noSolution" if legacy == "feasible" and not found else legacy
    assert solve(model).solver.termination_condition == expected
    with pytest.raises(NoOptimalSolutionError):
        solve(model, raise_exception_on_nonoptimal_result=True)


def test_a_proof_for_another_objective_is_not_passed_on(outcome, problem):
    outcome(Status.OPTIMAL, np.zeros(6))
    report = solve(build_model(problem)).report
    assert (report.status, report.bound) == (Status.STALLED, -np.inf)
    assert report.objective == pytest.approx(evaluate(problem, np.zeros((3, 2))).objective)


def test_a_point_that_breaks_the_model_is_not_loaded(outcome, problem):
    outcome(Status.OPTIMAL, np.ones(6))
    model = build_model(problem)
    with pytest.raises(NumericalError, match=r"knapsack\[0\]"):
        solve(model)
    assert model.u[0, 0].value is None


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_proofs_that_there_is_no_solution(status, problem):
    model = build_model(problem)
    model.x = pyo.Var(initialize=7)
    if status == "infeasible":
        model.odd = pyo.Constraint(expr=2 * model.u[0, 0] + 2 * model.u[1, 1] == 1)
    else:
        model.objective.expr += model.x
    assert solve(model).solver.termination_condition == status
    assert SolverFactory("tipa").solve(model, load_solutions=False).report.status == status
    with pytest.raises(NoOptimalSolutionError, match=status):
        SolverFactory("tipa").solve(model)
    assert (model.x.value, model.u[0, 0].value) == (7, None)


def test_a_variable_fixed_outside_its_domain_makes_the_model_infeasible(problem, caplog):
    model = build_model(problem)
    model.u[1, 1].fix(0.5, skip_validation=True)
    assert solve(model).solver.termination_condition == "infeasible"
    assert "u[1,1] is fixed outside" in caplog.text


@pytest.mark.parametrize(
    ("domain", "message"), [(pyo.UnitInterval, "convex"), (pyo.Integers, "unbounded")]
)
def test_refusals_that_need_the_whole_model_name_the_variable(domain, message):
    model = pyo.ConcreteModel()
    model.level = pyo.Var(domain=domain)
    sign = -1 if domain is pyo.UnitInterval else 1
    model.objective = pyo.Objective(expr=sign * (model.level - 0.4) ** 2)
    with pytest.raises(UnsupportedModelError, match=message) as refusal:
        solve(model)
    assert "level" in str(refusal.value)


def test_pyomo_transformations_see_the_whole_block(problem):
    model = build_model(problem)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.y[0, 0]] = 10
    scaled = pyo.TransformationFactory("core.scale_model").create_using(model)
    assert solve(scaled).problem.upper_bound == pytest.approx(enumerated_optimum(problem))
    model.y.setlb(-9)
    model.y.setub(9)
    model.either = gdp.Disjunction(expr=[[model.y[1, 0] <= 0.1], [model.output[1, 1] >= 1.5]])
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    assert solve(model).problem.upper_bound == pytest.approx(scip_optimum(model), rel=1e-5)


def test_models_without_objective_or_variables(problem):
    model = build_model(problem)
    model.objective.deactivate()
    model.need = pyo.Constraint(expr=sum(model.u.values()) == 3)
    assert pyo.check_optimal_termination(solve(model))
    assert worst_violation(model) < 1e-9
    empty = pyo.ConcreteModel()
    empty.objective = pyo.Objective(expr=4)
    assert solve(empty).problem.upper_bound == 4


def test_suffixes_are_filled_or_emptied(problem, caplog):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(None, 5))
    model.cap = pyo.Constraint(expr=2 * model.x <= 2)
    model.objective = pyo.Objective(expr=(model.x - 3) ** 2)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(model, suffixes=["dual"])
    assert model.dual[model.cap] == pytest.approx(-2)
    model.x.domain, model.x.bounds = pyo.Integers, (0, 5)
    with caplog.at_level(logging.WARNING):
        solve(model)
    assert (len(model.dual), model.x.value) == (0, 1)
    assert "Suffix dual stays empty" in caplog.text


def test_solving_again_factorises_and_reduces_nothing(monkeypatch):
    problem = poisson(cells=20, steps=4, source_grid=3, diffusion=1.37)
    model, calls = build_model(problem), []
    for module, name in ((stepping, "factorize"), (truncation, "balance_over")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=original, **k: calls.append(f) or f(*a, **k))
    solve(model, reduced_order=10)
    assert len(set(calls)) == 2
    calls.clear()
    new = {"target": problem.target[::-1], "initial_state": np.ones(problem.system.states)}
    set_parameters(model, **new)
    objective = solve(model, reduced_order=10).problem.upper_bound
    assert calls == []
    assert objective == pytest.approx(
        evaluate(replace(problem, **new), get_control(model)).objective
    )
