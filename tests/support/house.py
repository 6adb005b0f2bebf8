"""Two rooms in joules, watts and seconds, small enough to try every schedule."""

import itertools

import numpy as np

from pyomo_tipa import LinearSystem, Problem

POWER = np.array([2000.0, 1500.0])


def two_rooms(steps=4, **fields):
    system = LinearSystem(
        mass=np.diag([2e6, 1.5e6]),
        stiffness=[[90.0, -30.0], [-30.0, 70.0]],
        load=np.diag(POWER),
        observation=np.eye(2),
    )
    given = {
        "system": system,
        "target": np.zeros((steps, 1)),
        "weight": 0,
        "time_step": 1800.0,
        "scheme": "exact",
        "initial_state": [19.0, 18.0],
        "source_names": ["stove", "radiator"],
        "source_power": POWER,
        "output_names": ["living", "bath"],
    }
    return Problem(**given | fields)


def every_schedule(problem):
    shape = (problem.steps, problem.system.sources)
    return np.reshape(list(itertools.product((0.0, 1.0), repeat=np.prod(shape))), (-1, *shape))
