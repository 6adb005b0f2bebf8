"""Write the record of a release into tests/promises/VERSION.

python -m baselines.promises [--commit COMMIT]

It is of the present tree, or of a commit of this clone. The tests hold the tree to every record.
"""

import argparse
import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

from baselines.promises.samples import write_samples
from baselines.promises.surface import breaches, record

ROOT = Path(__file__).resolve().parents[2]


def write_record() -> None:
    found = record()
    path = ROOT / "tests" / "promises" / found["version"] / "surface.json"
    if path.exists() and (broken := breaches(json.loads(path.read_text("utf-8")), found)):
        raise SystemExit("\n".join([f"This would take promises out of {path}:", *broken]))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(found, indent=1) + "\n", encoding="utf-8")
    write_samples(path.parent)
    print(path.parent)


def write_record_of(commit: str) -> None:
    from baselines.release import released

    folder = Path(released(commit).name)
    # Results name the version that is installed, so this tree has to pass for that.
    version = tomllib.loads((folder / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    (about := folder / f"pyomo_tipa-{version}.dist-info").mkdir()
    (about / "METADATA").write_text(f"Name: pyomo-tipa\nVersion: {version}\n", encoding="utf-8")
    paths = os.pathsep.join([str(folder), str(ROOT)])
    command = [sys.executable, "-P", "-m", "baselines.promises"]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write the record of a release's promises.")
    parser.add_argument("--commit", help="the present tree if left out")
    commit = parser.parse_args().commit
    write_record() if commit is None else write_record_of(commit)
