"""The dynamics, outputs and tracking cost of a control block, as matrices and as expressions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.modeling.blocks.lazy import (
    LazyConstraint,
    LazyExpression,
    LazyParam,
    LazyTerms,
    LazyVar,
)
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import SCHEMES, Problem
from pyomo_tipa.problem.terms import Term

# The Params that hold the problem's fields of the same names.
ARRAYS = {
    "target": (("steps", "outputs"), "What the outputs should be"),
    "output_offset": (("steps", "outputs"), "The known part of the outputs"),
    "initial_state": (("states",), "The state before step 0"),
    "previous_control": (("sources",), "The control before step 0"),
    "forcing": (("steps", "states"), "The known load"),
}


class Shared:
    """Never changed, so the clones of a block need no copies of their own."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class Matrices(Shared):
    """The coefficients of a block's heavy expressions."""

    problem: Problem

    @cached_property
    def step(self) -> tuple[Sparse, Sparse, Sparse, Sparse]:
        """A row of the dynamics by y[t], y[t-1], u[t] and u[t-1]."""
        implicit, explicit = stepping.step_matrices(self.problem)
        load = self.problem.time_step * self.problem.system.load
        share = SCHEMES[self.problem.scheme].control
        parts = (implicit, -explicit, -share * load, (share - 1) * load)
        for part in parts:
            part.eliminate_zeros()
        return parts

    @cached_property
    def weighted_observation(self) -> Sparse:
        return sp.csr_array(self.problem.weight @ self.problem.system.observation)

    @cached_property
    def state_weight(self) -> Sparse:
        return sp.csr_array(self.problem.system.observation.T @ self.weighted_observation)


