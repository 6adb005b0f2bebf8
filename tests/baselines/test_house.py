import pytest

from baselines import house
from pyomo_tipa import summarize, thermostat


def test_the_house_has_its_size_and_can_be_kept_comfortable():
    problem = house.house(20, 96)
    assert (problem.system.sources, problem.steps, len(problem.soft_bands)) == (20, 96, 20)
    summary = summarize(problem, thermostat(problem))
    assert not summary.violations
    assert summary.costs["soft_bands"] < 0.2 * summary.costs["energy"]


@pytest.mark.parametrize(("peer", "ratio"), [(40.0, "1.0100"), (None, "none")])
def test_the_report_divides_by_the_best_peer(peer, ratio):
    record = {"rooms": 2, "thermostat": 50.0, "tipa": {"objective": 40.4, "status": "feasible"}}
    record |= {"highs_miqp": {"objective": None}, "scip_direct": {"objective": peer}}
    assert house.report([record], None).splitlines()[2].endswith(f"40.4 | none | none | {ratio} |")
