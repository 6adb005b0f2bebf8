import numpy as np
import pytest

from pyomo_tipa.ipm.duality import dual_bound
from pyomo_tipa.search import relaxation
from pyomo_tipa.search.implied import find_implied
from tests.support.programs import relaxed_optimum
from tests.support.search import RULES, never, stepped


def bound_of(program):
    relaxed = relaxation.relax(program, find_implied(program), never)
    return dual_bound(program, relaxed.x, relaxed.row_multipliers)


@pytest.mark.parametrize("rules", RULES)
def test_the_rows_that_are_taken_in_give_the_whole_relaxation(rules):
    _, program = stepped(1, steps=10, max_active=1, rules=RULES[rules])
    optimum = relaxed_optimum(program)
    assert optimum * 0.99 <= bound_of(program) <= optimum + 1e-9


def test_a_long_horizon_takes_in_a_budget_without_a_dense_matrix(monkeypatch):
    _, program = stepped(1, steps=80, max_active=1, rules=RULES["on time"])
    monkeypatch.setattr(relaxation, "MAX_DENSE_RELAXATION", 0)
    bound = bound_of(program)
    assert bound == pytest.approx(relaxed_optimum(program), rel=0.01)
    assert np.isfinite(bound)
