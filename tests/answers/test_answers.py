import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import pyomo_tipa as tipa
from pyomo_tipa import Available, LinearSystem, MinDown, MinUp, PeakPower, Problem, SoftBand, Tariff
from pyomo_tipa.answers import thermostat as tuning
from tests.support.edge import MODELS
from tests.support.formulations import dense_states
from tests.support.house import two_rooms

CONTROL = np.array([[1.0, 0], [1, 1], [0, 1], [0, 0]])


def lag(steps=4, time_step=1.0, **fields):
    """y' = u - y."""
    system = LinearSystem(stiffness=[[1]], load=[[1]], observation=[[1]])
    given = {"system": system, "target": np.full((steps, 1), 0.5), "scheme": "exact"}
    return Problem(time_step=time_step, **given | fields)


def test_a_region_is_predicted_by_its_mean_and_its_extremes():
    heat = dense_states(two_rooms(), CONTROL)
    assert_allclose(tipa.predict(two_rooms(), CONTROL)["bath"], heat[:, 1])
    table = tipa.predict(two_rooms(output_names=["all"] * 2, output_shares=[3, 1]), CONTROL)
    assert list(table) == ["all", "all (min)", "all (max)"]
    assert_allclose(list(table.values()), [heat @ [0.75, 0.25], heat.min(1), heat.max(1)])


def test_the_summary_has_the_figures_of_the_bill():
    band = SoftBand(outputs="bath", lower=18.5, price=3)
    rules = [Tariff([0.1, 0.2, 0.3, 0.4]), PeakPower(price=2)]
    problem = two_rooms(soft_bands=[band], rules=rules).with_targets({"living": 20})
    summary, heat = tipa.summarize(problem, CONTROL), dense_states(problem, CONTROL)
    short = (18.5 - heat[:, 1]).clip(0)
    assert (summary.energy_kwh, summary.peak_watts, summary.switches) == (3.5, 3500, 4)
    assert summary.costs == pytest.approx(
        {
            "tracking": ((heat[:, 0] - 20) ** 2).sum() / 2,
            "energy": 0.1 * 1 + 0.2 * 1.75 + 0.3 * 0.75,
            "peak_power": 7,
            "soft_bands": 1.5 * short.sum(),
        }
    )
    living, bath = summary.outputs.values()
    assert living.rms_error == pytest.approx(np.sqrt(((heat[:, 0] - 20) ** 2).mean()))
    assert (living.time_outside, bath.rms_error) == (None, None)
    assert 0 < bath.time_outside == 1800 * np.count_nonzero(short)
    assert (bath.worst_miss, bath.highest) == pytest.approx((short.max(), heat[:, 1].max()))


def test_finer_steps_measure_a_schemes_error_and_name_the_remedy():
    on = np.ones((4, 1))
    check = tipa.check_steps(lag(scheme="implicit_euler"), on)
    assert check.difference == pytest.approx(1 / 2 - math.exp(-1))
    (warning,) = check.warnings
    assert "'y0' is 0.132 off the prediction in step 0" in warning
    assert 'scheme = "exact"' in warning
    exact = tipa.check_steps(lag(), on)
    assert (exact.warnings, exact.difference) == ((), pytest.approx(0, abs=1e-12))
    assert exact.objective == pytest.approx(check.objective)
    assert not tipa.check_steps(lag(time_step=0.05, scheme="piecewise_constant"), on).warnings


def test_a_small_error_matters_where_it_breaks_a_bound():
    problem, on = lag(time_step=0.3, scheme="piecewise_constant"), np.ones((4, 1))
    assert not tipa.check_steps(problem, on).warnings
    tight = replace(problem, output_lower=tipa.simulate(problem, on))
    assert tipa.check_steps(tight, on).warnings


