import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from pyomo_tipa.program.causal import RiccatiFactor, lower_root
from pyomo_tipa.program.state_space import StateSpaceObjective, state_space
from pyomo_tipa.program.tracking import TrackingObjective
from tests.support.formulations import dense_cost, random_problem

STEPS = 5


def two_plants(seed):
    rng = np.random.default_rng(seed)
    problems = (random_problem(rng, STEPS, 2, 3), random_problem(rng, STEPS, 1, 4))
    return rng, TrackingObjective(problems, (2.0, 0.5), rng.normal(size=3 * STEPS + 2), 1.5)


@given(st.integers(0, 1000))
def test_it_is_the_cost_of_stepping_the_plants(seed):
    rng, tracking = two_plants(seed)
    objective, x = state_space(tracking), rng.random(3 * STEPS + 2)
    u, (first, second) = x[:-2].reshape(STEPS, 3), tracking.problems
    cost = 2 * dense_cost(first, u[:, :2]) + 0.5 * dense_cost(second, u[:, 2:])
    assert objective.value(x) == pytest.approx(cost + tracking.linear @ x + 1.5)
    assert objective.gradient(x) == pytest.approx(tracking.gradient(x))
    assert objective.dense().hessian == pytest.approx(tracking.dense().hessian)


def test_blocks_and_projections_are_those_of_the_whole_hessian():
    rng, tracking = two_plants(1)
    objective, hessian = state_space(tracking), tracking.dense().hessian
    basis = sp.csr_array(rng.random((17, 4)) < 0.4, dtype=float)
    assert objective.hessian_block(1, 4) == pytest.approx(hessian[3:12, 3:12])
    assert objective.projected_hessian(basis) == pytest.approx(basis.T @ hessian @ basis)
    reach = objective.transition[:, objective.order :]
    assert objective.coupling(2, 5) @ reach == pytest.approx(hessian[6:15, 3:6])


def test_the_riccati_factor_is_the_dense_triangular_one():
    rng, tracking = two_plants(2)
    roots = rng.normal(size=(STEPS, 3, 3))
    blocks = roots @ roots.transpose(0, 2, 1)
    matrix = tracking.dense().hessian[:15, :15] + sp.block_diag(blocks).toarray()
    factor, u = RiccatiFactor(state_space(tracking), blocks), rng.normal(size=(STEPS, 3))
    memory, rows = factor.first_memory(), []
    for t in range(STEPS):
        rows.append(factor.offsets(t, memory)[0] + factor.block(t) @ u[t])
        memory = factor.advance(t, memory, u[t : t + 1])
    dense = np.linalg.cholesky(matrix[::-1, ::-1]).T[::-1, ::-1]
    assert np.concatenate(rows) == pytest.approx(dense @ u.ravel())
    assert lower_root(matrix) == pytest.approx(dense)
    assert factor.solve(u.ravel()) == pytest.approx(np.linalg.solve(matrix, u.ravel()))


def test_a_written_out_hessian_is_not_pickled():
    objective = state_space(two_plants(3)[1])
    before = len(pickle.dumps(objective))
    objective.dense()
    assert len(pickle.dumps(objective)) == before


@given(st.integers(0, 1000))
def test_a_minorant_lies_below_whatever_model_it_is_taken_from(seed):
    (rng, tracking), (_, unrelated) = two_plants(seed), two_plants(seed + 1)
    x, z = rng.random((2, 3 * STEPS + 2))
    assert tracking.minorant(unrelated, x).value(z) <= tracking.value(z)
    assert tracking.minorant(tracking, x).value(x) == pytest.approx(tracking.value(x))


def test_a_system_that_varies_in_time_has_the_hessian_of_its_responses():
    rng, steps, order, width = np.random.default_rng(0), 5, 3, 2
    transition, root = rng.normal(size=(2, steps, order, order + width))
    cost = root.transpose(0, 2, 1) @ root
    objective = StateSpaceObjective(steps, transition, cost, cost[-1], np.zeros(10), 0.0)
    state, hessian = np.zeros((order, 10)), np.zeros((10, 10))
    for t in range(steps):
        pair = np.vstack([state, np.eye(10)[t * width : (t + 1) * width]])
        state, hessian = transition[t] @ pair, hessian + pair.T @ cost[t] @ pair
    x = rng.normal(size=10)
    assert np.allclose(objective.dense().hessian, hessian)
    assert np.allclose(objective.projected_hessian(sp.eye_array(10, format="csr")), hessian)
    assert np.allclose(objective.gradient(x), hessian @ x)
    factor = RiccatiFactor(objective, np.tile(np.eye(width), (steps, 1, 1)))
    assert np.allclose((hessian + np.eye(10)) @ factor.solve(x), x)
