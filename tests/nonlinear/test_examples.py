import runpy
import shutil
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_tipa as tipa
from baselines.nonlinear import benchmark
from pyomo_tipa import files

MODELS = Path(__file__).resolve().parents[2] / "models"


def test_the_furnace_file_states_its_laws_and_its_result_keeps_the_estimate(tmp_path):
    shutil.copytree(MODELS / "furnace", tmp_path / "furnace")
    text = (MODELS / "furnace.toml").read_text().replace("steps = 90", "steps = 8")
    (tmp_path / "short.toml").write_text(text)
    problem = files.read_problem(tmp_path / "short.toml")
    assert len(problem.terms) == 7
    result = tipa.solve(problem, effort=0.2)
    assert tipa.evaluate(problem, result.control) == (pytest.approx(result.objective), ())
    files.write_result(tmp_path / "result.json", problem, result)
    assert files.read_result(tmp_path / "result.json").estimate == result.estimate > 0


def test_the_fans_run_only_as_much_as_the_chips_need():
    problem = runpy.run_path(str(MODELS / "heat_sink.py"))["build"](steps=5)
    searched, proven = (
        tipa.solve(problem, effort=0.3, skip=["tree"]),
        tipa.solve(problem, prove=True),
    )
    assert tipa.evaluate(problem, np.zeros((5, 2))).violations
    assert proven.status == "optimal"
    assert searched.objective == pytest.approx(proven.objective)
    assert proven.objective < tipa.evaluate(problem, np.ones((5, 2))).objective
    assert tipa.survey(problem).warnings == ()


def test_fishing_by_collocation_is_near_the_best_known_value():
    model = runpy.run_path(str(MODELS / "fishing.py"))["build"]()
    report = pyo.SolverFactory("tipa").solve(model, options={"effort": 0.3}).report
    assert report.objective == pytest.approx(1.349003, rel=1e-3)


def test_the_benchmark_reports_its_ratios():
    small = [
        {"kind": "small", "name": "tanks", "solver": solver, "objective": value, "seconds": 3}
        for solver, value in (("tipa", 2), ("cia", 2.5), ("bonmin", None))
    ]
    heat = {"kind": "heat", "name": "a", "objective": 1, "best_known": 4, "seconds": 6, "memory": 1}
    text = benchmark.report([*small, heat | {"other": {"seconds": 2}}], None)
    assert "| a | 0.250 | 6.0 | 3.0 | 1.00 |" in text
    assert "| 2 in 3.0 s | 2.5 in 3.0 s | none |" in text
