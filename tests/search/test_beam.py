from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_tipa.bounds.exhaustive import exhaustive_beam
from pyomo_tipa.problem.rules import MaxSwitches, MinUp
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.search.beam.plan import make_plan
from pyomo_tipa.search.beam.scoring import Guide, make_scoring
from pyomo_tipa.search.beam.sweep import Widths, sweep
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.search.relaxation import relax
from tests.support.programs import enumerated_optimum, make_program, random_program
from tests.support.search import RULES, best_by_simulation, never, stepped, written_out


def run(program, widths, rng=None, springs=1e-9):
    """One sweep, guided by the relaxation or, given a generator, by noise."""
    implied, rows = find_implied(program), len(program.row_lower)
    relaxed = relax(program, implied, never)
    guide = Guide(
        relaxed.x, relaxed.row_multipliers, np.full(program.size, springs), np.zeros(rows)
    )
    priority = np.zeros(program.size)
    if rng is not None:
        centre, stiffness = rng.random((2, program.size))
        guide = Guide(centre, rng.normal(size=rows), stiffness, rng.random(rows))
        priority = np.resize(rng.random(2), program.size)
    plan = make_plan(program, implied, priority)
    return sweep(plan, make_scoring(program, implied, plan, guide), widths, never)


@pytest.mark.parametrize("rules", RULES)
def test_a_beam_that_drops_nothing_finds_the_optimum_under_any_guide(rules):
    problem, program = stepped(3, steps=4, max_active=1, rules=RULES[rules])
    optimum = best_by_simulation(problem)
    for form in (program, written_out(program)):
        result = run(form, Widths(200, 200), np.random.default_rng(0))
        assert result.dropped == np.inf
        assert form.is_feasible(result.x)
        assert form.objective.value(result.x) == pytest.approx(optimum)


@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_cheapest_dropped_prefix_bounds_what_a_narrow_beam_misses(seed, width):
    _, program = stepped(seed, steps=4, sources=3, max_active=2)
    result, optimum = run(program, Widths(width, width)), enumerated_optimum(program)
    assert program.is_feasible(result.x)
    assert min(result.dropped, program.objective.value(result.x)) <= optimum + 1e-7


@pytest.mark.parametrize("rule", [MinUp(0.4), MaxSwitches(3)])
@pytest.mark.parametrize("seed", range(4))
def test_sources_that_must_stay_on_keep_their_room_in_the_knapsack(rule, seed):
    _, program = stepped(seed, steps=30, sources=5, max_active=1, rules=[rule])
    assert program.is_feasible(run(program, Widths(1, 1)).x)


def test_a_long_sweep_traces_back_the_vector_that_it_scored():
    rng = np.random.default_rng(0)
    _, program = stepped(steps=300, sources=2, states=2, max_active=1)
    wanted = np.eye(3)[rng.integers(3, size=300), :2].ravel()
    objective = program.objective
    tilt = objective.linear - objective.gradient(wanted)
    program = replace(program, objective=replace(objective, linear=tilt))
    assert np.array_equal(run(program, Widths(40, 20, merge_depth=2)).x, wanted)


def test_equal_scores_do_not_empty_the_beam():
    program = make_program(
        np.zeros((12, 12)), -np.zeros(12), rows=[np.ones(12)], sides=[(6, 6)], binary=True
    )
    assert run(program, Widths(8, 8)).x.sum() == 6


def test_a_continuous_control_makes_up_for_the_binaries():
    _, program = stepped(steps=3, sources=3, continuous={2: (-50, 50)})
    x = run(program, Widths(100, 100)).x
    assert program.objective.value(x) == pytest.approx(enumerated_optimum(program), rel=1e-5)


@given(st.integers(0, 10_000))
def test_the_exhaustive_beam_proves_the_enumerated_optimum(seed):
    program = random_program(seed, binaries=10, continuous=0)
    tracker = Tracker(program, abs_gap=1e-7)
    exhaustive_beam(tracker, entries=1e6)
    optimum = enumerated_optimum(program)
    assert tracker.proven
    assert tracker.objective == pytest.approx(optimum, abs=1e-7)
    assert tracker.bound <= optimum + 1e-12


def test_the_exhaustive_beam_proves_that_no_point_exists():
    program = make_program(np.eye(3), np.zeros(3), rows=[[2, 2, 2]], sides=[(3, 3)], binary=True)
    tracker = Tracker(program)
    exhaustive_beam(tracker, entries=1e6)
    assert tracker.incumbent is None
    assert tracker.bound == np.inf
