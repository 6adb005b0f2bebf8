import pyomo.environ as pyo
import pytest

from baselines import actuators
from baselines.mixed import benchmark, plants
from baselines.mixed.units import UNITS


def test_the_check_of_a_point_goes_by_the_sizes_of_its_terms():
    model = plants.boiler(UNITS["SI"], hours=6, bend=0)
    pyo.SolverFactory("tipa").solve(model)
    model.store[3].value += 1
    assert benchmark.is_feasible(model)
    model.store[3].value += 1e4
    assert not benchmark.is_feasible(model)


def test_the_table_counts_against_the_best_peer_that_has_a_point():
    found = [
        {"objective": 2.0, "bound": 1.9},
        {"objective": 3.0},
        {"note": "n/a"},
        {"objective": 2.1},
    ]
    cases = benchmark.cases(["a"], 1)[:4]
    text = benchmark.report([case | one for case, one in zip(cases, found, strict=True)], None)
    assert "| 1.5000 | n/a | 1.0500 |" in text
    assert "1 are within 1 % of the best peer, and 1 are more than 1 % ahead" in text


@pytest.mark.parametrize("form", actuators.FORMS)
def test_the_published_operation_of_four_blocks(form):
    report = pyo.SolverFactory("tipa").solve(actuators.operation(4, form), threads=1).report
    assert report.status == "optimal"
    assert report.objective == pytest.approx(actuators.PUBLISHED[4], abs=0.5)


def test_the_placement_that_its_source_left_open_is_proven():
    report = pyo.SolverFactory("tipa").solve(actuators.placement(32), prove=True, threads=1).report
    assert report.status == "optimal"
    assert report.objective == pytest.approx(8690.72, abs=0.005)
