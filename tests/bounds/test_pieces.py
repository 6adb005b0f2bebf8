from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_tipa
from pyomo_tipa.bounds.semidefinite import certify, pieces
from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.program.formulate import formulate
from tests.support.bounds import feasible_points

RULES = [(), (pyomo_tipa.MinUp(0.05),), (pyomo_tipa.OnTime(most=0.1, total=True),)]


def plant(seed, steps, **fields):
    rng = np.random.default_rng(seed)
    problem = pyomo_tipa.poisson(
        cells=6,
        steps=steps,
        time_step=0.025,
        source_grid=(2, 1),
        max_active=1,
        observation=None,
        seed=seed,
        **fields,
    )
    return replace(problem, target=problem.target * rng.uniform(0.3, 1.5, (steps, 1)))


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from(RULES),
    st.sampled_from(["crank_nicolson", "exact"]),
    st.sampled_from([1e-4, 0.3]),
)
def test_at_every_point_the_pieces_add_up_to_no_more_than_the_objective(
    seed, rules, scheme, springs
):
    problem, rng = (
        plant(seed, 5, rules=rules, scheme=scheme, terminal_weight=2.0),
        np.random.default_rng(seed),
    )
    program = condense(formulate(problem), lambda: False, "condensed").program
    objective, points = program.objective, feasible_points(program)
    values = np.array([objective.value(x) for x in points])
    # Neither the point, the multipliers nor the model that gave them has to be right.
    (own,) = objective.problems
    rough = replace(objective, problems=(replace(own, time_step=1.1 * own.time_step),))
    tangency = pieces.Tangency(
        rng.random(program.size), values.min() * rng.normal(size=len(program.row_lower)), rough
    )
    with mock.patch.multiple(pieces, PIECE=4, ROWS=6, SPRING_SHARE=springs):
        split = pieces.Pieces(
            program, tangency, points[values.argmin()], values.min(), lambda: False
        )
    assert split.count == 3
    total = np.full(len(points), split.constant)
    for number in range(split.count):
        part, members = split.piece(number)
        own = np.array([part.objective.value(x[members]) for x in points])
        assert all(part.is_feasible(x[members]) for x in points)
        assert split.floor(number) <= own.min() + 1e-9 * values.max()
        total += own
    assert (total <= values + 1e-10 * values.max()).all()


@pytest.mark.parametrize("group", [12, 1])
def test_a_horizon_past_the_limit_gets_most_of_its_gap_closed(group):
    problem, options = plant(1, 60), {"effort": 0.2, "threads": 2, "skip": ["tree"]}
    plain = pyomo_tipa.solve(problem, **options)
    optimum = pyomo_tipa.solve(problem, prove=True, **options)
    with (
        mock.patch.multiple(certify, MAX_LIFTED=50, GROUP=group),
        mock.patch.object(pieces, "PIECE", 40),
    ):
        result = pyomo_tipa.solve(problem, prove=True, **options)
    assert optimum.status == "optimal"
    assert (plain.bound + optimum.objective) / 2 < result.bound < optimum.objective
