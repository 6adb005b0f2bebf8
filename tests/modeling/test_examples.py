import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_tipa.modeling.blocks.access import get_control
from pyomo_tipa.modeling.reader.read import read_model
from pyomo_tipa.program.formulate import evaluate
from tests.support.modeling import enumerated_optimum, scip_optimum, solve, worst_violation

MODELS = Path(__file__).resolve().parents[2] / "models"


def example(name):
    return runpy.run_path(str(MODELS / f"{name}.py"))


def test_the_reduced_model_is_close_to_the_full_one():
    full, reduced = example("full")["build"](8, 2), example("reduced")["build"](8, 2, 20)
    assert (len(full.states), len(reduced.states)) == (49, 20)
    values = [solve(model).problem.upper_bound for model in (full, reduced)]
    assert values[1] == pytest.approx(values[0], rel=0.05)
    problem = example("reduced")["make_problem"](8, 2)
    assert evaluate(problem, get_control(full)) == (pytest.approx(values[0]), ())


def test_pyomo_solve_needs_no_import_and_writes_the_solution(tmp_path):
    (tmp_path / "small.py").write_text(
        "import pyomo.environ as pyo\n"
        "model = pyo.ConcreteModel()\n"
        "model.n = pyo.Var(domain=pyo.Integers, bounds=(0, 9))\n"
        "model.objective = pyo.Objective(expr=(model.n - 2.75) ** 2)\n"
    )
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", "solve", "--solver=tipa"]
    command += ["--solver-options=seed=3 time_limit=60", "--json", "--summary", "small.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Solution Summary" in done.stdout
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["Solver"][0]["Termination condition"] == "optimal"
    assert results["Solution"][1]["Variable"] == {"n": {"Value": 3}}


def test_shared_budget():
    model = example("shared_budget")["build"](cells=4, steps=3, source_grid=2)
    model.bought.setub(1)
    assert len(read_model(model).formulation.plants) == 2
    results = solve(model)
    assert worst_violation(model) < 1e-7
    assert results.problem.upper_bound == pytest.approx(pyo.value(model.objective))
    assert results.problem.upper_bound == pytest.approx(scip_optimum(model), rel=1e-5, abs=1e-7)


def test_dae_heat():
    model = example("dae_heat")["build"](cells=8, steps=4)
    assert pyo.check_optimal_termination(solve(model))
    # scip_direct does not know the class of an Integral.
    model.objective.set_value(model.error.expr)
    assert pyo.value(model.objective) == pytest.approx(scip_optimum(model), rel=1e-5)
    assert sum(model.on[:, :].value) > 0


def test_receding_horizon_keeps_the_rules_across_solves():
    problem, control = example("receding_horizon")["run"](
        cells=8, steps=8, ahead=3, source_grid=2, time_limit=None
    )
    objective, broken = evaluate(problem, control)
    assert broken == ()
    assert np.diff(control, axis=0).any()
    assert objective < evaluate(problem, 0 * control).objective / 4


def test_dwell_times():
    script = example("dwell_times")
    schedules = script["run"](cells=8, steps=5, source_grid=(2, 1), dwell_steps=2, time_limit=None)
    for problem, control in schedules.values():
        assert evaluate(problem, control) == (pytest.approx(enumerated_optimum(problem)), ())
    assert len(script["draw"](schedules).axes) == 2
