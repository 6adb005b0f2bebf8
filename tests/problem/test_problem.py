import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_tipa.errors import InputError
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.system import LinearSystem

MATRICES = {"stiffness": np.diag([1, 2, 3]), "load": np.eye(3, 2), "observation": np.eye(2, 3)}


def problem(**fields):
    defaults = {"system": LinearSystem(**MATRICES), "target": np.zeros((4, 2)), "time_step": 0.5}
    return Problem(**defaults | fields)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("stiffness", np.ones((3, 2)), "square"),
        ("stiffness", sp.csr_array(np.diag([1, np.nan, 1])), "NaN"),
        ("stiffness", 1j * np.eye(3), "real"),
        ("mass", np.eye(2), r"shape \(3, 3\)"),
        ("load", np.ones(3), "shape"),
        ("load", np.ones((3, 0)), "empty"),
        ("observation", [[1, 2, 3], [4]], "real numbers"),
        ("observation", None, "real numbers"),
    ],
)
def test_a_bad_matrix_is_named(name, value, message):
    with pytest.raises(InputError, match=f"{name} .*{message}"):
        LinearSystem(**MATRICES | {name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("system", np.eye(3)),
        ("target", np.zeros((4, 3))),
        ("target", np.zeros((0, 2))),
        ("target", np.full((4, 2), np.inf)),
        ("time_step", 0),
        ("time_step", "1"),
        ("weight", [[1, 1], [0, 1]]),
        ("weight", [[1, 2], [2, 1]]),
        ("weight", [[0, 1], [1, 0]]),
        ("max_active", -1),
        ("max_active", 1.5),
        ("max_active", True),
        ("scheme", "euler"),
        ("initial_state", np.zeros(2)),
        ("previous_control", [0.5, 0]),
        ("held_for", -1),
        ("forcing", np.zeros((3, 3))),
        ("output_offset", np.nan),
        ("terminal_weight", -1),
        ("continuous", {2: (0, 1)}),
        ("continuous", {0: (1, 0)}),
        ("continuous", [0]),
        ("output_lower", np.inf),
        ("rules", ["MinUp"]),
        ("source_names", ["a", "a"]),
        ("source_names", "ab"),
    ],
)
def test_a_bad_field_is_named(name, value):
    with pytest.raises(InputError, match=name):
        problem(**{name: value})


def test_fields_are_private_read_only_copies():
    target, stiffness = np.zeros((4, 2)), sp.csr_array(np.eye(3))
    made = problem(target=target, system=LinearSystem(**MATRICES | {"stiffness": stiffness}))
    target += 1
    stiffness.data += 1
    assert not made.target.any()
    assert made.system.stiffness.sum() == 3
    with pytest.raises(ValueError, match="read-only"):
        made.target[0] = 1


def test_derived_fields_survive_a_copy():
    made = problem(
        forcing=[1, 2, 3], terminal_weight=2, continuous={1: (0, np.inf)}, weight=np.ones((2, 2))
    )
    made = dataclasses.replace(made, max_active=1)
    assert made.forcing.tolist() == [[1, 2, 3]] * 4
    assert made.times.tolist() == [0.5, 1, 1.5, 2]
    assert made.step_weights.tolist() == [1, 1, 1, 3]
    assert made.on_off.tolist() == [True, False]


def test_the_fingerprint_follows_values_and_not_storage():
    fingerprint = LinearSystem(**MATRICES).fingerprint
    scattered = sp.coo_array(([3, 0.5, 2, 0.5, 0], ([2, 0, 1, 0, 0], [2, 0, 1, 0, 1])))
    same = LinearSystem(**MATRICES | {"stiffness": scattered, "mass": np.eye(3)})
    assert same.fingerprint == fingerprint
    for name in ("mass", *MATRICES):
        changed = dataclasses.replace(same, **{name: 2 * getattr(same, name)})
        assert changed.fingerprint != fingerprint
