"""Published optima: MINLPLib's, and those of the heat problem with a switch limit.

That problem is by Buchheim, Gruetering and Meyer, arXiv:2203.07121.
"""

import numpy as np
import pyomo.environ as pyo
import pytest
import skfem
from skfem.models import laplace, mass

from baselines import minlplib
from baselines.handwritten import product
from pyomo_tipa.modeling.blocks.block import control_block
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.rules import MaxSwitches
from pyomo_tipa.problem.system import LinearSystem
from tests.support.modeling import solve

OPTIMA = [(10, 20, 11.63475081321), (10, 100, 12.10893009709), (20, 40, 12.2695080025)]


def discretise(cells, steps):
    """Mass, stiffness and load on the inner nodes, and the target at times 0 to `steps`."""
    line = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(line, line), skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())
    x, y = basis.mesh.p[:, inner]
    bump = np.sin(np.pi * x) * np.sin(np.pi * y)
    weight, stiffness = (form.assemble(basis)[inner][:, inner] for form in (mass, laplace))
    pulse = np.maximum(np.cos(2 * np.pi * np.linspace(0, 2, steps + 1)), 0)
    load = weight @ (12 * np.pi**2 * np.exp(x + y) * bump)
    return weight, stiffness, load, 2 * np.pi**2 * np.outer(pulse, bump)


def objective(states, weight, target):
    """`dt/6 sum_k (e[k]' M e[k] + e[k]' M e[k+1] + e[k+1]' M e[k+1])`, gathered by the later e."""
    steps, y = len(states), [[0] * weight.shape[0], *states]
    terms = [target[0] @ weight @ target[0]]
    for k in range(1, steps + 1):
        own = 2 if k < steps else 1
        wanted = (weight @ (own * target[k] + target[k - 1])).tolist()
        scaled = own * weight
        for i, d in enumerate(target[k].tolist()):
            weighted = product(scaled, i, y[k]) + product(weight, i, y[k - 1]) - wanted[i]
            terms.append((y[k][i] - d) * weighted)
    return pyo.Objective(expr=pyo.quicksum(terms) / (3 * steps))


def plain(cells, steps):
    weight, stiffness, load, target = discretise(cells, steps)
    dt, nodes = 2 / steps, range(len(load))
    model = pyo.ConcreteModel()
    model.u = pyo.Var(range(steps), domain=pyo.Binary)
    model.y = pyo.Var(range(steps + 1), nodes)
    model.y[0, :].fix(0)
    y = [[model.y[k, i] for i in nodes] for k in range(steps + 1)]
    left = weight + dt * stiffness
    model.heat = pyo.Constraint(
        range(steps),
        nodes,
        rule=lambda m, k, i: (
            product(left, i, y[k + 1]) == product(weight, i, y[k]) + dt * load[i] * m.u[k]
        ),
    )
    model.jump = pyo.Var(range(1, steps), domain=pyo.NonNegativeReals)
    model.jumps = pyo.Constraint(
        range(1, steps), [-1, 1], rule=lambda m, k, sign: sign * (m.u[k] - m.u[k - 1]) <= m.jump[k]
    )
    model.limit = pyo.Constraint(expr=model.u[0] + sum(model.jump.values()) <= 2)
    model.objective = objective(y[1:], weight, target)
    return model


def with_rules(cells, steps):
    weight, stiffness, load, target = discretise(cells, steps)
    system = LinearSystem(mass=weight, stiffness=stiffness, load=load[:, None], observation=weight)
    problem = Problem(
        system=system,
        target=target[1:],
        time_step=2 / steps,
        scheme="implicit_euler",
        rules=[MaxSwitches(2)],
    )
    model = pyo.ConcreteModel()
    model.plant = plant = control_block(problem)
    states = [[plant.y[t, i] for i in plant.states] for t in plant.steps]
    model.objective = objective(states, weight, target)
    return model


@pytest.mark.parametrize("build", [plain, with_rules])
@pytest.mark.parametrize(("cells", "steps", "optimum"), OPTIMA)
def test_published_optimum(build, cells, steps, optimum):
    results = solve(build(cells, steps))
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound == pytest.approx(optimum, rel=1e-6)
    assert results.problem.lower_bound <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("name", minlplib.SOLVED)
def test_minlplib_optimum(name, shared):
    folder = shared / "data" / "miqp"
    model, optimum = minlplib.read_model(folder, name), minlplib.best_known(folder, name)
    results = solve(model)
    assert pyo.check_optimal_termination(results)
    assert pyo.value(model.objective) == pytest.approx(optimum, rel=1e-6)
    assert results.problem.lower_bound <= optimum * (1 + 1e-8)
