"""Objects that earlier releases pickled. Never regenerate them: add a folder for a new version."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_tipa
from tests.support.edge import SAMPLES

# The release's own answers on these samples.
OPTIMUM, REDUCED_OPTIMUM = 0.002376993183089988, 0.002339291660694644
CONTROL = np.tile([1.0, 0, 0, 0], (4, 1))


def sample(name):
    return pickle.loads((SAMPLES / "version_1" / "pickles" / f"{name}.pickle").read_bytes())


def test_a_problem_keeps_its_rules_and_solves():
    problem = sample("problem")
    assert list(map(str, problem.rules))[::2] == ["MinUp(time=0.5)", "MaxSwitches(count=3)"]
    assert pyomo_tipa.solve(problem).objective == pytest.approx(OPTIMUM)


def test_a_solved_model_keeps_its_values_and_its_rows():
    model = sample("model")
    assert (pyomo_tipa.get_control(model) == CONTROL).all()
    states = pyomo_tipa.simulate(sample("problem"), CONTROL)
    np.testing.assert_allclose(pyomo_tipa.get_states(model), states)
    assert pyo.value(model.objective) == pytest.approx(OPTIMUM)
    assert pyo.value(model.dynamics[2, 5].body) == pytest.approx(0, abs=1e-12)
    assert pyo.value(model.extra.upper) == 40


@pytest.mark.parametrize(
    ("name", "optimum"), [("model", OPTIMUM), ("reduced_model", REDUCED_OPTIMUM)]
)
def test_a_model_solves_and_takes_new_data(name, optimum):
    model, solver = sample(name), pyo.SolverFactory("tipa")
    assert solver.solve(model).report.objective == pytest.approx(optimum)
    pyomo_tipa.set_parameters(model, target=0 * sample("problem").target)
    assert solver.solve(pickle.loads(pickle.dumps(model))).report.objective == 0


def test_results_are_whole():
    report, result = sample("report"), sample("result")
    assert (report.status, report.objective) == ("optimal", pytest.approx(OPTIMUM))
    assert report.gap <= report.options.rel_gap
    assert report.trace[-1].objective == pytest.approx(OPTIMUM)
    assert (result.options.variant, result.options.p_max) == ("mor-tipa", 2)
    assert result.history[0].eps == 1e6
    judged = pyomo_tipa.evaluate(sample("problem"), result.control)
    assert judged.objective == pytest.approx(result.objective)


def test_a_reduction_and_a_comparison():
    model = pyomo_tipa.build_model(sample("problem"), reduction=sample("reduction"))
    assert pyo.SolverFactory("tipa").solve(model).report.objective == pytest.approx(REDUCED_OPTIMUM)
    entry, comparison = sample("comparison")
    assert entry.label == "ours"
    assert comparison["tipa"].objective == pytest.approx(OPTIMUM)
    assert "optimal" in str(comparison)
