import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pyomo_tipa.ipm.deflated import DeflatedNewton
from tests.support.programs import make_program


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.2, 0.9]), st.booleans())
def test_the_step_solves_the_whole_system(seed, loose_share, equality):
    rng, size = np.random.default_rng(seed), 40
    root, rows = rng.normal(size=(size, size)), np.kron(np.eye(4), np.ones(10))
    hessian = root.T @ root
    program = make_program(
        hessian, np.zeros(size), rows=rows, sides=[(0 if equality else -np.inf, 0)] * 4
    )
    diagonal = np.where(rng.random(size) < loose_share, 1e-3, 10 ** rng.uniform(5, 9, size))
    row_diagonal = 10 ** rng.uniform(-6, 2, 4) * (not equality)
    right, row_right = rng.normal(size=size), 1e-6 * rng.normal(size=4)
    dx, dy = DeflatedNewton(program).factor(diagonal, row_diagonal, 1.0)(right, row_right)
    matrix = np.block([[hessian + np.diag(diagonal), rows.T], [rows, -np.diag(row_diagonal)]])
    expected = np.linalg.solve(matrix, np.r_[right, row_right])
    np.testing.assert_allclose(dx, expected[:size], atol=1e-6 * np.abs(expected[:size]).max())
    np.testing.assert_allclose(dy, expected[size:], atol=1e-6 * np.abs(expected[size:]).max())
