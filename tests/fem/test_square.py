import json

import numpy as np
import pytest
import scipy.linalg as la
import skfem
from numpy.testing import assert_allclose, assert_array_equal

from pyomo_tipa.errors import InputError, LimitError
from pyomo_tipa.fem.square import convection_diffusion, paper_wind, poisson
from pyomo_tipa.problem.stepping import observe, simulate, tracking_cost

BUILDERS = {"poisson": poisson, "convection_diffusion": convection_diffusion}
both = pytest.mark.parametrize("build", BUILDERS.values())


def all_off(problem):
    return np.zeros((problem.steps, problem.system.sources))


def rates(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def bump(x):
    return np.prod(np.sin(np.pi * x), axis=0)


def bump_along(wind, x):
    slopes = [np.pi * np.cos(np.pi * x[k]) * bump(np.delete(x, k, axis=0)) for k in range(len(x))]
    return sum(w * slope for w, slope in zip(wind(x), slopes, strict=True))


@pytest.mark.parametrize("index", range(20))
def test_benchmark_controls_give_their_objectives(shared, index):
    instance = json.loads((shared / "benchmark/instances.json").read_text())[index]
    problem = BUILDERS[instance["pde"]](
        max_active=instance["max_active"], target_centers=instance["target_centers"]
    )
    control = all_off(problem)
    assert tracking_cost(problem, control) == pytest.approx(instance["objective_all_off"], 1e-8)
    for step, sources in enumerate(instance["best_control"]):
        control[step, sources] = 1
    assert tracking_cost(problem, control) == pytest.approx(instance["best_known"], 1e-8, abs=0)


def space_error(build, cells, dimension=2, diffusion=1.0, wind=None):
    """Against y = t^2 bump, which leaves Crank-Nicolson no error of its own."""

    def forcing(t, x):
        transport = 0 if wind is None else bump_along(wind, x)
        return 2 * t * bump(x) + t**2 * (diffusion * len(x) * np.pi**2 * bump(x) + transport)

    problem = build(
        cells=cells,
        dimension=dimension,
        steps=4,
        diffusion=diffusion,
        observation=None,
        source_grid=1,
        forcing=forcing,
        target=lambda t, x: t**2 * bump(x),
    )
    return np.sqrt(tracking_cost(problem, all_off(problem)))


@pytest.mark.parametrize(("build", "wind"), [(poisson, None), (convection_diffusion, paper_wind)])
@pytest.mark.parametrize(("dimension", "sizes"), [(2, (8, 16, 32)), (3, (9, 18))])
def test_second_order_in_space(build, wind, dimension, sizes):
    errors = [space_error(build, cells, dimension, wind=wind) for cells in sizes]
    assert_allclose(rates(errors), 2, atol=0.1)


def test_upwinding_is_consistent():
    # Upwinding the stiffness but not the mass or the load gives first order.
    errors = [
        space_error(convection_diffusion, cells, diffusion=1e-6, wind=paper_wind)
        for cells in (8, 16, 32)
    ]
    assert rates(errors).min() > 1.8


@pytest.mark.parametrize(("scheme", "order"), [("crank_nicolson", 2), ("implicit_euler", 1)])
def test_order_in_time(scheme, order):
    # Against y = cos(8 t) mode, where the mode is one of the mesh, which leaves no error in space.
    system = poisson(cells=6, diffusion=0.01, target=0).system
    values, modes = la.eigh(system.stiffness.toarray(), system.mass.toarray())
    geometry = poisson(cells=6, observation=None, target=0).geometry
    mode = np.zeros(len(geometry.points))
    mode[geometry.state_nodes] = modes[:, 0]
    field = skfem.Basis(
        skfem.MeshTri(geometry.points.T.copy(), geometry.cells.T.copy()), skfem.ElementTriP1()
    ).interpolator(mode)

    def error(steps):
        problem = poisson(
            cells=6,
            steps=steps,
            time_step=1 / steps,
            scheme=scheme,
            diffusion=0.01,
            observation=None,
            source_grid=1,
            initial_state=mode,
            forcing=lambda t, x: (values[0] * np.cos(8 * t) - 8 * np.sin(8 * t)) * field(x),
            target=lambda t, x: np.cos(8 * t) * mode,
        )
        return np.sqrt(tracking_cost(problem, all_off(problem)) / steps)

    assert_allclose(rates([error(steps) for steps in (10, 20, 40)]), order, atol=0.1)


def test_upwinding_damps_the_oscillation_at_an_outflow_layer():
    def steady_middle_row(diffusion, wind):
        problem = convection_diffusion(
            cells=16, steps=1, diffusion=diffusion, wind=wind, forcing=1.0, target=0
        )
        x, y = problem.geometry.points[problem.geometry.state_nodes].T
        return problem.system.stiffness.toarray(), problem.forcing[0], x, y == 0.5

    stiffness, load, x, middle = steady_middle_row(1e-3, (1, 0))
    # Away from the layer, the exact solution is x.
    assert_allclose(np.linalg.solve(stiffness, load)[middle], x[middle], atol=1e-3)
    # At diffusion 1 nothing is upwinded, which gives the parts of the plain Galerkin matrix.
    laplace, load, *_ = steady_middle_row(1, (0, 0))
    galerkin = steady_middle_row(1, (1, 0))[0] - laplace + 1e-3 * laplace
    assert np.abs(np.linalg.solve(galerkin, load) - x)[middle].max() > 0.5


def test_upwinded_sources_are_loaded_like_a_forcing():
    problem = convection_diffusion(cells=6, diffusion=1e-3, source_grid=1, forcing=100.0)
    assert_allclose(problem.system.load.toarray()[:, 0], problem.forcing[0])


@both
@pytest.mark.parametrize("scheme", ["crank_nicolson", "implicit_euler"])
def test_a_target_at_sources_is_reached_by_them(build, scheme):
    arguments = {"cells": 12, "steps": 5, "scheme": scheme, "initial_state": bump, "forcing": 3.0}
    centers = build(**arguments).geometry.source_centers
    problem = build(target_centers=centers[[7, 11]], **arguments)
    control = all_off(problem)
    control[:, [7, 11]] = 1
    assert_allclose(observe(problem, control), problem.target, rtol=1e-10)


def test_sources_are_numbered_with_x_fastest():
    centers = convection_diffusion(cells=8, source_grid=(4, 2)).geometry.source_centers
    assert_allclose(centers[[0, 1, 4]], [(0.125, 0.25), (0.375, 0.25), (0.125, 0.75)])
    centers = poisson(cells=4, source_grid=3, dimension=3).geometry.source_centers
    assert_allclose(centers[[0, 1, 8]], [(0.25, 0.25, 0.5), (0.5, 0.25, 0.5), (0.75, 0.75, 0.5)])


@both
@pytest.mark.parametrize("dimension", [2, 3])
def test_geometry_and_weight_describe_the_observed_box(build, dimension):
    box = [(0, 0.5), (0.25, 1), (0.5, 0.75)][:dimension]
    problem = build(cells=4, steps=2, dimension=dimension, observation=box)
    geometry, control = problem.geometry, all_off(problem) + 1
    assert problem.weight.sum() == pytest.approx(np.prod(np.diff(box)))
    field = np.zeros(len(geometry.points))
    field[geometry.state_nodes] = simulate(problem, control)[-1]
    assert_allclose(observe(problem, control)[-1], field[geometry.output_nodes])
    assert_array_equal(np.unique(geometry.cells[geometry.observed_cells]), geometry.output_nodes)


def test_a_seed_draws_the_papers_target():
    centers = np.random.default_rng(5).uniform(0.1, 0.9, (2, 2))
    drawn = poisson(cells=8, max_active=2, seed=5).target
    assert_array_equal(drawn, poisson(cells=8, target_centers=centers).target)


def test_time_grid_and_other_fields():
    assert poisson(cells=4, steps=5, horizon=2).time_step == 0.5
    assert poisson(cells=4, steps=1).steps == 1
    assert poisson(cells=4, terminal_weight=2).terminal_weight == 2
    assert [poisson(cells=4, max_active=n).max_active for n in (0, 99, None)] == [0, 99, None]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": 1}, "cells"),
        ({"steps": 0}, "steps"),
        ({"max_active": -1}, "max_active"),
        ({"max_activ": 1}, "Did you mean 'max_active'"),
        ({"shceme": "implicit_euler"}, "Did you mean 'scheme'"),
        ({"scheme": "euler", "forcing": lambda t, x: t}, "implicit_euler"),
        ({"dimension": 4}, "dimension"),
        ({"source_grid": (2, 2, 2)}, "source_grid"),
        ({"source_height": np.inf}, "source_height"),
        ({"observation": (0.3, 0.31)}, "observation .* holds no whole cell"),
        ({"observation": (0.5, 0.25)}, "observation is empty"),
        ({"target": np.zeros((3, 3))}, "target must have shape"),
        ({"target": lambda x: x[0]}, r"target\(t, x\)"),
        ({"target": lambda t, x: x[0] * np.nan}, "target contains NaN"),
        ({"target": 0, "seed": 1}, "only one of"),
        ({"target_centers": [0.5, 0.5]}, "target_centers"),
        ({"target_centers": [(1.5, 0.5)]}, "target_centers"),
        ({"horizon": 1, "time_step": 0.1}, "horizon or time_step"),
        ({"horizon": -1}, "horizon"),
        ({"diffusion": 0}, "diffusion must be positive"),
        ({"wind": (1, 2, 3)}, "wind must have 2 components"),
        ({"initial_state": np.ones(2)}, "initial_state"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        convection_diffusion(**{"cells": 4, **arguments})


@pytest.mark.parametrize("argument", ["cells", "steps", "source_grid"])
def test_huge_sizes_are_refused_before_allocation(argument):
    with pytest.raises(LimitError, match="GiB"):
        poisson(**{"cells": 4, argument: 10**13})
