"""Limits on many outputs, and bodies that hardly lose heat."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_tipa
from baselines.handwritten import handwritten_model
from pyomo_tipa import evaluate, solve
from pyomo_tipa.condensing import substitute
from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.problem.stepping import observe
from pyomo_tipa.program.formulate import formulate
from pyomo_tipa.search.beam import limits
from tests.support import real_models
from tests.support.peers import enumerated, tiny
from tests.support.real_models import plate

QUICK = {"threads": 1, "effort": 0.1}
WORK = {"observation": [(0.05, 0.25), (0.05, 0.15)], "horizon": 3600.0}


def test_a_limit_on_every_node_takes_memory_linear_in_the_steps():
    peaks = []
    for steps in (60, 240):
        formulation = formulate(plate(60.0, steps=steps, horizon=7200.0, output_upper=400.0))
        tracemalloc.start()
        condense(formulation, form="cheaper")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0] < 0.1 * 2**30


def test_a_limit_that_binds_is_known_to_the_beam():
    free = plate(60.0, steps=60, rules=[pyomo_tipa.MinUp(120), pyomo_tipa.MinDown(120)], **WORK)
    # Aiming lower keeps a limit, which the limited problem has to beat.
    cautious = solve(replace(free, target=free.target - 25), **QUICK).control
    limited = replace(free, output_upper=observe(free, cautious).max())
    assert evaluate(limited, solve(free, **QUICK).control).violations
    result = solve(limited, **QUICK, skip=["annealing", "patterns", "windows"])
    assert evaluate(limited, result.control) == (pytest.approx(result.objective), ())
    assert result.objective < evaluate(limited, cautious).objective


@pytest.mark.parametrize("solver", ["tipa", "highs_miqp"])
@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("share", [0.3, 0.8])
def test_deferred_rows_change_no_optimum(solver, plain, share, monkeypatch):
    monkeypatch.setattr(substitute, "DEFERRED_ENTRIES", 0)
    free = tiny()
    limit = share * observe(free, enumerated(free)[1]).max()
    problem = replace(free, output_upper=limit)
    model = handwritten_model(free) if plain else pyomo_tipa.build_model(problem)
    for t in range(free.steps) if plain else ():
        for node in free.system.observation.indices.tolist():
            model.y[t, node].setub(limit)
    report = pyo.SolverFactory(solver).solve(model).report
    assert (report.status, report.objective) == ("optimal", pytest.approx(enumerated(problem)[0]))


@pytest.mark.parametrize("weight", [0, 1])
def test_a_deferred_soft_band_changes_no_optimum(weight, monkeypatch):
    free = tiny()
    band = pyomo_tipa.SoftBand(lower=0.5 * free.target.max(), price=1.0)
    problem = replace(
        free, weight=weight * free.weight, soft_bands=[band], rules=[pyomo_tipa.RunningCost(0.01)]
    )
    monkeypatch.setattr(substitute, "DEFERRED_ENTRIES", 0)
    monkeypatch.setattr("pyomo_tipa.condensing.plant_rows.MOST_STATES", 0)
    result = solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(enumerated(problem)[0]))


def test_a_beam_that_meets_long_rows_late_still_proves_the_optimum(monkeypatch):
    free = tiny(steps=6)
    problem = replace(free, output_upper=0.7 * observe(free, solve(free).control).max())
    optimum = solve(problem).objective
    monkeypatch.setattr(limits, "CARRIED", 1)
    monkeypatch.setattr("pyomo_tipa.search.relaxation.LONG_ROW", 4)
    monkeypatch.setattr("pyomo_tipa.bounds.proofs.branch_and_bound", lambda *_, **__: 0)
    result = solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))


def test_with_no_time_all_off_or_the_start_is_the_answer():
    problem = plate(60.0, steps=20, output_upper=400.0, **WORK)
    assert not solve(problem, time_limit=0).control.any()
    start = np.tile(np.eye(6)[2], (20, 1))
    assert (solve(problem, time_limit=0, start=start).control == start).all()
    model = real_models.district()
    report = pyo.SolverFactory("tipa").solve(model, timelimit=0).report
    assert (report.status, sum(on.value for on in model.on.values())) == ("time_limit", 0)


@pytest.mark.parametrize("transfer", [1e-4, 0.0])
def test_a_lagged_or_insulated_plate_is_reduced_as_well_as_any(transfer):
    sensors = [(0.1, 0.06), (0.15, 0.06), (0.2, 0.06)]
    problem = plate(transfer, sensors=sensors, steps=80, horizon=2400.0)
    result = solve(problem, **QUICK)
    reduction = pyomo_tipa.reduce_system(problem.system, order=result.reduced_order, horizon=2400.0)
    reduced = pyomo_tipa.reduce_problem(problem, reduction)
    assert result.reduced_order < 60
    assert evaluate(reduced, result.control).objective == pytest.approx(result.objective, rel=1e-3)
    error = observe(reduced, result.control) - observe(problem, result.control)
    assert np.linalg.norm(error) <= reduction.error_bound * np.linalg.norm(result.control)
    assert result.objective < 1.02 * result.bound
    assert solve(problem, **QUICK, reduced_order=20).reduced_order == 20
