import pickle
import re

import numpy as np
import pytest

from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import rules as r
from tests.support.formulations import rod


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: r.MinUp(-1), "MinUp's time must be at least 0"),
        (lambda: r.MinDown(np.nan), "MinDown's time must be a finite"),
        (lambda: r.MaxUp("3"), "MaxUp's time"),
        (lambda: r.MaxSwitches(1.5), "MaxSwitches's count"),
        (lambda: r.MaxSwitches(1, total="no"), "total must be True or False"),
        (lambda: r.SwitchingCost([1, -1]), "SwitchingCost's cost must not be negative"),
        (lambda: r.RunningCost([[1, 2], [3]]), "RunningCost's cost has rows of unequal"),
        (lambda: r.RunningCost(None), "RunningCost's cost must be an array"),
        (lambda: r.OnTime(), "needs least, most or both"),
        (lambda: r.OnTime(2, 1), "least, 2, is above"),
        (lambda: r.Forbidden(1, 1), "end, 1, must be after"),
        (lambda: r.Knapsack([1, np.inf], 1), "Knapsack's weights contains"),
        (lambda: r.Knapsack(1, -np.inf), "Knapsack's limit"),
        (lambda: r.MinUp(1, sources=[-1]), "MinUp's sources"),
        (lambda: r.MinUp(1, sources=[True, False]), "MinUp's sources"),
    ],
)
def test_a_bad_argument_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (r.MinUp(1, sources=[3]), "the last source is 2"),
        (r.MinUp(1, sources="lfet"), "Did you mean 'left'"),
        (r.MinUp(1, sources=[0, "left"]), "'left' twice"),
        (r.MinUp(1, sources=["valve"]), "'valve', which is not an on/off"),
        (r.MinUp(1, sources=[]), "select no source"),
        (r.RunningCost([1, 2, 3]), "shape (2,) by source, (6,) by step or (6, 2), not (3,)"),
        (r.Knapsack(1, [1, 2]), "limit must have shape (6)"),
        (r.Knapsack([1, 1, 0, 1, 1, 1], 1, equality=True), "all zero in step 2"),
        (r.Rule(), "one of the package's rules"),
    ],
)
def test_a_rule_must_fit_its_problem(rule, message):
    given = {"continuous": {2: (0, 1)}, "source_names": ("left", "right", "valve")}
    with pytest.raises(InputError, match=r"rules\[1\]: .*" + re.escape(message)):
        rod(spots=(1, 2, 3), rules=[r.MinUp(1), rule], **given)


def test_a_vector_that_could_be_by_step_or_by_source_is_refused():
    with pytest.raises(InputError, match=r"\(1, 2\) for the first"):
        rod(steps=2, rules=[r.RunningCost([1, 2])])


def test_a_rule_keeps_its_own_copy_and_pickles():
    weights = np.array([1.0, 2.0])
    rule = r.Knapsack(weights, 2, sources=np.array([1, 0]))
    weights[0] = 5
    copy = pickle.loads(pickle.dumps(rule))
    assert (copy.weights.tolist(), copy.sources) == ([1, 2], (1, 0))
