import dataclasses
import json
import shutil

import numpy as np
import pytest
import scipy.io

from pyomo_tipa.errors import InputError, LimitError, TipaError
from pyomo_tipa.fem.mesh_problem import mesh_problem
from pyomo_tipa.fem.square import convection_diffusion
from pyomo_tipa.files import read_mesh, read_options, read_problem, schema
from pyomo_tipa.files.goals import RULES
from pyomo_tipa.problem import rules
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.stepping import tracking_cost
from pyomo_tipa.solver.api import solve
from tests.support.edge import CONTROL, LOAD, MODELS, ROD, STIFFNESS, rod, rod_objective, save

INLINE = ROD[ROD.index("stiffness") : ROD.index("[time]")]
SQUARE = "version = 1\n[pde]\nkind = 'poisson'\ncells = 4\n[time]\nsteps = 2\n[target]\nseed = 1\n"
PLATE = """\
version = 1
initial_state = 0.5
[mesh]
file = "plate.msh"
sensors = { b = [1.5, 0.5], a = [0.5, 0.5] }
sources = [{ region = "heater1", height = 3 }, { name = "spot", center = [1, 0.5], width = 0.2 }]
dirichlet = { left = 1 }
neumann = { top = 0.5 }
robin = { right = [2, 0.1] }
diffusion = 2
wind = [1, 0]
[time]
steps = 2
horizon = 1
[target]
readings = "readings.csv"
"""


def read(tmp_path, text):
    return read_problem(save(tmp_path / "problem.toml", text))


def assert_same(found, expected):
    assert found.system.fingerprint == expected.system.fingerprint
    for field in dataclasses.fields(Problem):
        if field.name not in ("system", "geometry", "weight", "rules"):
            actual, wanted = getattr(found, field.name), getattr(expected, field.name)
            np.testing.assert_equal(actual, wanted, field.name)
    assert (found.weight != expected.weight).nnz == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_inline_matrices_in_any_encoding(tmp_path, encoding):
    problem = read(tmp_path, ROD.replace("left", "Küche").replace("\n", "\r\n").encode(encoding))
    assert tracking_cost(problem, CONTROL) == pytest.approx(rod_objective(CONTROL))
    assert_same(problem, rod(source_names=["Küche", "right"]))


def test_a_file_may_state_its_code_page(tmp_path):
    text = 'encoding = "cp1251"\n' + ROD.replace("left", "Печь")
    assert read(tmp_path, text.encode("cp1251")).source_names[0] == "Печь"


def test_every_field_of_a_problem_and_every_rule_can_be_stated():
    elsewhere = {"system", "geometry", "time_step", "scheme", "start", "time_unit"}
    # The nonlinear terms are part of the physics, as the system is.
    assert {"sink", "radiation"} <= set(schema.Mesh.model_fields)
    fields = {field.name for field in dataclasses.fields(Problem)} - elsewhere - {"terms"}
    assert fields <= set(schema.Document.model_fields)
    public = {v for k, v in vars(rules).items() if isinstance(v, type) and not k.startswith("_")}
    assert {v for v in public if issubclass(v, rules.Rule)} == {
        rules.Rule,
        rules.EnergyRule,
        *RULES.values(),
    }


def test_fields_come_inline_or_from_files_beside_the_problem(tmp_path):
    folder = tmp_path / "données"
    (folder / "Maße").mkdir(parents=True)
    variables = {"K": STIFFNESS.astype(int), "B": LOAD, "C": [0, 1, 0], "y0": [[1], [2], [3]]}
    scipy.io.savemat(folder / "Maße" / "rod.mat", variables | {"d": [1, 2, 3, 4]})
    head = """
        initial_state = { file = 'Maße\\rod.mat', name = "y0" }
        previous_control = [1, 0.5]
        held_for = inf
        forcing = [0, 1, 0]
        output_upper = 9
        terminal_weight = 2
        weight = [[3]]
        continuous = { right = [0, inf] }
    """
    text = ROD.replace(INLINE, "file = 'Maße/rod.mat'\n")
    text = text.replace("0.3", "{ file = 'Maße/rod.mat', name = 'd' }")
    expected = rod(
        initial_state=[1, 2, 3],
        previous_control=[1, 0.5],
        held_for=np.inf,
        forcing=[0, 1, 0],
        output_upper=9,
        terminal_weight=2,
        weight=[[3]],
        continuous={1: (0, np.inf)},
        target=[[1], [2], [3], [4]],
    )
    assert_same(read(folder, head + text), expected)


