"""The control problem as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.errors import InputError, UnsupportedModelError, unknown_name
from pyomo_tipa.problem import checks, outputs, timing
from pyomo_tipa.problem.geometry import Geometry
from pyomo_tipa.problem.outputs import SoftBand
from pyomo_tipa.problem.rules import Rule, check_rules
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.problem.terms import Term, checked_terms

# Symmetry and definiteness of a weight are judged up to the round-off of assembling it.
WEIGHT_TOLERANCE = 1e-10


class Scheme(NamedTuple):
    """The share that a step's own state and control have in it; the step before has the rest.

    Under "exact", `state` says only how a load that varies is averaged over the step.
    """

    state: float
    control: float


SCHEMES = {
    "crank_nicolson": Scheme(state=0.5, control=0.5),
    "piecewise_constant": Scheme(state=0.5, control=1.0),
    "implicit_euler": Scheme(state=1.0, control=1.0),
    "exact": Scheme(state=0.5, control=1.0),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Switch sources on and off so that a system's outputs follow a target.

    Step t, counted from 0, leads from time `t dt` to `(t + 1) dt`, where the state is y[t].
    The scheme "exact" solves `M y' + K y = B u[t] + forcing[t]` over the step. The others take,
    with their shares a and b:

        M (y[t] - y[t-1]) / dt + K (a y[t] + (1-a) y[t-1])
            = B (b u[t] + (1-b) u[t-1]) + forcing[t]

    Nonlinear `terms` are averaged as `K y` is, and a switched one has the control that B has.

    The objective is `1/2 sum_t e[t]' weight e[t]`, with the error
    `e[t] = C y[t] + output_offset[t] - target[t]`, plus the costs of the rules and soft bands.
    `dataclasses.replace` gives a changed copy.

    Attributes:
        system: M, K, B and C.
        target: (steps, outputs), or (steps, 1) for all alike. `with_targets` sets it by name.
        time_step: dt.
        weight: (outputs, outputs), symmetric positive semidefinite; or its diagonal, or a number
            for all of that. 1 if left out, and 0 where there is no target.
        max_active: How many on/off sources may run at once. No limit if left out.
        scheme: "exact", which is the one for real equipment; the paper's "crank_nicolson";
            "implicit_euler"; or "piecewise_constant", which is Crank-Nicolson with the control
            held over each step.
        initial_state: (states,) y[-1]. Zero if left out.
        previous_control: (sources,) u[-1], for the scheme and the rules. Zero if left out.
        held_for: How long each source has had its previous value, a number or (sources,).
            Long enough for any minimum time, and zero for a maximum time, if left out.
        forcing: (steps, states) or (states,), a known load.
        output_offset: (steps, outputs) or (outputs,), a known part of the outputs.
        terminal_weight: The last step's error counts `1 + terminal_weight` times.
        continuous: Bounds by source index, for the sources that are not on/off.
        output_lower, output_upper: Bounds on the outputs: a number, (outputs,), (steps, outputs),
            or a number or (steps,) for each of some names. Infinite entries are no bound.
        soft_bands: Bounds that may be missed at a price.
        rules: Further rules and costs on the sources.
        source_names: Distinct names. "u0", "u1", ... if left out.
        source_power: (sources,) or (steps, sources), the watts that a source draws at the value 1.
        output_names: A name for each output. Those that share one, as the nodes of a region do,
            are one named output.
        output_shares: (outputs,) how much each counts in the mean of its named output.
        start: What the clock shows at time 0: a `datetime`, or a `time` of day.
        time_unit: "ms", "s", "min", "h" or "d". If left out, prices and clocks count in seconds.
        geometry: The mesh, where there is one.
        terms: The nonlinear and switched parts of the dynamics, as the builders make them.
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
    soft_bands: Sequence[SoftBand] = ()
    source_power: Floats | None = None
    output_names: Sequence[str] = ()
    output_shares: Floats | None = None
    start: timing.Start | None = None
    time_unit: str | None = None
    terms: Sequence[Term] = ()

    def __post_init__(self) -> None:
        system = self.system
        if not isinstance(system, LinearSystem):
            raise InputError(f"system must be a LinearSystem, not {type(system).__name__}.")
        if self.scheme not in SCHEMES:
            raise InputError(unknown_name("scheme", self.scheme, SCHEMES))
        self._set("target", _target(self.target, system.outputs))
        if self.steps == 0:
            raise InputError("target must have at least one step.")
        self._set("terms", checked_terms(self.terms, system, self.steps, self.scheme))
        self._set("time_step", checks.number("time_step", self.time_step, positive=True))
        self._set("weight", _weight(self.weight, system.outputs))
        self._set(
            "terminal_weight", checks.number("terminal_weight", self.terminal_weight, least=0)
        )
        if self.max_active is not None:
            self._set("max_active", checks.count("max_active", self.max_active))
        self._set("continuous", _continuous(self.continuous, system.sources))
        self._set("source_names", _names(self.source_names, system.sources))
        self._drop_what_the_mesh_gave()
        self._set("output_names", outputs.checked_names(self.output_names, system.outputs))
        self._set("start", timing.checked_start(self.start))
        timing.seconds_in(self.time_unit)
        self._clean_optional_arrays()
        bands = outputs.checked_bands(self.soft_bands, self.steps, self.named_outputs)
        self._set("soft_bands", bands)
        if not isinstance(self.rules, Sequence) or not all(isinstance(r, Rule) for r in self.rules):
            raise InputError("rules must be a list of rules, such as [MinUp(0.1)].")
        self._set("rules", tuple(self.rules))
        check_rules(self.rules, self.steps, self.source_names, self.on_off, self.watts)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _drop_what_the_mesh_gave(self) -> None:
        """A copy with other sources or outputs than its mesh's has no use for their data."""
        if (geometry := self.geometry) is None:
            return
        for name, none, meshed, count in (
            ("output_names", (), len(geometry.output_nodes), self.system.outputs),
            ("output_shares", None, len(geometry.output_nodes), self.system.outputs),
            ("source_power", None, len(geometry.source_centers), self.system.sources),
        ):
            if meshed != count and np.shape(getattr(self, name))[-1:] == (meshed,):
                self._set(name, none)

    def _clean_optional_arrays(self) -> None:
        system = self.system
        for name, none in (("output_lower", -np.inf), ("output_upper", np.inf)):
            if isinstance(given := getattr(self, name), Mapping):
                self._set(name, outputs.spread(name, given, self.named_outputs, self.steps, none))
        power = self.source_power
        varies = power is not None and np.ndim(checks.numbers("source_power", power)) > 1
        for name, shape, infinite in (
            ("initial_state", (system.states,), False),
            ("previous_control", (system.sources,), False),
            ("held_for", (system.sources,), True),
            ("forcing", (self.steps, system.states), False),
            ("output_offset", self.target.shape, False),
            ("output_lower", self.target.shape, True),
            ("output_upper", self.target.shape, True),
            # A constant power stays a vector, so that a copy may have other steps.
            ("source_power", (self.steps, system.sources) if varies else (system.sources,), False),
            ("output_shares", (system.outputs,), False),
        ):
            if (value := getattr(self, name)) is not None:
                self._set(name, checks.array(name, value, shape, broadcast=True, infinite=infinite))
        if self.held_for is not None and (self.held_for < 0).any():
            raise InputError("held_for must not be negative.")
        if self.output_shares is not None and (self.output_shares <= 0).any():
            raise InputError("output_shares must be positive.")
        previous = self.previous_control
        if previous is not None and not np.isin(previous[self.on_off], (0, 1)).all():
            raise InputError("previous_control must be 0 or 1 for every on/off source.")
        if self.output_lower is None and self.output_upper is None:
            return
        for step, row in np.argwhere(outputs.no_room(*self.output_bounds))[:1]:
            raise InputError(
                "output_lower and output_upper leave no value between them for "
                f"{self.row_names[row]!r} in step {step} ({self.period(step, step)})."
            )

    def with_targets(
        self, targets: Mapping[str, Any], weights: Mapping[str, float] | None = None
    ) -> Self:
        """A copy in which the named outputs follow `targets`, and the others are free.

        Args:
            targets: A number or (steps,) by name.
            weights: By name, and 1 if left out. A region's error is the mean square over it.
        """
        named = self.named_outputs
        target = outputs.spread("targets", targets, named, self.steps, 0.0)
        diagonal = np.zeros(self.system.outputs)
        for name in (weights or {}).keys() - targets.keys():
            raise InputError(f"weights: {name!r} has a weight but no target.")
        for name in targets:
            weight = checks.number(f"weights[{name!r}]", (weights or {}).get(name, 1), least=0)
            diagonal[named[name]] = weight * self.shares(named[name])
        return replace(self, target=target, weight=diagonal)

    @property
    def row_names(self) -> Sequence[str]:
        """`output_names`, or else "region" for an observed one, or else "y0", "y1", ..."""
        if self.output_names:
            return self.output_names
        mesh = self.geometry
        if mesh and len(mesh.observed_cells) and len(mesh.output_nodes) == self.system.outputs:
            return ("region",) * self.system.outputs
        return tuple(f"y{row}" for row in range(self.system.outputs))

    @property
    def named_outputs(self) -> dict[str, Ints]:
        """The outputs that bear each name."""
        return outputs.group(self.row_names)

    def shares(self, rows: Ints) -> Floats:
        """The parts, which add up to 1, that some outputs have in their mean."""
        sizes = np.ones(len(rows)) if self.output_shares is None else self.output_shares[rows]
        return sizes / sizes.sum()

    @property
    def output_bounds(self) -> tuple[Floats, Floats]:
        """(steps, outputs) each: `output_lower` and `output_upper`, infinite if left out."""
        lower = -np.inf if self.output_lower is None else self.output_lower
        upper = np.inf if self.output_upper is None else self.output_upper
        return np.broadcast_to(lower, self.target.shape), np.broadcast_to(upper, self.target.shape)

    @property
    def watts(self) -> Floats | None:
        """(steps, sources) `source_power` in each step."""
        shape = (self.steps, self.system.sources)
        return None if self.source_power is None else np.broadcast_to(self.source_power, shape)

    @property
    def step_seconds(self) -> float:
        return self.time_step * timing.seconds_in(self.time_unit)

    @property
    def step_hours(self) -> float:
        return self.step_seconds / timing.UNITS["h"]

    def period(self, first: int, last: int) -> str:
        """The time from the start of one step to the end of another, in words."""
        if self.start is None:
            unit = f" {self.time_unit}" if self.time_unit else ""
            return f"time {first * self.time_step:g} to {(last + 1) * self.time_step:g}{unit}"
        begin, end = (
            timing.clock_text(self.start, step * self.step_seconds) for step in (first, last + 1)
        )
        day = begin.partition(" ")[0] + " "
        return f"{begin} to {end.removeprefix(day)}"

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


