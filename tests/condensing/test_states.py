"""Plain models: the elimination of their states, and their order in time."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.condensing.elimination import triangular
from pyomo_tipa.modeling.reader.read import read_model
from pyomo_tipa.problem.problem import SCHEMES
from pyomo_tipa.program.check import violations
from pyomo_tipa.program.units import units_of
from tests.support import formulations as support
from tests.support.formulations import formulation, rod, shuffled, with_rows, written_out


def condensed_in_disorder(f, seed=0):
    """The shuffled formulation, its condensed form, and each variable's column before shuffling."""
    f, order = shuffled(f, np.random.default_rng(seed))
    condensed, units = condense(f), units_of(f)
    return f, condensed, condensed.compress(units.offsets + units.columns * order).astype(int)


def assert_exact(f, condensed):
    x = np.random.default_rng(1).integers(2, size=condensed.program.size) * 1.0
    columns, equal = condensed.expand(x), f.row_lower == f.row_upper
    assert condensed.program.objective.value(x) == pytest.approx(support.objective(f, columns))
    assert (f.rows @ columns)[equal] == pytest.approx(f.row_lower[equal], abs=1e-9)


def assert_timeline(program, steps, actuators):
    assert program.stage.tolist() == list(steps)
    assert program.track.min() >= 0
    pairs = set(zip(program.track, actuators, strict=True))
    assert len(pairs) == len(set(program.track)) == len(set(actuators))


