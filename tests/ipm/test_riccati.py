import numpy as np
import pytest

from pyomo_tipa.ipm.barrier import Adaptive
from pyomo_tipa.ipm.direct import direct_newton
from pyomo_tipa.ipm.loop import minimize
from pyomo_tipa.ipm.riccati import RiccatiNewton
from tests.support.programs import relaxed_optimum
from tests.support.search import RULES, stepped

WITHOUT_SWITCHES = ["none", "min up", "on time", "equality"]


@pytest.mark.parametrize("rules", WITHOUT_SWITCHES)
def test_the_step_solves_the_newton_system(rules):
    _, program = stepped(steps=6, max_active=1, rules=RULES[rules])
    rng, rows = np.random.default_rng(0), program.rows.toarray()
    diagonal, row_diagonal = rng.random(program.size), rng.random(len(rows))
    hessian = program.objective.dense().hessian + np.diag(diagonal)
    matrix = np.block([[hessian, rows.T], [rows, -np.diag(row_diagonal)]])
    right = rng.normal(size=len(matrix))
    solve = RiccatiNewton(program.objective, program.rows).factor(diagonal, row_diagonal, 1.0)
    step = solve(right[: program.size], right[program.size :])
    assert np.concatenate(step) == pytest.approx(np.linalg.solve(matrix, right))


@pytest.mark.parametrize("rules", WITHOUT_SWITCHES)
def test_the_relaxation_agrees_with_highs(rules):
    limit = None if rules == "equality" else 1
    _, program = stepped(steps=12, max_active=limit, rules=RULES[rules])
    newton = RiccatiNewton(program.objective, program.rows)
    solution = minimize(program, newton, Adaptive(), np.zeros(program.size))
    assert program.objective.value(solution.point.x) == pytest.approx(relaxed_optimum(program))


def test_a_long_horizon_gets_the_recursion():
    _, program = stepped(steps=600, max_active=1)
    assert isinstance(direct_newton(program), RiccatiNewton)
