import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.constants import Stefan_Boltzmann
from scipy.optimize import brentq

from pyomo_tipa import InputError, evaluate, mesh_problem, poisson, simulate, solve
from tests.support.meshes import unit_mesh

BENCHMARK = Path(__file__).resolve().parents[3] / "shared" / "benchmark" / "nonlinear.json"
SINKS = {
    "cubic": lambda y: 30 * y**3,
    "radiation": lambda y: 5 * ((1 + y) ** 4 - 1),
    "exothermic": lambda y: -3 * (pyo.exp(y) - 1),
}
STEEL = {"conductivity": 20, "density": 7800, "heat_capacity": 500}


def on_square(cells=4, **arguments):
    usual = {"sources": ["west"], "steps": 4, "scheme": "implicit_euler"}
    return mesh_problem(unit_mesh("quad", cells), **usual | arguments)


def states(problem, on=1.0):
    return simulate(problem, np.full((problem.steps, problem.system.sources), on))


def nodes(problem):
    return problem.geometry.points[problem.geometry.state_nodes]


@pytest.mark.skipif(not BENCHMARK.exists(), reason="needs ../shared")
@pytest.mark.parametrize("index", range(6))
def test_the_benchmark_controls_have_their_stated_objectives(index):
    case = json.loads(BENCHMARK.read_text())[index]
    problem = poisson(
        max_active=case["max_active"],
        target_centers=case["target_centers"],
        sink=SINKS[case["sink"]],
    )
    control = np.array([np.isin(np.arange(25), on) for on in case["best_control"]], dtype=float)
    assert evaluate(problem, control) == (pytest.approx(case["best_known"], rel=1e-8), ())
    assert evaluate(problem, 0 * control)[0] == pytest.approx(case["objective_all_off"], rel=1e-8)


def test_crank_nicolson_with_a_sink_is_of_second_order():
    def exact(t, x):
        return np.sin(3 * t) * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    def forcing(t, x):
        return 3 * exact(t + np.pi / 6, x) + 2 * np.pi**2 * exact(t, x) + 30 * exact(t, x) ** 3

    def error(n):
        problem = poisson(
            cells=n, steps=n, time_step=0.5 / n, target=0, forcing=forcing, sink=SINKS["cubic"]
        )
        return np.abs(states(problem, 0)[-1] - exact(0.5, nodes(problem).T)).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("scheme", "order"), [("crank_nicolson", 2), ("implicit_euler", 1)])
def test_a_capacity_by_temperature_converges_at_the_order_of_the_scheme(scheme, order):
    # (1 + y) y' = -y (1 + y) has the solution exp(-t).
    material = {"conductivity": 1, "density": 2, "heat_capacity": lambda y: (1 + y) / 2}

    def error(steps):
        problem = on_square(
            2,
            materials=material,
            sink={"law": "polynomial", "coefficients": [0, 1, 1]},
            neumann={},
            initial_state=1,
            steps=steps,
            scheme=scheme,
        )
        return np.abs(states(problem, 0)[-1] - np.exp(-1)).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("law", [lambda y: 0.02 * y, [[0, 0], [2000, 40]]])
def test_a_conductivity_by_temperature_gives_the_steady_profile(law):
    problem = on_square(
        materials={"west": STEEL | {"conductivity": law}, "east": STEEL | {"conductivity": law}},
        dirichlet={"left": 1200, "right": 300},
        initial_state=300,
        time_step=1e10,
    )
    exact = np.sqrt(1200**2 + (300**2 - 1200**2) * nodes(problem)[:, 0])
    assert states(problem, 0)[-1] == pytest.approx(exact, rel=1e-8)


def test_no_heat_is_lost_in_a_peak_of_the_capacity():
    table = [[329, 500], [330, 20_500], [331, 500]]
    problem = on_square(
        materials=STEEL | {"heat_capacity": table},
        sources=[{"region": ["west", "east"], "power": 7800 * 100}],
        neumann={},
        initial_state=300,
        time_step=125,
    )
    assert states(problem)[-1] == pytest.approx(300 + (100 * 500 - 20_000) / 500)


@pytest.mark.parametrize(("unit", "zero"), [(None, 0), ("C", 273.15)])
def test_a_radiating_slab_comes_to_its_balance(unit, zero):
    problem = on_square(
        materials=STEEL,
        dirichlet={"left": 1200 - zero},
        radiation={"right": (0.8, 300 - zero)},
        temperature_unit=unit,
        initial_state=300 - zero,
        time_step=1e10,
    )
    face = brentq(lambda t: 20 * (1200 - t) - 0.8 * Stefan_Boltzmann * (t**4 - 300**4), 300, 1200)
    exact = 1200 + (face - 1200) * nodes(problem)[:, 0]
    assert states(problem, 0)[-1] + zero == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("source", "fixed"),
    [
        ({"boundary": "right", "transfer": 3, "ambient": 2}, {"robin": {"right": (3, 2)}}),
        ({"region": "east", "sink": SINKS["cubic"]}, {"sink": {"east": SINKS["cubic"]}}),
        ({"region": ["west", "east"], "velocity": [2, 0]}, {"velocity": [2, 0]}),
    ],
)
def test_a_switched_operator_is_the_fixed_one_when_on_and_none_when_off(source, fixed):
    common = {"dirichlet": {"left": 1}, "time_step": 0.1}
    switched = on_square(sources=[source], **common)
    assert states(switched) == pytest.approx(states(on_square(**fixed, **common), 0))
    assert states(switched, 0) == pytest.approx(states(on_square(**common), 0))
    assert np.abs(states(switched) - states(switched, 0)).max() > 0.02


def test_a_linear_sink_gives_the_linear_problem_and_its_proof():
    problem = poisson(cells=6, steps=3, source_grid=2, sink=lambda y: 4 * y - 1)
    bent = poisson(cells=6, steps=3, source_grid=2, sink=lambda y: 4 * y - 1 + 1e-12 * y**3)
    linear, other = solve(problem), solve(bent, skip=["tree"])
    assert (problem.terms, linear.status, linear.estimate) == ((), "optimal", None)
    assert np.array_equal(linear.control, other.control)
    assert linear.objective == pytest.approx(other.objective, rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sink": 3}, "sink must be a function"),
        ({"sink": "y**3"}, "sink must be a function"),
        ({"sink": {"law": "powr"}}, "Did you mean 'power'"),
        ({"sink": {"law": "power", "factor": 1}}, "takes factor and exponent"),
        ({"sink": [[1, 2], [0, 3]]}, "first entries rise"),
        ({"sink": SINKS["cubic"], "scheme": "exact"}, "'exact' is for linear .* sink"),
        ({"radiation": {"left": (0.8, 20)}, "initial_state": 20}, "temperature_unit"),
        ({"radiation": {"left": (80, 300)}, "initial_state": 300}, "at most 1"),
        ({"materials": STEEL | {"density": lambda y: 1 + y}}, "into heat_capacity"),
        ({"materials": STEEL | {"conductivity": lambda y: y - 1}}, "must be positive"),
        (
            {"materials": STEEL | {"heat_capacity": pyo.exp}, "velocity": [1, 0]},
            "constant capacity",
        ),
        ({"sources": [{"region": "west", "transfer": 1}]}, "both transfer and ambient"),
        ({"sources": [{"boundary": "left", "velocity": [1, 0]}]}, "needs a region"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        on_square(**arguments)
