import pytest

from baselines.experiments import first, second


def test_the_first_experiment_draws_falling_sums(tmp_path):
    for record in first.EXPERIMENT.main(["--output", str(tmp_path)]):
        assert record["tails"] == sorted(record["tails"], reverse=True)
        assert record["tails"][first.PAPER_ORDERS["poisson"]] < 1e-5
    assert (tmp_path / "first-quick.png").read_bytes().startswith(b"\x89PNG")


def test_the_second_experiment_comes_near_the_printed_orders(tmp_path, capsys):
    orders = {r["system"]: r["order"] for r in second.EXPERIMENT.main(["--output", str(tmp_path)])}
    assert orders["Poisson"] == pytest.approx(87, rel=0.1)
    assert orders["Convection-diffusion"] == pytest.approx(102, rel=0.1)
    assert orders["... with Gaussian sources"] < orders["... without wind"]
    assert "| Poisson, as printed | 87 |" in capsys.readouterr().out
