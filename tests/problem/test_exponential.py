from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import expm

from pyomo_tipa import LinearSystem, NumericalError, Problem, simulate
from pyomo_tipa.problem import exponential, stepping

CONTROL = np.array([[1.0, 0], [0, 1], [0, 0], [1, 1], [0, 0], [0, 0]])


@pytest.fixture(autouse=True)
def _few_states_count_as_many(monkeypatch):
    monkeypatch.setattr(exponential, "DENSE_STATES", 100)


def channel(nodes, *, diffusion=1.0, courant=0.0, **fields):
    """Linear elements on a line that is held at 0 at its inlet, with upwinding for the flow."""

    def band(*values):
        return sp.diags_array(values, offsets=[-1, 0, 1], shape=(nodes, nodes))

    system = LinearSystem(
        mass=band(1 / 6, 4 / 6, 1 / 6),
        stiffness=diffusion * band(-1.0, 2.0, -1.0) + courant * band(-0.6, 0.2, 0.4),
        load=max(diffusion / nodes, courant, 1) * np.eye(nodes)[:, [nodes // 10, nodes // 2]],
        observation=np.eye(nodes)[[nodes // 3, -2]],
    )
    target = np.zeros((len(CONTROL), 2))
    return Problem(system=system, target=target, time_step=1.0, scheme="exact", **fields)


def by_matrix_exponential(problem):
    system, size = problem.system, problem.system.states
    forcing = np.zeros(size) if problem.forcing is None else problem.forcing[0]
    parts = [-system.stiffness.toarray(), system.load.toarray(), forcing[:, None]]
    rates = np.linalg.solve(system.mass.toarray(), np.hstack(parts))
    step = expm(np.vstack([rates, np.zeros((3, size + 3))]))[:size]
    states = [np.zeros(size) if problem.initial_state is None else problem.initial_state]
    for now in CONTROL:
        states.append(step @ np.r_[states[-1], now, 1])
    return np.array(states[1:])


@pytest.mark.parametrize(("nodes", "tolerance"), [(30, 1e-10), (160, 3e-4)])
@pytest.mark.parametrize(("diffusion", "courant"), [(0.1, 0), (2e3, 0), (0, 5), (0.01, 40)])
def test_the_states_are_those_of_the_matrix_exponential(nodes, tolerance, diffusion, courant):
    problem = channel(
        nodes, diffusion=diffusion, courant=courant, initial_state=1.0, forcing=np.full(nodes, 0.1)
    )
    expected = by_matrix_exponential(problem)
    assert_allclose(simulate(problem, CONTROL), expected, atol=tolerance * abs(expected).max())


@pytest.mark.parametrize("nodes", [30, 160])
def test_a_quenched_body_does_not_ring(nodes):
    problem = channel(nodes, diffusion=nodes**2 / 20, initial_state=200.0)
    states = simulate(problem, 0 * CONTROL)
    assert states.min() > 0
    assert (np.diff(states, axis=0) < 0).all()
    assert simulate(replace(problem, scheme="piecewise_constant"), 0 * CONTROL).min() < -50


@pytest.mark.parametrize("nodes", [30, 160])
@pytest.mark.parametrize("courant", [0.1, 7])
def test_gradient_impulse_response_and_written_step_agree_with_the_march(nodes, courant):
    problem = channel(nodes, diffusion=0.5, courant=courant)
    outputs, slopes = stepping.observe(problem, CONTROL), np.random.default_rng(0).random((6, 2))
    assert np.vdot(stepping.pull_back(problem, slopes), CONTROL) == pytest.approx(
        np.vdot(slopes, outputs), rel=1e-10
    )
    response = stepping.impulse_response(problem, problem.system.observation)
    assert_allclose(np.einsum("tks,ts", response[::-1], CONTROL), outputs[-1], atol=1e-10)
    (left, right), states = stepping.step_matrices(problem), simulate(problem, CONTROL)
    assert_allclose(
        left @ states[3], right @ states[2] + problem.system.load @ CONTROL[3], atol=1e-9
    )


def test_a_state_without_mass_follows_at_once_and_an_insulated_one_adds_up():
    system = LinearSystem(
        mass=np.diag([2.0, 0]), stiffness=[[1, -1], [-1, 1]], load=[[0], [3]], observation=[[1, 0]]
    )
    problem = Problem(system=system, target=np.zeros((2, 1)), time_step=4.0, scheme="exact")
    assert_allclose(simulate(problem, [[1], [0]]), [[6, 9], [6, 6]])


def test_a_system_that_cannot_be_followed_is_refused(monkeypatch):
    monkeypatch.setattr(exponential, "SUBSTEPS", (2, 3))
    with pytest.raises(NumericalError, match="Use shorter steps"):
        simulate(channel(160, diffusion=0, courant=41), CONTROL)
