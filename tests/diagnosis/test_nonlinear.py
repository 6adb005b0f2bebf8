"""Conflicts and compromises are judged on the nonlinear dynamics, not on their linear part."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import pyomo_tipa as tipa
from pyomo_tipa.problem.stepping import observe

SUBJECTS = pytest.mark.parametrize("subject", [lambda problem: problem, tipa.build_model])


def cooled(steps=2, **fields):
    """The sink keeps the outputs at a tenth of what they would be without it."""
    size = {"cells": 4, "steps": steps, "source_grid": 2, "max_active": 4, "seed": 1}
    return replace(tipa.poisson(**size, sink=lambda y: 200 * y + 50 * y**2), **fields)


def last_outputs(factor, otherwise, steps=2):
    """A bound on the last step, as a multiple of the outputs with all sources on."""
    bound = factor * observe(cooled(steps), np.ones((steps, 4)))
    bound[:-1] = otherwise
    return bound


@SUBJECTS
def test_a_band_that_only_the_nonlinear_plant_can_keep_is_no_conflict(subject):
    band = {"output_lower": last_outputs(0.99, -np.inf), "output_upper": last_outputs(1.01, np.inf)}
    assert tipa.evaluate(cooled(**band), np.ones((2, 4))).violations == ()
    assert tipa.find_conflict(subject(cooled(**band)), threads=1) is None


def test_a_bound_that_only_the_linear_part_could_reach_is_a_conflict():
    problem = cooled(1, output_lower=last_outputs(3, -np.inf, 1), output_upper=100)
    assert tipa.find_conflict(replace(problem, terms=()), threads=1) is None
    found = tipa.find_conflict(problem, threads=1)
    assert [cause.name for cause in found.causes] == ["output_lower"]
    assert found.minimal


def test_a_conflict_that_cannot_be_proven_is_not_claimed():
    problem = cooled(6, output_lower=last_outputs(3, -np.inf, 6))
    with pytest.raises(tipa.LimitError, match="no proof that there is none"):
        tipa.find_conflict(problem, threads=1, time_limit=1)


@SUBJECTS
def test_the_least_violating_schedule_is_that_of_enumeration(subject):
    lower = last_outputs(3, -np.inf, 1)
    given = subject(problem := cooled(1, output_lower=lower, max_active=2))
    found = tipa.solve_least_violating(given, threads=1)
    control = tipa.get_control(given) if found.control is None else found.control

    def miss(control):
        misses = lower - observe(problem, np.array(control, float))
        return misses.max() if found.control is not None else misses.sum()

    every = ([bits] for bits in itertools.product((0, 1), repeat=4) if sum(bits) <= 2)
    assert miss(control) == pytest.approx(min(map(miss, every)))
    assert found.violations
