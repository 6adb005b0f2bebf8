"""Files that earlier releases wrote. Never regenerate them: add a folder for a new version."""

import json
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from pyomo_tipa import files
from pyomo_tipa.fem.square import poisson
from pyomo_tipa.problem.stepping import tracking_cost
from tests.support.edge import LOAD, OBSERVATION, SAMPLES, STIFFNESS, rod_objective

FOLDER = SAMPLES / "version_1"


@pytest.fixture(scope="module")
def problem():
    return files.read_problem(FOLDER / "problem.toml")


def test_problem_schedule_and_result(problem):
    control = files.read_schedule(FOLDER / "schedule.csv", problem)
    result = files.read_result(FOLDER / "result.json", problem)
    assert (result.status, result.options.seed) == ("optimal", 7)
    assert (result.control == control).all()
    assert result.objective == pytest.approx(rod_objective(control))
    assert tracking_cost(problem, control) == pytest.approx(result.objective)
    assert files.read_options(FOLDER / "problem.toml") == {"seed": 7}


def test_reduction(problem):
    reduction = files.read_reduction(FOLDER / "reduction.npz", problem.system)
    small = reduction.system
    gain = small.observation @ np.linalg.solve(small.stiffness.toarray(), small.load.toarray())
    error = np.linalg.norm(gain - OBSERVATION @ np.linalg.solve(STIFFNESS, LOAD))
    assert reduction.order == 2
    assert error <= reduction.error_bound + 1e-12


def test_states_are_still_written_the_same_way(tmp_path):
    problem = poisson(cells=4, steps=1, target=2.0)
    files.write_states(tmp_path / "states.pvd", problem, np.eye(1, 25, 7))
    old, new = (ElementTree.parse(folder / "states.pvd") for folder in (FOLDER, tmp_path))
    assert [tag.attrib for tag in old.iter()] == [tag.attrib for tag in new.iter()]
    old, new = (meshio.read(folder / "states" / "step_0000.vtu") for folder in (FOLDER, tmp_path))
    for name in ("state", "target", "error"):
        np.testing.assert_allclose(new.point_data[name], old.point_data[name], atol=1e-12)


def test_results_are_still_written_with_every_key(problem, tmp_path):
    files.write_result(tmp_path / "result.json", problem, files.read_result(FOLDER / "result.json"))
    old, new = (json.loads((folder / "result.json").read_text()) for folder in (FOLDER, tmp_path))
    assert set(old) <= set(new)