@pytest.mark.parametrize(
    ("goal", "words"),
    [({}, "swings by"), ({"weight": 0, "output_upper": 0.2}, "leaves its band by")],
)
def test_a_peak_between_the_ends_of_a_step_is_found(goal, words):
    # The second of two lags in a row is t exp(-t), which peaks at t = 1.
    system = LinearSystem(stiffness=[[1, 0], [-1, 1]], load=[[1], [0]], observation=[[0, 1]])
    problem = lag(2, 4.0, system=system, initial_state=[1, 0], **goal)
    check = tipa.check_steps(problem, np.zeros((2, 1)))
    assert check.swing == pytest.approx(math.exp(-1) - 4 * math.exp(-4))
    assert (
        f"{words} {check.swing if not goal else math.exp(-1) - 0.2:.3g} in step 0"
        in check.warnings[0]
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_an_untuned_thermostat_is_the_textbook_one(monkeypatch, sign):
    for name in ("SHIFTS", "DEAD_BANDS", "LEADS"):
        monkeypatch.setattr(tuning, name, (0,))
    state, expected = 0.0, []
    for _ in range(30):
        expected.append(float(state < 0.5))
        state += (1 - math.exp(-0.2)) * (expected[-1] - state)
    system = LinearSystem(stiffness=[[1]], load=[[sign]], observation=[[1]])
    side = {"output_lower" if sign > 0 else "output_upper": sign * 0.5}
    for problem in (
        lag(30, 0.2, target=np.full((30, 1), sign * 0.5)),
        lag(30, 0.2, weight=0, **side),
    ):
        assert tipa.thermostat(replace(problem, system=system)).ravel().tolist() == expected


def test_a_tuned_thermostat_heats_ahead_and_keeps_the_rules():
    comfort = np.where(np.arange(24) >= 12, 20.0, 5)
    rules = [MinUp(3600), MinDown(3600), PeakPower(limit=2000), Available(np.arange(24) != 9)]
    problem = two_rooms(24, soft_bands=[SoftBand(lower=comfort, price=1)], rules=rules)
    control = tipa.thermostat(problem)
    assert not tipa.evaluate(problem, control).violations
    assert control[:9].any()
    assert control.any(axis=0).all()
    with pytest.raises(tipa.InputError, match="needs an output with a target or a band"):
        tipa.thermostat(two_rooms())


def test_of_two_sources_on_one_sensor_the_stronger_goes_first():
    system = LinearSystem(stiffness=[[1]], load=[[0.1, 0.4]], observation=[[1]])
    assert tipa.thermostat(lag(system=system, max_active=1)).tolist() == [[0, 1]] * 4


def test_the_survey_of_one_room_is_its_data_sheet():
    system = LinearSystem(mass=[[3e6]], stiffness=[[100]], load=[[2000, 0]], observation=[[1]])
    found = tipa.survey(lag(system=system, time_step=900, source_power=[700, 1]))
    heater, idle = found.sources.values()
    assert (heater.drawn, heater.output, heater.delivered) == (700, "y0", None)
    assert (heater.gain, heater.time_constant, found.slowest) == pytest.approx((20, 3e4, 3e4))
    assert idle.output is None
    assert found.warnings[0].startswith("The source 'u1' reaches no output")


@pytest.mark.parametrize("nodes", [20, 200])
def test_the_modes_of_a_rod_and_of_an_insulated_one(nodes):
    laplace = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(nodes, nodes)).toarray()
    system = LinearSystem(stiffness=laplace, load=np.ones((nodes, 1)), observation=np.eye(1, nodes))
    found = tipa.survey(lag(system=system))
    assert found.slowest == pytest.approx(1 / (2 - 2 * math.cos(math.pi / (nodes + 1))), rel=1e-3)
    assert found.fastest == pytest.approx(1 / 4, rel=0.01)
    laplace[0, 0] = laplace[-1, -1] = 1
    found = tipa.survey(lag(system=replace(system, stiffness=laplace)))
    assert (found.slowest, found.sources["u0"].gain) == (math.inf, math.inf)


def test_power_that_a_fixed_boundary_takes_at_once_is_warned_of():
    mesh, sources = (
        tipa.files.read_mesh(MODELS / "plate.msh"),
        [{"box": [[0, 0.05], [0, 1]]}, "heater3"],
    )
    problem = tipa.mesh_problem(mesh, sources=sources, dirichlet={"left": 0}, target=1.0, steps=2)
    (warning,) = tipa.survey(problem).warnings
    assert warning.startswith("Of the power of 'u0'")


def test_a_copy_of_a_mesh_problem_may_have_other_steps_outputs_and_sources():
    mesh = tipa.files.read_mesh(MODELS / "plate.msh")
    problem = tipa.mesh_problem(mesh, sources=["heater1", "heater2"], target=1.0, steps=4)
    assert replace(problem, target=problem.target[:2]).steps == 2
    system = problem.system
    system = replace(system, observation=system.observation[:3], load=system.load[:, :1])
    other = replace(problem, system=system, target=np.ones((4, 3)), weight=None, source_names=())
    assert list(tipa.summarize(other, np.ones((4, 1))).outputs) == ["y0", "y1", "y2"]
