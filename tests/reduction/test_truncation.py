import dataclasses
import itertools
import pickle
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import spsolve

from pyomo_tipa.errors import InputError, LimitError
from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.problem.stepping import observe, simulate
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.reduction import balanced, truncation
from pyomo_tipa.reduction.truncation import (
    hankel_singular_values,
    reduce_for_search,
    reduce_problem,
    reduce_system,
)

FREQUENCIES = np.r_[0, np.geomspace(0.1, 1e5, 19)]


def forget():
    truncation._balancings.clear()
    truncation._search_reductions.clear()


@pytest.fixture(params=["dense", "krylov"])
def route(request, monkeypatch):
    """Sends small systems through each route."""
    monkeypatch.setattr(balanced, "DENSE_STATES", 10**6 if request.param == "dense" else 0)
    forget()
    yield request.param
    forget()


def oscillators(count=60):
    """Lightly damped modes, whose resonances real shifts do not see."""
    generator = np.random.default_rng(0)
    blocks = [[[0.01 * w, w], [-w, 0.01 * w]] for w in np.geomspace(1, 1e3, count)]
    strengths = np.repeat(generator.permutation(np.geomspace(1, 1e-9, count)), 2)[:, None]
    return LinearSystem(
        stiffness=sp.block_diag(blocks),
        load=strengths * generator.normal(size=(2 * count, 2)),
        observation=(strengths * generator.normal(size=(2 * count, 3))).T,
    )


SYSTEMS = {
    "poisson": lambda: poisson(cells=14, source_grid=2).system,
    "convection": lambda: convection_diffusion(cells=14, source_grid=3).system,
    "upwinded": lambda: convection_diffusion(cells=14, source_grid=2, diffusion=1e-3).system,
    "oscillators": oscillators,
}
systems = pytest.mark.parametrize("name", SYSTEMS)


def response(system, frequency):
    shifted = sp.csc_array(system.stiffness + 1j * frequency * system.mass)
    return system.observation @ spsolve(shifted, system.load.toarray()).reshape(system.states, -1)


def largest_error(full, reduced, frequencies=FREQUENCIES):
    return max(la.norm(response(full, w) - response(reduced, w), 2) for w in frequencies)


@systems
def test_hankel_values_agree_with_pymor(route, name):
    from pymor.models.iosys import LTIModel

    system = SYSTEMS[name]()
    parts = (-system.stiffness, system.load, system.observation)
    model = LTIModel.from_matrices(*(p.toarray() for p in parts), E=system.mass.toarray())
    values = hankel_singular_values(system)
    assert_allclose(values[:20], model.hsv()[:20], rtol=1e-5, atol=1e-7 * values[0])


@pytest.mark.parametrize("name", ["building", "cdplayer", "heat", "pde"])
def test_hankel_values_agree_with_slicot(shared, route, name):
    data = scipy.io.loadmat(shared / f"data/slicot/{name}.mat")
    system = LinearSystem(stiffness=-data["A"].astype(float), load=data["B"], observation=data["C"])
    published = np.sort(data["hsv"].ravel())[::-1]
    values = hankel_singular_values(system)
    values = np.pad(values, (0, len(published) - len(values)))
    assert_allclose(values, published, rtol=1e-6, atol=1e-8 * published[0])


def test_hankel_values_of_decoupled_modes():
    rates, loads = np.array([1.0, 20, 300]), np.array([1.0, 1e-3, 1e-7])
    system = LinearSystem(stiffness=np.diag(rates), load=np.diag(loads), observation=np.eye(3))
    assert_allclose(hankel_singular_values(system), loads / (2 * rates), rtol=1e-10)


@systems
def test_the_error_bound_holds_and_is_not_idle(route, name):
    system = SYSTEMS[name]()
    peaks = np.geomspace(1, 1e3, 60) if name == "oscillators" else FREQUENCIES
    for order in (4, 24):
        reduction = reduce_system(system, order=order)
        assert reduction.order == order
        assert la.eigvals(reduction.system.stiffness.toarray()).real.min() > 0
        error = largest_error(system, reduction.system, peaks)
        assert reduction.error_bound / 100 < error <= reduction.error_bound


