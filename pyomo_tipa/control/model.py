"""The small linear model on which a controller filters and plans."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import pinvh

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.control.series import Series
from pyomo_tipa.errors import InputError, NumericalError
from pyomo_tipa.problem.newton import linearized
from pyomo_tipa.problem.problem import Problem, first_state
from pyomo_tipa.problem.stepping import stepper
from pyomo_tipa.program.rule_rows import control_bounds
from pyomo_tipa.reduction.truncation import reduce_for_search
from pyomo_tipa.runtime.cache import Cache
from pyomo_tipa.solver.surrogate import ACCURACIES, MAX_ORDER, SMALL_ORDER

# No step is judged on the full model, so the reduction is the search's second, finer one.
ACCURACY = ACCURACIES[1]
# Known loads have few shapes: the weather, the sun, a boundary. Weaker ones than this share of the
# first or of a source, and more than that many, are only projected.
WEAKEST_LOAD, MOST_LOADS = 1e-4, 4
# Directions that the outputs show less than this, in energy, are left out of a projection.
UNSEEN = 1e-13
# The share of its final size at which the response to a step counts as settled.
MOST_EFFECT = 0.8


class ReducedModel:
    """`x[t] = free x[t-1] + driven (acting control)`, where the state is `origin + basis x`.

    The origin is the initial state, so that an offset such as 273 K is not approximated. A
    nonlinear problem is linearised there.

    Attributes:
        full: The linear problem that is reduced.
        reduced: Its system, step and weight on the basis.
        observation: (outputs, order).
        members: (outputs,) the named output that each belongs to.
        spans: (sources,) the range of each, or 1 if it has no end.
    """

    def __init__(self, problem: Problem, steps: int) -> None:
        """`steps` is how far the model has to look ahead."""
        self.full, self.origin, self._steps = linearized(problem), first_state(problem), steps
        system, self._weight = self.full.system, _seeing_all(problem.weight)
        bare = Problem(
            system=system,
            target=np.zeros((steps, 1)),
            time_step=problem.time_step,
            scheme=problem.scheme,
            weight=self._weight,
        )
        self.basis: Floats | None = None
        if system.states > SMALL_ORDER:
            loaded = replace(system, load=sp.hstack([system.load, self._known_loads()]))
            driven = replace(bare, system=loaded, source_names=())
            try:
                reduction = reduce_for_search(driven, ACCURACY)
            except (InputError, NumericalError):
                if system.states > MAX_ORDER:
                    raise
            else:
                small, self.basis = reduction.system, reduction.basis
                system = replace(small, load=small.load[:, : system.sources])
        self.reduced = replace(bare, system=system, weight=problem.weight)
        step, identity = stepper(self.reduced), np.eye(system.states)
        self.free = step.advance(identity, 0 * identity)
        self.driven = step.factor.solve(problem.time_step * system.load.toarray())
        self.observation = system.observation.toarray()
        self._loads: Cache[Series] = Cache(1)
        self.members = np.empty(system.outputs, dtype=int)
        for k, rows in enumerate(problem.named_outputs.values()):
            self.members[rows] = k
        self.spans = np.nan_to_num(np.ptp(control_bounds(problem), axis=0), posinf=1.0)

    @property
    def order(self) -> int:
        return len(self.free)

    @cached_property
    def pulses(self) -> Floats:
        """(steps, order, sources) the response to one step of each source over its range."""
        pulses = [self.driven * self.spans]
        for _ in range(self._steps - 1):
            pulses.append(self.free @ pulses[-1])
        return np.array(pulses)

    @cached_property
    def ripples(self) -> Floats:
        """(outputs,) the most that one step of a source does to the named output. Never zero."""
        reach = np.max([np.abs(self.observation @ pulse).max(axis=1) for pulse in self.pulses], 0)
        named = np.zeros(self.members.max() + 1)
        np.maximum.at(named, self.members, reach)
        return np.where(named > 0, named, named.max() or 1.0)[self.members]

    @cached_property
    def gramian(self) -> Floats:
        """(order, order) how much the coming outputs show of a state."""
        gramian = own = self.observation.T @ (self._weight @ self.observation)
        for _ in range(self._steps):
            gramian = own + self.free.T @ gramian @ self.free
        return gramian

    @cached_property
    def memory(self) -> int:
        """The steps in which the sources have most of their effect on the outputs."""
        outputs = (self.observation @ total for total in np.cumsum(self.pulses, axis=0))
        sizes = np.sqrt([max(np.vdot(each, self._weight @ each), 0.0) for each in outputs])
        return 1 + int(np.argmax(sizes >= MOST_EFFECT * sizes.max()))

    def lift(self, change: Floats) -> Floats:
        """(states,) a change of the full state, from one of the reduced state."""
        return change if self.basis is None else self.basis @ change

    def project(self, state: Floats) -> Floats:
        """(order,) the reduced state whose coming outputs are nearest to those of a full one."""
        change = state - self.origin
        return change if self.basis is None else self._projection @ change

    def loads(self, forcing: Series) -> Series:
        """What a forcing adds to x in each step."""

        def project(rows: Floats) -> Floats:
            return (rows - self.full.system.stiffness @ self.origin) @ self._from_loads

        return self._loads.get(forcing, lambda: forcing.mapped(project))

    @cached_property
    def _from_loads(self) -> Floats:
        rows = np.eye(self.order) if self.basis is None else self._projection
        return self.full.time_step * stepper(self.full).factor.solve(rows.T.copy(), "T")

    @cached_property
    def _projection(self) -> Floats:
        """By least squares, since a measured state need not be one that the sources can reach."""
        step, weighted = stepper(self.full), self._weight @ self.observation
        cross = pull = self.full.system.observation.T @ weighted
        for _ in range(self._steps):
            cross = pull + step.by_start(cross @ self.free)
        return pinvh(self.gramian, rtol=UNSEEN) @ cross.T

    def _known_loads(self) -> Sparse:
        """(states, few) the shapes of what else moves the state, each as strong as a source."""
        system, forcing = self.full.system, self.full.forcing
        loads = np.atleast_2d(
            (0.0 if forcing is None else forcing) - system.stiffness @ self.origin
        )
        _, sizes, shapes = np.linalg.svd(loads, full_matrices=False)
        strongest = np.sqrt(system.load.power(2).sum(axis=0).max())
        kept = shapes[sizes > WEAKEST_LOAD * max(sizes[0], strongest)][:MOST_LOADS]
        return sp.csr_array(strongest * kept.T)


def _seeing_all(weight: Sparse) -> Sparse:
    """The weight, with outputs that have no target counted too, since they may be read."""
    diagonal = weight.diagonal()
    if diagonal.all():
        return weight
    return sp.csr_array(weight + sp.diags_array((diagonal == 0) * (diagonal.max() or 1.0)))
