"""Small plants for the controller, and a loop around them that shares none of its code."""

from dataclasses import replace

import numpy as np

import pyomo_tipa as tipa

# The whole plan is not what these tests are about.
BRIEF = {
    "effort": 0.02,
    "threads": 1,
    "skip": ("penalty", "annealing", "patterns", "windows", "tree"),
}
TANKS = tipa.LinearSystem(
    stiffness=[[0.5, -0.2], [-0.2, 0.4]], load=[[0.5, 0.1], [0.0, 0.3]], observation=np.eye(2)
)


def tanks(steps=6, **fields):
    given = {"system": TANKS, "target": np.full((steps, 2), 0.7), "time_step": 1.0}
    return tipa.Problem(**given | {"scheme": "exact"} | fields)


def tanks_with_rules():
    """The problem of the stored sample."""
    rules = [tipa.MinUp(3), tipa.OnTime(most=4), tipa.Tariff(1.0), tipa.PeakPower(price=0.01)]
    return tanks(rules=rules, source_power=[2000, 1000], output_lower=-5, held_for=np.inf)


def stepped(plant, state, previous, control, load=0.0):
    """The state after one step of a plant whose forcing is constant."""
    forcing = load + (0 * state if plant.forcing is None else plant.forcing[0])
    one = tipa.Problem(
        system=plant.system,
        target=plant.target[:1],
        time_step=plant.time_step,
        scheme=plant.scheme,
        terms=plant.terms,
        continuous=plant.continuous,
        initial_state=state,
        previous_control=previous,
        forcing=forcing,
    )
    return tipa.simulate(one, control[None])[0]


def run(controller, steps, plant=None, *, load=0.0, read=None):
    """Controls, states and decisions. `read` turns the outputs into readings."""
    plant = plant or controller.problem
    state = np.zeros(plant.system.states) if plant.initial_state is None else plant.initial_state
    previous, controls, states, decisions = plant.previous_control, [], [], []
    for _ in range(steps):
        given = {"readings": read(plant.system.observation @ state)} if read else {"state": state}
        controls.append(controller.step(**given))
        state, previous = stepped(plant, state, previous, controls[-1], load), controls[-1]
        states.append(state)
        decisions.append(controller.last)
    return np.array(controls), np.array(states), decisions


def longer(problem, times, **fields):
    """The problem's steps several times over."""
    return replace(problem, target=np.tile(problem.target, (times, 1)), **fields)
