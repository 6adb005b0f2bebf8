"""Programs in state-space form, and their optima by enumeration."""

import itertools
from dataclasses import replace

import numpy as np

from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.problem.rules import (
    Knapsack,
    MaxSwitches,
    MaxUp,
    MinDown,
    MinUp,
    OnTime,
    SwitchingCost,
)
from pyomo_tipa.program.formulate import evaluate, formulate
from pyomo_tipa.program.state_space import state_space
from pyomo_tipa.search.implied import find_implied
from tests.support.formulations import random_problem

RULES = {
    "none": [],
    "min up": [MinUp(0.2)],
    "min down and max up": [MinDown(0.2), MaxUp(0.2)],
    "switches": [MaxSwitches(2)],
    "total switches": [MaxSwitches(3, total=True)],
    "switching cost": [SwitchingCost(0.3)],
    "on time": [OnTime(least=0.2, most=0.3)],
    "equality": [Knapsack([1, 1], 1, equality=True)],
}


def never():
    return False


def stepped(seed=0, **given):
    """A random problem, and its program in state-space form."""
    problem = random_problem(np.random.default_rng(seed), **given)
    program = condense(formulate(problem)).program
    return problem, replace(program, objective=state_space(program.objective))


def written_out(program):
    return replace(program, objective=program.objective.dense())


def best_by_simulation(problem):
    shape = (problem.steps, problem.system.sources)
    controls = np.reshape(list(itertools.product((0, 1), repeat=np.prod(shape))), (-1, *shape))
    judged = (evaluate(problem, control) for control in controls if _fits(problem, control))
    return min((one.objective for one in judged if not one.violations), default=np.inf)


def _fits(problem, control):
    return problem.max_active is None or control.sum(axis=1).max() <= problem.max_active


def all_off(program):
    return find_implied(program).settle(program, np.zeros(program.size))
