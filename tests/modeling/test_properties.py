"""Seeded random models, from the user's Pyomo objects to the loaded answer."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_tipa.modeling.blocks.access import get_control
from pyomo_tipa.modeling.blocks.block import build_model, control_block
from pyomo_tipa.problem import rules
from pyomo_tipa.problem.problem import SCHEMES
from pyomo_tipa.program.formulate import evaluate
from tests.support.modeling import (
    enumerated_optimum,
    rich_fields,
    scip_optimum,
    small_problem,
    solve,
    worst_violation,
)

SEEDS = range(24)


def some(random, items, most):
    return [items[i] for i in random.permutation(len(items))[: random.integers(most + 1)]]


def random_problem(random, steps, sources):
    seed = int(random.integers(1000))
    every_rule = [
        rules.MinUp(0.5),
        rules.MinDown(0.75),
        rules.MaxUp(0.5),
        rules.MaxSwitches(int(random.integers(1, 4)), total=bool(random.integers(2))),
        rules.SwitchingCost(random.uniform(0, 0.3)),
        rules.RunningCost(random.uniform(-0.2, 1, (steps, sources))),
        rules.OnTime(0.25, 0.5, sources=[0]),
        rules.Forbidden(0.25, 0.5, sources=[sources - 1]),
        rules.Knapsack(random.integers(1, 4, (1, sources)), random.integers(1, 5, steps)),
        rules.Knapsack(1, 1, equality=True),
    ]
    fields = rich_fields(seed, steps=steps, sources=sources) | {
        "max_active": 1,
        "held_for": 0.25,
        "output_upper": random.uniform(0.8, 2),
        "output_lower": random.uniform(-1, 0.1),
        "sensors": True,
    }
    return small_problem(
        seed,
        steps=steps,
        sources=sources,
        scheme=str(random.choice(list(SCHEMES))),
        rules=some(random, every_rule, 3),
        **dict(some(random, list(fields.items()), 6)),
    )


def assert_solves_to(model, optimum, scale=1.0):
    """The model ends in a proof, and the loaded point has the optimal value."""
    results = solve(model)
    if optimum is None or optimum == np.inf:
        assert results.solver.termination_condition == "infeasible"
        return
    assert results.solver.termination_condition == "optimal"
    assert worst_violation(model) < 1e-6
    value, slack = pyo.value(model.objective) / scale, 2e-6 * max(1, abs(optimum))
    assert value == pytest.approx(optimum, abs=slack)
    assert results.report.objective / scale == pytest.approx(value, rel=1e-9, abs=1e-9)
    assert results.problem.lower_bound / scale <= optimum + slack
    assert results.problem.upper_bound / scale >= optimum - slack


@pytest.mark.parametrize("seed", SEEDS)
def test_problems_with_rules_agree_with_enumeration(seed):
    random = np.random.default_rng([1, seed])
    problem = random_problem(random, *[(3, 2), (6, 1), (2, 3)][seed % 3])
    model, optimum = build_model(problem), enumerated_optimum(problem)
    assert_solves_to(model, optimum)
    if optimum < np.inf:
        assert evaluate(problem, get_control(model)) == (pytest.approx(optimum), ())


def own_variables(model, a, b):
    model.spare = pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    model.level = pyo.Var(bounds=(0, None))
    model.cover = pyo.Constraint(expr=a.output[2, 0] + model.spare / 4 + model.level >= 1.5)
    model.objective.expr += model.spare / 10 + model.level**2


def shared_budget(model, a, b):
    model.budget = pyo.Constraint(b.steps, rule=lambda _, t: sum(a.u[t, :]) + sum(b.u[t, :]) <= 2)


EDITS = [
    own_variables,
    shared_budget,
    lambda m, a, b: m.add_component("link", pyo.Constraint(expr=(-1, a.y[1, 0] - b.y[1, 1], 0.2))),
    lambda m, a, b: m.objective.set_value(m.objective.expr + (a.y[2, 1] - b.output[0, 1]) ** 2),
    lambda m, a, b: m.objective.set_value(m.objective.expr - a.u[0, 0] * b.u[1, 0]),
    lambda m, a, b: a.u[1, 0].fix(1),
    lambda m, a, b: a.u[0, 1].setub(0),
    lambda m, a, b: setattr(a.u[2, 1], "domain", pyo.UnitInterval),
    lambda m, a, b: b.y[1, 2].setub(0.8),
    lambda m, a, b: a.knapsack[1].deactivate(),
    lambda m, a, b: (a.dynamics[2, 1].deactivate(), a.y[2, 1].setlb(0), a.y[2, 1].setub(1)),
    lambda m, a, b: b.dynamics[0, 0].set_value(b.y[0, 0] == b.u[0, 0]),
    lambda m, a, b: a.target[1, 1].set_value(3),
    lambda m, a, b: a.initial_state[0].set_value(-2),
    lambda m, a, b: b.previous_control[0].set_value(1),
    lambda m, a, b: b.max_active.set_value(0),
    lambda m, a, b: b.tracking_cost.set_value(b.y[1, 0] ** 2),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_edited_embeddings_agree_with_scip(seed):
    random = np.random.default_rng([2, seed])
    first, second = random_problem(random, 3, 2), random_problem(random, 2 + seed % 2, 2)
    if seed % 4 == 0:
        second = replace(second, rules=[rules.MinUp(0.5)], continuous={1: (-0.5, 2)})
    model = pyo.ConcreteModel()
    model.a, model.site = control_block(first), pyo.Block()
    model.site.b = control_block(second, reduced_order=3 if seed % 5 == 0 else None)
    model.objective = pyo.Objective(expr=model.a.cost + 2 * model.site.b.cost)
    for edit in {EDITS[seed % len(EDITS)]: None, **dict.fromkeys(some(random, EDITS, 3))}:
        edit(model, model.a, model.site.b)
    assert_solves_to(model.clone() if seed % 3 else model, scip_optimum(model))


def plain_model(seed, order=None, scale=1.0):
    """Time stepping by hand, with its variables and rows declared in the given random order."""
    random = np.random.default_rng([3, seed])
    steps, sense = 3, random.choice([1, -1])
    declared = {f"y{t}{i}": pyo.Var() for t in range(steps) for i in range(2)}
    declared |= {f"u{t}{s}": pyo.Var(domain=pyo.Binary) for t in range(steps) for s in range(2)}
    declared["n"] = pyo.Var(domain=pyo.Integers, bounds=(-2, 3))
    declared["pinned"] = pyo.Var(bounds=(0.5, 0.5))
    declared["z"] = pyo.Var(bounds=[(None, None), (0, 1), (None, 0.3)][seed % 3])
    model = pyo.ConcreteModel()
    model.on, model.off = pyo.Block(), pyo.Block()
    model.on.nested = pyo.Block()
    model.off.deactivate()
    blocks = [model, model.on.nested, model.off]

    def declare(components, blocks):
        for index in (
            range(len(components)) if order is None else order.permutation(len(components))
        ):
            name = list(components)[index]
            blocks[index % len(blocks)].add_component(name, components[name])

    declare(declared, blocks)
    n, pinned, z = (declared[name] for name in ("n", "pinned", "z"))
    y, u = ([[declared[f"{v}{t}{i}"] for i in range(2)] for t in range(steps)] for v in "yu")
    rows = [(-1, n + z - y[2][0], random.uniform(0, 2)), u[0][0] + u[1][1] + u[2][0] >= seed % 3]
    for t in range(steps):
        for i in range(2):
            inputs = [*u[t], z, *(y[t - 1] if t else [pinned])]
            drive = sum(float(random.normal()) * v for v in inputs)
            rows.append(2 * y[t][i] - 0.5 * y[t][1 - i] == drive)
    rows += some(random, [y[1][0] <= 0.2, y[2][1] >= 1, n == 2 * u[0][1], y[0][0] >= 2], 2)
    declare({f"row{k}": pyo.Constraint(expr=row) for k, row in enumerate(rows)}, blocks[:2])
    if seed % 4 == 0:
        u[1][0].fix(1)
    squares = sum((v - float(random.normal())) ** 2 for v in [*y[0], *y[1], *y[2], n, z])
    model.error = pyo.Expression(expr=squares)
    concave = float(random.normal(scale=3)) * u[0][0] * u[2][1] - 4 * (u[1][1] - u[0][1]) ** 2
    total = model.error + seed % 2 * concave + pinned
    model.objective = pyo.Objective(expr=float(sense * scale) * total, sense=int(sense))
    return model


@pytest.mark.parametrize("seed", SEEDS)
def test_plain_models_agree_with_scip_in_any_order_and_scale(seed):
    optimum = scip_optimum(plain_model(seed))
    assert_solves_to(plain_model(seed), optimum)
    scale = [1e6, 1e-6][seed // 2 % 2]
    assert_solves_to(plain_model(seed, np.random.default_rng(seed), scale), optimum, scale)


@pytest.mark.parametrize("scale", [1e6, 1e-6, -1.0])
def test_a_scaled_block_has_the_same_optimum(scale):
    problem = small_problem(5, max_active=1, rules=[rules.SwitchingCost(0.05)])
    model = build_model(problem)
    model.objective.set_value(scale * model.cost)
    model.objective.sense = pyo.minimize if scale > 0 else pyo.maximize
    assert pyo.check_optimal_termination(solve(model))
    assert pyo.value(model.cost) == pytest.approx(enumerated_optimum(problem))
