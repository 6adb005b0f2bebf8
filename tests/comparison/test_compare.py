import io
import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import SolverResults

from pyomo_tipa.comparison import compare as comparing
from pyomo_tipa.comparison.compare import Entry, compare
from pyomo_tipa.comparison.runs import Claim
from pyomo_tipa.errors import InputError
from pyomo_tipa.modeling.blocks.block import build_model, control_block
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.rules import MaxSwitches
from pyomo_tipa.program.formulate import evaluate
from pyomo_tipa.program.tracker import Tracker
from tests.support.peers import enumerated, tiny


@pytest.fixture(scope="module")
def optimum():
    return enumerated(tiny())[0]


def printed(model):
    text = io.StringIO()
    model.pprint(text)
    return text.getvalue()


def test_every_kind_of_solver_on_a_problem(optimum):
    pytest.importorskip("pyscipopt")
    exact = ["tipa", "highs_miqp", "scip_direct"]
    others = ["mor-tipa", "full-tipa", "relax-and-round", "sum-up-rounding"]
    seen, options = [], {"p_max": 2, "newton": "direct"}
    result = compare(tiny(), solvers=exact + others, options=options, callback=seen.append)
    assert [row.solver for row in seen] == exact + others
    for row in result.rows:
        assert row.objective == pytest.approx(evaluate(tiny(), row.control).objective)
        assert row.objective >= optimum * (1 - 1e-12)
        assert row.bound is None or row.bound <= optimum * (1 + 1e-6)
        seconds, objectives = np.array(row.trace).T
        assert (np.diff([0, *seconds, row.seconds]) >= 0).all()
        assert (np.diff(objectives) < 0).all()
        assert objectives[-1] == row.objective
    for name in exact:
        assert result[name].status == "optimal"
        assert (result[name].objective, result[name].bound) == pytest.approx([optimum] * 2, 1e-5)
    assert (result["tipa"].formulation, result["scip_direct"].formulation) == ("full", "condensed")
    assert result["relax-and-round"].gap > 0.01
    assert f"{optimum:.6g}" in str(result).splitlines()[1]


@pytest.mark.parametrize("subject", ["problem", "model"])
def test_a_reduced_models_point_is_judged_on_the_full_one(subject):
    model = build_model(tiny(), reduced_order=1)
    reduced, control = enumerated(model.tipa_origin.stated())
    given, more = (tiny(), {"reduced_order": 1}) if subject == "problem" else (model, {})
    (row,) = compare(given, solvers=["highs_miqp"], **more).rows
    assert row.objective == pytest.approx(evaluate(tiny(), control).objective)
    assert row.objective != pytest.approx(reduced, 1e-3)
    assert (row.status, row.bound, row.note) == ("feasible", None, "optimal on the reduced model")


def test_a_row_on_reduced_states_keeps_the_judge_on_the_reduced_model():
    model = build_model(tiny(), reduced_order=1)
    model.row = pyo.Constraint(expr=model.y[0, 0] <= 1e6)
    (row,) = compare(model, solvers=["highs_miqp"]).rows
    assert row.objective == pytest.approx(enumerated(model.tipa_origin.stated())[0])
    assert row.note == "evaluated on the reduced model"


def test_a_reduced_models_output_bounds_are_checked_on_the_full_one():
    stated = build_model(tiny(), reduced_order=1).tipa_origin.stated()
    control = enumerated(stated)[1]
    problem = tiny(output_upper=stepping.observe(stated, control) + 1e-4)
    assert evaluate(problem, control).violations
    (row,) = compare(build_model(problem, reduced_order=1), solvers=["highs_miqp"]).rows
    assert (row.status, row.objective) == ("rejected", None)


def test_a_users_model_is_left_as_it_was(optimum):
    pytest.importorskip("pyscipopt")
    model = pyo.ConcreteModel()
    model.plant = control_block(tiny())
    model.bonus = pyo.Var(bounds=(0, 2), initialize=0.25)
    model.profit = pyo.Objective(expr=model.bonus - model.plant.cost, sense=pyo.maximize)
    model.plant.u[0, 1].value = 1
    # Any solve of any model does this, as the flag is global.
    StaleFlagManager.mark_all_as_stale()
    before = printed(model)
    result = compare(model, solvers=["scip_direct", "tipa", "highs_miqp"])
    assert printed(model) == before
    for row in result.rows:
        assert (row.status, row.formulation) == ("optimal", "given")
        assert (row.objective, row.bound) == pytest.approx([2 - optimum] * 2, abs=1e-5)
        assert row.trace[-1][1] == row.objective


