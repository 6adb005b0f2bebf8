import io

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables

from baselines.handwritten import handwritten_model
from pyomo_tipa.errors import LimitError
from pyomo_tipa.modeling.blocks.access import set_control
from pyomo_tipa.modeling.blocks.block import build_model
from pyomo_tipa.problem.stepping import simulate
from pyomo_tipa.runtime import limits
from tests.support.modeling import COPIES, small_problem

HEAVY = ["y", "dynamics", "output", "target", "initial_state", "forcing"]


def filled(model):
    parts = {name: model.component(name) for name in HEAVY} | {
        "cost": model.tipa_equations.step_costs
    }
    return [name for name, part in parts.items() if part.filled]


@pytest.mark.parametrize("copy", COPIES)
def test_single_entries_and_copies_fill_nothing(copy):
    problem, control = small_problem(), np.ones((3, 2))
    model = build_model(problem)
    model.limit = pyo.Constraint(expr=model.y[1, 2] + model.output[0, np.int64(1)] <= 1)
    model.target[0, 0] = 9
    set_control(model, control)
    assert (len(model.y), len(model.dynamics), (2, 3) in model.y) == (12, 12, True)
    twin = COPIES[copy](model)
    assert filled(model) == filled(twin) == []
    assert twin.limit.body.args[0] is twin.y[1, 2]
    assert twin.y[1, 2].parent_component() is twin.y
    assert twin.target[0, 0].value == 9
    states = [y.value for y in twin.y.values()]
    assert states == pytest.approx(simulate(problem, control).ravel())
    assert twin.limit.body.args[0] is twin.y[1, 2]


def test_a_clone_is_independent():
    model = build_model(small_problem())
    model.target[0, 0] = 1
    twin = model.clone()
    twin.target[0, 0] = twin.target[1, 1] = 5
    twin.y[0, 0].fix(1)
    assert (model.target[0, 0].value, model.y[0, 0].fixed) == (1, False)
    assert model.target[1, 1].value == small_problem().target[1, 1]
    variables = identify_variables(twin.cost + twin.dynamics[1, 0].body)
    assert all(variable.model() is twin for variable in variables)


def printed(component):
    stream = io.StringIO()
    component.pprint(stream)
    return stream.getvalue().splitlines()[-12:]


@pytest.mark.parametrize(
    "look",
    [
        lambda m: [v.name for v in m.component_data_objects(pyo.Var)],
        lambda m: [row.name for row in m.component_data_objects(pyo.Constraint, active=True)],
        lambda m: [v.name for v in m.y[:, 1]],
        lambda m: list(pyo.Reference(m.y[2, :])),
        lambda m: m.y.extract_values(),
        lambda m: printed(m.y),
        lambda m: ((3, 0) in m.y, (0, -1) in m.y, "a" in m.y, m.y[(1,), 2].name, m.y[1.0, 2].name),
        lambda m: (m.nvariables(), m.nconstraints()),
        lambda m: (m.y.fix(2), m.y[2, 2].value, m.y[0, 1].fixed),
        lambda m: (m.y.setub(2), m.y[2, 2].bounds),
        lambda m: (m.dynamics.deactivate(), m.dynamics[1, 1].active, m.nconstraints()),
        lambda m: (m.dynamics.__delitem__((0, 0)), len(m.dynamics), (0, 0) in m.dynamics),
        lambda m: (m.dynamics.clear(), len(m.dynamics)),
        lambda m: m.find_component("dynamics[1,3]").index(),
    ],
)
def test_lazy_components_behave_as_ordinary_ones(look):
    problem = small_problem(max_active=1)
    assert look(build_model(problem)) == look(handwritten_model(problem))


@pytest.mark.parametrize("index", [(3, 0), (0, -1), 0, (0, 0, 0)])
def test_a_wrong_index_is_a_key_error(index):
    with pytest.raises(KeyError, match="not valid"):
        build_model(small_problem()).y[index]


def test_the_whole_model_prints():
    stream = io.StringIO()
    build_model(small_problem()).pprint(stream)
    assert "y[2,3]" in stream.getvalue()


def test_filling_what_does_not_fit_is_refused(monkeypatch):
    model = build_model(small_problem())
    monkeypatch.setattr(limits, "USABLE_SHARE", 0)
    with pytest.raises(LimitError, match="Writing out dynamics"):
        list(model.dynamics.values())
    assert filled(model) == []
