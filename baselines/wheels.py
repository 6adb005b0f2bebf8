"""Whether pip finds a wheel of every dependency, for each platform and each supported Python.

python -m baselines.wheels [--size quick|paper] [--fresh]

It needs the package index, and installs nothing. pip judges markers by the machine that it runs
on, whatever its platform options say, so they are judged here for the target.
"""

import json
import re
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterable
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from baselines.experiments.runner import Experiment, Record, markdown_table

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
PYTHONS = re.findall(r"Python :: (3\.\d+)", " ".join(PROJECT["classifiers"]))
# The system and the processor, as markers name them.
PLATFORMS = {
    "Windows, x86-64": ("Windows", "AMD64"),
    "Windows, ARM": ("Windows", "ARM64"),
    "macOS, x86-64": ("Darwin", "x86_64"),
    "macOS, ARM": ("Darwin", "arm64"),
    "Linux, x86-64": ("Linux", "x86_64"),
    "Linux, ARM": ("Linux", "aarch64"),
}
# The oldest systems that are asked for. pip adds the tags of older ones for macOS only.
MACOS, GLIBC = "14_0", 28


def tags(system: str, machine: str) -> list[str]:
    if system == "Windows":
        return [f"win_{machine.lower()}"]
    if system == "Darwin":
        return [f"macosx_{MACOS}_{machine}"]
    kinds = (*(f"_2_{minor}" for minor in range(GLIBC, 4, -1)), "2014")
    return [f"manylinux{kind}_{machine}" for kind in kinds]


def needed(lines: Iterable[str], case: Record) -> dict[str, str]:
    """By name, the requirements that hold on the case's platform, without their markers."""
    system, machine = PLATFORMS[case["platform"]]
    environment = {
        "platform_system": system,
        "platform_machine": machine,
        "sys_platform": "win32" if system == "Windows" else system.lower(),
        "os_name": "nt" if system == "Windows" else "posix",
        "python_version": case["python"],
        "python_full_version": f"{case['python']}.0",
        "extra": "",
    }
    return {
        canonicalize_name(one.name): f"{one.name}{one.specifier}"
        for one in map(Requirement, lines)
        if one.marker is None or one.marker.evaluate(environment)
    }


def ask_pip(requirements: Iterable[str], case: Record) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as nowhere:
        command = [
            *(sys.executable, "-m", "pip", "install", "--dry-run", "--quiet", "--report=-"),
            *("--ignore-installed", "--only-binary=:all:", f"--target={nowhere}"),
            *(f"--platform={tag}" for tag in tags(*PLATFORMS[case["platform"]])),
            f"--python-version={case['python']}",
        ]
        return subprocess.run([*command, *requirements], capture_output=True, encoding="utf-8")


def run(case: Record) -> Record:
    wanted = needed(PROJECT["dependencies"], case)
    names = (canonicalize_name(Requirement(line).name) for line in PROJECT["dependencies"])
    without, missing, found = [name for name in names if name not in wanted], [], {}
    while wanted:
        asked = ask_pip(wanted.values(), case)
        if asked.returncode:
            lacking = re.search(r"No matching distribution found for ([\w.-]+)", asked.stderr)
            if lacking is None or canonicalize_name(lacking[1]) not in wanted:
                raise RuntimeError(asked.stderr)
            missing.append(wanted.pop(canonicalize_name(lacking[1])))
            continue
        packages = [entry["metadata"] for entry in json.loads(asked.stdout)["install"]]
        found |= {canonicalize_name(one["name"]): one["version"] for one in packages}
        further = needed((line for one in packages for line in one.get("requires_dist", ())), case)
        wanted = {name: line for name, line in further.items() if name not in found}
    return {"without": without, "missing": missing, "found": found}


def report(records: list[Record], figure: Path) -> str:
    rows: dict[str, list[str]] = {}
    for record in records:
        lacking = ", ".join(Requirement(line).name for line in record["missing"])
        without = f", without {' and '.join(record['without'])}" * bool(record["without"])
        row = rows.setdefault(record["platform"], [record["platform"]])
        row.append(f"**No: {lacking}**" if lacking else f"Yes{without}")
    return markdown_table(["Platform", *dict.fromkeys(r["python"] for r in records)], rows.values())


SIZES = {
    "quick": [{"platform": "Windows, x86-64", "python": PYTHONS[0]}],
    "paper": [{"platform": name, "python": python} for name in PLATFORMS for python in PYTHONS],
}
BENCHMARK = Experiment("wheels", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
