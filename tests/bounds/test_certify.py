import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pyomo_tipa.bounds.semidefinite import certify as module
from pyomo_tipa.bounds.semidefinite import enumeration
from pyomo_tipa.bounds.semidefinite.certificate import certificate
from pyomo_tipa.bounds.semidefinite.certify import certify
from pyomo_tipa.bounds.semidefinite.lifting import lift
from pyomo_tipa.bounds.semidefinite.minorant import binary_minorant
from pyomo_tipa.bounds.semidefinite.splitting import Splitting
from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.problem.rules import MinUp
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.solver.api import solve
from pyomo_tipa.subproblems.convex import relax_safely
from pyomo_tipa.subproblems.linear import nearest_feasible
from pyomo_tipa.subproblems.subprogram import restrict
from tests.support.programs import (
    enumerated_optimum,
    make_program,
    random_program,
    relaxed_optimum,
    scaled,
)

SEEDS = st.integers(0, 10**6)


def binary_program(seed, size=12):
    """Few strong directions, as in a control problem, under rows of every kind."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size // 2, size)) * rng.lognormal(size=size)
    centre, inside = root @ rng.random(size), rng.integers(0, 2, size)
    rows = [np.arange(size) < 5, rng.random(size), rng.integers(-2, 3, size) / 3]
    rows = np.array([*rows, np.eye(size)[0] - np.eye(size)[7], np.arange(size) > 7], float)
    widths = np.array([(-np.inf, 0.5), (-0.3, np.inf), (-0.4, 1), (0, np.inf), (0, 0)])
    sides, used = (rows @ inside)[:, None] + widths, rng.random(len(rows)) < 0.6
    program = make_program(
        root.T @ root,
        -centre @ root,
        constant=centre @ centre / 2,
        rows=rows[used],
        sides=sides[used],
        binary=True,
    )
    return replace(program, stage=rng.integers(0, 3, size))


def feasible_points(program):
    points = np.array(list(itertools.product([0.0, 1.0], repeat=program.size)))
    activity = points @ program.rows.T
    met = (activity >= program.row_lower - 1e-9) & (activity <= program.row_upper + 1e-9)
    return points[met.all(axis=1)]


def certificate_after(lifting, iterations):
    solver = Splitting(lifting)
    for iteration in range(iterations):
        if iteration % 10 == 0:
            solver.retune(0.03, separate=iteration > 0)
        solver.iterate()
    return certificate(lifting, solver.multipliers())


def started(program, **fields):
    tracker = Tracker(program, **fields)
    assert tracker.offer(nearest_feasible(program, np.zeros(program.size), Clock()), "start")
    return tracker


@given(SEEDS, st.sampled_from([1, 15, 60]), st.sampled_from([1e-6, 1.0, 1e6]))
def test_a_certificate_is_an_identity_of_terms_that_are_not_negative(seed, iterations, factor):
    program = scaled(binary_program(seed), factor)
    lifting, points = lift(program), feasible_points(program)
    proof = certificate_after(lifting, iterations)
    multipliers, extended = proof.multipliers, np.c_[np.ones(len(points)), points]
    z = extended @ lifting.forms.T
    products = (z @ multipliers.cuts.left.T) * (z @ multipliers.cuts.right.T)
    assert min(z.min(), products.min(initial=0), multipliers.pairs.min()) >= -1e-12
    assert (multipliers.weights > 0).all()
    squares = (extended[:, np.append(0, 1 + proof.order)] @ proof.root.T) ** 2
    terms = squares.sum(1) + products @ multipliers.weights + (z @ multipliers.pairs * z).sum(1)
    spare = np.array([program.objective.value(x) for x in points]) - proof.bound - terms
    assert spare.min() >= 0
    assert spare.max() <= 2 * proof.allowance <= 1e-7 * factor


@given(SEEDS, st.sampled_from([1, 40]))
def test_each_pass_is_safe_and_the_last_finds_the_optimum(seed, iterations):
    program = binary_program(seed)
    lifting, optimum = lift(program), enumerated_optimum(program)
    proof = certificate_after(lifting, iterations)
    search = enumeration.Enumeration(lifting, proof)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(enumeration, "BATCH", 7)
        for _ in search.deepen(optimum + 1 - proof.bound, lambda: False):
            assert proof.bound + search.gain <= optimum
    assert program.is_feasible(search.point)
    assert program.objective.value(search.point) == pytest.approx(optimum, abs=1e-9)
    assert proof.bound + search.gain == pytest.approx(optimum, abs=1e-7)


def test_cuts_close_a_gap_that_the_semidefinite_relaxation_leaves():
    # (a + b - c - 1/2)^2 is at least 1/4, but is 0 at a doubly non-negative matrix.
    signs = np.array([1, 1, -1])
    program = make_program(2 * np.outer(signs, signs), -signs, constant=0.25, binary=True)
    assert 0.24 < certificate_after(lift(program), 1500).bound <= 0.25


@given(SEEDS)
def test_the_minorant_is_below_each_completion_and_as_strong_as_the_relaxation(seed):
    program = random_program(seed, binaries=3, continuous=3)
    program = restrict(program, program.lower, program.upper).program
    relaxed = relaxed_optimum(program)
    assume(program.binary.any() and not np.isnan(relaxed))
    minorant = binary_minorant(program, relax_safely(program, Clock()).tangent)
    for point in feasible_points(minorant):
        x = np.zeros(program.size)
        x[program.binary] = point
        completed = relaxed_optimum(program.with_integers_at(x))
        assert relaxed - 1e-5 <= minorant.objective.value(point) <= np.fmin(completed, 1e9) + 1e-7


@settings(max_examples=16)
@given(SEEDS, st.booleans())
def test_a_poor_point_ends_in_a_proven_optimum(seed, mixed):
    program = random_program(seed, binaries=5) if mixed else binary_program(seed)
    optimum, tracker = enumerated_optimum(program), started(program, round_off=1e-9)
    assume(not np.isnan(optimum))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "FIRST_ITERATIONS", 60)
        certify(tracker, 1)
    assert tracker.proven
    assert tracker.objective == pytest.approx(optimum, 2e-6, 1e-6)
    assert all(record.bound <= optimum + 1e-7 for record in tracker.trace)


def test_an_interrupt_keeps_the_bound_so_far():
    tracker = started(binary_program(1, size=80))
    tracker.callback = lambda progress: tracker.clock.interrupt.set()
    certify(tracker, 1)
    assert [record.stage for record in tracker.trace] == ["start", "semidefinite"]
    assert -math.inf < tracker.bound < tracker.cutoff


def test_a_program_past_the_limit_is_left_as_it_is(monkeypatch):
    monkeypatch.setattr(module, "MAX_LIFTED", 5)
    tracker = started(binary_program(1))
    certify(tracker, 1)
    assert tracker.bound == -math.inf


@pytest.mark.parametrize(
    ("pde", "steps", "rules"),
    [(poisson, 5, ()), (convection_diffusion, 4, (MinUp(0.05),))],
)
def test_a_control_problem_is_proven_without_the_tree(pde, steps, rules, monkeypatch):
    monkeypatch.setattr(module, "branch_and_bound", lambda tracker, work: None)
    problem = pde(cells=8, steps=steps, time_step=0.025, max_active=3, seed=1, rules=rules)
    result = solve(problem, prove=True, skip=("tree",), effort=0.25, threads=1)
    assert result.status == "optimal"
    assert result.trace[-1].stage in ("semidefinite", "enumeration")
