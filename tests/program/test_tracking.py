import numpy as np
import pytest

from pyomo_tipa.problem.problem import SCHEMES
from pyomo_tipa.program.tracking import TrackingObjective
from tests.support.formulations import dense_cost, random_problem


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_value_gradient_and_hessian_against_differences(scheme, steps):
    rng = np.random.default_rng(1)
    given = {"scheme": scheme, "previous_control": [1, 0], "weight": [[2, 1], [1, 3]]}
    first, second = random_problem(rng, steps, **given), random_problem(rng, steps, sources=1)
    linear, x = rng.normal(size=(2, 3 * steps + 2))
    objective = TrackingObjective((first, second), (2.0, 0.5), linear, 7.0)

    def value(x):
        u = x[:-2].reshape(steps, 3)
        return 2 * dense_cost(first, u[:, :2]) + dense_cost(second, u[:, 2:]) / 2 + linear @ x + 7

    # Differences of a quadratic are exact.
    units = np.eye(len(x))
    gradient = [(value(x + e) - value(x - e)) / 2 for e in units]
    curved = [value(x + e) - 2 * value(x) + value(x - e) for e in units]
    for form in (objective, objective.dense()):
        assert form.value(x) == pytest.approx(value(x))
        assert form.gradient(x) == pytest.approx(gradient, abs=1e-9)
    assert objective.dense().hessian.diagonal() == pytest.approx(curved, abs=1e-9)
