import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from baselines.experiments.runner import Experiment, run_cases

CASES = [{"n": n} for n in range(4)]
RECORDS = [
    {"n": 0, "square": 0},
    {"n": 1, "square": 1},
    {"n": 2, "square": 4},
    {"n": 3, "square": 9},
]


class Square:
    def __init__(self, fails_on=None, error=KeyboardInterrupt):
        self.seen, self.fails_on, self.error = [], fails_on, error

    def __call__(self, case):
        if case["n"] == self.fails_on:
            raise self.error
        self.seen.append(case["n"])
        return {"square": case["n"] ** 2}


def experiment(run):
    sizes = {"quick": CASES[:2], "paper": CASES}
    return Experiment("toy", sizes, run, lambda records, _: f"{len(records)} records")


def test_resumes_after_an_interruption_with_half_a_record(tmp_path):
    path, second = tmp_path / "results.jsonl", Square()
    with pytest.raises(KeyboardInterrupt):
        run_cases(Square(fails_on=3), CASES, path)
    path.write_bytes(path.read_bytes()[:-9])
    assert run_cases(second, CASES, path) == RECORDS
    assert second.seen == [2, 3]
    assert [json.loads(line)["case"] for line in path.read_text().splitlines()] == CASES


def test_a_changed_case_is_run_anew(tmp_path):
    path, second = tmp_path / "results.jsonl", Square()
    run_cases(Square(), CASES, path)
    assert run_cases(second, [{"n": 1, "cells": 8}], path) == [{"n": 1, "cells": 8, "square": 1}]
    assert second.seen == [1]


def test_a_failed_case_costs_none_of_the_others(tmp_path):
    path, second = tmp_path / "results.jsonl", Square()
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(ArithmeticError):
            run_cases(Square(0, ArithmeticError), CASES, path, pool)
        assert run_cases(second, CASES, path, pool) == RECORDS
    assert second.seen == [0]


def test_sizes_have_files_of_their_own_and_fresh_starts_again(tmp_path, capsys):
    run = Square()
    for arguments in ([], ["--size", "paper"], [], ["--fresh"]):
        experiment(run).main(["--output", str(tmp_path), *arguments])
    assert run.seen == [0, 1, 0, 1, 2, 3, 0, 1]
    assert (tmp_path / "toy-paper.md").read_text() == "4 records\n"
    assert capsys.readouterr().out.splitlines()[:2] == ["2 records", "4 records"]


def test_jobs_run_in_other_processes(tmp_path):
    assert experiment(dict).main(["--output", str(tmp_path), "--jobs", "2"]) == CASES[:2]


def test_runs_on_a_dask_scheduler(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with distributed.LocalCluster(dashboard_address="127.0.0.1:0", **settings) as cluster:
        arguments = ["--output", str(tmp_path), "--scheduler", cluster.scheduler_address]
        assert experiment(dict).main(arguments) == CASES[:2]
        assert cluster.scheduler.n_tasks == 2
