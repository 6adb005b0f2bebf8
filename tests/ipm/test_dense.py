import numpy as np
import pytest

from pyomo_tipa.errors import NumericalError
from pyomo_tipa.ipm.dense import DenseNewton, cholesky
from tests.support.programs import make_program


@pytest.mark.parametrize("flat", [0, 3, 150])
@pytest.mark.parametrize("chained", [False, True])
def test_the_step_solves_the_newton_system(flat, chained):
    rng, bent = np.random.default_rng(flat), 160
    size = bent + flat
    root = rng.normal(size=(20, size)) * (np.arange(size) < bent)
    switches = np.eye(flat, size) - np.eye(flat, size, 1) + np.eye(flat, size, bent)
    switches += chained * np.eye(flat, size, bent + 1)
    filled = rng.normal(size=(4, size)) * (np.arange(size) <= bent)
    total = np.arange(size) >= bent - 1
    rows = np.vstack([np.eye(3, size) + np.eye(3, size, size - 3), switches, filled, total])
    equal = np.isin(np.arange(len(rows)), [0, 1, len(rows) - 2])
    sides = np.c_[np.zeros(len(rows)), ~equal]
    program = make_program(root.T @ root, np.ones(size), rows=rows, sides=sides)
    diagonal, compliance = rng.uniform(0.1, 9, size), rng.uniform(0.1, 9, len(rows)) * ~equal
    right = rng.normal(size=size + len(rows))

    step = DenseNewton(program).factor(diagonal, compliance, 1.0)(right[:size], right[size:])

    matrix = np.block([[root.T @ root + np.diag(diagonal), rows.T], [rows, -np.diag(compliance)]])
    assert np.concatenate(step) == pytest.approx(np.linalg.solve(matrix, right), 1e-7, 1e-8)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(NumericalError, match="rescaling"):
        cholesky(np.array([[1.0, 2.0], [2.0, 1.0]]))