def test_rules_and_options(tmp_path):
    np.save(tmp_path / "tariff.npy", [1, 2, 3, 4])
    extra = """
        [[rules]]
        kind = "max_switches"
        count = 2
        total = true
        [[rules]]
        kind = "running_cost"
        cost = "tariff.npy"
        sources = ["right"]
        [solver]
        seed = 3
        skip = ["beam"]
    """
    first, second = read(tmp_path, ROD + extra).rules
    assert (type(first), first.count, first.total) == (rules.MaxSwitches, 2, True)
    assert (second.cost.tolist(), second.sources) == ([1, 2, 3, 4], ("right",))
    assert read_options(tmp_path / "problem.toml") == {"seed": 3, "skip": ("beam",)}


def test_a_built_in_pde_with_a_set_point_for_the_region(tmp_path):
    save(tmp_path / "a.csv", "time,wanted\n0,0\n2,4\n")
    pde = "'convection_diffusion'\nwind = [1, 2]\ndiffusion = 0.1\nobservation = 'everywhere'"
    found = read(
        tmp_path, SQUARE.replace("'poisson'", pde).replace("seed = 1", "readings = 'a.csv'")
    )
    arguments = {"wind": (1, 2), "diffusion": 0.1, "observation": None, "max_active": None}
    assert_same(
        found, convection_diffusion(cells=4, steps=2, target=lambda t, x: 2 * t, **arguments)
    )


