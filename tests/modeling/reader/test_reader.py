import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, kernel, mpec, network

from pyomo_tipa.errors import InputError, NumericalError, UnsupportedModelError
from pyomo_tipa.modeling.blocks.access import set_control
from pyomo_tipa.modeling.blocks.block import build_model
from pyomo_tipa.modeling.reader.read import read_model
from tests.support.modeling import COPIES, coefficients, rich_fields, small_problem, worst_violation

CONTROL = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])


def plain_model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-1, 4))
    model.b = pyo.Var(domain=pyo.Binary)
    model.objective = pyo.Objective(expr=model.x**2 + model.b)
    return model


def names(name, count):
    return [name(index) for index in range(count)]


def test_coefficients_of_a_plain_model():
    model = pyo.ConcreteModel()
    model.price = pyo.Param(initialize=1, mutable=True)
    model.x = pyo.Var(bounds=(None, 2 * model.price))
    model.unused = pyo.Var()
    model.inner = pyo.Block([0])
    inner = model.inner[0]
    inner.n = pyo.Var(domain=pyo.Integers, bounds=(-1.5, 0.3 / 0.1))
    inner.fixed = pyo.Var(initialize=2)
    inner.fixed.fix()
    model.off = pyo.Block()
    model.off.z = pyo.Var(domain=pyo.UnitInterval)
    model.off.ignored = pyo.Constraint(expr=pyo.sin(model.x) <= 0)
    model.off.deactivate()
    model.sum = pyo.Expression(expr=model.x + inner.n)
    inner.ranged = pyo.Constraint(expr=(1, model.sum + inner.fixed, model.price))
    model.product = pyo.Constraint(expr=inner.fixed * model.x - model.off.z / model.price == 0)
    model.again = pyo.Reference(model.inner[:].ranged)
    model.holds = pyo.Constraint(expr=inner.fixed <= 2)
    model.objective = pyo.Objective(expr=5 - model.sum**2 + model.off.z, sense=pyo.maximize)
    model.price = 4
    parsed = read_model(model)
    form = parsed.formulation
    assert names(form.column_name, 3) == ["x", "inner[0].n", "off.z"]
    assert names(form.row_name, 2) == ["product", "inner[0].ranged"]
    assert form.rows.toarray().tolist() == [[2, 0, -0.25], [1, 1, 0]]
    assert (form.row_lower.tolist(), form.row_upper.tolist()) == ([0, -1], [0, 2])
    assert (form.lower.tolist(), form.upper.tolist()) == ([-np.inf, -1, 0], [8, 3, 1])
    assert form.integer.tolist() == [False, True, False]
    assert form.hessian.toarray().tolist() == [[2, 2, 0], [2, 2, 0], [0, 0, 0]]
    assert (parsed.sense, form.linear.tolist(), form.constant) == (-1, [0, 0, -1], -5)


@pytest.mark.parametrize(
    "body",
    [
        lambda x: 3 - 0.5 * (x[0] + 2 * x[1] - 4 * (x[2] + 1)),
        lambda x: (2 * x[0] + x[1]) - (np.float64(3) * x[2] + 7),
        lambda x: 2 * x[0] + x[1] - (x[0] + 3 * x[1]),
        lambda x: 2 * x[0] + 5 * x[3],
        lambda x: (x[0] + x[1]) / 4 - (x[2] + 1) * 3,
        lambda x: -x[1],
        lambda x: x[2],
    ],
)
def test_rows_agree_with_pyomos_own_expansion(body):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4))
    model.x[3].fix(2)
    model.row = pyo.Constraint(expr=body(model.x) <= 1)
    form = read_model(model).formulation
    ours = {(form.column_name(j),): value for j, value in enumerate(form.rows.toarray()[0])}
    assert ours | {(): -form.row_upper[0]} == coefficients(model.row.body - 1)


def add(**components):
    def edit(model):
        for name, make in components.items():
            model.add_component(name, make(model))

    return edit


def objective(make):
    return lambda model: model.objective.set_value(make(model))


def both(*edits):
    return lambda model: [edit(model) for edit in edits]


