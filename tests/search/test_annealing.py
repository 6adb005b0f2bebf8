import numpy as np
import pytest

from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.search.annealing.annealer import Cooling, anneal
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.subproblems.linear import nearest_feasible
from tests.support.programs import make_program
from tests.support.search import RULES, best_by_simulation, never, stepped, written_out


def annealed(program, x, seed=0):
    cooling = Cooling(hot=3.0, cold=1e-3, sweeps=3000, long_share=0.4)
    return anneal(program, find_implied(program), x, cooling, np.random.default_rng(seed), never)


@pytest.mark.parametrize("rules", RULES)
def test_it_reaches_the_optimum_through_feasible_points(rules):
    problem, program = stepped(5, steps=5, max_active=1, rules=RULES[rules])
    program = written_out(program)
    start = nearest_feasible(program, np.zeros(program.size), Clock())
    x = annealed(program, find_implied(program).settle(program, start))
    assert program.is_feasible(x)
    assert program.objective.value(x) == pytest.approx(best_by_simulation(problem))


def test_a_binary_indicator_follows_what_it_indicates():
    # Opening the plant costs 1.5, and each of the two sources that need it gains 1.
    rows, sides = [[1, 0, -1], [0, 1, -1]], [(-np.inf, 0)] * 2
    program = make_program(np.diag([2, 2, 0]), [-2, -2, 1.5], rows=rows, sides=sides, binary=True)
    assert find_implied(program).mask.tolist() == [False, False, True]
    assert annealed(program, np.zeros(3)).tolist() == [1, 1, 1]


def test_fixed_and_continuous_variables_stay():
    bounds = [(0, 0), (0, 1), (0, 1)]
    program = make_program(np.eye(3), [-5, -5, -5], bounds=bounds, binary=[True, True, False])
    assert annealed(program, np.array([0, 0, 0.25])).tolist() == [0, 1, 0.25]
