"""(P) in plain Pyomo, as a user would write it without our builders."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_tipa.errors import InputError
from pyomo_tipa.problem.problem import SCHEMES, Problem
from pyomo_tipa.problem.stepping import step_matrices


def product(matrix: Any, row: int, vector: Any) -> Any:
    """One row of a CSR matrix times a list."""
    at = slice(matrix.indptr[row], matrix.indptr[row + 1])
    pairs = zip(matrix.data[at].tolist(), matrix.indices[at].tolist(), strict=True)
    return pyo.quicksum(value * vector[column] for value, column in pairs)


def handwritten_model(problem: Problem) -> Any:
    """The problem with ordinary components only. Rules and output bounds are left to the caller."""
    if problem.rules or problem.soft_bands or np.isfinite(problem.output_bounds).any():
        raise InputError("problem has rules or output bounds, which are no part of (P).")
    system, dt, b = problem.system, problem.time_step, SCHEMES[problem.scheme].control
    steps, states, sources = range(problem.steps), range(system.states), range(system.sources)
    model = pyo.ConcreteModel("handwritten")
    model.u = pyo.Var(steps, sources, domain=pyo.Binary)
    model.y = pyo.Var(steps, states)
    for source, bounds in problem.continuous.items():
        for t in steps:
            model.u[t, source].domain, model.u[t, source].bounds = pyo.Reals, bounds
    # The values before the horizon come last, where the index -1 finds them.
    y = [[model.y[t, i] for i in states] for t in steps]
    y.append(_given(problem.initial_state, system.states))
    u = [[model.u[t, s] for s in sources] for t in steps]
    u.append(_given(problem.previous_control, system.sources))
    left, right = step_matrices(problem)
    now, before = b * dt * system.load, (1 - b) * dt * system.load
    forcing = _given(problem.forcing, (problem.steps, system.states))

    @model.Constraint(steps, states)
    def dynamics(_: Any, t: int, i: int) -> Any:
        loads = product(now, i, u[t]) + product(before, i, u[t - 1]) + dt * forcing[t][i]
        return product(left, i, y[t]) == product(right, i, y[t - 1]) + loads

    on_off = np.flatnonzero(problem.on_off).tolist()
    if problem.max_active is not None and on_off:
        model.knapsack = pyo.Constraint(
            steps, rule=lambda _, t: sum(u[t][s] for s in on_off) <= problem.max_active
        )
    wanted = (problem.target - _given(problem.output_offset, problem.target.shape)).tolist()

    def square(t: int) -> Any:
        errors = [product(system.observation, k, y[t]) - d for k, d in enumerate(wanted[t])]
        return pyo.quicksum(e * product(problem.weight, k, errors) for k, e in enumerate(errors))

    weights = problem.step_weights.tolist()
    model.objective = pyo.Objective(expr=sum(weights[t] / 2 * square(t) for t in steps))
    return model


def _given(values: Any, shape: Any) -> list[Any]:
    return (np.zeros(shape) if values is None else values).tolist()
