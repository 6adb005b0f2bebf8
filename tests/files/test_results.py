import dataclasses
import json
import math
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from pyomo_tipa import files
from pyomo_tipa.errors import InputError, LimitError
from pyomo_tipa.fem.square import poisson
from pyomo_tipa.penalty.loop import PenaltyRecord
from pyomo_tipa.problem.stepping import simulate
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.program.tracker import Progress
from pyomo_tipa.reduction.truncation import reduce_problem, reduce_system
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.result import Result, Status
from tests.support.edge import CONTROL, LOAD, OBSERVATION, STIFFNESS, rod, save

RESULT = Result(
    status=Status.STALLED,
    objective=1 / 3,
    bound=-math.inf,
    seconds=1.5,
    options=Options(seed=7, skip=("beam",)),
    timings={"relaxation": np.float64(0.5)},
    trace=(Progress(0.1, "start", math.inf, -math.inf), Progress(1, "beam", 1 / 3, -math.inf)),
    history=(PenaltyRecord(1e6, 0.5, np.int64(2), 30, 0.0),),
    reduced_order=2,
    control=CONTROL,
)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"control": CONTROL / 3},
        {"status": Status.INFEASIBLE, "objective": math.inf, "bound": math.inf, "control": None},
        {"status": Status.UNBOUNDED, "objective": -math.inf, "control": None},
    ],
)
def test_a_result_is_strict_json_and_reads_back_whole(tmp_path, changes):
    result, path = dataclasses.replace(RESULT, **changes), tmp_path / "a.json"
    files.write_result(path, rod(), result)
    document = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert (document["seed"], document["software"]["numpy"]) == (7, np.__version__)
    np.testing.assert_equal(vars(files.read_result(path)), vars(result))


def test_a_results_sources_are_matched_by_name(tmp_path):
    files.write_result(path := tmp_path / "a.json", rod(), RESULT)
    swapped = files.read_result(path, rod(source_names=["right", "left"]))
    assert (swapped.control == CONTROL[:, ::-1]).all()
    with pytest.raises(InputError, match=r"a\.json: The result's sources are"):
        files.read_result(path, rod(source_names=["a", "b"]))
    with pytest.raises(InputError, match=r"shape \(5, 2\)"):
        files.read_result(path, rod(target=np.zeros((5, 1))))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "has version 2.*Upgrade"),
        ("pyomo-tipa result", "other", "not a result"),
        ('"seconds": 1.5', '"seconds": NaN', "no NaN"),
        ('"seconds": 1.5,', "", "'seconds' is missing"),
        ('"stalled"', "", "Not valid JSON.*line 4"),
        ("[0, 0]", "[0]", "control must be"),
        ("[0, 0]", "[" * 5000, "Nested past"),
    ],
)
def test_wrong_results_are_refused(tmp_path, old, new, message):
    files.write_result(path := tmp_path / "a.json", rod(), RESULT)
    save(path, path.read_text().replace(old, new))
    with pytest.raises((InputError, LimitError), match=rf"a\.json.*{message}"):
        files.read_result(path)


def system(**changes):
    matrices = {"stiffness": STIFFNESS, "load": LOAD, "observation": OBSERVATION}
    return LinearSystem(**matrices | changes)


def test_a_reduction_opens_for_its_system_up_to_round_off(tmp_path):
    made = reduce_system(system(), order=1)
    files.write_reduction(tmp_path / "a.npz", made, system())
    elsewhere = system(stiffness=STIFFNESS * (1 + 4e-16) + 1e-17)
    assert elsewhere.fingerprint != system().fingerprint
    found = files.read_reduction(tmp_path / "a.npz", elsewhere)
    assert (
        reduce_problem(rod(system=elsewhere), found).system.fingerprint == made.system.fingerprint
    )
    assert (found.error_bound, found.basis.tolist()) == (made.error_bound, made.basis.tolist())


@pytest.mark.parametrize(
    "change",
    [
        {"stiffness": STIFFNESS + np.diag([0, 1e-9, 0])},
        {"mass": 2 * np.eye(3)},
        {"load": LOAD[:, ::-1]},
        {"observation": np.eye(3)},
    ],
)
def test_a_reduction_of_another_system_is_refused(tmp_path, change):
    made = reduce_system(system(), order=1)
    files.write_reduction(tmp_path / "a.npz", made, system())
    with pytest.raises(InputError, match=f"another system: the {next(iter(change))} matrix"):
        files.read_reduction(tmp_path / "a.npz", system(**change))
    with pytest.raises(InputError, match="not made from system"):
        files.write_reduction(tmp_path / "a.npz", made, system(**change))


def test_a_large_entry_hides_no_change_in_a_small_one(tmp_path):
    first, second = system(load=LOAD * [1e20, 1]), system(load=LOAD * [1e20, 2])
    files.write_reduction(tmp_path / "a.npz", reduce_system(first, order=1), first)
    with pytest.raises(InputError, match="another system"):
        files.read_reduction(tmp_path / "a.npz", second)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": 1}, "not a reduction"),
        ({"format": "pyomo-tipa reduction", "version": 2}, "has version 2"),
        ({"format": "pyomo-tipa reduction", "version": 1}, "damaged"),
    ],
)
def test_other_archives_are_no_reduction(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        files.read_reduction(tmp_path / "a.npz", system())


@pytest.mark.parametrize("dimension", [2, 3])
def test_states_for_paraview(tmp_path, dimension, capsys):
    problem = poisson(cells=4, steps=3, time_step=0.5, dimension=dimension, target=2.0)
    control = np.eye(3, 25)
    files.write_states(tmp_path / "café & co.pvd", problem, control)
    frames = list(ElementTree.parse(tmp_path / "café & co.pvd").iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == [0.5, 1, 1.5]
    for frame, state in zip(frames, simulate(problem, control), strict=True):
        mesh = meshio.read(tmp_path / frame.get("file"))
        points, fields = mesh.points[:, :dimension], mesh.point_data
        inner = ((points > 0) & (points < 1)).all(axis=1)
        observed = ((points >= 0.25) & (points <= 0.5)).all(axis=1)
        assert fields["state"][inner].tolist() == state.tolist()
        assert not fields["state"][~inner].any()
        np.testing.assert_allclose(fields["error"], np.where(observed, fields["state"] - 2, np.nan))
    assert capsys.readouterr() == ("", "")


def test_states_need_a_mesh(tmp_path):
    with pytest.raises(InputError, match="need a mesh"):
        files.write_states(tmp_path / "a.pvd", rod(), CONTROL)
