"""Data sheets' quantities, against balances and integrals that are known in closed form."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pyomo_tipa import Mesh, mesh_problem
from pyomo_tipa.problem.stepping import observe, simulate
from tests.support.meshes import SHAPES, unit_mesh

STEEL = {"conductivity": 45, "density": 7850, "heat_capacity": 470}
WATER = {"conductivity": 0.6, "density": 1000, "heat_capacity": 4180}
MESHES = {shape: unit_mesh(shape) for shape in SHAPES}
STEADY = {"steps": 1, "time_step": 1e15, "scheme": "implicit_euler"}


@pytest.fixture(params=SHAPES)
def mesh(request):
    return MESHES[request.param]


def loads(mesh, *sources):
    """(sources, nodes) on an insulated body."""
    return mesh_problem(mesh, sources=sources, steps=1, neumann={}).system.load.toarray().T


def test_every_kind_of_source_delivers_its_power(mesh):
    center = np.full(mesh.dimension, 0.02)
    places = [
        {"region": "west"},
        {"region": ["west", "east"]},
        {"boundary": "left"},
        {"boundary": "boundary", "box": (0, 0.1)},
        {"box": (0.9, 1.3)},
        {"center": center, "width": 0.05},
    ]
    sources = [place | {"power": -800 if k else 1000} for k, place in enumerate(places)]
    problem = mesh_problem(
        mesh, sources=sources, steps=1, materials=WATER, velocity=center, neumann={}
    )
    powers = [1000] + [-800] * 5
    assert_allclose(problem.system.load.sum(axis=0), powers, rtol=1e-12)
    assert problem.geometry.source_powers.tolist() == powers
    assert problem.source_power.tolist() == [abs(power) for power in powers]
    assert problem.source_names[:3] == ("west", "u1", "left")


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=4, derandomize=True, deadline=None)
@given(
    st.lists(
        st.sampled_from([0, 0.1, 0.26, 0.261, 0.5, 0.73, 1]), min_size=6, max_size=6, unique=True
    )
)
def test_a_box_has_its_volume_and_centre_however_small(shape, levels):
    mesh = MESHES[shape]
    ranges = np.sort(np.reshape(levels, (3, 2)))[: mesh.dimension]
    (load,) = loads(mesh, {"box": ranges})
    # Where faces are warped, the pieces follow them only roughly.
    warped = mesh.dimension == 3 and shape != "tetra"
    assert load.sum() == pytest.approx(np.ptp(ranges, axis=1).prod(), rel=1e-2 if warped else 1e-9)
    assert_allclose(
        load @ mesh.points / load.sum(), ranges.mean(axis=1), atol=2e-3 if warped else 1e-9
    )
    assert load.min() > -1e-9 * load.max()


def test_a_box_loads_each_node_as_its_basis_function_says():
    square = Mesh(points=[(0, 0), (1, 0), (1, 1), (0, 1)], cells=[(0, 1, 2, 3)])
    (load,) = loads(square, {"box": [(0, 0.2), (0.5, 1)], "power": 1})
    assert_allclose(load, [0.9 * 0.25, 0.1 * 0.25, 0.1 * 0.75, 0.9 * 0.75])


@pytest.mark.parametrize("width", [1e-4, 0.1])
def test_a_gaussian_has_its_integral_however_narrow(mesh, width):
    center = np.array([0.4, 0.55, 0.5])[: mesh.dimension]
    face = {"center": [0, *center[1:]], "width": width, "boundary": "left"}
    inner, outer = loads(mesh, {"center": center, "width": width}, face)
    along = width * math.sqrt(math.pi / math.log(20))
    assert inner.sum() == pytest.approx(along**mesh.dimension, rel=1e-3)
    assert outer.sum() == pytest.approx(along ** (mesh.dimension - 1), rel=1e-3)
    assert_allclose(inner @ mesh.points / inner.sum(), center, atol=1e-3 * width)


def test_a_wall_of_two_materials_under_a_heating_foil(mesh):
    problem = mesh_problem(
        mesh,
        sources=[{"boundary": "left", "power": 90}],
        materials={"west": STEEL, "east": WATER},
        robin={"right": (10, 20)},
        outputs={
            "foil": {"boundary": "left", "mean": True},
            "east": {"region": "east", "mean": True},
        },
        **STEADY,
    )
    assert_allclose(observe(problem, np.ones((1, 1)))[0], [29 + 75 + 1, 29 + 75 / 2], rtol=1e-7)
    assert problem.geometry.region_sizes == pytest.approx({"west": 0.5, "east": 0.5})
    assert problem.geometry.boundary_sizes == pytest.approx({"left": 1, "right": 1})


def test_bodies_that_start_apart_keep_their_heat(mesh):
    problem = mesh_problem(
        mesh,
        sources=["west"],
        materials={"west": STEEL, "east": WATER},
        initial_state={"west": 200, "east": 20},
        neumann={},
        steps=1,
    )
    heat = (problem.system.mass @ problem.initial_state).sum()
    assert heat == pytest.approx((7850 * 470 * 200 + 4.18e6 * 20) / 2)
    assert_allclose(problem.initial_state[mesh.points[:, 0] < 0.5], 200)


def test_a_flow_carries_off_the_power_through_its_own_region():
    grid = unit_mesh("quad", 16)
    points = np.round(grid.points * 16) / 16 * (2, 0.1)
    below = points[grid.cells, 1].mean(axis=1) < 0.05
    regions = {"water": np.flatnonzero(below), "wall": np.flatnonzero(~below)}
    edges = {
        name: part[(points[part, 1] <= 0.05).all(axis=1)] for name, part in grid.boundaries.items()
    }
    problem = mesh_problem(
        Mesh(points=points, cells=grid.cells, regions=regions, boundaries=edges),
        sources=[{"box": [(0.9, 1.1), (0, 0.05)], "power": 2090}],
        materials={"water": WATER, "wall": WATER},
        velocity={"water": (0.01, 0)},
        thickness=0.2,
        dirichlet={"left": 15},
        outputs={"outlet": {"boundary": "right", "mean": True}},
        **STEADY,
    )
    rise = 2090 / (4.18e6 * 0.01 * 0.05 * 0.2)
    assert observe(problem, np.ones((1, 1)))[0, 0] == pytest.approx(15 + rise, abs=1e-3)


def test_known_loads_and_inflows_add_their_heat_step_by_step():
    problem = mesh_problem(
        MESHES["mixed plane"],
        sources=["west"],
        materials=STEEL,
        thickness=0.01,
        loads=[{"region": "east", "power": [100, 0, 300]}, {"box": (0.1, 0.2), "power": 7}],
        neumann={"left": [0, 5000, 0]},
        steps=3,
        time_step=60,
        scheme="exact",
    )
    heat = simulate(problem, np.zeros((3, 1))) @ problem.system.mass.sum(axis=0)
    assert_allclose(heat, 60 * np.cumsum([107, 57, 307]), rtol=1e-6)


def test_boundary_values_may_change_with_each_step():
    problem = mesh_problem(
        mesh := MESHES["triangle"],
        sources=["west"],
        dirichlet={"left": [10, 30]},
        robin={"right": (1, [0, 50])},
        **STEADY | {"steps": 2},
    )
    expected = [10 - 5 * mesh.points[:, 0], 30 + 10 * mesh.points[:, 0]]
    assert_allclose(observe(problem, np.zeros((2, 1))), expected)
    first = simulate(problem, np.zeros((2, 1)))[0]
    assert_allclose(problem.geometry.at_nodes(first, 0), expected[0])


def test_named_outputs_have_their_rows_and_mean_squares(mesh):
    outputs = {
        "probe": {"point": np.full(mesh.dimension, 0.3)},
        "east": {"region": "east"},
        "spot": {"box": (0.6, 0.62), "mean": True},
        "face": {"boundary": "right"},
    }
    arguments = {"sources": ["west"], "dirichlet": {"left": 0, "right": 1}, "outputs": outputs}
    problem = mesh_problem(mesh, target=0, **arguments, **STEADY)
    values, named = observe(problem, np.zeros((1, 1)))[0], problem.named_outputs
    means = {name: problem.shares(rows) @ values[rows] for name, rows in named.items()}
    # The spot lies beside a warped face of the wedges.
    assert (spot := means.pop("spot")) == pytest.approx(0.61, abs=1e-3)
    assert means == pytest.approx({"probe": 0.3, "east": 0.75, "face": 1})
    squares = values @ problem.weight @ values
    assert squares == pytest.approx(0.3**2 + 7 / 12 + spot**2 + 1)
    assert mesh_problem(mesh, **arguments, **STEADY).weight.nnz == 0
