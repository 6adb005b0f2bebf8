from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_tipa.errors import InputError, LimitError
from pyomo_tipa.modeling.blocks.block import build_model
from pyomo_tipa.modeling.blocks.condensed import build_condensed_model
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.rules import MaxSwitches, MinUp, RunningCost
from pyomo_tipa.program.formulate import evaluate
from tests.support.peers import enumerated, tiny

FORMS = ["squares", "quadratic"]


def load(model, control):
    model.u.set_values(dict(np.ndenumerate(control)), skip_validation=True)
    for index, row in getattr(model, "residuals", {}).items():
        model.residual[index].value = 0
        model.residual[index].value = pyo.value(row.body - row.upper)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("order", [None, 4])
def test_the_cost_is_that_of_a_simulation(form, order):
    # More sources than outputs make the Hessian singular.
    problem = tiny(
        source_grid=4,
        initial_state=lambda x: x[0] * (1 - x[1]),
        forcing=2.0,
        previous_control=np.arange(16) == 5,
        terminal_weight=3.0,
        continuous={2: (-1.0, 2.0)},
        rules=[RunningCost(0.01)],
    )
    model = build_condensed_model(problem, reduced_order=order, form=form)
    stated = build_model(problem, reduced_order=order).tipa_origin.stated()
    assert (model.u[1, 2].bounds, model.u[1, 2].is_continuous()) == ((-1, 2), True)
    for control in np.random.default_rng(0).random((3, 3, 16)):
        load(model, control)
        assert pyo.value(model.cost) == pytest.approx(evaluate(stated, control).objective, 1e-9)
        assert pyo.value(model.objective / model.cost) == pytest.approx(pyo.value(model.scale))


def test_a_residual_needs_no_later_control():
    model = build_condensed_model(tiny())
    for index, row in model.residuals.items():
        assert max(v.index() for v in pyo.expr.identify_variables(row.body)) == index


def bounded_problem():
    outputs = stepping.observe(tiny(), enumerated(tiny())[1])
    upper = np.where(outputs == outputs.max(), 0.9 * outputs, np.inf)
    return tiny(output_upper=upper, output_lower=-1.0)


@pytest.mark.parametrize("solver", ["scip_direct", "highs_miqp", "tipa"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "make",
    [
        bounded_problem,
        lambda: tiny(rules=[MinUp(1.0), MaxSwitches(2)], previous_control=[0, 0, 0, 1], held_for=0),
        lambda: replace(tiny(), weight=1e-8 * tiny().weight),
    ],
    ids=["output bounds", "rules", "minute objective"],
)
def test_solvers_find_the_enumerated_optimum(make, form, solver):
    if solver == "scip_direct":
        pytest.importorskip("pyscipopt")
    problem = make()
    model, (optimum, control) = build_condensed_model(problem, form=form), enumerated(problem)
    assert pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(model))
    assert [round(u.value) for u in model.u.values()] == control.ravel().tolist()
    assert pyo.value(model.cost) / optimum == pytest.approx(1, 1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_a_zero_weight_and_a_scale_of_one(form):
    problem = replace(tiny(), weight=0 * tiny().weight, rules=[RunningCost(2.0)])
    model = build_condensed_model(problem, form=form, scale=1)
    load(model, np.eye(3, 4))
    assert pyo.value(model.objective) == pytest.approx(3 * 2.0 * problem.time_step)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"form": "square"}, "'squares'"), ({"scale": 0}, "scale"), ({"reduced_order": 0}, "order")],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        build_condensed_model(tiny(), **arguments)


def test_a_long_horizon_is_refused_before_it_is_built():
    with pytest.raises(LimitError, match="fewer steps"):
        build_condensed_model(replace(tiny(), target=np.zeros((200_000, 9))))
