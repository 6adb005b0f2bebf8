"""Pyomo's own cases for solver interfaces, which ship in its wheel, run against tipa."""

import inspect
import warnings

import pyomo.environ as pyo
import pytest

from pyomo_tipa.errors import UnsupportedModelError
from pyomo_tipa.modeling.plugins.plugin import TipaSolver

with warnings.catch_warnings(action="ignore", category=pytest.PytestUnknownMarkWarning):
    from pyomo.contrib.solver.tests.solvers import test_solvers as suite

# These end in the refusal whose words are given.
OUTSIDE_THE_CLASS = {
    "test_exp": "nonlinear",
    "test_log": "nonlinear",
    "test_fixed_vars_4": "c1 has a nonlinear term",
    "test_mutable_quadratic_coefficient": "quadratic",
    "test_mutable_quadratic_objective_qcp": "quadratic",
    "test_domain_with_integers": "integer variable x is unbounded",
    "test_sos": "SOSConstraint",
}
NOT_APPLICABLE = {
    "test_external_function": "needs a compiled nonlinear function",
    "test_presolve_with_zero_coef": "sets an option of the NL writer",
    "test_node_limit": "sets an option of HiGHS",
}


def cases():
    """Each case's function, from the closure of the wrappers that name Pyomo's own solvers."""
    found = {}
    for owner in (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface):
        for wrapper in vars(owner).values():
            if inspect.isfunction(wrapper) and wrapper.__closure__:
                function = inspect.getclosurevars(wrapper).nonlocals["func"]
                found[f"{owner.__name__}.{function.__name__}"] = owner, function
    assert len(found) > 40
    return [pytest.param(*case, id=name) for name, case in found.items()]


@pytest.mark.parametrize(("owner", "function"), cases())
def test_case(owner, function, monkeypatch):
    # The cases check duals only for the solvers in this list, and add "_v2" to legacy names.
    monkeypatch.setattr(suite, "dual_solvers", [("tipa", TipaSolver)])
    legacy = pyo.SolverFactory
    monkeypatch.setattr(pyo, "SolverFactory", lambda name: legacy(name.removesuffix("_v2")))
    name = function.__name__
    if name in NOT_APPLICABLE:
        pytest.skip(NOT_APPLICABLE[name])
    arguments = [owner(), "tipa", TipaSolver, None][: len(inspect.signature(function).parameters)]
    if name in OUTSIDE_THE_CLASS:
        with pytest.raises(UnsupportedModelError, match=OUTSIDE_THE_CLASS[name]):
            function(*arguments)
    else:
        function(*arguments)
