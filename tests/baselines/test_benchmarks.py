import json
from pathlib import Path

import numpy as np
import pytest

import pyomo_tipa
from baselines import certificates, luck, quality, scaling, targets

IMPROVED = json.loads(Path(quality.__file__).with_name("improved.json").read_text())


@pytest.mark.parametrize("record", IMPROVED, ids=lambda record: record["name"])
def test_the_improved_controls_beat_the_best_known(record):
    instance = quality.INSTANCES[record["name"]]
    problem = instance.problem()
    control = np.zeros((problem.steps, problem.system.sources))
    for step, active in zip(control, record["control"], strict=True):
        step[active] = 1
    objective, broken = pyomo_tipa.evaluate(problem, control)
    assert not broken
    assert objective == pytest.approx(record["objective"], rel=1e-8)
    assert objective < instance.best_known


def test_only_the_best_control_below_the_best_known_is_saved(tmp_path):
    first, second = list(quality.INSTANCES.values())[:2]
    records = [
        {"name": one.name, "objective": share * one.best_known, "control": share}
        for one, share in [(first, 0.9), (first, 0.8), (first, 0.95), (second, 1 - 1e-9)]
    ]
    quality.save_improved(records, tmp_path / "improved.json")
    saved = json.loads((tmp_path / "improved.json").read_text())
    assert [(record["name"], record["control"]) for record in saved] == [(first.name, 0.8)]


def test_the_scaling_table_divides_by_the_shortest_horizon_and_the_same_size(tmp_path):
    records = [
        scaling.case("horizon", "a", steps=steps)
        | {"binaries": steps, "seconds": seconds, "memory": 1.0, "objective": 3.0}
        for steps, seconds in [(4, 2.0), (40, 14.0)]
    ]
    records.append(scaling.case("periodic", "a", steps=40) | {"objective": 4.0})
    lines = scaling.report(records, tmp_path / "figure.png").splitlines()
    assert lines[-2:] == [
        "| a | 4 | 2.0 s (1.0 x) | 1.00 GiB |  |  |",
        "| a | 40 | 14.0 s (7.0 x) | 1.00 GiB | 0.750 |  |",
    ]


def test_the_bound_table_gives_shares_of_the_objective():
    record = {"name": "a", "objective": 2.0, "bound": 1.5, "relaxation": 0.5, "early": 0.6}
    record |= {"status": "time_limit", "seconds": 1.0, "limit": 1}
    last = certificates.report([record], None).splitlines()[-1]
    assert last == "| Median |  | 0.250 | 0.600 | 0.750 |  |"


def test_half_of_the_fresh_targets_never_settle():
    moved = {}
    for seed in range(6):
        target = targets.fresh_problem(seed, cells=8, steps=40).target
        moved[seed] = np.abs(target[-1] - target[11]).max() > 0.02 * np.abs(target).max()
    assert moved == {seed: targets.describe(seed)[2] != "settling" for seed in moved}
    assert sum(moved.values()) == 3


def test_the_luck_table_counts_the_runs_near_the_long_ones():
    runs = {"release": [(1.02, 2.0), (2.2, 2.0)], "now": [(1.0, 1.0), (2.04, 1.0)]}
    batch = {v: [{"objective": o, "seconds": s} for o, s in some] for v, some in runs.items()}
    long = [{"long": k, "objective": k, "seconds": 9.0} for k in (1, 2)]
    assert luck.report([batch, *long], None).splitlines()[2:4] == [
        "| release | 0 | 1 | 1.100 | 1.059 | 1.000 |",
        "| now | 1 | 2 | 1.020 | 1.010 | 0.500 |",
    ]
