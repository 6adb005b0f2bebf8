"""A plant that is not what the controller takes it for."""

from dataclasses import replace

import numpy as np

import pyomo_tipa as tipa

# Standard deviations: of each source's strength, and of a random load in each step as a share of a
# source. The plant starts where three steps of all sources, at up to the last share, leave it.
MISMATCH, NOISE, WRONG_STEPS, WRONG_SHARE = 0.05, 0.01, 3, 0.06


def disturbed(problem: tipa.Problem, seed: int) -> tipa.Problem:
    """The plant, with all that will happen to it."""
    rng, system = np.random.default_rng(seed), problem.system
    strengths = 1 + MISMATCH * rng.normal(size=system.sources)
    before = np.tile(WRONG_SHARE * rng.random(system.sources), (WRONG_STEPS, 1))
    early = replace(problem, target=problem.target[:WRONG_STEPS])
    return replace(
        problem,
        system=replace(system, load=system.load * strengths),
        forcing=NOISE * rng.normal(size=(problem.steps, system.sources)) @ system.load.T,
        initial_state=tipa.simulate(early, before)[-1],
    )
