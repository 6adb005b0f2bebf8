from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import pyomo_tipa
from baselines.house import house as rooms
from baselines.mixed import buildings, plants
from baselines.mixed.benchmark import is_feasible
from baselines.mixed.units import UNITS
from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.mixed.approximation import approximate
from pyomo_tipa.mixed.search import search_mixed
from pyomo_tipa.modeling.reader.read import read_model
from pyomo_tipa.program.objective import SparseObjective
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.options import Options
from tests.support import real_models
from tests.support.programs import enumerated_optimum, random_program

SI = UNITS["SI"]


def solved(model, **options):
    report = pyo.SolverFactory("tipa").solve(model, **{"threads": 1} | options).report
    assert is_feasible(model)
    return report


@pytest.mark.parametrize(
    ("build", "optimum", "gap"),
    [
        (real_models.house, 2.790297, 1e-6),
        (lambda: real_models.two_modes("gdp.bigm"), 13.0318, 1e-3),
        (lambda: real_models.two_modes("gdp.hull"), 13.0318, 1e-3),
        (lambda: real_models.two_boxes(20), 7.919734, 0.01),
        (lambda: real_models.boiler(3000), 2412.20246, 1e-3),
    ],
)
def test_known_optima(build, optimum, gap):
    report = solved(build(), rel_gap=gap)
    assert report.status == "optimal"
    assert report.bound <= optimum * (1 + 1e-5)
    assert report.objective == pytest.approx(optimum, rel=gap + 1e-6)


def test_a_sparse_model_has_no_limit_on_its_variables():
    report = solved(real_models.boiler(8760), rel_gap=0.01)
    assert report.status == "optimal"


@pytest.mark.parametrize(
    "build",
    [
        lambda u: plants.battery(u, 12),
        lambda u: plants.charging(u, 3, 8),
        lambda u: plants.commitment(u, 6, 5, True),
        lambda u: buildings.heat_or_cool(u, 2, 6),
        lambda u: buildings.thermostats(u, 4, 6, "soft"),
    ],
)
def test_both_units_give_the_optimum_that_scip_proves(build):
    pytest.importorskip("pyscipopt")
    peer = pyo.SolverFactory("scip_direct").solve(
        build(UNITS["convenient"]), options={"display/verblevel": 0}
    )
    for units in UNITS.values():
        report = solved(build(units), rel_gap=1e-4)
        assert report.status == "optimal"
        assert report.objective == pytest.approx(peer.problem.upper_bound, rel=2e-4)


@pytest.mark.parametrize(
    ("build", "sparse"),
    [
        (lambda: plants.battery(SI, 24), True),
        (lambda: plants.charging(SI, 3, 8), True),
        (lambda: buildings.thermostats(SI, 2, 24, "soft"), True),
        (lambda: buildings.thermostats(SI, 2, 24, "hard"), False),
        (lambda: buildings.mould(SI, 12, 10), False),
        (lambda: pyomo_tipa.build_model(rooms(4, 24)), True),
        (lambda: pyomo_tipa.build_model(pyomo_tipa.poisson(cells=8, steps=4, seed=1)), False),
    ],
)
def test_the_form_suits_the_model(build, sparse):
    program = condense(read_model(build()).formulation, form="cheaper").program
    assert isinstance(program.objective, SparseObjective) == sparse


def test_one_seed_gives_one_answer_on_any_number_of_threads():
    models = [real_models.house(24) for _ in range(2)]
    for threads, model in enumerate(models, start=1):
        solved(model, threads=threads, rel_gap=1e-3)
    assert models[0].pump.extract_values() == models[1].pump.extract_values()


def test_several_lanes_end_with_a_proof():
    report = solved(real_models.house(), threads=3, timelimit=600, rel_gap=1e-4)
    assert (report.status, report.objective) == ("optimal", pytest.approx(2.790297, rel=1e-4))


def test_with_time_left_and_a_wide_gap_it_goes_on():
    assert solved(plants.battery(SI, 192), timelimit=1.5, effort=0.01).status == "time_limit"


@pytest.mark.parametrize("hard", [False, True])
def test_annealing_holds_bands_better_than_a_thermostat(hard):
    problem = rooms(5, 48)
    if hard:
        lower = {band.outputs[0]: band.lower for band in problem.soft_bands}
        problem = replace(problem, output_lower=lower, soft_bands=())
    result = pyomo_tipa.solve(problem, threads=1, rel_gap=0.15)
    judged = pyomo_tipa.evaluate(problem, result.control)
    assert judged == (pytest.approx(result.objective), ())
    assert "annealing" in {step.stage for step in result.trace}
    assert result.objective < pyomo_tipa.evaluate(problem, pyomo_tipa.thermostat(problem)).objective


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_every_point_and_bound_agrees_with_enumeration(seed):
    program = random_program(seed, binaries=4)
    optimum = enumerated_optimum(program)
    assume(not np.isnan(optimum) and (program.lower < program.upper)[program.binary].any())
    tracker = Tracker(program, round_off=1e-9)
    search_mixed(tracker, Options(threads=1))
    assert all(step.bound <= optimum + 1e-6 for step in tracker.trace)
    assert tracker.objective == pytest.approx(optimum, rel=1e-4, abs=1e-4)


@settings(max_examples=50)
@given(st.integers(0, 10**6))
def test_tangents_lie_below_the_objective_and_touch_it_at_the_points(seed):
    program, rng = random_program(seed), np.random.default_rng(seed)
    center, point, other = np.clip(rng.normal(size=(3, program.size)), program.lower, program.upper)
    linear = approximate(program, center, 1.0, [point])

    def below(x):
        return program.objective.value(x) - linear.unit * linear.program.objective.value(
            linear.lifted(x)
        )

    assert [below(center), below(point)] == pytest.approx([0, 0], abs=1e-7)
    assert below(other) >= -1e-9
