from dataclasses import replace

import numpy as np
import pytest

from pyomo_tipa.errors import UnsupportedModelError
from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.penalty.loop import Work
from pyomo_tipa.penalty.perturbation import BasinHopping, Perturbation, adjacent, neighbours
from pyomo_tipa.program.objective import DenseObjective
from tests.support.printed import knapsack_program, program_of

AROUND = {0: [1, 5, 6], 12: [6, 7, 8, 11, 13, 16, 17, 18], 24: [18, 19, 23]}


@pytest.fixture(scope="module")
def grid():
    return program_of(poisson(cells=4, steps=6))


@pytest.mark.parametrize("radius", [None, 1 / 5])
@pytest.mark.parametrize("pde", [poisson, convection_diffusion])
def test_the_papers_radius_is_the_default_and_gives_the_surrounding_sources(pde, radius):
    near = neighbours(program_of(pde(cells=4, steps=2)), radius)
    for source, expected in AROUND.items():
        assert near[source].tolist() == expected
        assert (near[25 + source] - 25).tolist() == expected


def test_adjacency_is_by_the_maximum_norm():
    centers = np.array([[0.0, 0.0], [1.0, 1.0], [0.0, 1.1]])
    assert adjacent(centers, 1.0)[0].tolist() == [False, True, False]
    assert not adjacent(centers[:1]).any()


def test_without_centres_a_flip_may_go_anywhere_in_its_step_and_a_radius_is_refused():
    program = knapsack_program(2, 3, 1)
    perturb = Perturbation(program, neighbours(program), 1, False, np.random.default_rng(0))
    assert {int(perturb(np.eye(6)[4]).argmax()) for _ in range(30)} == {3, 5}
    with pytest.raises(UnsupportedModelError, match="Leave radius out"):
        neighbours(program, 0.2)


@pytest.mark.parametrize(
    ("theta", "per_step", "flips"), [(1, True, 6), (9, True, 18), (4, False, 4), (99, False, 18)]
)
def test_each_flip_moves_an_active_source_to_an_adjacent_one(grid, theta, per_step, flips):
    u = np.zeros((6, 25))
    u[:, list(AROUND)] = 1
    perturb = Perturbation(grid, neighbours(grid), theta, per_step, np.random.default_rng(1))
    after = perturb(u.ravel()).reshape(u.shape)
    off, on = (u == 1) & (after < 0.5), (u == 0) & (after > 0.5)
    assert off.sum() == flips
    assert not per_step or (off.sum(axis=1) == flips / 6).all()
    np.testing.assert_array_equal(after != u, off | on)
    assert (on.sum(axis=1) <= off.sum(axis=1)).all()
    assert all(on[step, AROUND[source]].any() for step, source in np.argwhere(off))


def test_fixed_sources_are_left_alone_and_a_lone_one_is_switched_off(grid):
    lower, upper = grid.lower.copy(), grid.upper.copy()
    lower[12], upper[AROUND[0]] = 1, 0
    program, x = replace(grid, lower=lower, upper=upper), lower + np.eye(grid.size)[0]
    after = Perturbation(program, neighbours(program), 9, False, np.random.default_rng(0))(x)
    assert after[0] < 0.5
    np.testing.assert_array_equal(after[1:], x[1:])


def hop(x, answers, p_max, **settings):
    """Algorithm 1.a on a cost of -1, -2 and -3 by source, with scripted local solves."""
    program = knapsack_program(1, 3, 1, DenseObjective(np.zeros((3, 3)), -np.arange(1.0, 4), 0.0))
    starts, answers = [], iter(answers)

    def local_solve(start, eps):
        starts.append(start.tolist())
        return np.array(next(answers)), Work(1, 2, 3)

    step = BasinHopping(program, local_solve, lambda x: x + 10, p_max, 0.1, **settings)
    found, work = step(np.array(x), 1e3)
    return found.tolist(), work, starts


def test_returns_the_first_better_point_and_perturbs_the_current_iterate():
    found, work, starts = hop([0, 1, 0], [[1, 0, 0], [1, 0, 0], [0, 0, 1]], p_max=9)
    assert (found, work) == ([0, 0, 1], (3, 6, 9))
    assert starts == [[0, 1, 0], [10, 11, 10], [10, 11, 10]]


@pytest.mark.parametrize("answer", [[1, 0, 0], [0, 1, 0], [0, 1, 1]], ids=["worse", "same", "over"])
def test_gives_up_after_p_max(answer):
    assert hop([0, 0.99, 0], [answer] * 30, p_max=30)[:2] == ([0, 0.99, 0], (30, 60, 90))


def test_gives_up_sooner_on_a_fractional_iterate_or_when_stopped():
    assert hop([0, 0.5, 0.5], [[1, 0, 0]] * 30, p_max=30)[1].local_solves == 10
    assert hop([0, 1, 0], [[1, 0, 0]] * 30, p_max=30, stop=lambda: True)[1].local_solves == 1
