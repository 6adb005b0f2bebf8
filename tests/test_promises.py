"""The tree keeps what each release has promised. `python -m baselines.promises` writes a record."""

import dataclasses
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_tipa
from baselines.promises.samples import RULES
from baselines.promises.surface import breaches, record
from pyomo_tipa.cli.app import app
from pyomo_tipa.modeling.plugins.config import ALIASES
from pyomo_tipa.problem.rules import Rule
from pyomo_tipa.runtime.options import Options
from tests.support.edge import rod, save
from tests.support.meshes import unit_mesh
from tests.support.stored import assert_read_whole

FIRST = Path(__file__).with_name("promises") / "0.1.0"
# Signatures that have changed in form alone. The tests at the end show that they mean the same.
RESTATED = re.compile(
    r"pyomo_tipa\.compare\(\): no longer so: solvers defaults to \('tipa', .*"
    r"|pyomo_tipa\.mesh_problem\(\): no longer so: (capacity|diffusion) defaults to 1\.0"
    r"|pyomo_tipa\.files\.read_readings\(\): no longer so: (takes )?"
    r"(columns|time_column|time_scale|outside|decimal|encoding) (by name|defaults to .*)"
)
each_release = pytest.mark.parametrize(
    "release", sorted({FIRST, *FIRST.parent.glob("*.*.*")}), ids=lambda folder: folder.name
)


def promised(release):
    return json.loads((release / "surface.json").read_text("utf-8"))


def objects(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


@each_release
def test_all_of_its_surface_is_still_there(release):
    then, now = promised(release), record()
    assert [one for one in breaches(then, now) if not RESTATED.fullmatch(one)] == []
    assert [kind for kind, last in then["formats"].items() if now["formats"][kind] < last] == []


@each_release
def test_its_files_are_read_whole(release, tmp_path):
    assert_read_whole(release, objects(release)["problem"], tmp_path)


@each_release
def test_its_pickles_give_its_answers(release):
    old = objects(release)
    problem, result, model, on_mesh = (old[k] for k in ("problem", "result", "model", "on_mesh"))
    # A field that was added without a plain default is missing, and stops these.
    for one in (problem, problem.system, *problem.rules, result, old["reduction"], on_mesh):
        assert type(dataclasses.replace(one)) is type(one)
    best = pytest.approx(result.objective)
    assert (pyomo_tipa.get_control(model) == result.control).all()
    assert pyomo_tipa.solve(problem, reduction=old["reduction"]).objective == best
    assert pyo.SolverFactory("tipa").solve(model).report.objective == best
    np.testing.assert_allclose(pyomo_tipa.simulate(on_mesh, [[1, 0, 0, 1]] * 2), old["states"])


def test_the_next_record_will_have_every_rule():
    public = (getattr(pyomo_tipa, name) for name in pyomo_tipa.__all__)
    assert {k.__name__ for k in public if isinstance(k, type) and issubclass(k, Rule)} == set(RULES)


def test_each_kind_of_breach_is_found(monkeypatch):
    def simulate(control, problem, extra):
        raise NotImplementedError

    monkeypatch.setattr(pyomo_tipa, "__all__", [n for n in pyomo_tipa.__all__ if n != "evaluate"])
    monkeypatch.setattr(pyomo_tipa, "simulate", simulate)
    monkeypatch.setitem(pyomo_tipa.compare.__kwdefaults__, "time_limit", 30.0)
    monkeypatch.setattr(Options.model_fields["effort"], "default", 2.0)
    monkeypatch.delitem(ALIASES, "mipgap")
    monkeypatch.delattr(pyomo_tipa.Result.__base__, "gap")
    monkeypatch.setattr(app, "registered_commands", app.registered_commands[1:])
    found = "\n".join(breaches(promised(FIRST), record()))
    expected = [
        "pyomo_tipa: no longer so: has evaluate",
        "simulate(): no longer so: takes problem in place 0",
        "simulate(): now requires extra",
        "compare(): no longer so: time_limit defaults to 60.0",
        "Options: no longer so: effort defaults to 1.0",
        "tipa: no longer so: mipgap stands for rel_gap",
        "Result: no longer so: has gap",
        "tipa: no longer so: has the command",
    ]
    assert [breach for breach in expected if breach not in found] == []


def test_compare_still_runs_the_same_solvers_by_default(monkeypatch):
    monkeypatch.setattr("pyomo_tipa.comparison.compare._attempt", lambda _, __, row, clock: row)
    solvers = tuple(row.solver for row in pyomo_tipa.compare(rod()).rows)
    assert f"solvers defaults to {solvers}" in promised(FIRST)["offered"]["pyomo_tipa.compare()"]


def test_a_mesh_still_has_unit_coefficients_by_default():
    given = {"mesh": unit_mesh("quad"), "sources": ["west"], "target": 0, "steps": 1, "horizon": 1}
    left_out = pyomo_tipa.mesh_problem(**given).system
    stated = pyomo_tipa.mesh_problem(**given, diffusion=1.0, capacity=1.0).system
    assert left_out.fingerprint == stated.fingerprint


def test_readings_still_take_the_same_keywords_and_defaults(tmp_path):
    read = pyomo_tipa.files.read_readings
    plain = save(tmp_path / "plain.csv", "time,a\nmin,K\n0,0\n10,20\n")
    defaults = dict.fromkeys(("columns", "time_column", "decimal", "encoding"))
    assert read(plain, [5]) == read(plain, [5], time_scale=1.0, outside="refuse", **defaults) == 10
    with pytest.raises(pyomo_tipa.InputError, match="outside"):
        read(plain, [11])
    odd = save(tmp_path / "odd.csv", "Uhr;Küche;b\n0;0;0\n1;2,5;0\n".encode("cp850"))
    given = {"time_column": "Uhr", "time_scale": 60, "decimal": ",", "encoding": "cp850"}
    assert read(odd, [30, 90], columns=["Küche"], outside="hold", **given).tolist() == [
        [1.25],
        [2.5],
    ]