PARAM = add(p=lambda m: pyo.Param([1], mutable=True))
PAIR = add(v=lambda m: pyo.Var([1, 2], bounds=(0, 1)))
REFUSED = {
    "Objective objective has a nonlinear": objective(lambda m: m.x**3),
    "Objective objective has a nonlinear term.*scip": objective(lambda m: abs(m.x)),
    "Constraint c has a nonlinear": add(c=lambda m: pyo.Constraint(expr=pyo.exp(m.x) <= 2)),
    "Constraint c is quadratic": add(c=lambda m: pyo.Constraint(expr=m.x * m.b <= 2)),
    "objective and other.*Deactivate": add(other=lambda m: pyo.Objective(expr=m.x)),
    r"objective uses Param p\[1\]": both(PARAM, objective(lambda m: m.p[1] * m.x)),
    r"c uses Param p\[1\]": both(PARAM, add(c=lambda m: pyo.Constraint(expr=m.x <= m.p[1]))),
    r"variable x uses Param p\[1\]": both(PARAM, lambda m: m.x.setub(m.p[1])),
    "uses Param gap": both(
        add(gap=lambda m: pyo.Param(initialize=np.nan, within=pyo.Any, mutable=True)),
        objective(lambda m: m.gap * m.x),
    ),
    "objective cannot be evaluated": objective(lambda m: np.inf * m.x),
    "c cannot be evaluated": add(c=lambda m: pyo.Constraint(expr=(m.b, m.x, 3))),
    "x is fixed, but has no": lambda m: m.x.fix(),
    "Variable b has the domain": both(
        add(levels=lambda m: pyo.Set(initialize=[0, 0.5, 2])),
        lambda m: setattr(m.b, "domain", m.levels),
    ),
    "SOSConstraint s.*binary": both(PAIR, add(s=lambda m: pyo.SOSConstraint(var=m.v, sos=1))),
    "Suffix sosno": both(add(sosno=lambda m: pyo.Suffix()), lambda m: m.sosno.set_value(m.x, 1)),
    "Disjunct d.*gdp.bigm": add(d=lambda m: gdp.Disjunct()),
    "LogicalConstraint c.*logical_to_linear": add(
        flag=lambda m: pyo.BooleanVar(), c=lambda m: pyo.LogicalConstraint(expr=~m.flag)
    ),
    "ContinuousSet t.*dae": add(t=lambda m: dae.ContinuousSet(bounds=(0, 1))),
    "Complementarity c": add(
        c=lambda m: mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.b >= 0))
    ),
    "Arc a.*expand_arcs": add(
        p=lambda m: network.Port(initialize={"flow": m.x}),
        q=lambda m: network.Port(initialize={"flow": m.b}),
        a=lambda m: network.Arc(source=m.p, destination=m.q),
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_component(message):
    model = plain_model()
    REFUSED[message](model)
    with pytest.raises(UnsupportedModelError, match=message):
        read_model(model)


def test_what_is_no_concrete_model_is_refused():
    for model, message in [
        (pyo.AbstractModel(), "create_instance"),
        (kernel.block(), "pyomo.kernel"),
        ("model", "model must"),
    ]:
        with pytest.raises(InputError, match=message):
            read_model(model)


def hidden_variable(used):
    def edit(model):
        model.off = pyo.Block()
        model.off.z = pyo.Var(bounds=(0, 1))
        model.off.z.fix(2, skip_validation=True)
        model.off.deactivate()
        if used:
            model.objective.expr += model.off.z

    return edit


@pytest.mark.parametrize(
    ("edit", "culprit"),
    [
        (lambda m: m.x.fix(5, skip_validation=True), "x"),
        (lambda m: m.b.fix(0.5, skip_validation=True), "b"),
        (lambda m: m.x.setlb(5), "x"),
        (lambda m: (m.b.setlb(0.2), m.b.setub(0.8)), "b"),
        (add(idle=lambda m: pyo.Var(bounds=(2, 1))), "idle"),
        (both(lambda m: m.b.fix(1), add(c=lambda m: pyo.Constraint(expr=m.b <= 0))), "c"),
        (
            both(
                add(p=lambda m: pyo.Param(initialize=2, mutable=True)),
                add(c=lambda m: pyo.Constraint(expr=(m.p, m.x, 1))),
            ),
            "c",
        ),
        (add(c=lambda m: pyo.Constraint(rule=lambda _: pyo.Constraint.Infeasible)), "c"),
        (hidden_variable(used=True), "off.z"),
        (hidden_variable(used=False), None),
        (lambda m: m.b.fix(1 - 1e-9, skip_validation=True), None),
    ],
)
def test_a_contradiction_becomes_a_row_that_cannot_hold(edit, culprit):
    model = plain_model()
    edit(model)
    form = read_model(model).formulation
    assert names(form.row_name, len(form.row_lower)) == ([culprit] if culprit else [])
    assert form.rows.nnz == 0
    assert (form.row_lower > 0).all()


def written(model, folder):
    model.write(str(folder / "model.lp"))
    return model


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("filled", [False, True])
def test_an_untouched_block_is_a_plant(copy, filled, tmp_path):
    model = build_model(small_problem())
    model.target[1, 0], model.max_active = 3, 1
    model.objective.expr = 2 * model.cost + 1
    model.view = pyo.Reference(model.dynamics[0, :] if filled else model.u[0, :])
    form = read_model(COPIES[copy](written(model, tmp_path) if filled else model)).formulation
    (plant,) = form.plants
    assert (plant.cost_factor, form.constant, plant.problem.target[1, 0]) == (2, 1, 3)
    assert form.rows.shape == (3, 6)
    assert form.row_upper.tolist() == [plant.problem.max_active] * 3 == [1] * 3
    assert form.hessian.nnz == len(plant.probe_columns) == 0
    assert form.column_name(plant.controls[2, 1]) == "u[2,1]"


def replaced_row(model):
    del model.dynamics[0, 0]
    model.dynamics[0, 0] = model.y[0, 0] == 0


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("filled", [False, True])
@pytest.mark.parametrize(
    ("edit", "rows"),
    [
        (lambda m: m.dynamics[1, 1].deactivate(), 11),
        (lambda m: m.dynamics[1, 1].set_value(m.y[1, 1] == 0), 12),
        (lambda m: m.dynamics.__setitem__((1, 1), m.y[1, 1] <= 0), 12),
        (lambda m: m.dynamics.__setitem__((1, 1), pyo.Constraint.Skip), 11),
        (lambda m: m.dynamics.__delitem__((1, 1)), 11),
        (replaced_row, 12),
        (lambda m: m.dynamics.deactivate(), 0),
        (lambda m: m.dynamics.clear(), 0),
        (lambda m: m.del_component("dynamics"), 0),
    ],
)
def test_touched_dynamics_are_ordinary_rows(edit, rows, filled, copy, tmp_path):
    model = build_model(small_problem())
    edit(written(model, tmp_path) if filled else model)
    form = read_model(COPIES[copy](model)).formulation
    assert form.plants == ()
    assert form.rows.shape == (3 + rows, 18)
    assert form.hessian.nnz > 0


def test_a_row_that_is_active_again_counts_as_untouched():
    model = build_model(small_problem())
    model.dynamics.deactivate()
    model.dynamics.activate()
    assert len(read_model(model).formulation.plants) == 1


def test_only_the_states_that_are_needed_get_columns():
    model = build_model(small_problem(**rich_fields()))
    model.y[0, 0].setub(50)
    model.y[0, 3].value = 1
    model.y[1, 1].domain = pyo.NonNegativeReals
    model.cap = pyo.Constraint([1, 2], rule=lambda m, t: m.output[t, 1] <= 50 + m.y[2, 2])
    model.objective.expr += model.output[2, 1] ** 2
    parsed = read_model(model)
    form = parsed.formulation
    probes = ["y[0,0]", "output[1,1]", "y[1,1]", "output[2,1]", "y[2,2]"]
    assert [form.column_name(column) for column in form.plants[0].probe_columns] == probes
    assert form.plants[0].probes.shape == (4, 4)
    assert not model.y.filled
    set_control(model, CONTROL)
    assert parsed.check(parsed.start()) == pytest.approx(pyo.value(model.objective))


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m.tracking_cost.set_value(m.y[2, 0] ** 2),
        lambda m: m.tracking_cost.set_value(3 * m.tracking_cost.expr),
        lambda m: m.cost.set_value(m.output[1, 1]),
        both(lambda m: m.output[1, 1].set_value(m.y[0, 0]), objective(lambda m: m.output[1, 1])),
    ],
)
def test_an_edited_cost_is_read_as_it_stands(edit, copy):
    model = build_model(small_problem(**rich_fields()))
    edit(model)
    model = COPIES[copy](model)
    parsed = read_model(model)
    assert parsed.formulation.plants[0].cost_factor == 0
    set_control(model, CONTROL)
    assert parsed.check(parsed.start()) == pytest.approx(pyo.value(model.objective))


@pytest.mark.parametrize(
    ("edit", "error", "message"),
    [
        (
            add(c=lambda m: pyo.Constraint(expr=m.cost <= 1)),
            UnsupportedModelError,
            "c is quadratic",
        ),
        (objective(lambda m: m.cost * m.u[0, 0]), UnsupportedModelError, "nonlinear"),
        (lambda m: m.target[1, 0].clear(), InputError, r"Param target\[1,0\] has no"),
        (lambda m: m.previous_control[0].set_value(0.5), InputError, "previous_control"),
    ],
)
def test_refusals_on_a_block(edit, error, message):
    model = build_model(small_problem())
    edit(model)
    with pytest.raises(error, match=message):
        read_model(model)


def test_a_loaded_point_meets_the_model_and_a_bad_one_is_caught():
    model = build_model(small_problem(**rich_fields()))
    model.u[0, 0].fix(1)
    model.y[2, 0].setlb(0.5)
    parsed = read_model(model)
    parsed.load(np.append(CONTROL.ravel(), 99))
    assert worst_violation(model) < 1e-12
    assert not model.y[1, 1].stale
    with pytest.raises(NumericalError, match=r"y\[2,0\]"):
        parsed.check(np.array([1, 0, 0, 0, 0, 0, 99.0]))