def test_a_mesh_with_sensors_that_find_their_columns_by_name(tmp_path):
    shutil.copy(MODELS / "plate.msh", tmp_path)
    save(tmp_path / "readings.csv", "time;A;B\n0;0;0\n1;1;10\n")
    expected = mesh_problem(
        read_mesh(MODELS / "plate.msh"),
        sensors=[[1.5, 0.5], [0.5, 0.5]],
        sources=[
            {"region": "heater1", "height": 3},
            {"name": "spot", "center": [1, 0.5], "width": 0.2},
        ],
        dirichlet={"left": 1},
        neumann={"top": 0.5},
        robin={"right": (2, 0.1)},
        diffusion=2,
        wind=(1, 0),
        initial_state=0.5,
        output_names=["b", "a"],
        steps=2,
        time_step=0.5,
        target=[[5, 0.5], [10, 1]],
    )
    assert_same(read(tmp_path, PLATE), expected)
    with pytest.raises(InputError, match="Found 1 columns of readings for 2 outputs"):
        read(tmp_path, PLATE + "columns = ['a']")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "'version' is missing"),
        ("version = 1", "version = 2\nnovelty = 1", "has version 2.*Upgrade"),
        ("steps", "stpes", "time: Unknown key 'stpes'. Did you mean 'steps'"),
        ("[target]", "[Target]", "Did you mean 'target'"),
        ("[target]", "[target]\nmax_active = 2", "'max_active' belongs at the top"),
        ("steps = 4", "steps = true", "time.steps: Input should be a valid integer, not True"),
        ("steps = 4", "steps = 0", "time.steps must be"),
        ("steps = 4", "steps = 100_000_000_000_000", "GiB"),
        ("steps = 4", "steps = " + "9" * 400, "time.steps: This whole number is too large"),
        ("step = 0.5", "step = 0,5", "line 12.*'step = 0,5'"),
        ("step = 0.5", "step = nan", "must be a finite number"),
        ("step = 0.5", "", "Give step or horizon"),
        ("[time]", "[pde]\nkind = 'poisson'\n[time]", "found pde and matrices"),
        ("[0, 0], ", "[0], ", "matrices.load: The rows have unequal lengths"),
        ("[0, 0], ", "", r"matrices: load must have shape \(3, any\)"),
        ("[[0, 1, 0]]", "'absent.mtx'", r"matrices.observation: .*absent.mtx: No such file"),
        ("[[0, 1, 0]]", '"data\\table.mtx"', "forward slashes"),
        ("[[0, 1, 0]]", '"data\\c.mtx"', "forward slashes"),
        ("0.3", "\"__import__('os')\"", "target.values: .*No such file"),
        ("0.3", "[1, 2]", r"target.values must have shape \(4, 1\)"),
        ("0.3", "0.3\ncolumns = ['a']", "goes with readings only"),
        ("values = 0.3", "seed = 1", r"for \[pde\] only"),
        ("0.3", "0.3\n[[rules]]\nkind = 'minup'", r"rules\[0\]: .*Did you mean 'min_up'"),
        ("0.3", "0.3\n[[rules]]\nkind = 'min_up'", "'time' is missing"),
        ("0.3", "0.3\n[[rules]]\nkind = 'min_up'\ntmie = 1", "Did you mean 'time'"),
        ("0.3", "0.3\n[solver]\ntimelimit = 1", "solver: .*Did you mean 'time_limit'"),
        ("0.3", "0.3\n[continuous]\nrihgt = [0, 1]", "Did you mean 'right'"),
        ("0.3", "[" * 2000, "line 16: Nested past"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_get_file_place_and_cause(tmp_path, old, new, message):
    with pytest.raises((InputError, LimitError), match=rf"problem\.toml.*{message}"):
        read(tmp_path, ROD.replace(old, new))


@pytest.mark.parametrize("value", ["'text'", "[]", "[[]]", "{}", "-1", "1979-05-27", "[{ a = 1 }]"])
def test_no_value_of_the_wrong_kind_escapes_as_another_exception(tmp_path, value):
    shutil.copy(MODELS / "plate.msh", tmp_path)
    save(tmp_path / "readings.csv", "time,a,b\n0,0,0\n1,1,1\n")
    refused = 0
    for text, table, section in [
        (ROD, "", schema.Document),
        (ROD, "[matrices]\n", schema.Matrices),
        (ROD, "[target]\n", schema.Target),
        (SQUARE, "[pde]\n", schema.Pde),
        (PLATE, "[mesh]\n", schema.Mesh),
    ]:
        for key in section.model_fields:
            kept = "\n".join(line for line in text.split("\n") if not line.startswith(f"{key} ="))
            try:
                read(tmp_path, kept.replace(table, f"{table}{key} = {value}\n", 1))
            except TipaError:
                refused += 1
    assert refused > 40


def test_the_size_of_a_file_is_limited(tmp_path):
    with pytest.raises(LimitError, match="limit of 1 MiB"):
        read(tmp_path, ROD + "#" * 2**20)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("poisson", (63**2, 25, 40)),
        ("convection_diffusion", (63**2, 25, 40)),
        ("rooms", (8, 4, 48)),
    ],
)
def test_the_shipped_files(name, sizes):
    problem = read_problem(MODELS / f"{name}.toml")
    assert (problem.system.states, problem.system.sources, problem.steps) == sizes


@pytest.mark.parametrize("pde", ["poisson", "convection_diffusion"])
def test_the_shipped_pdes_are_the_benchmarks(tmp_path, shared, pde):
    instances = json.loads((shared / "benchmark" / "instances.json").read_text())
    instance = next(entry for entry in instances if entry["pde"] == pde)
    text = (MODELS / f"{pde}.toml").read_text().partition("\ncenters =")[0]
    problem = read(tmp_path, f"{text}\ncenters = {instance['target_centers']}")
    all_off = tracking_cost(problem, np.zeros((40, 25)))
    assert all_off == pytest.approx(instance["objective_all_off"], rel=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        "annulus",
        "box",
        "cylinder_stokes",
        "mixedtriquad",
        "quadratic_tri",
        "square",
        "tagged_gmsh4",
    ],
)
def test_other_peoples_meshes_solve(tmp_path, shared, name):
    path = shared / "data" / "meshes" / f"{name}.msh"
    box = [[-99, 99]] * (3 if name == "box" else 2)
    text = f"""
        version = 1
        mesh = {{ file = '{path}', sources = [{{ box = {box} }}] }}
        time = {{ steps = 3, step = 0.1 }}
        target = {{ values = 100 }}
    """
    # So far below its target, the source is best left on.
    assert solve(read(tmp_path, text), threads=1).control.all()
