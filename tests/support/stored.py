"""Whether the files of an earlier release are read whole."""

import csv
import json

import numpy as np

from pyomo_tipa import files


def assert_read_whole(folder, problem, scratch, controlled=None):
    """Its files, read and written again, have all that they had.

    `controlled` is the problem of its controller, if that is another.
    """
    result, schedule, reduction = "result.json", "schedule.csv", "reduction.npz"
    system = problem.system
    files.write_result(scratch / result, problem, files.read_result(folder / result, problem))
    files.write_schedule(
        scratch / schedule, problem, files.read_schedule(folder / schedule, problem)
    )
    files.write_reduction(
        scratch / reduction, files.read_reduction(folder / reduction, system), system
    )
    parsers = {result: _json, schedule: _csv, reduction: _npz}
    if (saved := folder / "controller.json").exists():
        controller = files.read_controller(saved, controlled or problem)
        files.write_controller(scratch / saved.name, controller)
        parsers[saved.name] = _controller
    for name, parse in parsers.items():
        _assert_within(parse(folder / name), parse(scratch / name), name)


def _assert_within(old, new, place):
    if isinstance(old, dict):
        for key in old.keys() - {"software", "version", "format_version"}:
            _assert_within(old[key], new[key], f"{place}: {key}")
    elif isinstance(old, list):
        for one, other in zip(old, new, strict=True):
            _assert_within(one, other, place)
    else:
        assert np.array_equal(old, new), place


def _json(path):
    return json.loads(path.read_text("utf-8"))


def _controller(path):
    """Reading lengthens the course to the steps that the next plan needs."""
    document = _json(path)
    return document | {"course": document["course"][: document["settings"]["ahead"]]}


def _csv(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def _npz(path):
    with np.load(path) as arrays:
        return dict(arrays)
