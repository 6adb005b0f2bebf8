import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pyomo_tipa.bounds.semidefinite.cuts import violated_row_products
from pyomo_tipa.bounds.semidefinite.lifting import lift
from pyomo_tipa.bounds.semidefinite.windows import make_chain
from tests.support.bounds import certificate_after, feasible_points, process, small_windows


@given(st.integers(0, 10**6))
@small_windows()
def test_the_windows_costs_add_up_to_the_objective(seed):
    program = process(seed)
    lifting, rng = lift(program), np.random.default_rng(seed)
    chain = make_chain(lifting, rng.random(program.size), 1e-6)
    assert len(chain.windows) > 2
    spare = []
    for point in rng.permutation(feasible_points(program))[:5]:
        z = np.zeros(len(chain.scales))
        z[: lifting.size], known, total = lifting.forms @ np.append(1, point), lifting.size, 0.0
        for window in chain.windows:
            new = window.entries >= known
            states = np.linalg.lstsq(window.zeros[:, new], -window.zeros @ z[window.entries])[0]
            z[window.entries[new]], known = states, known + new.sum()
            np.testing.assert_allclose(window.zeros @ z[window.entries], 0, atol=1e-9)
            total += z[window.entries] @ window.cost @ z[window.entries]
        spare.append(program.objective.value(point) - total)
    assert np.ptp(spare) < 1e-5


def test_a_chain_of_windows_bounds_nearly_as_well_as_one_matrix():
    program = process(1, steps=30, width=3)
    lifting = lift(program)
    whole = certificate_after(lifting, 600).bound
    with small_windows(9):
        assert certificate_after(lifting, 600).bound == pytest.approx(whole, rel=0.1)
    assert whole > 0


def test_a_pulse_that_a_dwell_time_forbids_is_cut_off():
    # Half pulse and half never on, or always the others on: the row holds in the mean.
    points = np.array([[1, 0, 1, 0], [1, 1, 0, 1]], float)
    row = sp.csr_array([[0.0, 1, -1, 1]])
    cuts = violated_row_products(points.T @ points / 2, row, np.ones(4, bool), np.ones(4))
    values = (cuts.left @ points.T) * (cuts.right @ points.T)
    assert len(cuts) == 3
    assert (values.mean(axis=1) == -0.5).all()
