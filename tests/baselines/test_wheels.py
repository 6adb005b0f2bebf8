import json
from subprocess import CompletedProcess

from baselines import wheels


def test_pymetis_is_required_only_where_it_has_wheels():
    cases = [{"platform": name, "python": "3.12"} for name in wheels.PLATFORMS]
    found = [
        c["platform"]
        for c in cases
        if "pymetis" in wheels.needed(wheels.PROJECT["dependencies"], c)
    ]
    assert found == ["macOS, x86-64", "macOS, ARM", "Linux, x86-64"]


def test_a_missing_wheel_is_found_even_if_only_the_target_needs_it(monkeypatch):
    def pip(requirements, case):
        for line in (line for line in requirements if line.startswith(("numba", "colors"))):
            return CompletedProcess([], 1, "", f"ERROR: No matching distribution found for {line}")
        typer = {"name": "typer", "version": "1", "requires_dist": ["colors; os_name == 'nt'"]}
        return CompletedProcess([], 0, json.dumps({"install": [{"metadata": typer}]}), "")

    monkeypatch.setattr(wheels, "ask_pip", pip)
    cases = [{"platform": name, "python": "3.11"} for name in ("Windows, ARM", "Linux, ARM")]
    table = wheels.report([case | wheels.run(case) for case in cases], None)
    assert table.splitlines()[2:] == [
        "| Windows, ARM | **No: numba, colors** |",
        "| Linux, ARM | **No: numba** |",
    ]
