import json

import numpy as np
import pytest

from pyomo_tipa import evaluate, files, thermostat
from pyomo_tipa.answers.thermostat import thermostat_on
from tests.cli.test_commands import refusal, tipa_json
from tests.support.edge import ROD, rod, rod_objective, save

LOOP = "simulate rod.toml --ahead 2 -O time_limit=0"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "rod.toml", ROD)
    save(tmp_path / "plant.toml", ROD.replace("[0, 2]]", "[0, 3]]"))
    save(tmp_path / "short.toml", ROD.replace("steps = 4", "steps = 3"))
    return tmp_path / "output" / "rod-simulated"


def test_the_loop_is_saved_and_drawn_beside_a_thermostat(folder):
    document = tipa_json(f"{LOOP} --noise 0.01 --missing 0.3")
    control = files.read_schedule(folder / "schedule.csv", rod())
    assert document["controller"]["objective"] == pytest.approx(rod_objective(control))
    assert document["thermostat"]["objective"] > 0
    assert document["statuses"] == ["optimal"] * 4
    assert json.loads((folder / "simulation.json").read_text())["format"] == "pyomo-tipa simulation"
    assert (folder / "simulation.png").read_bytes().startswith(b"\x89PNG")


def test_the_figures_are_those_of_the_plant(folder):
    document = tipa_json(f"{LOOP} --plant plant.toml --states --no-pictures")
    plant = files.read_problem("plant.toml")
    control = files.read_schedule(folder / "schedule.csv", plant)
    assert document["controller"]["objective"] == pytest.approx(evaluate(plant, control).objective)
    assert document["controller"]["objective"] != pytest.approx(rod_objective(control))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--plant short.toml", "does not have the problem's steps"),
        ("--mismatch 1", "--mismatch is a share"),
        ("--noise -1", "--noise must be at least 0"),
        ("--states --noise 1", "are for readings"),
    ],
)
def test_wrong_flags_are_named(flags, message):
    assert message in refusal(f"{LOOP} {flags}")


def test_a_thermostat_acts_on_what_it_reads():
    exact = np.zeros((4, 1))
    assert (thermostat_on(rod(), rod(), exact) == thermostat(rod())).all()
    assert not thermostat_on(rod(), rod(), np.array([[9], [np.nan], [np.nan], [9]])).any()
