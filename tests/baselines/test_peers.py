import pytest

from baselines import peers
from tests.support.peers import tiny


def row(objective, seconds=1.0, status="feasible"):
    return {"objective": objective, "seconds": seconds, "status": status}


def test_the_means_are_geometric_and_a_failed_run_is_no_win():
    records = []
    for name, factor in (("a", 2), ("b", 8)):
        rows = dict.fromkeys(peers.REFERENCES, row(0.5 * factor)) | {"tipa": row(0.5, 2.0)}
        rows["highs_miqp"] = row(None, status="no solution")
        rows["scip_direct"] = row(None, None, "missing")
        records.append({"kind": "solvers", "name": name} | rows)
    last = peers.report(records, None).splitlines()[-1]
    assert last == "| Geometric mean |  |  | no point | failed | 4 | 4 |"


def test_both_statements_of_the_shared_budget_have_one_optimum(monkeypatch):
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(peers, "SHARED_LIMIT", 1)
    monkeypatch.setattr(peers, "HANDICAP", 1e4)
    rows = peers._run_shared_budget(tiny(steps=2), tiny(steps=2))
    assert {one["status"] for one in rows.values()} == {"optimal"}
    optimum = rows["tipa"]["objective"]
    assert [one["objective"] for one in rows.values()] == pytest.approx([optimum] * 3)
    assert optimum > 2.1 * peers._run(tiny(steps=2), "tipa")["tipa"]["objective"]
