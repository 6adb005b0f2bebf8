"""Duals and reduced costs are right in any units, or there are none."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_tipa.ipm.duality import level_plane
from pyomo_tipa.solver import multipliers
from pyomo_tipa.subproblems.convex import Relaxation


def solved(model):
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyo.SolverFactory("tipa").solve(model).report.status == "optimal"
    return model


def dispatch(mwh=1.0, euro=1.0, row=1.0, curvature=0.0, penalty=1e3):
    """Three plants meet 10 MWh. The arguments say how many of the model's units make one."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 6 * mwh))
    m.short = pyo.Var(bounds=(0, None))
    m.demand = pyo.Constraint(expr=row * (sum(m.x.values()) + m.short) / mwh >= 10 * row)
    m.mix = pyo.Constraint(expr=m.x[0] - 2 * m.x[2] <= 3 * mwh)
    m.spare = pyo.Constraint(expr=m.x[0] + m.x[1] <= 1e9 * mwh)
    costs = ((i + 1) * x / mwh + curvature * (x / mwh) ** 2 for i, x in m.x.items())
    m.cost = pyo.Objective(expr=euro * (sum(costs) + penalty * m.short / mwh))
    return m


@pytest.mark.parametrize("penalty", [1e3, 1e12])
@pytest.mark.parametrize(
    ("mwh", "euro", "row"),
    [(1, 1, 1), (3.6e9, 1, 1), (3.6e9, 100, 3.6e9), (1e-9, 1e-6, 1e9), (1, 1, 1e-12), (1, 1, 1e16)],
)
def test_a_quadratic_dispatch_has_the_same_prices_in_any_units(mwh, euro, row, penalty):
    m = solved(dispatch(mwh, euro, row, curvature=0.1, penalty=penalty))
    # From the optimality conditions, with both rows binding and all plants between their bounds.
    assert m.dual[m.demand] * row / euro == pytest.approx(89 / 35)
    assert m.dual[m.mix] * mwh / euro == pytest.approx(-13 / 35)
    assert m.rc[m.short] * mwh / euro == pytest.approx(penalty - 89 / 35)
    assert [m.dual[m.spare], *(m.rc[x] for x in m.x.values())] == [0, 0, 0, 0]


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([pyo.minimize, pyo.maximize]))
def test_planted_multipliers_come_back_in_wild_units(seed, curved, sense):
    rng = np.random.default_rng(seed)
    # Three rows bind on three free variables, and two more variables rest at a bound.
    rows, x = rng.uniform(0.2, 1, (3, 5)) + 3 * np.eye(3, 5), rng.uniform(1, 2, 5)
    duals, costs = rng.uniform(1, 2, 3) * [1, -1, 1], rng.uniform(1, 2, 5) * [0, 0, 0, 1, -1]
    linear = duals @ rows + costs - curved * x
    by_column, by_row, (money,) = (10 ** rng.uniform(-9, 9, size) for size in (5, 3, 1))
    m = pyo.ConcreteModel()
    lower, upper = np.where(costs > 0, x, 0) * by_column, np.where(costs < 0, x, 9) * by_column
    variables = [pyo.Var(bounds=bounds) for bounds in zip(lower, upper, strict=True)]
    for i, variable in enumerate(variables):
        m.add_component(f"x{i}", variable)
    plain = np.array([v / unit for v, unit in zip(variables, by_column, strict=True)])
    (a, b, c), sides = by_row * (rows @ plain), by_row * (rows @ x)
    m.rows = pyo.Constraint(range(3), rule={0: a >= sides[0], 1: b <= sides[1], 2: c == sides[2]})
    cost = money * (linear @ plain + curved / 2 * (plain @ plain))
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    solved(m)
    found = (
        [m.dual[row] for row in m.rows.values()] * by_row,
        [m.rc[v] for v in variables] * by_column,
    )
    assert np.concatenate(found) * int(sense) / money == pytest.approx([*duals, *costs], rel=1e-5)


def test_a_variable_with_equal_bounds_has_its_reduced_cost():
    m = dispatch(mwh=3.6e9)
    m.x[2].bounds = (3.6e9, 3.6e9)
    solved(m)
    # The plants give 5, 4 and 1. More of the third replaces 3 of the second by 2 of the first.
    assert m.dual[m.demand] == pytest.approx(2)
    assert m.rc[m.x[2]] * 3.6e9 == pytest.approx(3 - 3 * 2 + 2 * 1)


def test_multipliers_that_prove_nothing_are_not_handed_out(monkeypatch, caplog):
    def failing(program, clock):
        return Relaxation(np.zeros(program.size), level_plane(program, 0.0), 1)

    monkeypatch.setattr(multipliers, "relax_safely", failing)
    m = solved(dispatch())
    assert len(m.dual) == len(m.rc) == 0
    assert "Suffix dual stays empty" in caplog.text


def test_a_nonlinear_model_gets_none_from_its_linear_part():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(4))
    m.start = pyo.Constraint(expr=m.y[0] == 0.5)
    m.steps = pyo.Constraint(range(3), rule=lambda m, t: m.y[t + 1] == m.y[t] - m.y[t] ** 2)
    m.cost = pyo.Objective(expr=m.y[3] ** 2)
    solved(m)
    assert m.y[3].value == pytest.approx(0.15234375)
    assert len(m.dual) == len(m.rc) == 0
