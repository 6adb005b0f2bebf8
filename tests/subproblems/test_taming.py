"""Nothing that HiGHS drops or can't take becomes a claim."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems import convex
from pyomo_tipa.subproblems.highs import Answer
from pyomo_tipa.subproblems.linear import solve_linear
from pyomo_tipa.subproblems.taming import LARGEST_ENTRY, SMALLEST_ENTRY, tame_rows
from tests.support.programs import make_program

POSITIVE = (0, np.inf)


def linear_program(rows, sides, bounds, binary):
    size = len(bounds)
    return make_program(
        np.zeros((size, size)), np.zeros(size), rows=rows, sides=sides, bounds=bounds, binary=binary
    )


@settings(max_examples=100)
@given(st.integers(0, 10**6))
def test_tame_rows_are_within_range_and_relax_if_they_say_so(seed):
    rng = np.random.default_rng(seed)
    rows = rng.choice([-1, 0, 1], (3, 4)) * 10 ** rng.choice(
        [-30, -12, 0, 0, 0, 7, 18], (3, 4)
    ).astype(float)
    x = np.append(rng.integers(2, size=2), rng.random(2))
    sides = np.c_[np.full(3, -np.inf), rows @ x]
    tame = tame_rows(
        linear_program(rows, sides, [(0, 1)] * 3 + [POSITIVE], [True, True, False, False])
    )
    sizes = np.abs(tame.program.rows.data)
    assert ((sizes >= SMALLEST_ENTRY) & (sizes <= LARGEST_ENTRY)).all()
    assert not tame.relaxes or tame.program.is_feasible(x)


def test_an_entry_that_is_dropped_proves_no_infeasibility():
    program = linear_program([[1, 1e-12]], [(2, np.inf)], [(0, 1), POSITIVE], [True, False])
    assert solve_linear(program, np.ones(2), Clock()).bound <= 1e12 + 1


def test_a_big_m_that_is_cut_gives_no_bound():
    # The optimum is 1 - 1e8, at a value of x that the cut row forbids.
    program = linear_program([[-1e9, 1]], [(-np.inf, 0)], [(0, 1), (0, 1e8)], [True, False])
    assert solve_linear(program, np.array([1.0, -1.0]), Clock()).bound <= 1 - 1e8


def test_an_lp_is_not_infeasible_on_highs_word(monkeypatch):
    monkeypatch.setattr(
        convex, "run_highs", lambda *_, **__: Answer(None, np.ones(1), math.inf, True)
    )
    program = linear_program([[1, 1]], [(1, 1)], [(0, 1)] * 2, False)
    assert solve_linear(program, np.array([1.0, 2.0]), Clock()).bound == pytest.approx(1)


def test_a_bound_that_a_point_refutes_is_withdrawn():
    tracker = Tracker(make_program(np.zeros((1, 1)), [1.0], binary=True))
    tracker.raise_bound(-1.0, "sound")
    tracker.raise_bound(0.5, "wrong")
    tracker.offer(np.zeros(1), "search")
    assert (tracker.bound, tracker.proven) == (-1.0, False)