def first_state(problem: Problem) -> Floats:
    """(states,) `initial_state`, or zero."""
    given = problem.initial_state
    return np.zeros(problem.system.states) if given is None else given


def nonlinearity(problem: Problem) -> str:
    """The first term's name, for messages."""
    return "".join(f"a nonlinear term from {term.name}" for term in problem.terms[:1])


def require_linear(problem: Problem, what: str, way_out: str = "") -> None:
    """Refuse to do `what`, which would leave the terms out."""
    if problem.terms:
        raise UnsupportedModelError(
            f"{what} is for linear dynamics, and this problem has {nonlinearity(problem)}. "
            f"{way_out}".rstrip()
        )


def _target(value: Any, count: int) -> Floats:
    if isinstance(value, Mapping):
        raise InputError("target must be an array. Set targets by name with Problem.with_targets.")
    shape = np.shape(value.toarray() if sp.issparse(value) else checks.numbers("target", value))
    if shape[1:] == (1,):
        return checks.array("target", value, (shape[0], count), broadcast=True)
    return checks.array("target", value, (None, count))


def _weight(value: Any, count: int) -> Sparse:
    identity = sp.eye_array(count, format="csr")
    if value is None:
        return identity
    if not sp.issparse(value) and np.ndim(value := checks.numbers("weight", value)) < 2:
        value = sp.diags_array(checks.array("weight", value, (count,), broadcast=True))
    weight = checks.matrix("weight", value, (count, count))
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
