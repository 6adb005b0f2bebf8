from dataclasses import replace

import numpy as np
import pytest

import pyomo_tipa
from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.program.formulate import formulate
from pyomo_tipa.program.state_space import state_space
from pyomo_tipa.search.beam.marginals import refined_guide
from pyomo_tipa.search.beam.scoring import Guide
from tests.support.programs import make_program


def refined(program, center, energy, rounds):
    none = np.zeros(len(program.row_lower))
    guide = Guide(center, none, energy / (center * (1 - center) + 0.003), none)
    return refined_guide(program, guide, energy, 0.003, rounds, lambda: False)


def test_the_guide_leaves_a_strong_source_that_is_dear_to_round():
    # A tenth of the first meets the target, and so do two of the weak ones.
    effects = np.array([10.0, 0.5, 0.5, 0.5, 0.5])
    program = make_program(np.outer(effects, effects), -effects, constant=0.5, binary=True)
    center = refined(program, np.array([0.08, 0.1, 0.1, 0.1, 0.1]), 0.1, 30).center
    assert center == pytest.approx([0, 0.5, 0.5, 0.5, 0.5], abs=0.03)


def test_the_recursion_gives_the_guide_that_the_hessian_does():
    problem = pyomo_tipa.poisson(
        cells=5, steps=6, source_grid=2, max_active=1, observation=None, seed=2
    )
    program = condense(formulate(problem), lambda: False, "condensed").program
    center = np.full(program.size, 0.2)
    forms = state_space(program.objective), program.objective.dense()
    energy = program.objective.value(center) / 60
    first, second = (refined(replace(program, objective=f), center, energy, 5) for f in forms)
    for name in ("center", "springs", "row_multipliers"):
        np.testing.assert_allclose(
            getattr(first, name), getattr(second, name), rtol=1e-6, atol=1e-9
        )
    assert np.abs(first.center - center).max() > 0.1