@pytest.mark.parametrize(("cells", "printed"), [(16, 87), (32, 93), (64, 93), (128, 97)])
def test_the_papers_orders_for_poisson(cells, printed):
    values = hankel_singular_values(poisson(cells=cells, target=0).system)
    assert np.sum(np.cumsum(values[::-1]) > 1e-5) == pytest.approx(printed, rel=0.1)


def test_a_tolerance_gives_the_lowest_order_that_meets_it():
    system = SYSTEMS["poisson"]()
    reduction = reduce_system(system, tolerance=1e-4)
    assert reduction.error_bound <= 1e-4
    assert reduce_system(system, order=reduction.order - 1).error_bound > 1e-4
    assert reduce_system(system, tolerance=1e9).order == 1


def test_an_order_above_the_rank_gives_the_rank(route):
    system = SYSTEMS["poisson"]()
    reduction = reduce_system(system, order=10**6)
    assert reduction.order == len(hankel_singular_values(system)) < system.states
    assert largest_error(system, reduction.system) <= 1e-8 * reduction.hankel_singular_values[0]


@pytest.mark.parametrize("load", [(0, 0), (0, 1)])
def test_sources_that_reach_no_output(route, load):
    system = LinearSystem(stiffness=np.eye(2), load=np.c_[list(load)], observation=[[1, 0]])
    reduction = reduce_system(system, order=2)
    assert largest_error(system, reduction.system) == reduction.error_bound == 0


def test_repeated_and_idle_sources(route):
    system = SYSTEMS["convection"]()
    load = system.load.toarray()[:, [0, 0, 1, 2, 2, 3]] * [1, 1, 0, 1e-6, 1, 1]
    system = dataclasses.replace(system, load=load)
    reduction = reduce_system(system, tolerance=1e-6)
    assert largest_error(system, reduction.system) <= 1e-6


def test_units_do_not_matter(route):
    system = SYSTEMS["convection"]()
    scaled = dataclasses.replace(system, mass=1e9 * system.mass, load=1e-12 * system.load)
    expected = 1e-12 * hankel_singular_values(system)[:20]
    assert_allclose(hankel_singular_values(scaled)[:20], expected, rtol=1e-5)


def test_reconstruction_follows_the_full_state():
    problem = poisson(cells=12, steps=8, source_grid=2, observation=None)
    reduction = pickle.loads(pickle.dumps(reduce_system(problem.system, tolerance=1e-6)))
    control = np.random.default_rng(0).integers(2, size=(8, 4))
    states = reduction.reconstruct(simulate(reduce_problem(problem, reduction), control))
    assert_allclose(states, simulate(problem, control), atol=1e-6)
    with pytest.raises(InputError, match="states must have shape"):
        reduction.reconstruct(np.ones(reduction.order + 1))


@pytest.mark.parametrize(
    "known",
    [
        {"initial_state": 1.0},
        {"forcing": 50.0, "output_offset": 2.0},
        {"previous_control": [1, 0, 1, 0]},
    ],
)
def test_the_known_response_is_exact_at_any_order(known):
    problem = poisson(cells=8, steps=6, source_grid=2, **known)
    reduced = reduce_problem(problem, reduce_system(problem.system, order=1))
    assert_allclose(observe(reduced, np.zeros((6, 4))), observe(problem, np.zeros((6, 4))))
    assert_array_equal(reduced.previous_control, problem.previous_control)


def test_one_balancing_serves_every_target_and_order(monkeypatch):
    reduce_system(poisson(cells=8, seed=1).system, order=3)
    monkeypatch.setattr(truncation, "balance_over", None)
    other = poisson(cells=8, seed=2)
    assert reduce_problem(other, reduce_system(other.system, order=7)).system.states == 7


