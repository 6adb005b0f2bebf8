import math

import numpy as np
import pytest

from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.program.formulate import formulate
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.solver.highs_miqp import nodes
from pyomo_tipa.solver.highs_miqp.tree import branch_and_bound
from tests.support.peers import tiny
from tests.support.programs import enumerated_optimum, make_program, random_program, scaled


def solved(program, **settings):
    tracker = Tracker(program, **settings)
    branch_and_bound(tracker)
    return tracker


@pytest.mark.parametrize("seed", range(60))
def test_random_programs_are_proven_at_any_scale(seed):
    program, factor = random_program(seed), (1, 1e-6, 1e6)[seed % 3]
    optimum = enumerated_optimum(program)
    tracker = solved(scaled(program, factor), round_off=1e-10 * factor)
    assert tracker.proven
    if math.isnan(optimum):
        pytest.skip("the enumeration's QP solver gave up, so there is no reference")
    assert tracker.objective / factor == pytest.approx(optimum, rel=2e-6, abs=1e-6)
    assert max(one.bound for one in tracker.trace) / factor <= optimum + 1e-9 * (1 + abs(optimum))


@pytest.mark.parametrize("seed", range(10))
def test_binary_programs_agree_with_enumeration(seed):
    program = random_program(seed, binaries=14, continuous=0)
    tracker = solved(program, round_off=1e-10)
    assert tracker.proven
    assert tracker.objective == pytest.approx(enumerated_optimum(program), abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_it_stays_exact_if_the_qp_solver_always_fails(seed, monkeypatch):
    monkeypatch.setattr(nodes._Quadratic, "solve", lambda *_: None)
    program = random_program(seed, binaries=6, continuous=0)
    tracker = solved(program, round_off=1e-10)
    assert tracker.proven
    assert tracker.objective == pytest.approx(enumerated_optimum(program), abs=1e-9)


def test_a_leaf_that_highs_cannot_solve_is_no_proof(monkeypatch):
    monkeypatch.setattr(nodes._Quadratic, "solve", lambda *_: None)
    program = make_program(2 * np.eye(2), [-0.6, -0.6], binary=[True, False])
    assert solved(program).objective == pytest.approx(-0.09)
    monkeypatch.setattr(
        "pyomo_tipa.solver.highs_miqp.tree.own_branch_and_bound", lambda *_, **__: 0
    )
    tracker = solved(program)
    assert not tracker.proven
    assert tracker.bound <= -0.09 < tracker.objective


def test_a_solve_in_slices_of_time_is_taken_up_again(monkeypatch):
    monkeypatch.setattr(nodes, "FIRST_SLICE", 1e-6)
    program = random_program(3, binaries=12, continuous=0)
    assert solved(program).objective == pytest.approx(enumerated_optimum(program))


@pytest.mark.parametrize("curvature", [0, 1])
def test_infeasibility_of_the_binaries_alone_is_proven(curvature):
    hessian = curvature * np.eye(3)
    program = make_program(hessian, [1, 2, 3], rows=[[1, 1, 1]], sides=[(1.5, 1.5)], binary=True)
    tracker = solved(program)
    assert tracker.incumbent is None
    assert tracker.bound == math.inf


def test_a_wide_gap_ends_the_search_early_with_a_valid_bound():
    program = condense(formulate(tiny(steps=4, max_active=2))).program
    optimum, tracker = enumerated_optimum(program), solved(program, rel_gap=0.9)
    assert tracker.proven
    assert 0.1 * tracker.objective <= tracker.bound < 0.99 * optimum
