import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose
from skfem.helpers import dot, grad

from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.fem.mesh_problem import mesh_problem
from pyomo_tipa.problem.stepping import observe, simulate
from tests.support.meshes import GRIDS, SHAPES, unit_mesh

STEEL = {"conductivity": 45, "density": 7850, "heat_capacity": 470}


@pytest.fixture(params=SHAPES)
def mesh(request):
    return unit_mesh(request.param)


def build(mesh, **arguments):
    return mesh_problem(mesh, **{"sources": ["west"], "target": 0, "steps": 1, **arguments})


def steady(mesh, **arguments):
    """The outputs' x coordinates, and their steady values with the source off."""
    problem = build(mesh, time_step=1e12, scheme="implicit_euler", **arguments)
    return problem.geometry.output_points[:, 0], observe(problem, np.zeros((1, 1)))[0]


@pytest.mark.parametrize("shape", GRIDS)
def test_matrices_agree_with_scikit_fem_forms(shape):
    mesh, element = unit_mesh(shape), GRIDS[shape]
    wind = [0.3, -0.2, 0.1][: mesh.dimension]
    system = build(
        mesh, neumann={}, diffusion=lambda x: 1 + x[0], wind=wind, reaction=2, capacity=3
    ).system
    grid = element.mesh_class(mesh.points.T.copy(), mesh.cells.T[list(element.slots)])
    basis = skfem.Basis(grid, grid.elem(), intorder=3 if shape == "hexahedron" else None)

    @skfem.BilinearForm
    def form(u, v, w):
        transport = sum(c * slope for c, slope in zip(wind, grad(u), strict=True))
        return (1 + w.x[0]) * dot(grad(u), grad(v)) + (transport + 2 * u) * v

    mass = skfem.BilinearForm(lambda u, v, _: 3 * u * v).assemble(basis)
    assert_allclose(system.stiffness.toarray(), form.assemble(basis).toarray(), atol=1e-13)
    assert_allclose(system.mass.toarray(), mass.toarray(), atol=1e-15)


@pytest.mark.parametrize(
    ("arguments", "exact"),
    [
        ({"dirichlet": {"left": 1, "right": 3}}, lambda x: 1 + 2 * x),
        ({"dirichlet": {"boundary": lambda x: 4 - x[0]}}, lambda x: 4 - x),
        ({"dirichlet": {"left": 1}, "neumann": {"right": 6}, "diffusion": 2}, lambda x: 1 + 3 * x),
        ({"dirichlet": {"left": 0}, "robin": {"right": (3, 8)}}, lambda x: 6 * x),
        ({"neumann": {}, "reaction": 2, "forcing": 6}, lambda x: 3 + 0 * x),
        ({"dirichlet": {"left": 1}, "output_offset": 2.0}, lambda x: 3 + 0 * x),
        (
            {"dirichlet": {"left": 0, "right": 2}, "diffusion": {"west": 1, "east": 3}},
            lambda x: np.minimum(3 * x, 1 + x),
        ),
    ],
)
def test_steady_states_are_exact(mesh, arguments, exact):
    x, values = steady(mesh, **arguments)
    assert_allclose(values, exact(x), atol=1e-9)


def test_upwinding_keeps_a_linear_solution_exact(mesh):
    x, values = steady(
        mesh,
        dirichlet={"left": 1, "right": 2},
        diffusion=1e-4,
        wind=[5, 2, 1][: mesh.dimension],
        reaction=1,
        forcing=lambda t, x: 6 + x[0],
    )
    assert_allclose(values, 1 + x, atol=1e-9)


def test_sensors_interpolate(mesh):
    sensors = np.random.default_rng(1).uniform(size=(6, mesh.dimension))
    sensors[0] = 1
    slope = np.arange(1, mesh.dimension + 1)
    arguments = {"dirichlet": {"boundary": lambda x: slope @ x}, "sensors": sensors}
    assert_allclose(steady(mesh, **arguments)[1], sensors @ slope)
    nodes = build(mesh, **arguments).geometry.output_nodes
    assert_allclose(mesh.points[nodes[0]], 1)
    assert (nodes[1:] == -1).all()


def test_an_insulated_body_keeps_the_heat_of_its_sources(mesh):
    half = [(0.5, 1), (0, 1), (0, 1)][: mesh.dimension]
    problem = build(
        mesh,
        sources=[{"region": "west", "height": 4}, {"box": half, "height": 6, "name": "fan"}],
        steps=5,
        horizon=2,
        capacity=10,
        neumann={},
        scheme="piecewise_constant",
    )
    final = simulate(problem, np.ones((5, 2)))[-1]
    assert (problem.weight @ final).sum() == pytest.approx((4 + 6) / 2 * 2 / 10)
    assert problem.source_names == ("west", "fan")
    assert_allclose(problem.geometry.source_centers[:, 0], (0.25, 0.75))


