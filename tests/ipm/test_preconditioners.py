import numpy as np
import scipy.sparse as sp

from pyomo_tipa.ipm.dense import DenseNewton
from pyomo_tipa.ipm.preconditioners import block_preconditioner, reduced_preconditioner
from tests.support.printed import as_matrix, newton_matrix, program_of, rod


def test_the_block_preconditioner_is_the_inverse_of_the_papers_permuted_blocks():
    matrix, (k, _, m, d, theta_z, a) = newton_matrix(rod())
    leading = sp.block_diag([k, d, theta_z]).toarray()
    b1 = sp.block_diag([m, np.hstack([a, np.eye(len(a))])]).toarray()
    schur = sp.block_diag([k.T, -np.linalg.inv(theta_z) - a @ np.linalg.inv(d) @ a.T]).toarray()
    permuted = np.block([[leading, np.zeros_like(b1.T)], [b1, -schur]])
    y, u, z, p, q = matrix.split(np.arange(len(permuted)))
    expected = np.empty_like(permuted)
    expected[:, np.concatenate([p.ravel(), u, z, y.ravel(), q])] = np.linalg.inv(permuted)
    found = as_matrix(block_preconditioner(matrix), matrix)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_without_a_reduction_error_every_eigenvalue_is_one():
    problem = rod()
    matrix, _ = newton_matrix(problem)
    inverse = reduced_preconditioner(DenseNewton(program_of(problem)))(matrix)
    product = as_matrix(lambda w: matrix.times(inverse(w)), matrix)
    miss = product - np.eye(len(product))
    np.testing.assert_allclose(miss @ miss, 0, atol=1e-9)
