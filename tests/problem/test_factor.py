import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from pyomo_tipa.errors import LimitError
from pyomo_tipa.problem import factor
from pyomo_tipa.runtime.cache import clear_caches

LINE = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(12, 12))
GRID = sp.csr_array(sp.kronsum(LINE, LINE))


@pytest.fixture(autouse=True, params=["with pymetis", "without"])
def _platform(request, monkeypatch):
    clear_caches()
    if request.param == "without":
        monkeypatch.setitem(sys.modules, "pymetis", None)


@pytest.mark.parametrize("threshold", [0, 10**6])
@pytest.mark.parametrize("matrix", [GRID + 1j * sp.eye_array(144, k=5), 2.0 * sp.eye_array(144)])
@pytest.mark.parametrize("shape", [(144,), (144, 3)])
def test_solves_in_either_ordering(monkeypatch, threshold, matrix, shape):
    monkeypatch.setattr(factor, "DISSECTION_SIZE", threshold)
    right, factors = np.random.default_rng(0).normal(size=shape), factor.factorize(matrix)
    assert_allclose(matrix @ factors.solve(right), right)
    assert_allclose(matrix.T @ factors.solve(right, trans="T"), right)


def test_the_predicted_fill_is_that_of_a_dense_cholesky_factor():
    order, entries = factor._dissect(abs(GRID))
    dense = GRID.toarray()
    assert entries == 2 * np.count_nonzero(np.linalg.cholesky(dense[np.ix_(order, order)]))
    assert entries < 2 * np.count_nonzero(np.linalg.cholesky(dense))


def test_memory_is_checked_first(monkeypatch):
    monkeypatch.setattr(factor, "DISSECTION_SIZE", 0)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**4))
    with pytest.raises(LimitError, match="144 rows"):
        factor.factorize(GRID)
