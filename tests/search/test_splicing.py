import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.search.splicing import splice
from tests.support.bounds import feasible_points, process


@given(st.integers(0, 10**6))
def test_no_feasible_stretch_of_the_donor_is_left_that_would_gain(seed):
    program, rng = process(seed, steps=4, width=3), np.random.default_rng(seed)
    x, donor = rng.choice(feasible_points(program), 2)
    value = program.objective.value
    spliced = splice(program, find_implied(program), x, [donor], rng)
    assert program.is_feasible(spliced)
    assert value(spliced) <= value(x)
    assert ((spliced == x) | (spliced == donor)).all()
    for first, last in itertools.combinations(range(5), 2):
        other = np.where((first <= program.stage) & (program.stage < last), donor, spliced)
        assert not program.is_feasible(other) or value(other) >= value(spliced) - 1e-7
