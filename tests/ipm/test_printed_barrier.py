import numpy as np
import pytest

from pyomo_tipa.ipm.dense import DenseNewton
from pyomo_tipa.ipm.loop import Penalty, minimize
from pyomo_tipa.ipm.printed_barrier import COLD_MARGIN, PrintedBarrier
from pyomo_tipa.program.objective import DenseObjective
from tests.support.printed import knapsack_program


class Recorder(DenseNewton):
    def __init__(self, program):
        super().__init__(program)
        self.barriers = []

    def factor(self, diagonal, row_diagonal, barrier):
        self.barriers.append(barrier)
        return super().factor(diagonal, row_diagonal, barrier)


def nearest(point):
    return knapsack_program(1, 3, 1, DenseObjective(np.eye(3), -np.array(point), 0.0))


def test_projects_onto_the_knapsack_from_an_infeasible_start_with_one_step_per_barrier():
    program = nearest([0.9, 0.7, -1.0])
    newton = Recorder(program)
    found = minimize(program, newton, PrintedBarrier(COLD_MARGIN), np.full(3, 0.6))
    np.testing.assert_allclose(found.point.x, [0.6, 0.4, 0.0], atol=1e-5)
    np.testing.assert_allclose(newton.barriers, 0.1 ** np.arange(found.iterations))
    assert 7 <= found.iterations < 15


def test_the_safeguard_ends_a_solve_that_cannot_converge():
    program = knapsack_program(1, 3, -1)
    found = minimize(program, DenseNewton(program), PrintedBarrier(COLD_MARGIN), np.zeros(3))
    assert found.iterations <= 15
    assert program.row_violations(found.point.x).max() >= 1


@pytest.mark.parametrize("start", [[0.3, 0.8, 0.0], [0.0, 0.3, 0.8]])
def test_a_restart_remembers_a_perturbed_start(start):
    program = nearest([1.0, 0.9, 0.8])
    penalty = Penalty(eps=0.1, gamma=1e-6)
    found = minimize(program, DenseNewton(program), PrintedBarrier(), np.array(start), penalty)
    np.testing.assert_allclose(found.point.x, np.rint(start), atol=1e-3)
