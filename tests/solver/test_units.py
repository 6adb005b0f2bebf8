"""The same model in any units, and with any big M or penalty, has the same optimum."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_tipa
from baselines.soak.run import FAULTS, verdict
from pyomo_tipa.program.check import violations
from tests.support.formulations import formulation
from tests.support.peers import tiny
from tests.support.real_models import district, two_steps

BOTH = pytest.mark.parametrize("solver", ["tipa", "highs_miqp"])


def assert_proven(solver, model, optimum):
    report = pyo.SolverFactory(solver).solve(model, threads=1).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))
    assert report.bound <= optimum * (1 + 1e-7)
    assert pyo.value(model.cost) == pytest.approx(optimum, rel=1e-6)


@BOTH
@pytest.mark.parametrize("freezing", [0, 273.15])
@pytest.mark.parametrize(("watt", "joule"), [(1, 1), (1, 1 / 3600), (1e-6, 1 / 3.6e9), (1e3, 1e-9)])
def test_a_plant_in_any_units(solver, watt, joule, freezing):
    assert_proven(solver, district(watt, joule, freezing), 224.13787)


@BOTH
@pytest.mark.parametrize("penalty", [1e5, 1e12, 1e18])
def test_a_plant_with_any_penalty(solver, penalty):
    assert_proven(solver, district(penalty=penalty), 224.13787)


@BOTH
def test_an_lp_in_joules(solver):
    assert_proven(solver, two_steps(), 1080 * (1 + 1 / 0.99))


@BOTH
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(("demand", "optimum"), [(5, 7), (9.5, None)])
def test_a_huge_penalty_hides_no_small_cost(solver, power, demand, optimum):
    m = pyo.ConcreteModel()
    m.b, m.slack = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(bounds=(0, None))
    m.demand = pyo.Constraint(expr=2 * m.b[0] + 3 * m.b[1] + 4 * m.b[2] + m.slack >= demand)
    m.cost = pyo.Objective(expr=1e16 * m.slack**power + 3 * m.b[0] + 4 * m.b[1] + 6 * m.b[2])
    assert_proven(solver, m, optimum or 1e16 * 0.5**power + 13)


@BOTH
@pytest.mark.parametrize("big", [10, 1e7, 1e17])
def test_any_big_m(solver, big):
    m = pyo.ConcreteModel()
    m.b, m.x, m.z = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.opened, m.demand = pyo.Constraint(expr=m.x <= big * m.b), pyo.Constraint(expr=m.x + m.z >= 5)
    m.cost = pyo.Objective(expr=m.x + 10 * m.z + 7 * m.b)
    assert_proven(solver, m, 12)


def test_a_big_m_on_a_state_that_the_sources_hardly_reach():
    problem = pyomo_tipa.poisson(cells=12, steps=3, source_grid=2, seed=1, diffusion=1e-4)
    problem = replace(problem, continuous={0: (0, np.inf), 3: (0, np.inf)}, max_active=1)
    values = []
    for big in (1e3, 1e9):
        m = pyomo_tipa.build_model(problem)
        m.hot = pyo.Var(m.steps, domain=pyo.Binary)
        m.alarm = pyo.Constraint(m.steps, rule=lambda m, t, big=big: m.y[t, 120] <= big * m.hot[t])
        m.warm = pyo.Constraint(expr=m.output[2, 0] >= 1)
        m.objective.expr = sum(m.u.values()) + 7 * sum(m.hot.values())
        values.append(pyo.SolverFactory("tipa").solve(m, threads=1).report.objective)
    assert values[1] == pytest.approx(values[0])


@BOTH
def test_a_side_that_a_big_m_has_swallowed_is_refused(solver):
    m = pyo.ConcreteModel()
    m.b, m.room = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(280, 320))
    m.comfort = pyo.Constraint(expr=m.room <= 294.15 + 1e17 * (1 - m.b))
    m.cost = pyo.Objective(expr=-m.room - 50 * m.b)
    with pytest.raises(pyomo_tipa.NumericalError, match="comfort has a big M"):
        pyo.SolverFactory(solver).solve(m)
    assert m.room.value is None


def test_costs_that_a_huge_square_has_swallowed_are_refused():
    m = pyo.ConcreteModel()
    m.b, m.room = pyo.Var(range(9), domain=pyo.Binary), pyo.Var()
    m.cost = pyo.Objective(expr=1e14 * (m.room - 294.15) ** 2 - sum(m.b.values()))
    with pytest.raises(pyomo_tipa.NumericalError, match="terms in room"):
        pyo.SolverFactory("tipa").solve(m)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_row_may_be_missed_by_a_share_of_its_own_terms(unit):
    given = {"upper": [10 * unit, 1], "integer": [False, True]}
    sides = {"row_lower": [4 * unit, -np.inf], "row_upper": [np.inf, 1e9 * unit + 5 * unit]}
    f = formulation(2, rows=[[1, 0], [1, 1e9 * unit]], **given, **sides)
    assert not violations(f, np.array([(4 - 1e-8) * unit, 1]))
    assert violations(f, np.array([(4 - 1e-4) * unit, 1]))
    # The big M excuses nothing.
    assert violations(f, np.array([5.001 * unit, 1]))


@pytest.mark.parametrize("reduced", [False, True])
def test_a_continuous_source_in_any_unit(reduced):
    problem, found = tiny(steps=4), []
    for unit in (1.0, 1e7):
        load = problem.system.load / np.array([[1, 1, 1, unit]])
        own = replace(problem, system=replace(problem.system, load=load), continuous={3: (0, unit)})
        reduction = pyomo_tipa.reduce_system(own.system, order=49) if reduced else None
        found.append(pyomo_tipa.solve(own, reduction=reduction, threads=1))
    assert [one.status for one in found] == ["optimal"] * 2
    assert found[1].objective == pytest.approx(found[0].objective, rel=1e-6)
    assert found[1].control[:, 3] == pytest.approx(1e7 * found[0].control[:, 3], abs=1e3)


def test_a_target_that_is_met_exactly_leaves_no_gap():
    system = pyomo_tipa.LinearSystem(stiffness=[[1e-4]], load=[[4e-3]], observation=[[1.0]])
    problem = pyomo_tipa.Problem(system=system, target=np.zeros((60, 1)), time_step=900)
    target = pyomo_tipa.simulate(problem, 1.0 * (np.arange(60)[:, None] % 3 > 0)).round(13)
    result = pyomo_tipa.solve(replace(problem, target=target), threads=1)
    assert (result.status, result.gap) == ("optimal", 0)


@pytest.mark.parametrize("first", [0, 100, 200])
def test_a_slice_of_the_soak(first):
    verdicts = [verdict(seed) for seed in range(first, first + 100)]
    assert not set(verdicts) & set(FAULTS)
    assert verdicts.count("optimal") + verdicts.count("infeasible") >= 98


@BOTH
@pytest.mark.parametrize("loose", [10, 1e9, 1e15])
def test_a_loose_bound_widens_no_tolerance(solver, loose):
    m = pyo.ConcreteModel()
    m.b, m.x = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(-loose, loose))
    m.y = pyo.Var(bounds=(-2, 3))
    m.row = pyo.Constraint(expr=m.y - m.x + m.b <= 1.5)
    m.cost = pyo.Objective(expr=10 + m.x**2 - 2 * m.y - 3 * m.b)
    # With b = 1, y = x + 1/2, and the cost 6 + x^2 - 2 x is least at x = 1.
    assert_proven(solver, m, 5)


@BOTH
@pytest.mark.parametrize("big", [1e2, 1e8])
@pytest.mark.parametrize(("lowest", "limit"), [(None, 3), (None, 0), (-1e12, 3)])
def test_a_big_m_is_no_evidence_of_a_size(solver, big, lowest, limit):
    m = pyo.ConcreteModel()
    m.b, m.x, m.y = pyo.Var(domain=pyo.Binary), pyo.Var(), pyo.Var()
    m.x.bounds, m.y.bounds = (lowest, 5), (lowest, 4)
    m.row = pyo.Constraint(expr=m.x + m.y <= limit + big * (1 - m.b))
    m.cost = pyo.Objective(expr=30 - m.x - 2 * m.y - 10 * m.b)
    # With b = 1 and y = 4, x is limit - 4. With b = 0 the cost is 17.
    assert_proven(solver, m, 16 - limit)