class Equations:
    """Adds the heavy components to a block, and knows them for as long as they are untouched.

    It holds the components themselves, not their names, so that an expression that is built late
    is the one that would have been built at once, whatever has happened to the block meanwhile.
    """

    def __init__(self, block: Any, problem: Problem) -> None:
        system, steps = problem.system, problem.steps
        self.matrices = Matrices(problem)
        self.controls = [[block.u[t, s] for s in range(system.sources)] for t in range(steps)]
        self.parameters: dict[str, LazyParam] = {}
        for name, (axes, doc) in ARRAYS.items():
            ranges = [block.component(axis) for axis in axes]
            self.parameters[name] = LazyParam(*ranges, values=getattr(problem, name), doc=doc)
            block.add_component(name, self.parameters[name])
        self._limit = (
            int(problem.on_off.sum()) if problem.max_active is None else problem.max_active
        )
        block.max_active = self._max_active = pyo.Param(
            initialize=self._limit,
            mutable=True,
            within=pyo.NonNegativeReals,
            doc="Sources on at once",
        )
        block.y = self.states = LazyVar(block.steps, block.states, doc="The state after each step")
        in_laws = sum(t.scatter.nnz * (2 + 3 * len(t.law.operations)) for t in problem.terms)
        block.dynamics = self.dynamics = LazyConstraint(
            block.steps,
            block.states,
            build=self._dynamics_row,
            terms=2 * steps * (system.mass.nnz + system.stiffness.nnz + system.load.nnz + in_laws),
            doc="One time step of the system",
        )
        block.output = self.outputs = LazyExpression(
            block.steps,
            block.outputs,
            build=self._output,
            terms=steps * system.observation.nnz,
            doc="What is observed of the state",
        )
        terms = 2 * steps * (problem.weight.nnz + system.observation.nnz)
        self.step_costs = LazyTerms("tracking_cost", self._step_cost, steps, terms)
        self._total = self.step_costs.sum()
        block.tracking_cost = self.cost = pyo.Expression(
            expr=self._total, doc="Half the weighted square of the outputs' errors"
        )

    def cost_is_untouched(self) -> bool:
        return self.cost.arg(0) is self._total

    def problem(self) -> Problem:
        """The problem with the Params' present values."""
        problem = self.matrices.problem
        changed: dict[str, Any] = {}
        for name, parameter in self.parameters.items():
            values = parameter.get_array()
            if values is getattr(problem, name):
                continue
            if values is not None and not np.isfinite(values).all():
                at = ",".join(map(str, np.argwhere(~np.isfinite(values))[0]))
                raise InputError(f"Param {parameter.name}[{at}] has no finite value. Give it one.")
            changed[name] = values
        # The knapsack rows enforce it, but the paper's perturbations are sized by it too.
        if (limit := self._max_active(exception=False)) not in (None, self._limit):
            changed["max_active"] = int(min(limit, problem.system.sources))
        return replace(problem, **changed) if changed else problem

    def _state(self, t: int) -> Callable[[int], Any]:
        if t < 0:
            return self.parameters["initial_state"].entry
        entry = self.states.entry
        return lambda i: entry((t, i))

    def _control(self, t: int) -> Callable[[int], Any]:
        return self.parameters["previous_control"].entry if t < 0 else self.controls[t].__getitem__

    def _dynamics_row(self, t: int, i: int) -> Any:
        by_state, by_last_state, by_control, by_last_control = self.matrices.step
        now = row_terms(by_state, i, self._state(t)) + row_terms(by_control, i, self._control(t))
        before = row_terms(by_last_state, i, self._state(t - 1), variable=t > 0)
        before += row_terms(by_last_control, i, self._control(t - 1), variable=t > 0)
        load = self.matrices.problem.time_step * self.parameters["forcing"].entry((t, i))
        if terms := self.matrices.problem.terms:
            others = (self._term(term, t, i) for term in terms)
            return pyo.quicksum([*now, *before, *others]) == load
        if t == 0:
            return LinearExpression(now) == load - pyo.quicksum(before)
        return LinearExpression(now + before) == load

    def _term(self, term: Term, t: int, i: int) -> Any:
        """What a nonlinear term adds to a row of the dynamics."""
        problem = self.matrices.problem
        (share, own), control = SCHEMES[problem.scheme], {}
        if (j := term.source) is not None:
            control[j] = own * self._control(t)(j) + (1 - own) * self._control(t - 1)(j)
        offset, level = (side[t % len(side)] for side in (term.offset, term.level))

        def load(state: Callable[[int], Any]) -> Any:
            def value(point: int) -> Any:
                at = sum(row_terms(term.gather, point, state, variable=False), float(offset[point]))
                return term.law(at) - float(level[point])

            return sum(row_terms(term.scatter, i, value, variable=False))

        new, old = load(self._state(t)), load(self._state(t - 1))
        mean = new - old if term.stored else share * new + (1 - share) * old
        return term.factor(control, problem.time_step) * mean

    def _observed(self, t: int, k: int) -> list[Any]:
        return row_terms(self.matrices.problem.system.observation, k, self._state(t))

    def _output(self, t: int, k: int) -> Any:
        offset = self.parameters["output_offset"].entry((t, k))
        return LinearExpression([*self._observed(t, k), offset])

    def _step_cost(self, t: int) -> Any:
        return float(self.matrices.problem.step_weights[t]) / 2 * self._square(t)

    def _square(self, t: int) -> Any:
        """`e' W e` at step t."""
        matrices, problem = self.matrices, self.matrices.problem
        target, offset = self.parameters["target"], self.parameters["output_offset"]
        wanted = [
            target.entry((t, k)) - offset.entry((t, k)) for k in range(problem.system.outputs)
        ]
        if problem.system.observation.nnz <= problem.system.outputs:
            errors = [LinearExpression([*self._observed(t, k), -d]) for k, d in enumerate(wanted)]
            return _form(errors, problem.weight, errors, variable=False)
        # Where outputs are long sums, as in a reduced model, a solver's interface would multiply
        # out each pair of them. Multiplied out here, the square is shorter by orders.
        states = [self._state(t)(i) for i in range(problem.system.states)]
        return (
            _form(states, matrices.state_weight, states)
            - 2 * _form(wanted, matrices.weighted_observation, states)
            + _form(wanted, problem.weight, wanted, variable=False)
        )


def row_terms(
    matrix: Sparse, row: int, item: Callable[[int], Any], *, variable: bool = True
) -> list[Any]:
    """The products of a matrix row's entries with `item(column)`, which are Vars if `variable`."""
    at = slice(matrix.indptr[row], matrix.indptr[row + 1])
    pairs = zip(matrix.data[at].tolist(), map(item, matrix.indices[at].tolist()), strict=True)
    return list(map(MonomialTermExpression, pairs)) if variable else [a * b for a, b in pairs]


def _form(left: Iterable[Any], matrix: Sparse, right: list[Any], *, variable: bool = True) -> Any:
    """`left' matrix right`."""
    total = LinearExpression if variable else pyo.quicksum
    rows = (
        row_terms(matrix, i, right.__getitem__, variable=variable) for i in range(matrix.shape[0])
    )
    return pyo.quicksum(
        item * total(terms) for item, terms in zip(left, rows, strict=True) if terms
    )


@dataclass(frozen=True, eq=False)
class Trajectory(Shared):
    """A function that gives the states (steps, states) under a control, simulating them once."""

    problem: Problem
    control: Floats

    @cached_property
    def _states(self) -> Floats:
        return stepping.simulate(self.problem, self.control)

    def __call__(self) -> Floats:
        return self._states
