"""A linear time-invariant system in generalised state-space form."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import checks


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSystem:
    """`mass y' + stiffness y = load u`, with the outputs `observation y`.

    Each matrix may be dense or sparse; the system keeps CSR copies.

    Attributes:
        stiffness: (states, states). For x' = Ax + Bu, this is -A.
        load: (states, sources).
        observation: (outputs, states).
        mass: (states, states). The identity if left out.
    """

    stiffness: Sparse
    load: Sparse
    observation: Sparse
    mass: Sparse = None

    def __post_init__(self) -> None:
        stiffness = checks.matrix("stiffness", self.stiffness, (None, None))
        states = stiffness.shape[0]
        if stiffness.shape[1] != states:
            raise InputError(f"stiffness must be square, not {stiffness.shape}.")
        mass = sp.eye_array(states) if self.mass is None else self.mass
        for name, value in {
            "stiffness": stiffness,
            "mass": checks.matrix("mass", mass, (states, states)),
            "load": checks.matrix("load", self.load, (states, None)),
            "observation": checks.matrix("observation", self.observation, (None, states)),
        }.items():
            if 0 in value.shape:
                raise InputError(f"{name} is empty: its shape is {value.shape}.")
            object.__setattr__(self, name, value)

    @property
    def states(self) -> int:
        return int(self.stiffness.shape[0])

    @property
    def sources(self) -> int:
        return int(self.load.shape[1])

    @property
    def outputs(self) -> int:
        return int(self.observation.shape[0])

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the matrices, equal for equal systems on any machine."""
        return digest(self.mass, self.stiffness, self.load, self.observation)


def digest(*matrices: Sparse) -> str:
    """A hash of CSR matrices in canonical form."""
    state = hashlib.sha256()
    for matrix in matrices:
        for part in (matrix.shape, matrix.indptr, matrix.indices):
            state.update(np.asarray(part, dtype="<i8").tobytes())
        state.update(np.asarray(matrix.data, dtype="<f8").tobytes())
    return state.hexdigest()
