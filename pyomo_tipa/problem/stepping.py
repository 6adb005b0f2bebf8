"""Time stepping, forwards for states and backwards for gradients."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.exponential import Step, exact_step
from pyomo_tipa.problem.factor import factorize
from pyomo_tipa.problem.newton import NewtonStepper
from pyomo_tipa.problem.problem import SCHEMES, Problem, first_state, require_linear
from pyomo_tipa.runtime.cache import Cache
from pyomo_tipa.runtime.limits import require_memory

# A sparse product costs about this many times a dense one, entry for entry.
SPARSE_OVERHEAD = 4
# An entry of the exact step's two matrices, with its indices and the temporaries of inverting.
BYTES_PER_WRITTEN_ENTRY = 80

_steppers: Cache["Stepper"] = Cache(size=6)


def step_matrices(problem: Problem) -> tuple[Sparse, Sparse]:
    """The paper's K1 and K2, of `K1 y[t] = K2 y[t-1] + dt (loads)`. Under "exact" they are full."""
    system, share = problem.system, SCHEMES[problem.scheme].state
    if problem.scheme == "exact":
        implicit = _written_step(problem)
        return implicit, implicit - problem.time_step * system.stiffness
    return (
        system.mass + share * problem.time_step * system.stiffness,
        system.mass - (1 - share) * problem.time_step * system.stiffness,
    )


def _written_step(problem: Problem) -> Sparse:
    states = problem.system.states
    require_memory(
        BYTES_PER_WRITTEN_ENTRY * states**2,
        f"Writing out the exact step of {states:,} states",
        "Use a reduced model, or the scheme 'implicit_euler'.",
    )
    return sp.csr_array(np.linalg.inv(stepper(problem).factor.solve(np.eye(states))))


class Stepper:
    """The factorised step of one system under one scheme. Get one from `stepper`.

    Attributes:
        factor: Solves with K1.
    """

    def __init__(self, problem: Problem) -> None:
        system, self._exact = problem.system, problem.scheme == "exact"
        self.factor: Step
        try:
            if self._exact:
                # This step is taken for the state's change, which needs K2 - K1 alone.
                self.factor = exact_step(system, problem.time_step)
                explicit = -problem.time_step * system.stiffness
            else:
                implicit, explicit = step_matrices(problem)
                self.factor = factorize(implicit)
        except RuntimeError:
            raise InputError(
                "system: the matrix of a time step, mass + a * time_step * stiffness, is "
                "singular. Check mass and stiffness, or change time_step."
            ) from None
        explicit = fastest(explicit)
        self._explicit = {"N": explicit, "T": explicit.T}
        self.load = fastest(problem.time_step * system.load)
        self.observation = fastest(system.observation)

    def advance(self, state: Floats, load: Floats, trans: str = "N") -> Floats:
        """The y of `K1 y = K2 state + load`; with both transposed if `trans` is "T"."""
        right = self._explicit[trans] @ state + load
        solved = self.factor.solve(right, trans) if right.any() else right
        return state + solved if self._exact else solved

    def by_start(self, by_end: Floats) -> Floats:
        """A derivative by the state after a step, as one by the state before it."""
        pulled = self._explicit["T"] @ self.factor.solve(by_end, "T")
        return by_end + pulled if self._exact else pulled


def fastest(matrix: Sparse) -> Any:
    """The matrix, dense or sparse, whichever multiplies faster."""
    dense = SPARSE_OVERHEAD * matrix.nnz > matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if dense else matrix


def stepper(problem: Problem) -> Stepper:
    """The problem's step, factorised once for all targets and initial states."""
    require_linear(problem, "A response by superposition")
    kind = "exact" if problem.scheme == "exact" else SCHEMES[problem.scheme].state
    key = (problem.system.fingerprint, problem.time_step, kind)
    return _steppers.get(key, lambda: Stepper(problem))


