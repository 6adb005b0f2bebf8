import numpy as np
import pytest

import pyomo_tipa
from baselines import preconditioner
from baselines.experiments import fifth, fourth, local_solves, third
from baselines.uncondensed import solve_with_scip


def quick(module, folder):
    records = module.EXPERIMENT.main(["--output", str(folder)])
    return records, (folder / f"{module.EXPERIMENT.name}-quick.md").read_text()


def test_third(tmp_path):
    records, text = quick(third, tmp_path)
    assert all(r["history"][0]["mean_gmres_iterations"] > 1 for r in records)
    assert f"| Poisson | {records[0]['objective']:.3g} | {records[2]['objective']:.3g} |" in text
    assert (tmp_path / "third-quick.png").stat().st_size > 10_000


def test_fourth(tmp_path):
    records, text = quick(fourth, tmp_path)
    calls = [np.mean([records[k]["local_solves"] for k in pair]) for pair in ([1, 5], [9, 13])]
    (row,) = (line for line in text.splitlines() if line.startswith("| V2"))
    assert row.endswith(f"| {calls[0]:.0f}, {calls[1]:.0f} |")
    assert (tmp_path / "fourth-quick.png").stat().st_size > 10_000


def test_the_fourth_at_the_papers_size_has_its_test_set_and_flips():
    cases = fourth.SIZES["paper"]
    assert len({(case["max_active"], case["seed"]) for case in cases}) == 50
    assert [case["options"]["theta"] for case in cases[-4:]] == [1, 10, 20, 40]


def test_the_mean_error_counts_only_the_runs_that_were_not_best():
    counts, errors = fourth.scores(np.array([[1.0, 1.0, 1.5], [2.0, 2.2, 2.2], [4.0, 4.0, 4.0]]))
    assert counts.tolist() == [3, 2, 1]
    np.testing.assert_allclose(errors, [0, 0.1, 0.3])


def test_fifth(tmp_path):
    records, text = quick(fifth, tmp_path)
    assert [r["solver"] for r in records] == ["highs_miqp", "tIPA", "MOR-tIPA"] * 2
    assert not any(r["timed_out"] for r in records)
    assert [line.endswith(", min |") for line in text.splitlines() if "highs" in line] == [True] * 2


@pytest.mark.parametrize(
    ("objective", "timed_out", "shown"), [(2.0, False, "3.0 s, min"), (2.5, True, "TL, 25.00 %")]
)
def test_a_cell_of_the_fifth_table(objective, timed_out, shown):
    assert fifth.cell({"objective": objective, "seconds": 3, "timed_out": timed_out}, 2.0) == shown


def test_preconditioner(tmp_path):
    (papers, ours), text = quick(preconditioner, tmp_path)
    assert papers["gmres"] >= 5 * ours["gmres"]
    assert f"| {papers['gmres'] / ours['gmres']:.1f} |" in text


def test_both_variants_make_the_same_local_solves(tmp_path):
    records, text = quick(local_solves, tmp_path)
    assert all(r[variant]["gmres"] > 1 for r in records for variant in ("tipa", "mor-tipa"))
    assert f"| {records[0]['tipa']['seconds'] / records[0]['mor-tipa']['seconds']:.1f} |" in text


def test_scip_finds_the_optimum_of_the_uncondensed_problem():
    pytest.importorskip("pyscipopt")
    problem = pyomo_tipa.poisson(cells=4, steps=3, source_grid=2, max_active=2, seed=4)
    assert solve_with_scip(problem, 60)["objective"] == pytest.approx(
        pyomo_tipa.solve(problem).objective
    )
