"""What users of other Pyomo solvers take for granted."""

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.core.base import constraint, objective

import pyomo_tipa


def least(upper=10):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, upper))
    m.least, m.cost = pyo.Constraint(expr=2 * m.x >= 3), pyo.Objective(expr=m.x)
    return m


def test_model_solutions_keep_values_and_duals():
    m = least()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory("tipa").solve(m)
    m.solutions.store_to(results)
    assert results.solution(0).constraint["least"]["Dual"] == pytest.approx(0.5)
    m.x.value = 9
    m.solutions.select(0)
    assert (m.x.value, m.dual[m.least]) == pytest.approx((1.5, 0.5))


@pytest.mark.parametrize("text", ["seed=4 effort=2", "'seed=4 effort=2'", 'seed="4"  effort=2'])
def test_options_string(text):
    options = pyo.SolverFactory("tipa").solve(least(), options_string=text).report.options
    assert (options.seed, options.effort) == (4, 2)


@pytest.mark.parametrize("solver", ["tipa", "highs_miqp"])
@pytest.mark.parametrize("endless", [1e20, 1e30, 1e308])
def test_a_side_from_1e20_on_is_none(solver, endless):
    m = least(endless)
    m.wide = pyo.Constraint(expr=(-endless, m.x + 1, endless))
    assert pyo.SolverFactory(solver).solve(m).report.objective == pytest.approx(1.5)
    m.cost.sense = pyo.maximize
    assert pyo.SolverFactory(solver).solve(m).report.status == "unbounded"


def test_templated_constraints_and_objectives(monkeypatch):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", True)
    monkeypatch.setattr(objective, "TEMPLATIZE_OBJECTIVES", True)
    m = pyo.ConcreteModel()
    m.steps = pyo.RangeSet(3)
    m.x, m.demand = pyo.Var(m.steps), pyo.Param(m.steps, initialize={1: 2, 2: 3, 3: 5})
    m.met = pyo.Constraint(m.steps, rule=lambda m, t: m.x[t] >= m.demand[t])
    m.cost = pyo.Objective(rule=lambda m: sum(m.x[t] for t in m.steps))
    assert hasattr(m.met[1], "template_expr")
    assert pyo.SolverFactory("tipa").solve(m).report.objective == pytest.approx(10)


def test_a_kernel_model_is_refused_by_that_name():
    with pytest.raises(pyomo_tipa.InputError, match=r"pyomo\.kernel"):
        pyo.SolverFactory("tipa").solve(pmo.block())
