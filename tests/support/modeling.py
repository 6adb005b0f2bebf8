"""Small problems and independent answers for the tests of the Pyomo side."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.repn import generate_standard_repn

from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.program.formulate import evaluate

COPIES = {
    "itself": lambda model: model,
    "clone": lambda model: model.clone(),
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
}


def small_problem(seed=0, *, steps=3, sources=2, states=4, sensors=False, **fields):
    """A random stable system with two outputs, which are single states if `sensors`."""
    random = np.random.default_rng(seed)
    root = random.normal(size=(states, states)) / states
    system = LinearSystem(
        mass=np.eye(states) + root @ root.T,
        stiffness=2 * np.eye(states) + random.normal(size=(states, states)) / states,
        load=random.uniform(0, 4, size=(states, sources)),
        observation=np.eye(states)[[2, 0]] if sensors else random.uniform(size=(2, states)) / 2,
    )
    defaults = {
        "target": random.uniform(0.2, 1.5, size=(steps, 2)),
        "weight": [[2.0, 0.5], [0.5, 1.0]],
        "time_step": 0.25,
    }
    return Problem(system=system, **defaults | fields)


def rich_fields(seed=0, *, steps=3, sources=2, states=4):
    random = np.random.default_rng(seed)
    return {
        "initial_state": random.normal(size=states) / 2,
        "previous_control": np.arange(sources) % 2,
        "forcing": random.normal(size=(steps, states)) / 2,
        "output_offset": random.normal(size=(steps, 2)) / 4,
        "terminal_weight": 1.5,
    }


def controls(problem):
    shape = (problem.steps, problem.system.sources)
    for values in itertools.product((0.0, 1.0), repeat=shape[0] * shape[1]):
        yield np.reshape(values, shape)


def enumerated_optimum(problem):
    judged = (evaluate(problem, control) for control in controls(problem))
    return min((objective for objective, broken in judged if not broken), default=np.inf)


def scip_optimum(model):
    """SCIP's optimal value for a clone of the model, or None if that is infeasible."""
    pytest.importorskip("pyscipopt")
    results = SolverFactory("scip_direct").solve(
        model.clone(),
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        time_limit=20,
        abs_gap=1e-7,
        solver_options={"numerics/feastol": 1e-7, "display/verblevel": 0},
    )
    assert results.termination_condition.name in (
        "convergenceCriteriaSatisfied",
        "provenInfeasible",
    )
    return results.incumbent_objective


def coefficients(expression):
    """An expression's terms by the names of their variables, from Pyomo's older expansion."""
    repn = generate_standard_repn(expression)
    terms = {(): repn.constant}
    terms |= {(v.name,): c for v, c in zip(repn.linear_vars, repn.linear_coefs, strict=True)}
    for pair, value in zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True):
        key = tuple(sorted(variable.name for variable in pair))
        terms[key] = terms.get(key, 0) + value
    return {key: value for key, value in terms.items() if abs(value) > 1e-14}


def worst_violation(model):
    """By how much the variables' values miss a constraint, a bound or a domain, says Pyomo."""
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    misses = [-min(row.lslack(), row.uslack()) for row in rows]
    for variable in model.component_data_objects(pyo.Var, active=True):
        if (value := variable.value) is not None:
            lower, upper = variable.bounds
            misses += [0 if lower is None else lower - value, 0 if upper is None else value - upper]
            misses.append(abs(value - round(value)) if variable.is_integer() else 0)
    return max(misses, default=0)


def solve(model, **arguments):
    return pyo.SolverFactory("tipa").solve(model, **{"threads": 1, "effort": 0.25} | arguments)
