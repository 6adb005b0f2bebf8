import json
from dataclasses import replace

import numpy as np
import pytest

import pyomo_tipa as tipa
from pyomo_tipa import files
from pyomo_tipa.errors import InputError
from tests.support.edge import SAMPLES
from tests.support.loops import tanks_with_rules

SAMPLE = SAMPLES / "version_1" / "controller.json"


def used_controller():
    """As the sample was made."""
    controller = tipa.Controller(
        tanks_with_rules(), 3, afterwards="repeat", noise=0.1, time_limit=0
    )
    controller.step(readings=[2.0, 2.0])
    controller.forecast(
        replace(tanks_with_rules(), output_lower=-np.inf), tariff=[3, 2, 1], target=-1.0
    )
    controller.step(readings=[1.5, None])
    controller.override([0, 1])
    return controller


def test_a_restored_controller_goes_on_as_the_saved_one(tmp_path):
    controller = used_controller()
    files.write_controller(tmp_path / "memory.json", controller)
    twin = files.read_controller(tmp_path / "memory.json", tanks_with_rules())
    for readings in -2 * np.random.default_rng(0).random((12, 2)):
        assert (twin.step(readings=readings) == controller.step(readings=readings)).all()
        np.testing.assert_allclose(twin.last.state, controller.last.state, atol=1e-12)
        assert twin.last.objective == pytest.approx(controller.last.objective)


def test_the_sample_of_version_1_still_owes_its_run():
    controller = files.read_controller(SAMPLE, tanks_with_rules())
    assert controller.next_step == 2
    assert [controller.step().tolist() for _ in range(3)] == [[0, 1], [0, 1], [0, 0]]


def test_a_mesh_is_restored_before_its_first_step_and_on_another_basis(tmp_path):
    mesh, path = tipa.poisson(cells=10, steps=4, source_grid=2), tmp_path / "memory.json"
    files.write_controller(path, tipa.Controller(mesh, 2, time_limit=0))
    controller = files.read_controller(path, mesh)
    controller.step(readings=np.ones(mesh.system.outputs))
    files.write_controller(path, controller)
    path.write_text(
        json.dumps(json.loads(path.read_text()) | {"basis": [1, 1], "covariance": [[1]]})
    )
    twin = files.read_controller(path, mesh)
    assert (twin.step() == controller.step()).all()
    np.testing.assert_allclose(twin.last.state, controller.last.state)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"target": np.full((6, 2), 0.71)}, "target"),
        ({"system": replace(tanks_with_rules().system, load=[[0.1, 0.5], [0.3, 0.0]])}, "load"),
        ({"source_names": ["u1", "u0"]}, "source_names"),
        ({"rules": [tipa.MinUp(2), *tanks_with_rules().rules[1:]]}, "rules"),
    ],
)
def test_another_problem_is_refused(changes, named):
    with pytest.raises(InputError, match=f"controller.json: .* a problem with other {named}\\. "):
        files.read_controller(SAMPLE, replace(tanks_with_rules(), **changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "Upgrade pyomo-tipa"),
        ({"format": "pyomo-tipa result"}, "not a controller"),
        ({"state": [1.0]}, r"state must have shape \(2\)"),
        ({"load": [None, 0]}, r"load\[0\]"),
        ({"next_step": 0}, "does not fit"),
        ({"course": [[0.5, 0]]}, "course must be 0 or 1"),
        ({"reference_period": 0}, "reference_period"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, changes, message):
    (tmp_path / "memory.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | changes))
    with pytest.raises(InputError, match=message):
        files.read_controller(tmp_path / "memory.json", tanks_with_rules())
