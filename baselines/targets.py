"""Fresh targets for the paper's problems. Half of them settle, and the others never do."""

from dataclasses import replace
from typing import Any

import numpy as np

from baselines.instances import PDES
from pyomo_tipa.fem.square import RANDOM_RANGE
from pyomo_tipa.problem.problem import Problem

KINDS = ("settling", "moving", "settling", "ramping", "settling", "jumping")
# A moving target passes through this many places, and blends from each to the next.
PLACES = 8


def describe(seed: int) -> tuple[str, int, str]:
    """The PDE, `max_active` and the kind. Any 60 seeds in a row have each combination alike."""
    return list(PDES)[seed // 2 % 2], 1 + seed % 5, KINDS[seed % len(KINDS)]


def fresh_problem(seed: int, **size: Any) -> Problem:
    """Targets are made of the states under `max_active` sources at random places."""
    pde, limit, kind = describe(seed)
    rng = np.random.default_rng(seed)
    start, end = rng.uniform(*RANDOM_RANGE, (2, limit, 2))

    def under(centers: np.ndarray) -> Problem:
        return PDES[pde](max_active=limit, target_centers=centers, **size)

    problem = under(start)
    time = np.linspace(0, 1, problem.steps)[:, None]
    if kind == "moving":
        places = np.linspace(0, 1, PLACES)
        shares = np.clip(1 - np.abs(time - places) * (PLACES - 1), 0, 1)
        targets = [under(start + place * (end - start)).target for place in places]
        return replace(problem, target=np.einsum("tp,pto->to", shares, targets))
    if kind == "ramping":
        first, last = rng.permutation([rng.uniform(0, 0.4), rng.uniform(0.8, 1.2)])
        return replace(problem, target=(first + (last - first) * time) * problem.target)
    if kind == "jumping":
        later = time > rng.uniform(0.3, 0.7)
        return replace(problem, target=np.where(later, under(end).target, problem.target))
    return problem
