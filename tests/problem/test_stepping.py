import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.system import LinearSystem

STEPS, STATES, SOURCES, OUTPUTS = 5, 4, 3, 2
SHARES = {"crank_nicolson": (0.5, 0.5), "piecewise_constant": (0.5, 1), "implicit_euler": (1, 1)}
CONTROL = np.random.default_rng(1).uniform(size=(STEPS, SOURCES))


@pytest.fixture(params=SHARES)
def problem(request):
    draw = np.random.default_rng(0).standard_normal
    system = LinearSystem(
        mass=np.eye(STATES) + 0.1 * draw((STATES, STATES)),
        stiffness=draw((STATES, STATES)),
        load=draw((STATES, SOURCES)),
        observation=draw((OUTPUTS, STATES)),
    )
    return Problem(
        system=system,
        scheme=request.param,
        time_step=0.2,
        target=draw((STEPS, OUTPUTS)),
        weight=[[2, 1], [1, 3]],
        terminal_weight=4,
        initial_state=draw(STATES),
        previous_control=[1, 0, 1],
        forcing=draw((STEPS, STATES)),
        output_offset=draw((STEPS, OUTPUTS)),
    )


def dense_states(problem, control):
    """All steps in one solve, with the time before the horizon as one more block."""
    system, (a, b) = problem.system, SHARES[problem.scheme]
    now, before = np.eye(STEPS, STEPS + 1, k=1), np.eye(STEPS, STEPS + 1)
    matrix = np.kron((now - before) / problem.time_step, system.mass.toarray())
    matrix += np.kron(a * now + (1 - a) * before, system.stiffness.toarray())
    loads = np.kron(b * now + (1 - b) * before, system.load.toarray())
    right = loads @ np.r_[problem.previous_control, control.ravel()] + problem.forcing.ravel()
    right -= matrix[:, :STATES] @ problem.initial_state
    return np.linalg.solve(matrix[:, STATES:], right).reshape(STEPS, STATES)


def dense_jacobian(problem):
    """(steps, outputs, steps, sources)."""
    units = np.eye(CONTROL.size).reshape(-1, STEPS, SOURCES)
    changes = [dense_states(problem, unit) - dense_states(problem, 0 * unit) for unit in units]
    outputs = np.array(changes) @ problem.system.observation.toarray().T
    return outputs.transpose(1, 2, 0).reshape(STEPS, OUTPUTS, STEPS, SOURCES)


def test_states_outputs_and_cost_agree_with_a_dense_solve(problem):
    states = dense_states(problem, CONTROL)
    outputs = states @ problem.system.observation.toarray().T + problem.output_offset
    errors = outputs - problem.target
    cost = np.einsum("t,ti,ij,tj", [1, 1, 1, 1, 5], errors, [[2, 1], [1, 3]], errors) / 2
    assert_allclose(stepping.simulate(problem, CONTROL), states)
    assert_allclose(stepping.observe(problem, CONTROL), outputs)
    assert stepping.tracking_cost(problem, CONTROL) == pytest.approx(cost)


def test_homogeneous_outputs_and_pull_back_are_the_jacobian(problem):
    jacobian = dense_jacobian(problem)
    forwards = stepping.observe(problem, CONTROL, homogeneous=True)
    assert_allclose(forwards, np.tensordot(jacobian, CONTROL))
    backwards = stepping.pull_back(problem, problem.target)
    assert_allclose(backwards, np.tensordot(problem.target, jacobian))


def test_the_impulse_response_is_each_block_column(problem):
    response = stepping.impulse_response(problem, sp.csr_array(problem.system.observation))
    for step in range(STEPS):
        assert_allclose(response[: STEPS - step], dense_jacobian(problem)[step:, :, step])


def test_a_step_is_shared_by_targets_but_not_by_step_lengths(problem):
    step = stepping.stepper(problem)
    assert stepping.stepper(dataclasses.replace(problem, target=2 * problem.target)) is step
    assert stepping.stepper(dataclasses.replace(problem, time_step=0.1)) is not step


def test_bad_input_is_named(problem):
    with pytest.raises(InputError, match="control must have shape"):
        stepping.simulate(problem, CONTROL.T)
    zero = np.zeros((STATES, STATES))
    system = dataclasses.replace(problem.system, mass=zero, stiffness=zero)
    with pytest.raises(InputError, match=r"system: .* singular"):
        stepping.simulate(dataclasses.replace(problem, system=system), CONTROL)
