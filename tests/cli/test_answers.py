import csv
import json
import shutil
from pathlib import Path

import pytest

from pyomo_tipa.files import read_problem, read_result, read_series
from tests.cli.test_commands import QUICK, tipa, tipa_json
from tests.support.edge import MODELS, SAMPLES, save
from tests.support.formulations import dense_states

ROOM = """\
version = 1
initial_state = 5
source_power = 2000
output_names = ["=hall"]
{}
[matrices]
stiffness = [[1e-4]]
load = [[4e-3]]
observation = [[1.0]]
[time]
steps = 6
step = 900
scheme = "exact"
start = "23:30"
[target]
values = 12
"""
# A heater that was drawn inside a plate, and shares no node with it.
LOOSE = """\
$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
1
2 2 "heater"
$EndPhysicalNames
$Nodes
6
1 0 0 0
2 1 0 0
3 0 1 0
4 0.1 0.1 0
5 0.2 0.1 0
6 0.1 0.2 0
$EndNodes
$Elements
2
1 2 2 1 1 1 2 3
2 2 2 2 2 4 5 6
$EndElements
"""


@pytest.fixture(autouse=True)
def _workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(Path("room.toml"), ROOM.format(""))


def test_a_solve_saves_temperatures_and_a_summary_beside_a_thermostat():
    result = tipa(f"solve room.toml {QUICK} -o out")
    assert result.stderr == ""
    assert "thermostat" in result.stdout
    assert "finer steps  confirm it" in result.stdout
    control = read_result("out/result.json").control
    with Path("out/outputs.csv").open() as table:
        rows = list(csv.DictReader(table))
    assert [row["stamp"] for row in rows[:3]] == ["23:45:00", "24:00:00", "24:15:00"]
    expected = dense_states(read_problem("room.toml"), control).ravel()
    assert [float(row["'=hall"]) for row in rows] == pytest.approx(expected)
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["format"], summary["version"]) == ("pyomo-tipa summary", 1)
    assert summary["schedule"]["energy_kwh"] == control.sum() / 2
    assert summary["schedule"]["objective"] <= summary["thermostat"]["objective"]
    assert tipa_json("evaluate room.toml out")["summary"]["schedule"] == summary["schedule"]
    assert tipa_json(f"solve room.toml {QUICK} --no-checks")["summary"]["thermostat"] is None


def test_a_search_that_was_cut_short_is_pointed_out():
    save(Path("off.csv"), "u0\n" + "0\n" * 6)
    assert (
        "The thermostat does better"
        in tipa(f"solve room.toml {QUICK} --time-limit 0 --start off.csv").stdout
    )


def test_outputs_and_summaries_keep_their_first_form():
    tipa(f"solve room.toml {QUICK} -o out")
    folders = (SAMPLES / "version_1", Path("out"))
    first, now = (read_series(folder / "outputs.csv", ["=hall"]) for folder in folders)
    assert first.at([900, 5400]) == pytest.approx(now.at([900, 5400]))
    first, now = (json.loads((folder / "summary.json").read_text()) for folder in folders)
    for part in ("schedule", "thermostat", "finer_steps"):
        assert set(first[part]) <= set(now[part])


def test_no_schedule_gets_its_cause_and_on_request_the_nearest_one():
    save(Path("room.toml"), ROOM.format("output_lower = 16"))
    text = tipa(f"solve room.toml {QUICK}", 1).stdout
    assert "output_lower: '=hall' is at least 16 at the end of step 0 (23:30 to 23:45)" in text
    assert "--least-violating" in text
    document = tipa_json(f"solve room.toml {QUICK} --least-violating -o near", 1)
    assert (document["status"], document["conflict"][0]["indices"]) == ("infeasible", [0])
    assert document["control"][:5] == [[1]] * 5
    assert "'=hall' misses it by up to 7.99" in tipa("evaluate room.toml near", 1).stdout


def test_check_lists_powers_sizes_and_time_constants():
    shutil.copytree(MODELS, "models")
    document = tipa_json("check models/channel.toml")
    first = document["sources"]["element1"]
    assert (first["delivered"], document["regions"]["element1"]) == pytest.approx((3000, 0.01))
    # 209 W/K flow by, and the element's middle is 1.05 m from the outlet.
    assert (first["gain"], first["time_constant"]) == pytest.approx((3000 / 209, 21), rel=0.01)
    assert "3,000 W" in (text := tipa("check models/channel.toml").stdout)
    assert "21 s (21 steps)" in text
    assert "outlet  target 15 to 42" in text


@pytest.mark.parametrize("command", ["check", f"solve {QUICK}"])
def test_a_source_that_reaches_no_output_is_warned_of(command):
    save(Path("m.msh"), LOOSE)
    mesh = "sensors = { tc = [0.4, 0.4] }\nneumann = {}\nsources = [{ region = 'heater' }]"
    time = "[time]\nsteps = 2\nstep = 1\n[target]\nvalues = 1"
    save(Path("p.toml"), f"version = 1\n[mesh]\nfile = 'm.msh'\n{mesh}\n{time}")
    assert "'heater' reaches no output" in tipa(f"{command} p.toml").stderr


def test_readings_that_miss_the_horizon_are_warned_of_once():
    save(Path("r.csv"), "time,T\n90000,16\n99000,21\n")
    save(Path("room.toml"), ROOM.format("output_lower = { file = 'r.csv', outside = 'hold' }"))
    (warning,) = tipa("check room.toml").stderr.splitlines()
    assert "One reading holds throughout" in warning
