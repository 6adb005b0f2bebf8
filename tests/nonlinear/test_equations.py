import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.optimize import minimize

import pyomo_tipa as tipa
from baselines.nonlinear.cases import fishing, runge_kutta, unstable
from tests.support.modeling import worst_violation


def solve(model, **options):
    return pyo.SolverFactory("tipa").solve(model, options={"threads": 1, **options}).report


def fishing_cost(schedule):
    state = [0.5, 0.7, 0.0]
    for w in schedule:

        def slope(s, w=w):
            x, y, _ = s
            return [x * (1 - y - 0.4 * w), y * (x - 1 - 0.2 * w), (x - 1) ** 2 + (y - 1) ** 2]

        state = runge_kutta(slope, state, 12 / len(schedule), 4)
    return state[2]


def reactor(steps=6):
    """A burner and a cooling valve in watts, on a vessel in kelvin that radiates."""
    model = pyo.ConcreteModel()
    model.heat = pyo.Var(range(steps + 1), bounds=(300, 640))
    model.burner = pyo.Var(range(steps), domain=pyo.Binary)
    model.cooling = pyo.Var(range(steps), bounds=(0, 2e4))
    model.heat[0].fix(500)

    @model.Constraint(range(steps))
    def step(m, k):
        return m.heat[k + 1] == advance(m.heat[k], m.burner[k], m.cooling[k])

    model.cost = pyo.Objective(expr=reactor_cost(list(model.heat.values()), model.cooling.values()))
    return model


def advance(heat, burner, cooling):
    return heat + 600 / 2e5 * (5e4 * burner - cooling - 1e-7 * (heat**4 - 300**4))


def reactor_cost(heats, coolings):
    return sum((heat - 660) ** 2 for heat in heats[1:]) + 0.02 * sum(coolings)


@pytest.mark.parametrize("switches", [None, 1])
def test_nested_runge_kutta_steps_agree_with_enumeration(switches):
    schedules = itertools.product((0, 1), repeat=8)
    best = min(fishing_cost(w) for w in schedules if np.abs(np.diff(w)).sum() <= (switches or 8))
    proven, searched = solve(fishing(8, switches)), solve(fishing(8, switches), skip=["tree"])
    assert (proven.status, proven.bound) == ("optimal", pytest.approx(best))
    assert (searched.status, searched.bound) == ("stalled", -math.inf)
    assert searched.objective == pytest.approx(best)


def test_the_unstable_plant_reaches_its_published_values():
    model = unstable()
    report = solve(model)
    assert report.objective == pytest.approx(2.07e-2, abs=5e-5)
    assert report.estimate == pytest.approx(8.97e-3, abs=5e-6)
    assert worst_violation(model) < 1e-9


def test_a_maximum_has_its_estimate_above_it():
    model = unstable(18)
    model.cost.set_value(-pyo.log(model.cost.expr))
    model.cost.sense = pyo.maximize
    report = solve(model, skip=["tree"], effort=0.5)
    assert report.objective == pytest.approx(-math.log(solve(unstable(18), prove=True).objective))
    assert report.objective < report.estimate < report.bound == math.inf


def test_continuous_controls_and_limits_in_si_units():
    def best_for(burner):
        def heats(shares):
            inputs = zip(burner, 2e4 * shares, strict=True)
            return np.array(
                [*itertools.accumulate(inputs, lambda t, u: advance(t, *u), initial=500)]
            )

        found = minimize(
            lambda shares: reactor_cost(heats(shares), 2e4 * shares) / 1e4,
            np.full(4, 0.5),
            bounds=[(0, 1)] * 4,
            constraints={"type": "ineq", "fun": lambda shares: 1 - heats(shares) / 640},
            tol=1e-12,
        )
        return 1e4 * found.fun if heats(found.x).max() < 640.001 else math.inf

    model = reactor(4)
    best = min(map(best_for, itertools.product((0, 1), repeat=4)))
    assert solve(model, effort=0.3).objective == pytest.approx(best, rel=1e-5)
    assert worst_violation(model) < 1e-4


def test_a_final_condition_and_a_nonlinear_limit_are_met():
    model = reactor(4)
    model.final = pyo.Constraint(expr=model.heat[4] == 600)
    model.glow = pyo.Constraint(expr=model.heat[2] ** 4 <= 620.0**4)
    assert solve(model, effort=0.3).status == "stalled"
    assert model.heat[4].value == pytest.approx(600, abs=1e-3)
    assert model.heat[2].value <= 620.001


@pytest.mark.parametrize("scheme", ["dae.collocation", "dae.finite_difference"])
def test_a_tank_in_pyomo_dae_never_runs_dry(scheme):
    model = pyo.ConcreteModel()
    model.t = dae.ContinuousSet(bounds=(0, 8))
    model.level, model.pump = pyo.Var(model.t), pyo.Var(model.t, domain=pyo.Binary)
    model.rate = dae.DerivativeVar(model.level)
    model.flow = pyo.Constraint(
        model.t, rule=lambda m, t: m.rate[t] == 2 * m.pump[t] - 0.5 - pyo.sqrt(m.level[t]) / 2
    )
    model.error = dae.Integral(model.t, wrt=model.t, rule=lambda m, t: (m.level[t] - 1) ** 4)
    model.cost = pyo.Objective(expr=model.error)
    transformation = pyo.TransformationFactory(scheme)
    transformation.apply_to(model, nfe=20)
    if scheme == "dae.collocation":
        transformation.reduce_collocation_points(model, var=model.pump, ncp=1, contset=model.t)
    model.level[0].fix(1)
    model.pump[0].fix(0)
    report = solve(model, effort=0.3)
    assert worst_violation(model) < 1e-8
    assert 0.55 < min(model.level[:].value) < max(model.level[:].value) < 1.45
    assert (report.status, report.objective) == ("stalled", pytest.approx(pyo.value(model.cost)))


