import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_tipa.errors import InputError
from pyomo_tipa.symbolic.law import trace

AT = np.array([0.2, 0.7, 1.9])
LAWS = [
    lambda y: 5 * ((1 + y) ** 4 - 1),
    lambda y: -3 * (pyo.exp(y) - 1) / pyo.sqrt(y),
    lambda y: 2**y + y**1.25 * abs(y - 1) + pyo.tanh(pyo.log10(y)),
    lambda y: pyo.Expr_if(y >= 1, y**2, np.float64(3) * y),
    lambda y: 4,
]


@pytest.mark.parametrize("function", LAWS)
def test_a_law_has_the_values_and_slopes_of_its_function(function):
    def plain(at):
        return np.array([pyo.value(function(y)) for y in at.tolist()])

    law = pickle.loads(pickle.dumps(trace("sink", function)))
    assert law.values(AT) == pytest.approx(plain(AT))
    assert [pyo.value(law(y)) for y in AT.tolist()] == pytest.approx(plain(AT))
    assert law.slopes(AT) == pytest.approx((plain(AT + 1e-6) - plain(AT - 1e-6)) / 2e-6, rel=1e-6)


def test_a_number_and_an_earlier_result_are_told_apart():
    first, second = (
        trace("a", lambda y: pyo.exp(y) + 1),
        trace("b", lambda y: (e := pyo.exp(y)) + e),
    )
    assert first.values(AT) == pytest.approx(np.exp(AT) + 1)
    assert second.values(AT) == pytest.approx(2 * np.exp(AT))


@pytest.mark.parametrize(
    "function",
    [
        np.exp,
        math.exp,
        lambda y: max(y, 0),
        pyo.floor,
        lambda y, t: y,
        lambda y: None,
        lambda y: "y",
    ],
)
def test_what_cannot_be_traced_is_refused_by_name(function):
    with pytest.raises(InputError, match=r"sink must be a function .* pyo\.exp"):
        trace("sink", function)