def test_a_gaussian_has_its_integral():
    source = {"center": (0.5, 0.5), "width": 0.2, "height": 7}
    load = build(unit_mesh("triangle", 24), sources=[source], neumann={}).system.load
    assert load.sum() == pytest.approx(7 * np.pi * 0.2**2 / np.log(20), rel=1e-3)


@pytest.mark.parametrize(
    ("observation", "area"), [("east", 0.5), (["west", "east"], 1), ([(0, 0.5), (0.5, 1)], 0.25)]
)
def test_the_weight_measures_the_observed_area(observation, area):
    assert build(unit_mesh("quad"), observation=observation).weight.sum() == pytest.approx(area)


def test_the_boundary_is_zero_by_default(mesh):
    problem = build(mesh)
    assert problem.system.states == 3**mesh.dimension + 4**3 * (mesh.cell_type == "pyramid")
    assert problem.forcing is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sources": ["wets"]}, r"sources\[0\]: Unknown region 'wets'. Did you mean 'west'"),
        ({"sources": ["left"]}, "'left' is a boundary"),
        ({"sources": "west"}, "sources must be a list"),
        ({"sources": ["west", "west"]}, r"sources\[1\] needs a name of its own"),
        ({"sources": [{"centre": (0, 0)}]}, "Did you mean 'center'"),
        ({"sources": [{"center": (0, 0)}]}, "center with width"),
        ({"sources": [{"center": (9, 9), "width": 1}]}, "outside the mesh"),
        ({"sources": [{"box": (2, 3)}]}, "outside the mesh"),
        ({"observation": "eats"}, "observation: .* Did you mean 'east'"),
        ({"observation": "east", "sensors": [(0, 0)]}, "not both"),
        ({"sensors": [(0, 0), (1.01, 0)]}, r"sensors\[1\] .* outside"),
        ({"sensors": [(0, 0, 0)]}, "sensors must have shape"),
        ({"dirichlet": {"lefft": 0}}, "dirichlet: .* Did you mean 'left'"),
        ({"dirichlet": {"west": 0}}, "'west' is a region"),
        ({"dirichlet": ["left"]}, "dirichlet must map"),
        ({"dirichlet": {"left": np.nan}}, r"dirichlet\['left'\]"),
        ({"dirichlet": {"left": 0}, "neumann": {"left": 1}}, "overlaps"),
        ({"robin": {"left": 1}}, "must be a pair"),
        ({"robin": {"left": (-1, 0)}}, "transfer coefficient"),
        ({"diffusion": {"west": 1}}, "diffusion has no value near"),
        ({"capacity": -1}, "capacity must be positive"),
        ({"sources": [{"region": "west", "power": 1, "height": 1}]}, "not both"),
        ({"sources": [{"region": "west", "boundary": "left"}]}, "not both"),
        ({"sources": [{"boundary": "left"}]}, "where the state is fixed"),
        ({"sources": [{"region": "west", "box": (0.6, 0.7)}]}, "outside its region"),
        ({"sources": [{"box": (1, 2), "power": 1}]}, "outside the mesh"),
        ({"sources": [{"center": (0.5, 0.5), "width": 1e-300}]}, "width .* must be at least"),
        ({"loads": [{"region": "west", "power": [1, 2]}]}, r"loads\[0\] must have shape \(1\)"),
        ({"materials": {"west": STEEL}}, "materials has no value near .* in 'east'"),
        ({"materials": STEEL, "capacity": 1}, "not both"),
        ({"materials": {"west": {"density": 1}}}, "needs each of"),
        ({"materials": STEEL | {"heat capacity": 1}}, "Did you mean 'heat_capacity'"),
        ({"velocity": (1, 0), "wind": (1, 0)}, "not both"),
        ({"initial_state": {"west": 20}}, "initial_state has no value near"),
        ({"outputs": {"a": {"point": (0, 0), "region": "west"}}}, "needs one of"),
        ({"outputs": {"a": {"box": (2, 3), "mean": True}}}, "no part of the mesh"),
        ({"sensors": {"probe": (2, 0)}}, r"sensors\['probe'\] .* outside"),
        ({"sensor": [(0, 0)]}, "Did you mean 'sensors'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        build(unit_mesh("triangle"), **arguments)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([(0, 1, 2), (0, 2, 4)], "cells must hold whole numbers from 0 to 3"),
        ([(0, 1, 2)], r"points\[3\] belongs to no cell"),
        ([(0, 1, 2), (3, 3, 0)], r"cells\[1\].* flat"),
        ([(0, 2, 1, 3)], "not convex"),
        ([(0, -1, 1, 2), (0, 2, 3)], "only at the end"),
        ([(0, 1), (2, 3)], "triangles or quadrilaterals"),
    ],
)
def test_bad_meshes_are_named(cells, message):
    with pytest.raises(InputError, match=message):
        Mesh(points=[(0, 0), (1, 0), (1, 1), (0, 1)], cells=cells)