def test_missing_and_failing_solvers_get_rows(monkeypatch):
    monkeypatch.setenv("PATH", "")
    solvers = ["highs_miqq", "cbc", Entry("highs_miqp", options={"effort": 2}), "relax-and-round"]
    rows = compare(tiny(), solvers=solvers).rows
    assert [row.status for row in rows] == ["missing", "missing", "failed", "feasible"]
    assert "Did you mean 'highs_miqp'?" in rows[0].note
    assert "effort" in rows[2].note
    assert all(row.objective is None for row in rows[:3])


def test_plain_highs_finds_nothing_since_it_refuses_miqps():
    (row,) = compare(tiny(), solvers=["highs"]).rows
    assert row.status in ("no solution", "failed")
    assert row.objective is None


def test_a_rounding_that_breaks_a_rule_says_what_is_left():
    problem = tiny(steps=8, target_centers=[(0.55, 0.45)], rules=[MaxSwitches(1)])
    (row,) = compare(problem, solvers=["sum-up-rounding"]).rows
    assert (row.status, row.note) == ("feasible", "nothing better than all off")
    assert not row.control.any()


def test_an_infeasible_problem():
    pytest.importorskip("pyscipopt")
    rows = compare(tiny(output_lower=1e3), solvers=["highs_miqp", "scip_direct"]).rows
    assert [(row.status, row.objective) for row in rows] == [("infeasible", None)] * 2


@pytest.mark.parametrize(
    ("value", "status", "note"),
    [(1, "rejected", "max_active"), (0.1, "rejected", "0 or 1"), (0, "feasible", "tolerances")],
)
def test_a_solvers_claim_is_not_taken_on_trust(value, status, note, monkeypatch):
    run = Claim(ending="optimal", seconds=1, bounds=(0, 0), points=[(1, np.full(12, value))])
    monkeypatch.setattr(comparing, "run_solver", lambda *_: run)
    (row,) = compare(tiny(), solvers=["tipa"]).rows
    assert row.status == status
    assert note in row.note


def test_each_entry_has_its_own_settings(monkeypatch):
    class Recorder:
        def solve(self, model, **keywords):
            calls.append((model.name, keywords["timelimit"], keywords["options"]))
            return SolverResults()

    calls = []
    monkeypatch.setattr(comparing, "find_solver", lambda _: Recorder())
    own = Entry("mor-tipa", options={"seed": 2}, time_limit=3, formulation="full")
    solvers = ["tipa", own, Entry("scip_direct", options={"a": 1})]
    rows = compare(tiny(), solvers=solvers, time_limit=7, reduced_order=2, options={"seed": 1}).rows
    assert calls == [
        ("P_red", 7, {"seed": 1}),
        ("P", 3, {"seed": 2, "variant": "mor-tipa"}),
        ("condensed", 7, {"a": 1, "display/verblevel": 0}),
    ]
    assert {row.status for row in rows} == {"no solution"}


def test_ctrl_c_keeps_the_point_so_far_and_skips_the_rest(monkeypatch):
    def offer_and_press(tracker, x, stage):
        kept = offer(tracker, x, stage)
        if kept and not tracker.clock.interrupt.is_set():
            signal.raise_signal(signal.SIGINT)
        return kept

    offer = Tracker.offer
    monkeypatch.setattr(Tracker, "offer", offer_and_press)
    first, second = compare(tiny(steps=20), solvers=["highs_miqp", "tipa"]).rows
    assert (first.status, second.status) == ("feasible", "skipped")
    assert first.note == "interrupted; nothing better than all off"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solvers": []}, "solvers"),
        ({"solvers": ["tipa", "tipa"]}, "twice"),
        ({"time_limit": -1}, "time_limit"),
        ({"formulation": "condense"}, "'condensed'"),
        ({"formulation": "reduced"}, "reduced_order"),
        ({"options": {"sed": 1}}, "'seed'"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message):
    with pytest.raises(InputError, match=message):
        compare(tiny(), **arguments)


def test_bad_subjects_are_refused():
    with pytest.raises(InputError, match="subject"):
        compare("poisson.toml")
    with pytest.raises(InputError, match="for a Problem"):
        compare(build_model(tiny()), formulation="condensed")
