"""Files that earlier releases wrote. Never regenerate them: add a folder for a new version."""

import csv
import json
import tomllib
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from pyomo_tipa import files
from pyomo_tipa.fem.square import poisson
from pyomo_tipa.files.versions import VERSIONS
from pyomo_tipa.problem.stepping import tracking_cost
from tests.support.edge import LOAD, OBSERVATION, SAMPLES, STIFFNESS, rod_objective
from tests.support.loops import tanks_with_rules
from tests.support.stored import assert_read_whole

FOLDER = SAMPLES / "version_1"


def in_json(path):
    return json.loads(path.read_text("utf-8"))["version"]


def in_csv(path):
    (version,) = {row["format_version"] for row in csv.DictReader(text_lines(path))}
    return version


def text_lines(path):
    return path.read_text("utf-8-sig").splitlines()


# Each format's sample, and the version that it states.
STATED = {
    "problem": ("problem.toml", lambda path: tomllib.loads(path.read_text("utf-8"))["version"]),
    "schedule": ("schedule.csv", in_csv),
    "outputs": ("outputs.csv", in_csv),
    "result": ("result.json", in_json),
    "summary": ("summary.json", in_json),
    "comparison": ("comparison.json", in_json),
    "controller": ("controller.json", in_json),
    "simulation": ("simulation.json", in_json),
    "reduction": ("reduction.npz", lambda path: dict(np.load(path))["version"]),
    "states": (
        "states.pvd",
        lambda path: ElementTree.parse(path).getroot().get("pyomo_tipa_states"),
    ),
}


@pytest.mark.parametrize(
    ("kind", "version"), [(kind, v + 1) for kind, last in VERSIONS.items() for v in range(last)]
)
def test_each_version_of_each_format_has_a_sample(kind, version):
    name, stated = STATED[kind]
    assert int(stated(SAMPLES / f"version_{version}" / name)) == version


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


def test_all_that_they_hold_is_read(problem, tmp_path):
    assert_read_whole(FOLDER, problem, tmp_path, controlled=tanks_with_rules())


def test_outputs_have_every_step():
    rows = list(csv.DictReader(text_lines(FOLDER / "outputs.csv")))
    found = files.read_series(FOLDER / "outputs.csv", ["=hall"])
    times, values = ([float(row[name]) for row in rows] for name in ("time", "'=hall"))
    assert np.ravel(found.at(times)) == pytest.approx(values)