def test_a_nonlinear_model_without_dynamics_is_refused_by_name():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(range(3), bounds=(0, 2)), pyo.Var(range(3))
    model.curve = pyo.Constraint(range(3), rule=lambda m, k: m.y[k] == pyo.exp(m.x[k]))
    model.cost = pyo.Objective(expr=sum(model.y.values()))
    with pytest.raises(tipa.UnsupportedModelError, match=r"curve\[0\] has a nonlinear term"):
        solve(model)


def test_what_has_no_derivative_or_no_value_is_refused_by_name():
    model = reactor()
    model.limit = pyo.Constraint(expr=pyo.floor(model.heat[2]) <= 600)
    with pytest.raises(tipa.UnsupportedModelError, match=r"limit .* 'floor'"):
        solve(model)
    model.limit.deactivate()
    with pytest.raises(tipa.UnsupportedModelError, match=r"Conflicts .* step\[1\]"):
        tipa.find_conflict(model)


def test_the_peers_are_judged_on_the_same_model():
    model = unstable(12)
    rows = tipa.compare(model, time_limit=20).rows
    ours, bonmin, cia, _ = rows
    assert [row.solver for row in rows] == ["tipa", "bonmin", "cia", "sum-up-rounding"]
    assert (ours.status, bonmin.status, cia.status) == ("optimal", "feasible", "feasible")
    assert bonmin.objective == pytest.approx(ours.objective)
    assert ours.objective <= cia.objective < 3 * ours.objective
    assert bonmin.bound is cia.bound is None


def test_steps_may_be_blocks_that_are_linked_by_copies():
    def period(block, k):
        block.before, block.after = pyo.Var(), pyo.Var()
        block.on = pyo.Var(domain=pyo.Binary)
        block.step = pyo.Constraint(expr=block.after == advance(block.before, block.on, 0))

    model = pyo.ConcreteModel()
    model.period = pyo.Block(range(5), rule=period)
    model.link = pyo.Constraint(
        range(4), rule=lambda m, k: m.period[k + 1].before == m.period[k].after
    )
    model.start = pyo.Constraint(expr=model.period[0].before == 500)
    model.cost = pyo.Objective(expr=reactor_cost([500, *model.period[:].after], []))
    heats = (
        list(itertools.accumulate(on, lambda heat, u: advance(heat, u, 0), initial=500))
        for on in itertools.product((0, 1), repeat=5)
    )
    assert solve(model).bound == pytest.approx(min(reactor_cost(each, []) for each in heats))


def test_cia_keeps_the_rules_of_a_linear_problem_too():
    problem = tipa.poisson(cells=6, steps=8, source_grid=2, rules=[tipa.MinUp(3 / 7)])
    ours, cia = tipa.compare(problem, solvers=["tipa", "cia"]).rows
    assert tipa.evaluate(problem, cia.control) == (pytest.approx(cia.objective), ())
    assert cia.control.any()
    assert cia.bound <= ours.objective <= cia.objective


def ring(unit, draws):
    """Flows round three nodes, which all have their balance. The first flow feeds a tank."""
    m, steps = pyo.ConcreteModel(), range(4)
    m.u, m.v = (pyo.Var(steps, domain=pyo.Binary) for _ in "uv")
    m.y, m.flow = pyo.Var(range(5)), pyo.Var(steps, range(3), bounds=(0, 2 * unit))
    m.start, m.rows = pyo.Constraint(expr=m.y[0] == 1), pyo.ConstraintList()
    for t in steps:
        for node, fed in enumerate((m.u[t], -draws(m)[t], 0)):
            m.rows.add(0.7 * (m.flow[t, node] - m.flow[t, (node + 1) % 3]) / unit == fed)
        m.rows.add(m.y[t + 1] == m.y[t] - 0.1 * m.y[t] ** 2 + 0.2 * m.flow[t, 0] / unit)
    m.cost = pyo.Objective(expr=sum((y - 1.2) ** 2 for y in m.y.values()))
    return m


@pytest.mark.parametrize("unit", [1, 3.6e6])
@pytest.mark.parametrize("draws", [lambda m: m.u, lambda m: m.v], ids=["repeated", "a rule"])
def test_a_balance_that_follows_from_the_others_leaves_a_flow_free(unit, draws):
    model = ring(unit, draws)
    report = pyo.SolverFactory("tipa").solve(model, threads=1, effort=0.2).report
    # The flow can hold the tank at its target from the first step on.
    assert report.objective == pytest.approx(0.2**2, rel=1e-5)
    assert [model.u[t].value for t in range(4)] == [draws(model)[t].value for t in range(4)]