@pytest.mark.parametrize("continuous", [{}, {1: (0, 2)}])
@pytest.mark.parametrize("height", [1e-3, 1e4])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_written_out_problem_comes_down_to_its_controls(scheme, height, continuous):
    problem = rod(spots=(1, 4, 7), scheme=scheme, height=height, continuous=continuous)
    f, condensed, old = condensed_in_disorder(written_out(problem))
    assert sorted(old) == list(range(18))
    assert_timeline(condensed.program, old // 3, old % 3)
    u = np.random.default_rng(2).integers(2, size=(6, 3)) * 1.0
    cost = support.dense_cost(problem, u)
    assert condensed.program.objective.value(u.ravel()[old]) == pytest.approx(cost)
    assert not violations(f, condensed.expand(u.ravel()[old]))


@pytest.mark.parametrize("states", [np.inf, 50])
@pytest.mark.parametrize("control", [np.inf, 2])
def test_a_distributed_control_stays_free_whatever_has_bounds(control, states):
    problem = rod(nodes=21, steps=12, continuous={1: (-control, control)})
    load = 100 * np.exp(-((np.arange(21)[:, None] - [5, 14]) ** 2) / 30)
    f = written_out(replace(problem, system=replace(problem.system, load=load)))
    f.upper[24:] = states
    f, condensed, old = condensed_in_disorder(f)
    assert sorted(old) == list(range(24))
    assert_exact(f, condensed)


def test_cross_terms_an_edited_row_and_a_fixed_control():
    f = written_out(rod())
    difference = sp.diags_array(np.arange(66) >= 12, dtype=float) @ (
        sp.eye_array(66) - sp.eye_array(66, k=9)
    )
    f.rows.data[f.rows.indptr[20] : f.rows.indptr[21]] *= np.linspace(
        1, 2, np.diff(f.rows.indptr)[20]
    )
    f.row_lower[20] = f.row_upper[20] = 0.3
    f.lower[5] = 1
    f, condensed, old = condensed_in_disorder(
        replace(f, hessian=sp.csr_array(difference.T @ difference))
    )
    assert_timeline(condensed.program, old // 2, old % 2)
    x = np.ones(12)
    assert not violations(f, condensed.expand(x))
    assert condensed.program.objective.value(x) == pytest.approx(
        support.objective(f, condensed.expand(x))
    )


def test_sums_for_a_report_do_not_hide_the_order():
    base = written_out(rod())
    sums = np.vstack([np.arange(66) < 12, 1e3 * (np.arange(66) >= 12)])
    rows = sp.block_array([[base.rows, None], [sp.csr_array(sums), -sp.eye_array(2)]])
    f = formulation(
        68,
        rows=rows,
        row_lower=0,
        row_upper=0,
        upper=np.where(np.arange(68) < 12, 1, 1e9),
        lower=np.where(np.arange(68) < 12, 0, -np.inf),
        integer=np.arange(68) < 12,
    )
    f, condensed, old = condensed_in_disorder(f)
    assert_timeline(condensed.program, old // 2, old % 2)
    assert_exact(f, condensed)


def test_equal_steps_share_one_factorisation(monkeypatch):
    calls, factorize = [], triangular.factorize
    monkeypatch.setattr(triangular, "factorize", lambda m: calls.append(m) or factorize(m))
    condense(written_out(rod(steps=30)))
    assert len(calls) <= 2


def test_stale_states_are_ignored_and_other_gaps_stay():
    start = np.r_[np.nan, np.ones(11), np.full(54, np.nan)]
    assert np.array_equal(condense(written_out(rod())).compress(start), start[:12], equal_nan=True)


def scalar_march(factor, steps):
    """y[t] = factor y[t-1] + u[t], with the cost y'y / 2."""
    now, state = sp.eye_array(steps), np.arange(2 * steps) >= steps
    return formulation(
        2 * steps,
        rows=sp.hstack([-now, now - factor * sp.eye_array(steps, k=-1)]),
        row_lower=0,
        row_upper=0,
        hessian=sp.diags_array(state * 1.0),
        lower=np.where(state, -np.inf, 0),
        upper=np.where(state, np.inf, 1),
        integer=~state,
    )


@pytest.mark.parametrize(
    ("factor", "kept"), [(1.0, False), (1.05, False), (2.0, True), (1e9, True)]
)
def test_states_that_explode_are_kept_and_still_ordered(factor, kept):
    _, condensed, old = condensed_in_disorder(scalar_march(factor, 50))
    assert condensed.program.size == (100 if kept else 50)
    assert condensed.program.stage.tolist() == (old % 50).tolist()


@pytest.mark.parametrize("gap", [0, 1e-12])
def test_a_singular_part_is_kept_and_the_others_go(gap):
    rows = [[1, 1, 1, 0], [1, 1, 1 + gap, 0], [1, 0, 0, 2]]
    given = {"lower": [0, *[-np.inf] * 3], "upper": [1, *[np.inf] * 3], "integer": [1, 0, 0, 0]}
    f = formulation(4, rows=rows, row_lower=1, row_upper=1, hessian=np.eye(4), **given)
    assert condense(f).compress(np.arange(4)).tolist() == [0, 1, 2]


def test_a_redundant_equation_leaves_no_row_of_round_off():
    f = written_out(rod(continuous={1: (0, 1)}))
    weights = np.random.default_rng(0).normal(size=(1, 54))
    f, condensed, old = condensed_in_disorder(with_rows(f, weights @ f.rows, 0, 0))
    assert condensed.program.is_feasible(np.ones(len(old)))
    assert_exact(f, condensed)


def test_a_state_that_is_zero_by_symmetry_meets_its_bound():
    problem = rod(spots=[0])
    load = np.sin(np.linspace(0, 2 * np.pi, 11)[1:-1, None])
    f = written_out(replace(problem, system=replace(problem.system, load=load)))
    f.lower[6 + 4 :: 9] = 0
    program = condense(f).program
    assert (program.size, program.rows.shape[0]) == (6, 0)
    assert (program.lower < program.upper).all()


@pytest.mark.parametrize("continuous", [{}, {1: (0, 1)}])
def test_a_final_condition_does_not_turn_the_march_round(continuous):
    problem = rod(steps=20, scheme="implicit_euler", continuous=continuous)
    u = np.random.default_rng(0).integers(2, size=(20, 2)) * 1.0
    f, states = written_out(problem), support.dense_states(problem, u)
    f.lower[-9:] = f.upper[-9:] = states[-1]
    f, condensed, old = condensed_in_disorder(f)
    assert old.max() < 40
    assert condensed.program.stage[old < 30].tolist() == (old[old < 30] // 2).tolist()
    x = u.ravel()[old]
    assert condensed.program.is_feasible(x)
    assert not condensed.program.is_feasible(1 - x)
    assert condensed.program.objective.value(x) == pytest.approx(support.dense_cost(problem, u))


def dae_heat(transformation, valve, **options):
    m = pyo.ConcreteModel()
    m.t, m.x = ContinuousSet(bounds=(0, 0.02)), ContinuousSet(bounds=(0, 1))
    m.y, m.u = pyo.Var(m.t, m.x), pyo.Var(m.t, range(3), within=pyo.Binary)
    m.rate, m.bend = DerivativeVar(m.y, wrt=m.t), DerivativeVar(m.y, wrt=(m.x, m.x))
    pyo.TransformationFactory(transformation).apply_to(m, wrt=m.t, nfe=5, **options)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.x, nfe=8, scheme="CENTRAL")
    for t in m.t if valve else ():
        m.u[t, 1].domain = pyo.UnitInterval

    def heat(m, t, x):
        if x in (0, 1):
            return m.y[t, x] == 0
        return m.rate[t, x] == m.bend[t, x] + sum(
            90 * m.u[t, s] for s in range(3) if 4 * x == s + 1
        )

    m.heat = pyo.Constraint(m.t, m.x, rule=heat)
    m.start = pyo.Constraint(list(m.x)[1:-1], rule=lambda m, x: m.y[0, x] == x * (1 - x))
    m.cost = pyo.Objective(expr=sum((y - 0.3) ** 2 for y in m.y.values()))
    return m


@pytest.mark.parametrize("valve", [False, True])
@pytest.mark.parametrize(
    ("transformation", "options", "points"),
    [
        ("dae.finite_difference", {"scheme": "BACKWARD"}, 1),
        ("dae.finite_difference", {"scheme": "FORWARD"}, 1),
        ("dae.collocation", {"ncp": 3}, 3),
    ],
)
def test_pyomo_dae(transformation, options, points, valve):
    model = dae_heat(transformation, valve, **options)
    reading = read_model(model)
    f, condensed, old = condensed_in_disorder(reading.formulation)
    assert_exact(f, condensed)
    kept, program = [reading.variables[column] for column in old], condensed.program
    assert all(variable.parent_component() is model.u for variable in kept)
    times, sources = np.array([variable.index() for variable in kept]).T
    point = np.searchsorted(list(model.t), times)
    # An implicit scheme gives the controls at time zero no effect on the states.
    forward = options.get("scheme") == "FORWARD"
    acting = point >= (0 if forward else 1)
    steps = point if forward else (point - 1) // points
    assert program.stage[acting].tolist() == steps[acting].tolist()
    assert program.track[acting].min() >= 0
    assert len(set(zip(program.track[acting], sources[acting], strict=True))) == 3 * points


def test_without_structure_all_is_one_stage():
    rows, integer = [[1, 1, 1, 0], [0, 2, 0, 1]], [1, 1, 0, 0]
    program = condense(formulation(4, rows=rows, row_lower=1, row_upper=1, integer=integer)).program
    assert set(program.stage) == {0}
    assert set(program.track) == {-1}
