import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_tipa.ipm.kronecker import SpaceTime
from pyomo_tipa.problem.problem import SCHEMES
from tests.support.printed import as_matrix, newton_matrix, rod, tracking, written_out


def test_the_operator_is_the_papers_newton_matrix():
    matrix, (k, phi, m, d, theta_z, a) = newton_matrix(rod())
    i = np.eye(len(a))
    expected = sp.block_array(
        [
            [sp.csr_array(m), None, None, k.T, None],
            [None, d, None, -phi.T, a.T],
            [None, None, theta_z, None, i],
            [k, -phi, None, None, None],
            [None, a, i, None, None],
        ]
    )
    np.testing.assert_allclose(as_matrix(matrix.times, matrix), expected.toarray(), atol=1e-13)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_sweep_solves_the_space_time_system(transposed):
    problem = rod()
    k, right = written_out(problem)[0], np.random.default_rng(0).normal(size=(4, 8))
    found = SpaceTime(tracking(problem)).solve(right, transposed=transposed)
    expected = np.linalg.solve(k.T if transposed else k, right.ravel())
    np.testing.assert_allclose(found.ravel(), expected)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_eliminating_the_states_gives_the_hessian_of_several_plants(scheme):
    plants = rod(scheme=scheme, terminal_weight=3.0), rod(cells=6, sources=2, seed=1)
    objective = tracking(*plants, factors=(2.0, 0.5), extra=2)
    operators, u = SpaceTime(objective), np.random.default_rng(0).normal(size=22)
    adjoint = operators.solve(operators.weigh(operators.solve(operators.load(u))), transposed=True)
    np.testing.assert_allclose(operators.load_transposed(adjoint), objective.dense().hessian @ u)
