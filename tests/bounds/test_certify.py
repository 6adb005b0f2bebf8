import itertools
import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pyomo_tipa.bounds.semidefinite import certify as module
from pyomo_tipa.bounds.semidefinite import enumeration, probing, rounds
from pyomo_tipa.bounds.semidefinite.certify import certify
from pyomo_tipa.bounds.semidefinite.lifting import lift
from pyomo_tipa.bounds.semidefinite.minorant import binary_minorant
from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.problem.rules import MinUp
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.solver.api import solve
from pyomo_tipa.subproblems.convex import relax_safely
from pyomo_tipa.subproblems.subprogram import restrict
from tests.support.bounds import (
    binary_program,
    certificate_after,
    feasible_points,
    process,
    small_windows,
    started,
)
from tests.support.programs import (
    enumerated_optimum,
    make_program,
    random_program,
    relaxed_optimum,
    scaled,
)

SEEDS = st.integers(0, 10**6)


KINDS = st.sampled_from([binary_program, process])


@given(SEEDS, KINDS, st.sampled_from([1, 15, 60]), st.sampled_from([1e-6, 1.0, 1e6]))
@small_windows()
def test_a_certificate_is_an_identity_of_terms_that_are_not_negative(
    seed, kind, iterations, factor
):
    program = scaled(kind(seed), factor)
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


@given(SEEDS, KINDS, st.sampled_from([1, 40]))
@small_windows()
def test_each_pass_is_safe_and_the_last_finds_the_optimum(seed, kind, iterations):
    program = kind(seed)
    lifting, optimum = lift(program), enumerated_optimum(program)
    proof = certificate_after(lifting, iterations)
    search = enumeration.Enumeration(lifting, proof)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(enumeration, "BATCH", 7)
        patch.setattr(enumeration, "SUBTREES", 3)
        for _ in search.deepen(optimum + 1 - proof.bound, math.inf, lambda: False):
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
        patch.setattr(rounds, "FIRST_ITERATIONS", 60)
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


@given(SEEDS, KINDS, st.sampled_from([1, 40]), st.floats(1, 4))
def test_a_binary_that_is_too_dear_is_on_in_no_better_point(seed, kind, iterations, level):
    program = kind(seed)
    lifting, points = lift(program), feasible_points(program)
    values = np.array([program.objective.value(x) for x in points])
    proof = certificate_after(lifting, iterations)
    with mock.patch.multiple(probing, GROUP=3, NEIGHBOURS=2):
        off = probing.too_dear(
            lifting, proof, level * values.min() + 1e-9 - proof.bound, lambda: False
        )
    assert not points[values <= level * values.min()][:, off].any()


def test_sources_that_outweigh_the_target_are_found_too_dear():
    # Either could be undone by the other, if that could be negative.
    effects = np.array([10.0, 9.0, 1.0, 0.8])
    program = make_program(np.outer(effects, effects), -1.3 * effects, constant=0.845, binary=True)
    lifting = lift(program)
    proof = certificate_after(lifting, 100)
    off = probing.too_dear(lifting, proof, 0.3**2 / 2 - proof.bound, lambda: False)
    assert off[:3].tolist() == [True, True, False]


def test_a_longer_limit_and_more_threads_take_the_same_way_to_a_proof():
    program, ways = process(3, steps=22, width=4), []
    for limit, threads in [(1e3, 1), (1e9, 1), (1e3, 3)]:
        tracker = started(program, clock=Clock(limit))
        with small_windows(12):
            certify(tracker, threads)
        assert tracker.proven
        ways.append([record[1:] for record in tracker.trace])
    assert ways[0] == ways[1] == ways[2]
    assert {stage for stage, *_ in ways[0]} == {"start", "semidefinite", "enumeration"}


@settings(max_examples=10)
@given(SEEDS)
def test_starting_again_without_the_dear_binaries_keeps_the_optimum(seed):
    program = process(seed, steps=5, width=3)
    optimum, tracker = enumerated_optimum(program), started(program, round_off=1e-9)
    eager = {"FIRST_ITERATIONS": 20, "PROBED_ROUND": 0, "WORTH_A_RESTART": 0.01}
    with (
        mock.patch.multiple(rounds, **eager),
        mock.patch.object(rounds._Rounds, "_enumerate", return_value=False),
    ):
        tracker.offer(
            min(
                feasible_points(program),
                key=lambda x: abs(program.objective.value(x) - 1.5 * optimum),
            ),
            "start",
        )
        bounds = list(itertools.islice(rounds.rounds(tracker), 4))
    assert max(bounds, default=tracker.bound) <= optimum + 1e-9
