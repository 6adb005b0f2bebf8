"""(P) with all its states, straight into SCIP. Through Pyomo, handing it over takes minutes."""

import math

import numpy as np
import scipy.sparse as sp

from baselines.experiments.runner import Record
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.stepping import step_matrices
from pyomo_tipa.program.formulate import evaluate

# SCIP's clock for processor time.
CPU_CLOCK = 1


def solve_with_scip(problem: Problem, seconds: float) -> Record:
    """One of the paper's problems. SCIP has its `seconds` once it has the model.

    The mean controls are variables, or the dynamics would hold all sources twice. Rows and
    objective are scaled to suit SCIP's absolute tolerances, and each step has a square of its own.
    """
    from pyscipopt import Expr, Model
    from pyscipopt.scip import Term

    system, model = problem.system, Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "timing/clocktype": CPU_CLOCK})
    implicit, explicit = step_matrices(problem)
    dynamics = sp.hstack([implicit, -explicit, -problem.time_step * system.load], "csr")
    dynamics = sp.csr_array(dynamics / implicit.diagonal()[:, None])
    dynamics.data[np.abs(dynamics.data) < model.epsilon()] = 0
    dynamics.eliminate_zeros()
    scale = 1e4 * problem.steps / evaluate(problem, np.zeros((problem.steps, system.sources)))[0]
    weight = sp.coo_array(scale * problem.weight / 2)

    def free(count: int) -> list:
        return [model.addVar(lb=None) for _ in range(count)]

    def add_rows(matrix: sp.csr_array, variables: list, sides: np.ndarray) -> None:
        terms = [Term(variable) for variable in variables]
        for first, last, side in zip(matrix.indptr, matrix.indptr[1:], sides, strict=False):
            pairs = zip(
                matrix.indices[first:last].tolist(), matrix.data[first:last].tolist(), strict=True
            )
            model.addCons(Expr({terms[j]: value for j, value in pairs}) == side)

    zero = model.addVar(ub=0)
    state, controls = [zero] * system.states, [[zero] * system.sources]
    for target in problem.target:
        before, state, errors, mean = (
            state,
            *map(free, (system.states, system.outputs, system.sources)),
        )
        controls.append([model.addVar(vtype="B") for _ in mean])
        model.addCons(sum(controls[-1]) <= problem.max_active)
        for load, last, now in zip(mean, *controls[-2:], strict=True):
            model.addCons(2 * load == last + now)
        add_rows(dynamics, state + before + mean, np.zeros(system.states))
        add_rows(
            sp.hstack([system.observation, -sp.eye_array(len(errors))], "csr"),
            state + errors,
            target,
        )
        square = sum(
            w * errors[i] * errors[j]
            for i, j, w in zip(weight.row, weight.col, weight.data, strict=True)
        )
        model.addCons(square <= model.addVar(obj=1))
    model.optimize()
    found = (
        np.round([[point[u] for u in step] for step in controls[1:]]) for point in model.getSols()
    )
    judged = (evaluate(problem, control) for control in found)
    return {
        "objective": min((value for value, broken in judged if not broken), default=math.inf),
        "seconds": model.getSolvingTime(),
        "nodes": model.getNNodes(),
    }
