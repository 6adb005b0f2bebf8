"""The control problem as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_tipa.arrays import Bools, Floats, Sparse
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.geometry import Geometry
from pyomo_tipa.problem.rules import Rule, check_rules
from pyomo_tipa.problem.system import LinearSystem

# Symmetry and definiteness of a weight are judged up to the round-off of assembling it.
WEIGHT_TOLERANCE = 1e-10


class Scheme(NamedTuple):
    """The share that a step's own state and control have in it; the step before has the rest."""

    state: float
    control: float


SCHEMES = {
    "crank_nicolson": Scheme(state=0.5, control=0.5),
    "piecewise_constant": Scheme(state=0.5, control=1.0),
    "implicit_euler": Scheme(state=1.0, control=1.0),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Switch sources on and off so that a linear system's outputs follow a target.

    Step t, counted from 0, leads from time `t dt` to `(t + 1) dt`, where the state is y[t].
    With the scheme's shares a and b:

        M (y[t] - y[t-1]) / dt + K (a y[t] + (1-a) y[t-1])
            = B (b u[t] + (1-b) u[t-1]) + forcing[t]

    The objective is `1/2 sum_t e[t]' weight e[t]`, with the error
    `e[t] = C y[t] + output_offset[t] - target[t]`, plus the costs among the rules.
    `dataclasses.replace` gives a changed copy.

    Attributes:
        system: M, K, B and C.
        target: (steps, outputs).
        time_step: dt.
        weight: (outputs, outputs), symmetric positive semidefinite. The identity if left out.
        max_active: How many on/off sources may run at once. No limit if left out.
        scheme: "crank_nicolson", "implicit_euler", or "piecewise_constant", which is
            Crank-Nicolson with the control held over each step.
        initial_state: (states,) y[-1]. Zero if left out.
        previous_control: (sources,) u[-1], for the scheme and the rules. Zero if left out.
        held_for: How long each source has had its previous value, a number or (sources,).
            Long enough for any minimum time, and zero for a maximum time, if left out.
        forcing: (steps, states) or (states,), a known load.
        output_offset: (steps, outputs) or (outputs,), a known part of the outputs.
        terminal_weight: The last step's error counts `1 + terminal_weight` times.
        continuous: Bounds by source index, for the sources that are not on/off.
        output_lower, output_upper: Bounds on the outputs: a number, (outputs,) or
            (steps, outputs). Infinite entries are no bound.
        rules: Further rules on the on/off sources.
        source_names: Distinct names. "u0", "u1", ... if left out.
        geometry: The mesh, where there is one.
    """

    system: LinearSystem
    target: Floats
    time_step: float
    weight: Sparse = None
    max_active: int | None = None
    scheme: str = "crank_nicolson"
    initial_state: Floats | None = None
    previous_control: Floats | None = None
    held_for: Floats | None = None
    forcing: Floats | None = None
    output_offset: Floats | None = None
    terminal_weight: float = 0.0
    continuous: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    output_lower: Floats | None = None
    output_upper: Floats | None = None
    rules: Sequence[Rule] = ()
    source_names: Sequence[str] = ()
    geometry: Geometry | None = None

    def __post_init__(self) -> None:
        system = self.system
        if not isinstance(system, LinearSystem):
            raise InputError(f"system must be a LinearSystem, not {type(system).__name__}.")
        if self.scheme not in SCHEMES:
            raise InputError(unknown_name("scheme", self.scheme, SCHEMES))
        self._set("target", checks.array("target", self.target, (None, system.outputs)))
        if self.steps == 0:
            raise InputError("target must have at least one step.")
        self._set("time_step", checks.number("time_step", self.time_step, positive=True))
        self._set("weight", _weight(self.weight, system.outputs))
        self._set(
            "terminal_weight", checks.number("terminal_weight", self.terminal_weight, least=0)
        )
        if self.max_active is not None:
            self._set("max_active", checks.count("max_active", self.max_active))
        self._set("continuous", _continuous(self.continuous, system.sources))
        self._set("source_names", _names(self.source_names, system.sources))
        self._clean_optional_arrays()
        if not isinstance(self.rules, Sequence) or not all(isinstance(r, Rule) for r in self.rules):
            raise InputError("rules must be a list of rules, such as [MinUp(0.1)].")
        self._set("rules", tuple(self.rules))
        check_rules(self.rules, self.steps, self.source_names, self.on_off)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _clean_optional_arrays(self) -> None:
        system = self.system
        for name, shape, infinite in (
            ("initial_state", (system.states,), False),
            ("previous_control", (system.sources,), False),
            ("held_for", (system.sources,), True),
            ("forcing", (self.steps, system.states), False),
            ("output_offset", self.target.shape, False),
            ("output_lower", self.target.shape, True),
            ("output_upper", self.target.shape, True),
        ):
            if (value := getattr(self, name)) is not None:
                self._set(name, checks.array(name, value, shape, broadcast=True, infinite=infinite))
        if self.held_for is not None and (self.held_for < 0).any():
            raise InputError("held_for must not be negative.")
        previous = self.previous_control
        if previous is not None and not np.isin(previous[self.on_off], (0, 1)).all():
            raise InputError("previous_control must be 0 or 1 for every on/off source.")
        lower = -np.inf if self.output_lower is None else self.output_lower
        upper = np.inf if self.output_upper is None else self.output_upper
        if np.any(lower > upper) or np.any(lower == np.inf) or np.any(upper == -np.inf):
            raise InputError("output_lower and output_upper leave no value between them.")

    @property
    def steps(self) -> int:
        return len(self.target)

    @property
    def times(self) -> Floats:
        """(steps,) the time of each state, which is the end of its step."""
        return self.time_step * np.arange(1.0, self.steps + 1)

    @property
    def on_off(self) -> Bools:
        """(sources,) which sources are binary."""
        return ~np.isin(np.arange(self.system.sources), list(self.continuous))

    @property
    def step_weights(self) -> Floats:
        """(steps,) how often each step's error counts."""
        weights = np.ones(self.steps)
        weights[-1] += self.terminal_weight
        return weights


def _weight(value: Any, outputs: int) -> Sparse:
    identity = sp.eye_array(outputs, format="csr")
    if value is None:
        return identity
    weight = checks.matrix("weight", value, (outputs, outputs))
    tolerance = WEIGHT_TOLERANCE * abs(weight).max()
    if abs(weight - weight.T).max() > tolerance:
        raise InputError("weight must be symmetric.")
    if weight.nnz and not is_positive_definite(weight + tolerance * identity):
        raise InputError("weight must be positive semidefinite.")
    return sp.csr_array((weight + weight.T) / 2)


def is_positive_definite(matrix: Sparse) -> bool:
    """Whether elimination on a symmetric sparse matrix's diagonal meets positive pivots only."""
    try:
        factor = splu(
            sp.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return False
    return bool((factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all())


def _continuous(value: Any, sources: int) -> dict[int, tuple[float, float]]:
    if not isinstance(value, Mapping):
        raise InputError("continuous must map source indices to (lower, upper).")
    result = {}
    for key, bounds in value.items():
        index = checks.count("a source index in continuous", key)
        if index >= sources:
            raise InputError(f"continuous names source {index}, but there are only {sources}.")
        lower, upper = checks.array(f"continuous[{index}]", bounds, (2,), infinite=True)
        if lower > upper or lower == np.inf or upper == -np.inf:
            raise InputError(f"continuous[{index}] leaves no value between {lower} and {upper}.")
        result[index] = (float(lower), float(upper))
    return result


def _names(value: Sequence[str], sources: int) -> tuple[str, ...]:
    names = tuple(value) or tuple(f"u{index}" for index in range(sources))
    if (
        isinstance(value, str)
        or not all(isinstance(name, str) and name for name in names)
        or not len(names) == len(set(names)) == sources
    ):
        raise InputError(f"source_names must be {sources} distinct, non-empty strings.")
    return names