@pytest.mark.parametrize("build", [poisson, convection_diffusion])
@pytest.mark.parametrize("accuracy", [1e-3, 1e-5])
def test_the_search_gets_its_accuracy_in_the_weighted_norm(build, accuracy):
    problem = build(cells=24, source_grid=3)
    weight = problem.weight.toarray() * np.outer(*[np.geomspace(1e-3, 1, 49)] * 2)
    problem = dataclasses.replace(problem, weight=weight)
    reduction = reduce_for_search(problem, accuracy)
    values, order = reduction.hankel_singular_values, reduction.order
    assert values[order:].sum() <= accuracy * values[0] < values[order - 1 :].sum()
    full, reduced = (
        dataclasses.replace(system, observation=la.cholesky(weight) @ system.observation)
        for system in (problem.system, reduction.system)
    )
    assert largest_error(full, reduced) <= min(2 * accuracy * values[0], reduction.error_bound)


def test_results_do_not_depend_on_the_cache():
    problem = convection_diffusion(cells=18, source_grid=3)
    forget()
    first = reduce_for_search(problem, 1e-4)
    assert reduce_for_search(dataclasses.replace(problem, max_active=1), 1e-4) is first
    forget()
    reduce_system(problem.system)
    reduce_for_search(problem, 1e-6)
    assert reduce_for_search(problem, 1e-4).system.fingerprint == first.system.fingerprint


def test_stop_ends_the_work_and_leaves_nothing_behind(route):
    problem, polls = poisson(cells=8), itertools.count()
    with pytest.raises(TimeoutError):
        reduce_for_search(problem, 1e-4, lambda: next(polls) == 2)
    with pytest.raises(TimeoutError):
        reduce_system(problem.system, stop=lambda: True)
    assert reduce_for_search(problem, 1e-4, lambda: False).order > 1


@pytest.mark.parametrize("name", ["poisson", "convection", "oscillators"])
@pytest.mark.parametrize("shift", [0.5, 30, 1e6])
def test_unstable_systems_are_refused(route, name, shift):
    system = SYSTEMS[name]()
    slowest = la.eigvals(system.stiffness.toarray(), system.mass.toarray()).real.min()
    stiffness = system.stiffness - (slowest + shift) * system.mass
    with pytest.raises(InputError, match=r"system is not .*stable"):
        reduce_system(dataclasses.replace(system, stiffness=stiffness))


def test_an_insulated_body_is_refused(route):
    differences = np.diff(np.eye(30), axis=0) * np.linspace(1, 2, 29)[:, None]
    system = LinearSystem(
        stiffness=differences.T @ differences, load=np.eye(30, 1), observation=np.eye(2, 30)
    )
    with pytest.raises(InputError, match=r"system is not .*stable"):
        hankel_singular_values(system)


def test_a_stable_system_with_an_unstable_projection(route):
    # A chain of masses and springs in first-order form, which is not dissipative as it stands.
    springs = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(130, 130))
    identity = sp.eye_array(130)
    system = LinearSystem(
        stiffness=sp.block_array([[None, -identity], [100 * springs, 0.1 * identity + springs]]),
        load=np.eye(260, 1, k=-150),
        observation=np.eye(1, 260, k=60),
    )
    reduction = reduce_system(system, tolerance=1e-4)
    assert largest_error(system, reduction.system, np.linspace(0, 5, 50)) <= 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: reduce_system(p), "system must be a LinearSystem"),
        (lambda p: reduce_system(p.system, order=0), "order"),
        (lambda p: reduce_system(p.system, order=2.5), "order"),
        (lambda p: reduce_system(p.system, tolerance=-1), "tolerance"),
        (lambda p: reduce_system(p.system, tolerance=1e-30), "tolerance 1e-30 is below"),
        (lambda p: reduce_system(p.system, order=2, tolerance=1), "not both"),
        (lambda p: reduce_for_search(p, 0), "accuracy"),
        (lambda p: reduce_problem(p, 3), "reduction must be a Reduction"),
        (lambda p: reduce_problem(p, reduce_system(poisson(cells=4).system)), "another system"),
        (lambda p: reduce_system(dataclasses.replace(p.system, mass=0 * p.system.mass)), "mass"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(poisson(cells=12, source_grid=2))


def test_memory_is_checked_first(route, monkeypatch):
    system = SYSTEMS["poisson"]()
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**5))
    with pytest.raises(LimitError, match="Reducing 169 states"):
        reduce_system(system)
