"""Small problems and files for the tests of files, plots and the command line."""

from pathlib import Path

import numpy as np

from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.system import LinearSystem

MODELS = Path(__file__).resolve().parents[2] / "models"
SAMPLES = Path(__file__).resolve().parents[1] / "files" / "samples"

STIFFNESS = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
LOAD = np.array([[1.0, 0], [0, 0], [0, 2]])
OBSERVATION = np.array([[0.0, 1, 0]])
CONTROL = np.array([[1.0, 0], [0, 1], [0, 1], [0, 0]])

ROD = """\
version = 1
max_active = 1
source_names = ["left", "right"]

[matrices]
stiffness = [[2, -1, 0], [-1, 2, -1], [0, -1, 2]]
load = [[1, 0], [0, 0], [0, 2]]
observation = [[0, 1, 0]]

[time]
steps = 4
step = 0.5
scheme = "implicit_euler"

[target]
values = 0.3
"""


def rod(**changes):
    """The problem that `ROD` states."""
    fields = {
        "system": LinearSystem(stiffness=STIFFNESS, load=LOAD, observation=OBSERVATION),
        "target": np.full((4, 1), 0.3),
        "time_step": 0.5,
        "scheme": "implicit_euler",
        "max_active": 1,
        "source_names": ("left", "right"),
    }
    return Problem(**fields | changes)


def rod_outputs(control):
    """The rod's output in each step, by dense implicit Euler steps."""
    state, outputs = np.zeros(3), []
    for now in control:
        state = np.linalg.solve(np.eye(3) + 0.5 * STIFFNESS, state + 0.5 * LOAD @ now)
        outputs.append(state[1])
    return np.array(outputs)


def rod_objective(control):
    return 0.5 * ((rod_outputs(control) - 0.3) ** 2).sum()


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
