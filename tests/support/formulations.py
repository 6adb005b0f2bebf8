"""Formulations for the tests of condensing, and a plain way to judge their points."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm

from pyomo_tipa.problem.problem import SCHEMES, Problem
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.program.formulation import Formulation


def formulation(size, *, rows=None, hessian=None, **given):
    """Binary columns and no costs, but for what is given. Numbers stand for arrays."""
    rows = sp.csr_array((0, size) if rows is None else rows, dtype=float)
    hessian = sp.csr_array((size, size) if hessian is None else hessian, dtype=float)
    by_column = {"linear": 0.0, "lower": 0.0, "upper": 1.0, "integer": True}
    by_row = {"row_lower": -np.inf, "row_upper": np.inf}
    for defaults, length in ((by_column, size), (by_row, rows.shape[0])):
        for name, value in defaults.items():
            given[name] = np.broadcast_to(given.get(name, value), length).astype(type(value))
    return Formulation(rows=rows, hessian=hessian, **{"constant": 0.0, **given})


def random_problem(rng, steps=3, sources=2, states=3, **overrides):
    system = LinearSystem(
        stiffness=np.eye(states) + 0.3 * rng.normal(size=(states, states)),
        load=3 * rng.normal(size=(states, sources)),
        observation=rng.normal(size=(2, states)),
    )
    given = {
        "system": system,
        "target": rng.normal(size=(steps, 2)),
        "time_step": 0.1,
        "scheme": str(rng.choice(list(SCHEMES))),
        "initial_state": rng.normal(size=states),
        "forcing": rng.normal(size=(steps, states)),
        "output_offset": rng.normal(size=(steps, 2)),
        "terminal_weight": 0.5,
    }
    return Problem(**given | overrides)


def rod(nodes=9, steps=6, spots=(2, 6), height=1.0, **overrides):
    """Heat in a rod, with equal point sources."""
    laplace = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(nodes, nodes))
    system = LinearSystem(
        stiffness=(nodes + 1) ** 2 * laplace,
        load=height * np.eye(nodes)[:, list(spots)],
        observation=np.eye(nodes),
    )
    target = np.full((steps, nodes), 0.02 * height)
    return Problem(**{"system": system, "target": target, "time_step": 0.02} | overrides)


def step_pair(problem):
    """The matrices of `left y[t] = right y[t-1] + dt loads`, from the scheme's definition."""
    system, dt = problem.system, problem.time_step
    mass, stiffness = system.mass.toarray(), system.stiffness.toarray()
    left = mass + SCHEMES[problem.scheme].state * dt * stiffness
    if problem.scheme == "exact":
        rates = np.linalg.solve(mass, np.hstack([-dt * stiffness, np.eye(len(mass))]))
        left = np.linalg.inv(expm(np.vstack([rates, 0 * rates]))[: len(mass), len(mass) :])
    return left, left - dt * stiffness


def dense_states(problem, control):
    """The scheme of Problem's docstring, solved step by step."""
    system, b = problem.system, SCHEMES[problem.scheme].control
    left, before = (matrix / problem.time_step for matrix in step_pair(problem))
    y = np.zeros(system.states) if problem.initial_state is None else problem.initial_state
    last = 0 * control[0] if problem.previous_control is None else problem.previous_control
    states = []
    for t, u in enumerate(control):
        right = before @ y + system.load @ (b * u + (1 - b) * last)
        right += 0 if problem.forcing is None else problem.forcing[t]
        y, last = np.linalg.solve(left, right), u
        states.append(y)
    return np.array(states)


def dense_cost(problem, control):
    errors = dense_states(problem, control) @ problem.system.observation.T - problem.target
    errors += 0 if problem.output_offset is None else problem.output_offset
    costs = [e @ problem.weight @ e / 2 for e in errors]
    return sum(costs) + problem.terminal_weight * costs[-1]


def objective(f, x):
    costs = (p.cost_factor * dense_cost(p.problem, x[p.controls]) for p in f.plants)
    return x @ f.hessian @ x / 2 + f.linear @ x + f.constant + sum(costs)


def is_feasible(f, x):
    values = np.concatenate([x, f.rows @ x])
    lower, upper = np.append(f.lower, f.row_lower), np.append(f.upper, f.row_upper)
    whole = np.allclose(x[f.integer], np.round(x[f.integer]), rtol=0, atol=1e-9)
    return bool(whole and np.all((lower - 1e-9 <= values) & (values <= upper + 1e-9)))


def written_out(problem):
    """The paper's (P) with no plant: the controls, then the states, both step by step."""
    system, b, dt = problem.system, SCHEMES[problem.scheme].control, problem.time_step
    now, before = sp.eye_array(problem.steps), sp.eye_array(problem.steps, k=-1)
    left, right = map(sp.csr_array, step_pair(problem))
    march = sp.kron(now, left, format="csr") - sp.kron(before, right, format="csr")
    loads = sp.kron(b * now + (1 - b) * before, dt * system.load)
    states, controls = loads.shape
    observe = sp.hstack(
        [sp.csr_array((problem.target.size, controls)), sp.kron(now, system.observation)]
    )
    weight, target = sp.kron(now, problem.weight), problem.target.ravel()
    sides = np.tile(
        [problem.continuous.get(s, (0, 1)) for s in range(system.sources)], (problem.steps, 1)
    )
    return formulation(
        controls + states,
        rows=sp.hstack([-loads, march]),
        row_lower=0,
        row_upper=0,
        hessian=observe.T @ weight @ observe,
        linear=-(observe.T @ (weight @ target)),
        constant=target @ weight @ target / 2,
        lower=np.append(sides[:, 0], np.full(states, -np.inf)),
        upper=np.append(sides[:, 1], np.full(states, np.inf)),
        integer=np.append(np.tile(problem.on_off, problem.steps), np.zeros(states)),
    )


def with_rows(f, rows, lower, upper):
    rows = sp.csr_array(rows)
    return replace(
        f,
        rows=sp.vstack([f.rows, rows], format="csr"),
        row_lower=np.append(f.row_lower, np.broadcast_to(lower, rows.shape[0])),
        row_upper=np.append(f.row_upper, np.broadcast_to(upper, rows.shape[0])),
    )


def shuffled(f, rng):
    """The same formulation in another order, and the old column behind each new one."""
    order, rows = rng.permutation(len(f.lower)), rng.permutation(len(f.row_lower))
    place = np.argsort(order)
    plants = tuple(
        replace(p, controls=place[p.controls], probe_columns=place[p.probe_columns])
        for p in f.plants
    )
    columns = {name: getattr(f, name)[order] for name in ("linear", "lower", "upper", "integer")}
    sides = {name: getattr(f, name)[rows] for name in ("row_lower", "row_upper")}
    matrices = {"rows": f.rows[rows][:, order], "hessian": f.hessian[order][:, order]}
    return replace(f, plants=plants, **columns, **sides, **matrices), order
