"""A time step of a nonlinear or switched system, by Newton's method."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import SimulationError
from pyomo_tipa.problem.factor import Factor, factorize
from pyomo_tipa.problem.problem import Problem, first_state

# A step is solved to this share of the states' size, or to the second where round-off ends it.
TOLERANCE, ROUND_OFF = 1e-11, 1e-8
# States count as at least this share of what the sources add in one step.
LEAST_SIZE = 1e-3
# A factorisation costs dozens of solves, so it is kept while corrections shrink by this much.
CONTRACTION = 0.3
ITERATIONS, HALVINGS = 100, 20
# Factors for this many settings of the switches are kept.
KEPT_FACTORS = 4


def side_matrix(
    problem: Problem, state: Floats, step: int, control: Floats, length: float
) -> Sparse:
    """The derivative of `M y + length K y` and the terms by the state."""
    matrix = problem.system.mass + length * problem.system.stiffness
    for term in problem.terms:
        if factor := term.factor(control, length):
            slopes = sp.diags_array(factor * finite(term.slopes(state, step)))
            matrix = matrix + term.scatter @ slopes @ term.gather
    return matrix


def control_matrix(problem: Problem, state: Floats, step: int) -> Floats:
    """(states, sources) the load of each source, with what it switches at that state."""
    load = problem.system.load.toarray()
    for term in problem.terms:
        if term.source is not None:
            load[:, term.source] -= term.load(state, step)
    return load


def finite(slopes: Floats) -> Floats:
    """Zero where a slope is infinite, as a root's is at zero, so that a step can leave there."""
    return np.where(np.isfinite(slopes), slopes, 0.0)


def linearized(problem: Problem) -> Problem:
    """The response to small changes at the initial state, with every switch half on."""
    if not problem.terms:
        return problem
    system, state = problem.system, first_state(problem)
    half, load = np.full(system.sources, 0.5), control_matrix(problem, state, 0)
    mass, both = (side_matrix(problem, state, 0, half, dt) for dt in (0.0, problem.time_step))
    system = replace(system, mass=mass, stiffness=(both - mass) / problem.time_step, load=load)
    return replace(problem, system=system, terms=())


class NewtonStepper:
    """The steps of one simulation, which share their factorisations.

    `share` is the new state's in the scheme, and `length` the time of one step.
    """

    def __init__(self, problem: Problem, length: float, share: float) -> None:
        self._problem, self._length, self._share = problem, length, share
        self._switches = [term.source for term in problem.terms if term.source is not None]
        self._factors: dict[bytes, Factor] = {}
        self._size: float | None = None

    @np.errstate(all="ignore")
    def advance(self, state: Floats, step: int, control: Floats) -> Floats:
        """The state after a step, under the control (sources,) that acts during it."""
        problem, new = self._problem, self._share * self._length
        load = problem.system.load @ control
        load = load if problem.forcing is None else load + problem.forcing[step]
        right = self._side(state, step, control, new - self._length) + self._length * load
        key = control[self._switches].tobytes()
        fresh = key not in self._factors
        factor = self._factors.pop(key, None) or self._factorize(state, step, control)
        if self._size is None:
            reach = factor.solve(self._length * abs(problem.system.load).sum(axis=1))
            self._size = LEAST_SIZE * np.abs(reach).max()

        def correction(at: Floats) -> tuple[Floats, float]:
            change = factor.solve(right - self._side(at, step, control, new))
            return change, np.abs(change).max()

        change, size = correction(state)
        for _ in range(ITERATIONS):
            scale = max(self._size, np.abs(state).max())
            if size <= TOLERANCE * scale:
                break
            # A fresh matrix gives a direction in which a short enough step does better.
            for damping in 0.5 ** np.arange(HALVINGS if fresh else 1):
                following, remaining = correction(state + damping * change)
                if remaining < (1 - damping / 4) * size:
                    slow = remaining > CONTRACTION * size
                    state, change, size = state + damping * change, following, remaining
                    break
                if size <= ROUND_OFF * scale and fresh:
                    return state
            else:
                if fresh:
                    raise self._failure(step)
                slow = True
            if fresh := slow:
                factor = self._factorize(state, step, control)
                change, size = correction(state)
        else:
            raise self._failure(step)
        self._factors = dict([*self._factors.items(), (key, factor)][-KEPT_FACTORS:])
        self._size = scale
        return state + change

    def _side(self, state: Floats, step: int, control: Floats, length: float) -> Floats:
        system = self._problem.system
        total = system.mass @ state + length * (system.stiffness @ state)
        for term in self._problem.terms:
            if factor := term.factor(control, length):
                total += factor * term.load(state, step)
        return total

    def _factorize(self, state: Floats, step: int, control: Floats) -> Factor:
        try:
            length = self._share * self._length
            return factorize(side_matrix(self._problem, state, step, control, length))
        except RuntimeError:
            raise self._failure(step) from None

    def _failure(self, step: int) -> SimulationError:
        return SimulationError(
            f"The simulation fails in step {step} ({self._problem.period(step, step)}): "
            "the state blows up, leaves a function's domain or "
            "changes too fast for the step."
        )
