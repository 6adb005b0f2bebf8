from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from baselines.handwritten import handwritten_model
from pyomo_tipa.errors import InputError
from pyomo_tipa.modeling.blocks.access import get_control, get_states, set_control, set_parameters
from pyomo_tipa.modeling.blocks.block import build_model, control_block
from pyomo_tipa.problem import rules
from pyomo_tipa.problem.problem import SCHEMES
from pyomo_tipa.problem.stepping import observe, simulate
from pyomo_tipa.program.formulate import evaluate
from pyomo_tipa.reduction.truncation import reduce_system
from tests.support.modeling import (
    COPIES,
    coefficients,
    controls,
    enumerated_optimum,
    rich_fields,
    scip_optimum,
    small_problem,
    worst_violation,
)

CONTROL = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])


def assert_same_model(model, eager):
    assert list(model.dynamics) == list(eager.dynamics)
    for index, row in eager.dynamics.items():
        ours = model.dynamics[index]
        assert ours.equality
        assert coefficients(ours.body - ours.upper) == pytest.approx(
            coefficients(row.expr.args[0] - row.expr.args[1])
        )
    assert coefficients(model.objective.expr) == pytest.approx(coefficients(eager.objective.expr))


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("sensors", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_block_is_the_model_written_by_hand(scheme, sensors, copy):
    problem = small_problem(scheme=scheme, sensors=sensors, **rich_fields())
    assert_same_model(COPIES[copy](build_model(problem)), handwritten_model(problem))


@pytest.mark.parametrize("filled", [False, True])
@pytest.mark.parametrize("whole", [False, True])
def test_changed_params_reach_the_rows_whenever_those_are_built(filled, whole):
    new = rich_fields(1) | {"target": np.arange(6.0).reshape(3, 2)}
    del new["terminal_weight"], new["output_offset"]
    model = build_model(small_problem())
    if filled:
        assert_same_model(model, handwritten_model(small_problem()))
    if whole:
        set_parameters(model, **new, max_active=1)
    else:
        model.max_active = 1
        for name, values in new.items():
            for index in model.component(name).index_set():
                model.component(name)[index] = values[index]
    assert_same_model(model, handwritten_model(small_problem(**new)))
    assert model.knapsack[2].ub == 1


RULES = [
    [rules.MinUp(0.75), rules.RunningCost([0.5])],
    [rules.MinDown(0.5), rules.MaxUp(0.5)],
    [rules.MaxUp(1.25)],
    [rules.MaxSwitches(1, total=True), rules.SwitchingCost(0.3)],
    [rules.MaxSwitches(2), rules.OnTime(0.25, 0.5), rules.Forbidden(0.25, 0.5)],
    [rules.Knapsack(2.0, [2, 2, 1, 2]), rules.Knapsack(1.0, [1, 1, 0, 1], equality=True)],
]


@pytest.mark.parametrize("chosen", RULES)
def test_rules_hold_for_the_previous_control_and_holding_time_of_the_moment(chosen):
    problem = small_problem(steps=4, sources=1, rules=chosen)
    model = build_model(problem)
    outcomes = set()
    for previous, held in [
        (0, None),
        (1, None),
        (1, 0.25),
        (0, 0.25),
        (1, 0.5),
        (1, 0.0),
        (1, 1.0),
    ]:
        model.previous_control[0] = previous
        set_parameters(model, held_for=held)
        now = replace(problem, previous_control=[previous], held_for=held)
        for control in controls(problem):
            set_control(model, control)
            objective, broken = evaluate(now, control)
            assert (worst_violation(model) > 1e-9) == bool(broken)
            assert pyo.value(model.objective) == pytest.approx(objective)
            outcomes.add(bool(broken))
    assert outcomes == {False, True}


def test_outputs_their_bounds_and_continuous_controls():
    upper = np.full((3, 2), np.inf)
    upper[1, 0] = 0.5
    problem = small_problem(
        **rich_fields(), output_upper=upper, continuous={1: (-1, np.inf)}, max_active=0
    )
    model = build_model(problem)
    set_control(model, CONTROL)
    outputs = [[pyo.value(model.output[t, k]) for k in model.outputs] for t in model.steps]
    assert outputs == pytest.approx(observe(problem, CONTROL))
    assert [(i, row.lb, row.ub) for i, row in model.output_bounds.items()] == [((1, 0), None, 0.5)]
    assert model.u[0, 0].is_binary()
    assert model.u[0, 1].is_continuous()
    assert model.u[0, 1].bounds == (-1, None)
    assert coefficients(model.knapsack[1].body) == {("u[1,0]",): 1}


def test_another_solver_finds_the_enumerated_optimum():
    problem = small_problem(**rich_fields(), max_active=1, rules=[rules.MinUp(0.5)])
    assert scip_optimum(build_model(problem)) == pytest.approx(enumerated_optimum(problem), 1e-6)


@pytest.mark.parametrize("suffix", ["lp", "nl", "gms"])
def test_writers_see_every_row(tmp_path, suffix):
    problem = small_problem(max_active=1)
    counts = []
    for model in (build_model(problem), handwritten_model(problem)):
        _, key = model.write(str(tmp_path / f"model.{suffix}"))
        written = model.solutions.symbol_map[key].bySymbol.values()
        counts.append(sorted(item.name for item in written if item.ctype is not pyo.Expression))
    assert [name for name in counts[0] if "ONE_VAR" not in name] == [
        name for name in counts[1] if "ONE_VAR" not in name
    ]
    assert "dynamics[2,3]" in counts[0]


PROBLEMS = [small_problem(0), small_problem(1, scheme="implicit_euler")]


def plant(_, index):
    return control_block(PROBLEMS[index])


@pytest.mark.parametrize("copy", COPIES)
def test_blocks_sit_in_indexed_blocks_and_abstract_models(copy):
    abstract = pyo.AbstractModel()
    abstract.plants = pyo.Block([0, 1], rule=plant)
    abstract.single = control_block(PROBLEMS[0])
    model = COPIES[copy](abstract.create_instance())
    assert not list(model.component_data_objects(pyo.Objective))
    for block, problem in zip([*model.plants.values(), model.single], PROBLEMS * 2, strict=False):
        set_control(block, CONTROL)
        assert block.y[1, 2].name == f"{block.name}.y[1,2]"
        assert pyo.value(block.cost) == pytest.approx(evaluate(problem, CONTROL).objective)
    assert worst_violation(model) < 1e-12


def test_a_reduced_block_follows_a_full_initial_state():
    problem = small_problem(states=8, **rich_fields(states=8))
    model = build_model(problem, reduction=reduce_system(problem.system, order=2))
    assert len(model.states) == len(build_model(problem, reduced_order=2).states) == 2
    new = {"initial_state": np.arange(8.0), "previous_control": [1, 0]}
    set_parameters(model, **new)
    off = np.zeros((3, 2))
    set_control(model, off)
    # With all sources off, there is only the response that the reduction keeps exact.
    assert pyo.value(model.cost) == pytest.approx(evaluate(replace(problem, **new), off).objective)


def test_arrays_come_back():
    problem = small_problem(**rich_fields())
    model = build_model(problem)
    with pytest.raises(InputError, match=r"u\[0,0\] has no value"):
        get_control(model)
    set_control(model, CONTROL)
    assert get_control(model).tolist() == CONTROL.tolist()
    expected = simulate(problem, CONTROL)
    model.y[2, 1].value = expected[2, 1] = 7.0
    assert get_states(model) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: build_model(p.system), "problem must be"),
        (lambda p: build_model(p, reduced_order=0), "reduced_order"),
        (lambda p: build_model(p, reduction=3), "reduction must"),
        (
            lambda p: control_block(p, reduced_order=2, reduction=reduce_system(p.system, order=2)),
            "not both",
        ),
        (lambda p: get_states(pyo.ConcreteModel()), "block must come from"),
        (lambda p: set_control(build_model(p), np.zeros(3)), "control must have shape"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(small_problem())


@pytest.mark.parametrize(
    "bad",
    [{"target": np.ones((4, 2))}, {"initial_state": [np.nan] * 4}, {"max_active": -1}],
    ids=lambda bad: next(iter(bad)),
)
def test_a_bad_update_changes_nothing(bad):
    model = build_model(small_problem())
    with pytest.raises(InputError, match=next(iter(bad))):
        set_parameters(model, previous_control=[1, 1], **bad)
    assert_same_model(model, handwritten_model(small_problem()))