def march(problem: Problem, control: Floats, *, homogeneous: bool = False) -> Iterator[Floats]:
    """Yield each step's state. `homogeneous` leaves out all that the control does not cause."""
    if problem.terms and not homogeneous:
        yield from _march_by_newton(problem, control)
        return
    step, share = stepper(problem), SCHEMES[problem.scheme].control
    state: Floats = np.zeros(problem.system.states)
    before: Floats = np.zeros(problem.system.sources)
    forcing = None
    if not homogeneous:
        state = state if problem.initial_state is None else problem.initial_state
        before = before if problem.previous_control is None else problem.previous_control
        forcing = problem.forcing
    for t, now in enumerate(control):
        load = step.load @ (share * now + (1 - share) * before)
        if forcing is not None:
            load += problem.time_step * forcing[t]
        state, before = step.advance(state, load), now
        yield state


def acting(problem: Problem, control: Floats) -> Floats:
    """(steps, sources) the mean of each step's control and the one before, as the scheme has it."""
    share, first = SCHEMES[problem.scheme].control, problem.previous_control
    before = np.vstack([0 * control[0] if first is None else first, control[:-1]])
    return share * control + (1 - share) * before


def _march_by_newton(problem: Problem, control: Floats) -> Iterator[Floats]:
    step = NewtonStepper(problem, problem.time_step, SCHEMES[problem.scheme].state)
    state = first_state(problem)
    for t, now in enumerate(acting(problem, control)):
        state = step.advance(state, t, now)
        yield state


def simulate(problem: Problem, control: Floats) -> Floats:
    """The states (steps, states) under a control (steps, sources)."""
    control = checks.array("control", control, (problem.steps, problem.system.sources))
    shape = (problem.steps, problem.system.states)
    require_memory(8 * shape[0] * shape[1], "Keeping every state", "Use fewer steps or cells.")
    return np.fromiter(march(problem, control), dtype=(float, (shape[1],)), count=shape[0])


def observe(problem: Problem, control: Floats, *, homogeneous: bool = False) -> Floats:
    """The outputs (steps, outputs) under a control (steps, sources)."""
    observation = problem.system.observation if problem.terms else stepper(problem).observation
    outputs = np.array([observation @ y for y in march(problem, control, homogeneous=homogeneous)])
    if homogeneous or problem.output_offset is None:
        return outputs
    return outputs + problem.output_offset


def weigh(problem: Problem, errors: Floats) -> Floats:
    """The tracking cost's derivative by the outputs, at `errors` (steps, outputs)."""
    return problem.step_weights[:, None] * (problem.weight @ errors.T).T


def tracking_cost(problem: Problem, control: Floats) -> float:
    """The objective without the rules' costs, under a control (steps, sources)."""
    errors = observe(problem, control) - problem.target
    return float(np.vdot(errors, weigh(problem, errors))) / 2


def pull_back(problem: Problem, by_outputs: Floats) -> Floats:
    """A derivative by the outputs (steps, outputs) as one by the control (steps, sources)."""
    step, share = stepper(problem), SCHEMES[problem.scheme].control
    load, observation = step.load.T, step.observation.T
    adjoint: Floats = np.zeros(problem.system.states)
    by_loads = np.zeros((problem.steps + 1, problem.system.sources))
    for t in reversed(range(problem.steps)):
        adjoint = step.advance(adjoint, observation @ by_outputs[t], "T")
        by_loads[t] = load @ adjoint
    return share * by_loads[:-1] + (1 - share) * by_loads[1:]


def impulse_response(problem: Problem, functionals: Sparse) -> Floats:
    """(steps, k, sources): entry [d] is how `functionals @ y[t + d]` depends on u[t]."""
    step, share = stepper(problem), SCHEMES[problem.scheme].control
    load = step.load.toarray() if sp.issparse(step.load) else step.load
    shares = {0: share, 1: 1 - share}
    states = np.zeros_like(load)
    response = np.empty((problem.steps, functionals.shape[0], problem.system.sources))
    for delay in range(problem.steps):
        states = step.advance(states, shares.get(delay, 0.0) * load)
        response[delay] = functionals @ states
    return response
