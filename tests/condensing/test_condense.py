"""A program has the feasible points and the objective of its formulation."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from baselines import minlplib
from pyomo_tipa.condensing import substitute
from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.errors import LimitError, UnsupportedModelError
from pyomo_tipa.problem import rules as r
from pyomo_tipa.program.check import violations
from pyomo_tipa.program.formulate import complete, formulate
from pyomo_tipa.program.formulation import Plant
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.tracking import TrackingObjective
from tests.support import formulations as support
from tests.support.formulations import formulation, random_problem, rod, shuffled, with_rows

# Columns: 4 controls, an integer, a continuous one, 2 states and 3 probes.
SIZE, INTEGER, REAL, STATES, PROBES = 11, 4, 5, slice(6, 8), slice(8, 11)


def random_case(rng):
    """A formulation with random features, and a grid of points that meet its dynamics."""
    grid = product(*[(0, 1)] * 4, (-1, 0, 1, 2), (-0.5, 1.5))
    points = np.pad(np.array(list(grid)), ((0, 0), (0, 5)))
    plants, lower, upper = [], points.min(axis=0), points.max(axis=0)
    layouts = [[], [[[0, 1], [2, 3]]], [[[0], [1]], [[3], [5]]], [[[0], [1], [2]], [[2], [4]]]]
    for controls in map(np.array, layouts[rng.integers(4)]):
        problem, count = random_problem(rng, *controls.shape), 0 if plants else 3
        probes, steps, which = rng.normal(size=(2, 3)), *rng.integers(2, size=(2, count))
        for x in points if count else ():
            x[PROBES] = (support.dense_states(problem, x[controls]) @ probes.T)[steps, which]
        plant = Plant(
            problem=problem,
            controls=controls,
            cost_factor=rng.choice([2.0, 0.0] if REAL in controls else [2.0, 2.0, 0.0, -1.0]),
            probe_columns=np.arange(8, 8 + count),
            probe_steps=steps,
            probe_rows=which,
            probes=sp.csr_array(probes),
        )
        plants.append(plant)
    march = rng.normal(size=(2, SIZE)) * (rng.random((2, SIZE)) < 0.5)
    march[:, STATES], sides = [[2, rng.choice([0, 0.5])], [-1, 2]], rng.normal(size=2)
    points[:, STATES] = np.linalg.solve(march[:, STATES], (sides - points @ march.T).T).T
    witness = points[rng.integers(len(points))]
    for column in range(6, SIZE if plants else 8):
        lower[column], upper[column] = witness[column] + rng.choice([2, np.inf], 2) * [-1, 1]
    upper[INTEGER] = max(witness[INTEGER], rng.choice([0, 1.5, 2]))
    for column in np.flatnonzero(rng.random(SIZE) < 0.05):
        lower[column] = upper[column] = witness[column]
    rows = rng.integers(-2, 3, size=(4, SIZE)) * (rng.random((4, SIZE)) < 0.25) * 1.0
    rows[:, :4] *= rng.choice([1, 1, 1, 1000], size=(4, 4))
    below, above = rng.choice([0, 1, np.inf, np.inf, np.inf], size=(2, 4))
    hessian = np.zeros((SIZE, SIZE))
    if rng.random() < 0.4:
        root = rng.normal(size=(3, SIZE))
        hessian += root.T @ root
    if rng.random() < 0.4:
        hessian[:5] += rng.normal(size=(5, SIZE)) * (rng.random((5, SIZE)) < 0.3)
    f = formulation(
        SIZE,
        hessian=hessian + hessian.T,
        linear=rng.normal(size=SIZE),
        constant=3.0,
        rows=rows,
        row_lower=rows @ witness - below,
        row_upper=rows @ witness + above,
        lower=lower,
        upper=upper,
        integer=np.arange(SIZE) <= INTEGER,
        plants=tuple(plants),
    )
    scales = 10.0 ** rng.integers(-2, 3, size=2)
    f, order = shuffled(with_rows(f, scales[:, None] * march, *[scales * sides] * 2), rng)
    return f, points[:, order]


def assert_same(f, points, tolerance=1e-8):
    """On points that meet the dynamics; returns how many are feasible."""
    condensed, count = condense(f), 0
    program = condensed.program
    assert not condensed.infeasible
    for columns in points:
        x, feasible = condensed.compress(columns), support.is_feasible(f, columns)
        # A bound that comes from a row may differ from the point by round-off.
        x = np.clip(x, program.lower, program.upper)
        back = condensed.expand(x)
        if feasible or program.is_feasible(x):
            assert program.is_feasible(x)
            assert not violations(f, back)
            expected = pytest.approx(support.objective(f, back), rel=tolerance, abs=tolerance)
            assert program.objective.value(x) == expected
        if feasible:
            assert back == pytest.approx(columns, abs=1e-7)
        count += feasible
    values = np.linalg.eigvalsh(program.objective.dense().hessian)
    assert values.min(initial=0) >= -1e-10 * values.max(initial=0)
    return count


def some_point(f, rng, integer):
    rows = LinearConstraint(f.rows, f.row_lower, f.row_upper)
    cost = rng.random(len(f.lower)) * np.isfinite(f.lower)
    x = milp(cost, constraints=rows, bounds=Bounds(f.lower, f.upper), integrality=integer).x
    return np.clip(np.where(integer, x.round(), x), f.lower, f.upper)


@pytest.mark.parametrize("seed", range(80))
def test_random_formulations(seed):
    assert assert_same(*random_case(np.random.default_rng(seed))) > 0


@pytest.mark.parametrize("seed", range(10))
def test_small_tiles_change_nothing(seed, monkeypatch):
    monkeypatch.setattr(substitute, "TILE_ENTRIES", 1)
    assert assert_same(*random_case(np.random.default_rng(seed))) > 0


def test_rules_and_output_bounds_stay_on_the_fast_path():
    rules = [
        r.MinUp(0.04),
        r.MaxSwitches(3, total=True),
        r.SwitchingCost(1),
        r.Forbidden(0, 0.01, sources=0),
    ]
    problem = rod(steps=4, max_active=1, output_upper=0.008, rules=rules)
    controls = np.array(list(product((0, 1), repeat=8))).reshape(-1, 4, 2)
    f = formulate(problem)
    assert assert_same(f, [complete(problem, u) for u in controls]) > 1
    program = condense(f).program
    assert isinstance(program.objective, TrackingObjective)
    assert program.stage.tolist() == [0, 0, 1, 1, 2, 2, 3, 3] * 2
    assert program.track.tolist() == [0, 1] * 4 + [-1] * 8
    assert program.upper[:2].tolist() == [0, 1]


def test_an_integer_probe_keeps_its_column():
    problem = rod(steps=2, output_upper=[9] + [np.inf] * 8)
    f = formulate(problem)
    f = replace(f, integer=np.ones(6, bool), lower=np.zeros(6), plants=f.plants)
    points = [complete(problem, np.reshape(u, (2, 2))) for u in product((0, 1), repeat=4)]
    assert assert_same(f, points) == 1


def storage_beside_a_plant(steps):
    """Columns u, then the charge and the draw from the grid, with a long row on the latter."""
    base, now = formulate(rod(steps=steps)), sp.eye_array(steps)
    balance = sp.hstack([sp.kron(now, [[1, 1]]), now - sp.eye_array(steps, k=-1), -now])
    f = formulation(
        4 * steps, upper=1.5, integer=np.arange(4 * steps) < 2 * steps, plants=base.plants
    )
    total = np.repeat([[0.1, 0.1, 0, 1]], steps, axis=1)
    return with_rows(with_rows(f, balance, 0, 0), total, -np.inf, steps)


def test_storage_and_grid_are_decided_in_their_own_step():
    f, order = shuffled(storage_beside_a_plant(12), np.random.default_rng(0))
    condensed = condense(f)
    old, step = condensed.compress(order).astype(int), np.r_[np.arange(24) // 2, 0:12, 0:12]
    assert isinstance(condensed.program.objective, TrackingObjective)
    assert old[:24].tolist() == list(range(24))
    assert condensed.program.stage.tolist() == step[old].tolist()


@pytest.mark.parametrize("steps", [12, 2000])
def test_a_storage_that_the_controls_determine_goes_only_if_its_rows_stay_few(steps):
    f = storage_beside_a_plant(steps)
    f.lower[3 * steps :] = f.upper[3 * steps :] = 0.5
    program = condense(f).program
    assert np.sum(~program.binary & (program.lower < program.upper)) == (
        0 if steps == 12 else steps
    )


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"rows": [[1, 1]], "row_lower": 2.001}, "row 0"),
        ({"rows": [[1, 1], [0, 0]], "row_upper": [5, -1]}, "row 1"),
        ({"rows": [[2, 0]], "row_lower": 1, "row_upper": 1}, "column 0"),
        ({"rows": [[1, 0], [1, 1], [0, 1]], "row_lower": [1, 0, 1], "row_upper": 1}, "row 1"),
        ({"rows": [[1e-12, 1e-12]], "row_lower": 3e-12}, "row 0"),
        ({"rows": [[1, 1]], "row_lower": 2, "row_upper": 1}, "row 0"),
        ({"lower": [0, 0.2], "upper": 0.8}, "column 1"),
    ],
)
def test_evident_infeasibility_is_proven(given, reason):
    condensed = condense(formulation(2, **given))
    assert condensed.infeasible
    assert reason in condensed.reason
    assert not condensed.program.is_feasible(condensed.compress(np.zeros(2)))


@pytest.mark.parametrize(
    ("given", "point"),
    [
        ({"rows": [[0.1, 0.7]], "row_lower": 0.8}, [1, 1]),
        ({"rows": [[0.1e12, 0.7e12 / 3]], "row_lower": 1e12 / 3}, [1, 1]),
        ({"rows": [[0.1, 0]], "row_lower": 0.3, "row_upper": 0.3, "upper": 9}, [3, 0]),
        ({"lower": 0.1 + 0.2, "upper": 0.3, "integer": False}, [0.3, 0.3]),
        (
            {
                "rows": [[3, 0], [1, 0]],
                "row_lower": [0.3 * 3 + 1e-10, 0],
                "row_upper": [9, 0.3],
                "integer": False,
            },
            [0.3, 0],
        ),
    ],
)
def test_round_off_is_not_infeasibility(given, point):
    assert assert_same(formulation(2, **given), [np.array(point, float)]) == 1


@pytest.mark.parametrize("upper", [10, np.inf])
def test_a_big_coefficient_lets_nothing_leak(upper):
    given = {"upper": [upper, 1, 10], "integer": [False, True, False]}
    sides = {"row_lower": [-np.inf, 5], "row_upper": [0, np.inf]}
    program = condense(formulation(3, rows=[[1, -1e7, 0], [1, 0, 1]], **sides, **given)).program
    assert program.is_feasible(np.array([10.0, 1.0, 0.0]))
    assert not program.is_feasible(np.array([2e-6, 0.0, 5.0]))
    assert upper == np.inf or program.rows[0, 1] / program.rows[0, 0] == -upper


def test_no_columns_at_all():
    condensed = condense(formulation(0, constant=2.0))
    assert condensed.program.objective.value(np.zeros(0)) == 2
    assert condensed.expand(np.zeros(0)).shape == (0,)


def test_bits_cover_each_value_once_and_rows_may_bound_an_integer():
    f = formulation(2, rows=[[2, 1]], row_upper=7, lower=[-2, 0], upper=[np.inf, 1])
    condensed = condense(f)
    bits = map(np.array, product((0.0, 1.0), repeat=4))
    found = [tuple(condensed.expand(x)) for x in bits if condensed.program.is_feasible(x)]
    assert sorted(found) == list(product(range(-2, 4), (0, 1)))
    assert np.isnan(condensed.compress([np.nan, 1])).tolist() == [True, False, True, True]


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_shift_is_small_and_scales_with_the_objective(scale):
    hessian = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 5]])
    shifted = condense(formulation(3, hessian=scale * hessian)).program.objective.hessian
    assert shifted / scale == pytest.approx(hessian + np.diag([1, 1, 0]))


def test_a_product_with_a_bounded_variable_is_pinned_by_its_rows():
    f = formulation(2, hessian=[[0, -3], [-3, 0]], lower=[0, -1], upper=[1, 2], integer=[1, 0])
    condensed = condense(f)
    for point in product((0, 1), (-1, 0.5, 2)):
        x = condensed.compress(point)
        assert condensed.program.objective.value(x) == pytest.approx(-3 * point[0] * point[1])
        allowed = [condensed.program.is_feasible(x + np.r_[0, 0, d]) for d in (-0.01, 0, 0.01)]
        assert allowed == [False, True, False]


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"hessian": np.diag([1e12, -1e-3, 0])}, UnsupportedModelError, "variables column 1\\."),
        (
            {"hessian": [[0, 1e-9, 0], [1e-9, 0, 0], [0, 0, 1]]},
            UnsupportedModelError,
            "0, column 1",
        ),
        ({"hessian": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, UnsupportedModelError, "not convex"),
        (
            {"hessian": [[0, 0, 1], [0, 0, 0], [1, 0, 0]], "upper": [np.inf, 1, 1]},
            UnsupportedModelError,
            "multiplies column 2 by column 0",
        ),
        ({"upper": np.inf}, UnsupportedModelError, "column 2 is unbounded"),
        ({"upper": 1e12}, LimitError, "column 2 ranges from 0 to 1,000,000,000,000"),
    ],
)
def test_refusals_name_the_variable(given, error, message):
    with pytest.raises(error, match=message):
        condense(formulation(3, integer=[0, 0, 1], **given))


def test_a_dense_objective_has_a_limit_that_the_fast_path_has_not():
    f = formulate(rod(steps=5000))
    assert condense(f).program.size == 10_000
    with pytest.raises(LimitError, match=r"10,000 variables.*only linear terms"):
        condense(replace(f, hessian=sp.eye_array(10_000, format="csr")))


def test_stop_is_heard():
    for f in (support.written_out(rod()), formulate(rod(output_upper=1e-3))):
        with pytest.raises(TimeoutError):
            condense(f, stop=lambda: True)


@pytest.mark.parametrize("name", [*minlplib.SOLVED, minlplib.OPEN])
def test_minlplib_models_keep_their_points_and_get_no_worse(name, shared):
    data, hessian, rows = minlplib.read_arrays(shared / "data" / "miqp", name)
    size, rng = len(data["lb"]), np.random.default_rng(0)
    keys = {"linear": "c", "lower": "lb", "upper": "ub", "integer": "binary"}
    keys |= {"row_lower": "row_lb", "row_upper": "row_ub"}
    f = formulation(size, hessian=hessian, rows=rows, **{k: data[v] for k, v in keys.items()})
    condensed = condense(f)
    program = condensed.program
    points = [
        some_point(f, rng, f.integer),
        condensed.expand(some_point(program, rng, program.binary)),
    ]
    assert assert_same(f, points) == 2
    assert isinstance(program.objective, DenseObjective)
    assert program.size <= size
    assert program.rows.nnz <= rows.nnz


def test_a_singular_convex_part_needs_no_linearising():
    root, bend = np.random.default_rng(0).normal(size=(2, 6)), np.zeros((6, 6))
    bend[0, 1] = bend[1, 0] = 9
    f = formulation(6, hessian=root.T @ root + bend, integer=np.arange(6) < 2)
    assert assert_same(f, np.array(list(product((0.0, 1.0), repeat=6)))) == 64
    assert condense(f).program.size == 6


def test_a_product_along_a_flat_direction_of_a_square_is_linearised():
    f = formulation(3, hessian=[[0, 2, 0], [2, 1, -1], [0, -1, 1]], integer=[1, 0, 0])
    assert assert_same(f, np.array(list(product((0.0, 1.0), (0, 0.3, 1), (0, 1))))) == 12
    assert abs(condense(f).program.objective.hessian).max() == 1
