from dataclasses import replace

import numpy as np
import pytest

import pyomo_tipa as tipa
from tests.support.loops import run, stepped, tanks

# A room and its wall, in joules and kelvin. Only the room has a sensor.
ROOM = tipa.LinearSystem(
    mass=np.diag([2e6, 4e6]),
    stiffness=[[300, -250], [-250, 290]],
    load=[[3000], [0]],
    observation=[[1, 0]],
)


def room():
    fields = {"system": ROOM, "target": np.full((4, 1), 294.0), "time_step": 900.0}
    return tanks(initial_state=293.0, forcing=[50 * 278, 40 * 278], **fields)


@pytest.mark.parametrize("load", [[-700, 0], [0, -700]], ids=["in the room", "in the wall"])
def test_a_constant_disturbance_leaves_no_offset(load):
    rng, errors = np.random.default_rng(0), {}

    def read(outputs):
        return [None] if rng.random() < 0.3 else outputs + 0.05 * rng.normal()

    for drift in (0, 0.01):
        controller = tipa.Controller(room(), 4, noise=0.05, drift=drift, time_limit=0)
        states = run(controller, 220, load=np.array(load), read=read)[1]
        errors[drift] = abs(states[-100:, 0].mean() - 294)
    assert errors[0.01] < 0.06 < errors[0] / 2


def test_measured_states_teach_a_load_too():
    plant = replace(room(), forcing=room().forcing[0] - [900, 0])
    learning, deaf, told = (
        tipa.Controller(problem, 4, drift=drift, time_limit=0)
        for problem, drift in ((room(), 0.01), (room(), 0), (plant, 0))
    )
    errors = [run(one, 100, plant)[1][-60:, 0] - 294 for one in (learning, deaf, told)]
    assert learning._memory.estimate.load == pytest.approx(-0.3, abs=0.003)
    # One step of the heater is 1.3 K, so even the cycle of a known load has a mean of its own.
    offsets, costs = np.abs(np.mean(errors, axis=1)), np.mean(np.square(errors), axis=1)
    assert offsets[0] <= min(offsets[2] + 0.01, offsets[1] / 2)
    assert costs[0] <= 1.01 * costs[2] < costs[1] / 1.2


def test_the_estimate_is_that_of_a_textbook_filter():
    problem, rng = tanks(output_offset=[5.0, -1.0]), np.random.default_rng(2)
    controller = tipa.Controller(problem, 2, noise=[0.1, 0.2], time_limit=0)
    estimator = controller._engine.estimator
    free = np.column_stack([stepped(problem, e, None, np.zeros(2)) for e in np.eye(2)])
    driven = np.column_stack([stepped(problem, np.zeros(2), None, e) for e in np.eye(2)])
    transition, sensors = np.eye(6), np.eye(2, 6) + np.eye(2, 6, 4)
    transition[:2, :4] = np.hstack([free, driven])
    mean, covariance = np.zeros(6), estimator.first().covariance
    for seen in ([0, 1], [1], [], [0], [0, 1]):
        values = rng.random(2)
        h = sensors[seen]
        gain = (
            covariance
            @ h.T
            @ np.linalg.inv(h @ covariance @ h.T + np.diag(np.array([0.01, 0.04])[seen]))
        )
        mean, covariance = (
            mean + gain @ (values[seen] - h @ mean),
            covariance - gain @ h @ covariance,
        )
        control = controller.step(readings={f"y{k}": values[k] + [5, -1][k] for k in seen})
        np.testing.assert_allclose(controller.last.state, mean[:2], atol=1e-10)
        mean = transition @ mean + np.r_[driven @ control, np.zeros(4)]
        covariance = transition @ covariance @ transition.T + estimator._process


def test_three_nodes_of_a_mesh_find_a_wrong_start_in_all_its_region():
    problem = tipa.poisson(
        cells=12, steps=6, time_step=0.01, source_grid=2, scheme="exact", seed=5000
    )
    warm = tipa.simulate(problem, np.ones((6, 4)))[-1]
    plant, errors = replace(problem, initial_state=warm), []
    few = np.where(np.isin(np.arange(problem.system.outputs), [0, 3, 14]), 0, np.nan)
    for shown in (0 * few + np.nan, few, np.zeros(len(few))):
        controller = tipa.Controller(problem, 2, noise=1e-3, time_limit=0)
        _, states, decisions = run(controller, 5, plant, read=lambda z, shown=shown: z + shown)
        errors.append(np.abs(problem.system.observation @ (decisions[-1].state - states[-2])).max())
    assert max(errors[1:]) < errors[0] / 20
