from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import rules as r
from pyomo_tipa.program.check import violations
from pyomo_tipa.program.formulate import complete, evaluate, formulate
from tests.support import formulations as support
from tests.support.formulations import dense_cost, dense_states, formulation, random_problem, rod


def test_formulation_and_evaluation_agree_with_a_dense_simulation():
    rules = [r.SwitchingCost(0.3), r.RunningCost(2, sources=[1])]
    problem = random_problem(np.random.default_rng(0), continuous={1: (-1, 2)}, rules=rules)

    def outputs(control):
        return dense_states(problem, control) @ problem.system.observation.T + problem.output_offset

    middle = outputs(np.full((3, 2), 0.5))
    upper, lower = middle + np.array([0.3, np.inf]), middle - np.array([np.inf, 0.3])
    problem = replace(problem, output_upper=upper, output_lower=lower)
    f, seen = formulate(problem), set()
    for on, level in product(product((0, 1), repeat=3), (-0.5, 0.5, 2.5)):
        u = np.column_stack([on, [0.5, 0.5, level]])
        cost = (
            dense_cost(problem, u) + 0.3 * np.count_nonzero(np.diff([0, *on])) + 0.2 * u[:, 1].sum()
        )
        right = bool(level <= 2 and np.all((lower <= outputs(u)) & (outputs(u) <= upper)))
        x, evaluation = complete(problem, u), evaluate(problem, u)
        assert [support.objective(f, x), evaluation.objective] == pytest.approx([cost, cost])
        assert support.is_feasible(f, x) == (not evaluation.violations) == right
        seen.add(right)
    assert seen == {False, True}


def test_violations_are_in_the_users_terms():
    rules = [r.MinUp(0.2, sources="left"), r.MaxSwitches(1, total=True)]
    given = {"source_names": ("left", "right", "valve"), "continuous": {2: (0, 1)}}
    problem = rod(steps=3, spots=(1, 4, 7), time_step=0.1, max_active=1, rules=rules, **given)
    control = np.array([[0, 0, 3], [1, 0.5, 0], [0, 0, 0]])
    found = evaluate(replace(problem, output_lower={"y4": 1}), control)
    assert found.violations == (
        "Source 'right' is not 0 or 1 in step 1 (time 0.1 to 0.2): it is 0.5.",
        "Source 'valve' is not between 0 and 1 in step 0 (time 0 to 0.1): it is 3.0.",
        "max_active=1 is broken in step 1 (time 0.1 to 0.2).",
        "rules[0], MinUp(time=0.2), is broken by source 'left' in step 2 (time 0.2 to 0.3).",
        "rules[1], MaxSwitches(count=1, total=True), is broken.",
        "output_lower is broken in step 0 (time 0 to 0.1) and in 2 more steps: "
        f"'y4' misses it by up to {1 - dense_states(problem, control)[:, 4].min():.3g}.",
    )


def test_a_control_of_the_wrong_shape_is_named():
    with pytest.raises(InputError, match=r"control must have shape \(6, 2\)"):
        evaluate(rod(), np.zeros((2, 6)))


def test_a_checked_point_names_its_rows_and_columns():
    problem = rod(steps=2, max_active=1, output_upper=9, rules=[r.MaxSwitches(1, sources=1)])
    x = complete(problem, [[1, 1], [0.5, 0]])
    x[[4, -1]] = 2, np.nan
    assert violations(formulate(problem), x) == [
        "switch[0,1] is 2, outside [0, 1].",
        "output[1,8] is nan, outside [-inf, 9].",
        "u[1,0] is 0.5, not a whole number.",
        "max_active[0] is 2, outside [-inf, 1].",
        "max_switches[1] is 3, outside [-inf, 1].",
    ]


@pytest.mark.parametrize(
    ("x", "holds"),
    [
        ([1, 1 + 1e-7], True),
        ([1, 1 + 1e-5], False),
        ([1e9, 1e9 + 1], True),
        ([1e9, 1e9 + 9], False),
    ],
)
def test_a_rows_tolerance_grows_with_its_terms(x, holds):
    f = formulation(2, rows=[[1, -1]], row_lower=0, upper=np.inf, integer=False)
    assert (not violations(f, np.array(x))) == holds
