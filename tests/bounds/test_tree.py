import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pyomo_tipa.bounds import tree
from pyomo_tipa.bounds.tree import branch_and_bound
from pyomo_tipa.ipm.duality import level_plane
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.convex import Relaxation
from tests.support.programs import enumerated_optimum, make_program, random_program, scaled

SEEDS = st.integers(0, 10**6)


def check(program, factor=1.0):
    optimum = enumerated_optimum(program)
    assume(not np.isnan(optimum))
    tracker = Tracker(scaled(program, factor), round_off=1e-9 * factor)
    branch_and_bound(tracker, work=None)
    assert tracker.proven
    assert tracker.objective / factor == pytest.approx(optimum, 2e-6, 1e-6)
    assert all(record.bound / factor <= optimum + 1e-7 for record in tracker.trace)


@settings(max_examples=100)
@given(SEEDS, st.sampled_from([1e-6, 1.0, 1e6]))
def test_mixed_programs_agree_with_enumeration(seed, factor):
    check(random_program(seed), factor)


@settings(max_examples=50)
@given(SEEDS)
def test_shifted_rows_end_in_an_optimum_or_a_proof_that_there_is_none(seed):
    program = random_program(seed)
    shift = np.random.default_rng(seed).integers(-4, 5, len(program.row_lower)) / 2
    lower, upper = program.row_lower + shift, program.row_upper + shift
    check(replace(program, row_lower=lower, row_upper=upper))


@settings(max_examples=15)
@given(SEEDS)
def test_binary_programs_agree_with_enumeration(seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tree, "ENUMERATED", 4)
        check(random_program(seed, binaries=11, continuous=0))


def hard_program():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(40, 60))
    return make_program(root.T @ root, -root.T @ root @ rng.random(60), binary=True)


def test_the_work_limit_ends_the_search_the_same_way_each_time():
    first, second = Tracker(hard_program()), Tracker(hard_program())
    for tracker in (first, second):
        branch_and_bound(tracker, work=0.2)
    assert -math.inf < first.bound < first.cutoff
    assert (first.objective, first.bound) == (second.objective, second.bound)


def test_an_interrupt_ends_the_search_without_a_proof():
    clock = Clock()
    tracker = Tracker(hard_program(), clock, callback=lambda progress: clock.interrupt.set())
    branch_and_bound(tracker, work=None)
    assert not tracker.proven


def test_a_node_whose_solve_fails_is_not_pruned(monkeypatch):
    def fail(program, clock, cutoff):
        return Relaxation(np.full(program.size, 0.5), level_plane(program, -math.inf), 1)

    monkeypatch.setattr(tree, "relax_safely", fail)
    tracker = Tracker(make_program(np.eye(3), [-1, 1, -0.2], binary=[True, True, False]))
    branch_and_bound(tracker, work=None)
    assert tracker.bound == -math.inf
    assert tracker.incumbent[:2].tolist() == [1, 0]
