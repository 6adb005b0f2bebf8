"""The rows against a checker that counts runs in exact fractions."""

from fractions import Fraction
from itertools import groupby, product

import numpy as np
import pytest

from pyomo_tipa.errors import LimitError
from pyomo_tipa.problem import rules as r
from pyomo_tipa.program.formulate import formulate
from pyomo_tipa.program.rule_rows import rule_rows
from tests.support.formulations import rod

STEP = Fraction(1, 10)
# In floating point, 0.3 / 0.1 is below 3 and 3 * 0.1 / 0.1 is above.
TIMES = [0, 0.05, 0.1, 0.25, 0.3, 3 * 0.1, 0.6, 0.7, 1e6]


def exact(time):
    return Fraction(time).limit_denominator(1000)


def verdicts(problem):
    """Each control, whether the rows allow it, and its cost."""
    shape = (problem.steps, problem.system.sources)
    controls = np.array(list(product((0, 1), repeat=np.prod(shape)))).reshape(-1, *shape)
    before = np.zeros(shape[1]) if problem.previous_control is None else problem.previous_control
    changes = abs(np.diff(controls, axis=1, prepend=np.tile(before, (len(controls), 1, 1))))
    parts = controls, changes[:, :, rule_rows(problem).switched]
    x, f = np.hstack([part.reshape(len(controls), -1) for part in parts]), formulate(problem)
    activity = x @ f.rows.T
    allowed = ((f.row_lower <= activity) & (activity <= f.row_upper)).all(axis=1)
    return zip(controls, allowed, x @ f.linear, strict=True)


def runs(values, previous, held):
    """(value, time, whether it reaches into the horizon, whether it ends there) of each run."""
    pieces = [(previous, held, False), *((value, STEP, True) for value in values)]
    found = [(value, list(run)) for value, run in groupby(pieces, lambda piece: piece[0])]
    return [(v, sum(p[1] for p in run), run[-1][2], run is not found[-1][1]) for v, run in found]


@pytest.mark.parametrize("held", [None, 0, 0.1, 0.15, 0.3, np.inf])
@pytest.mark.parametrize("previous", [0, 1])
@pytest.mark.parametrize("kind", [r.MinUp, r.MinDown, r.MaxUp])
def test_dwell_times(kind, previous, held):
    known = (0 if kind is r.MaxUp else np.inf) if held is None else held
    for time in TIMES:
        given = {"previous_control": [previous], "held_for": held, "rules": [kind(time)]}
        for control, allowed, _ in verdicts(rod(spots=[1], time_step=0.1, **given)):
            found = runs(control[:, 0], previous, exact(min(known, 10**9)))
            if kind is r.MaxUp:
                right = all(t <= exact(time) for on, t, inside, _ in found if on and inside)
            else:
                value = kind is r.MinUp
                right = all(t >= exact(time) for on, t, _, ends in found if on == value and ends)
            assert allowed == right, (time, control.T)


def switches(u):
    """By source, after the previous control (1, 0)."""
    return np.array([len(runs(u[:, s], (1, 0)[s], 0)) - 1 for s in range(2)])


TABLE = np.array([[1, 2], [3, 1], [0, 0], [2, 2]])


@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        (r.MaxSwitches(1), lambda u: max(switches(u)) <= 1),
        (r.MaxSwitches(0, sources="u1"), lambda u: switches(u)[1] == 0),
        (r.MaxSwitches(3, total=True), lambda u: sum(switches(u)) <= 3),
        (r.OnTime(most=0.3), lambda u: max(u.sum(axis=0)) <= 3),
        (r.OnTime(least=3 * 0.1), lambda u: min(u.sum(axis=0)) >= 3),
        (r.OnTime(0.15, 0.55, total=True), lambda u: 2 <= u.sum() <= 5),
        (r.OnTime(0.12, 0.18), lambda u: False),
        (r.MinUp(0.4, sources=[1]), lambda u: (np.diff(u[:, 1]) >= 0).all()),
        (r.Forbidden(0.1, 3 * 0.1), lambda u: not u[1:3].any()),
        (r.Forbidden(0.3, np.inf, sources=0), lambda u: not u[3, 0]),
        (r.Forbidden(0.19, 0.21), lambda u: not u[1:3].any()),
        (r.Forbidden(5, 6), lambda u: True),
        (r.Knapsack([1, 3], 2, sources=[1, 0]), lambda u: not u[:, 0].any()),
        (r.Knapsack(TABLE, [2, 3, 0, np.inf]), lambda u: not (u[0].all() or u[1].all())),
        (r.Knapsack(1, [1, 2, np.inf, 0], True), lambda u: list(u.sum(1)[[0, 1, 3]]) == [1, 2, 0]),
    ],
    ids=lambda value: str(value) if isinstance(value, r.Rule) else "",
)
def test_counting_rules(rule, holds):
    problem = rod(steps=4, time_step=0.1, previous_control=[1, 0], rules=[rule])
    for control, allowed, _ in verdicts(problem):
        assert allowed == holds(control), control.T


def test_costs_add_up():
    rules = [
        r.SwitchingCost([2, 5]),
        r.SwitchingCost([0, 0, 0, 7], sources=[1]),
        r.RunningCost(TABLE),
        r.RunningCost([1, 2, 3, -4]),
    ]
    for u, allowed, cost in verdicts(rod(steps=4, previous_control=[1, 0], rules=rules)):
        switching = switches(u) @ [2, 5] + 7 * (u[3, 1] != u[2, 1])
        running = 0.02 * (np.sum(TABLE * u) + u.sum(axis=1) @ [1, 2, 3, -4])
        assert allowed
        assert cost == pytest.approx(switching + running)


@pytest.mark.parametrize(("before", "now"), list(product((0, 1), repeat=2)))
def test_a_switch_column_cannot_be_below_the_change(before, now):
    f = formulate(rod(steps=1, spots=[1], previous_control=[before], rules=[r.SwitchingCost(1)]))
    assert (f.rows @ [now, 0.9] <= f.row_upper).all() == (before == now)


def test_groups_have_distinct_names_and_max_active_counts_on_off_sources():
    rules = [r.MinUp(0.04), r.MinUp(0.06), r.MinDown(0.01), r.MaxSwitches(1, total=True)]
    groups = rule_rows(rod(max_active=1, continuous={0: (0, 2)}, rules=rules)).groups
    names = ["max_active", "switch_on", "switch_off", "min_up", "min_up_2", "max_switches"]
    assert [group.name for group in groups] == names
    assert groups[0].matrix.indices.tolist() == [1, 3, 5, 7, 9, 11]
    for group in groups:
        assert len({tuple(key) for key in group.index}) == group.matrix.shape[0]


def test_rows_past_the_memory_are_refused():
    with pytest.raises(LimitError, match="entries of a rule's rows"):
        rule_rows(rod(nodes=3, spots=[1], steps=200_000, rules=[r.MinUp(1e4)]))
