import subprocess
import sys

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

from pyomo_tipa.runtime.superlu import SuperLU
from tests.support.host import on_new_thread

LINE = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(70, 70))
GRID = sp.csc_array(sp.kronsum(LINE, LINE))
RIGHT = np.ones(GRID.shape[0])


def test_factors_outlive_their_threads():
    factors = [on_new_thread(SuperLU, scale * GRID) for scale in (1, 2, 3)]
    for scale, one in enumerate(factors, 1):
        assert_allclose(scale * GRID @ one.solve(RIGHT), RIGHT)


@pytest.mark.skipif(sys.platform != "linux", reason="other allocators keep more for themselves")
def test_any_thread_frees_them():
    def memory_after(count):
        for _ in range(count):
            on_new_thread(SuperLU, GRID)
        return psutil.Process().memory_info().rss

    size, warm = 8 * splu(GRID).nnz, memory_after(5)
    assert memory_after(30) - warm < 5 * size


def test_the_factors_of_the_host_are_left_alone():
    theirs = splu(GRID)
    SuperLU(2 * GRID)
    with pytest.raises(RuntimeError, match="singular"):
        SuperLU(0 * GRID)
    assert_allclose(GRID @ theirs.solve(RIGHT), RIGHT)


def test_a_program_that_still_has_factors_ends_in_silence():
    program = (
        "import scipy.sparse as sp; from pyomo_tipa.runtime.superlu import SuperLU; "
        "kept = SuperLU(sp.eye_array(3, format='csc'))"
    )
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
    assert (ended.returncode, ended.stderr) == (0, b"")
