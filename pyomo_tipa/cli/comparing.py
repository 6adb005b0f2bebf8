"""The compare command."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pyomo_tipa.cli.drawing import save_figure
from pyomo_tipa.cli.places import result_folder, spare_earlier
from pyomo_tipa.cli.settings import merge_options
from pyomo_tipa.cli.terminal import Exit, Outputs, answer, progress
from pyomo_tipa.comparison.compare import DEFAULT_SOLVERS, NONLINEAR_SOLVERS, compare
from pyomo_tipa.files.atomic import staged
from pyomo_tipa.files.problem_file import load_problem_file
from pyomo_tipa.files.results import software, to_json
from pyomo_tipa.files.versions import stamp
from pyomo_tipa.plots import plot_comparison

NAMES = TABLE_NAME, PICTURE_NAME = "comparison.json", "comparison.png"
# Branch and bound needs a limit. `tipa compare --help` states this one.
DEFAULT_SECONDS = 10.0


def compare_file(
    file: Path,
    solvers: Sequence[str] | None,
    flags: Mapping[str, Any],
    settings: Sequence[str],
    outputs: Outputs,
) -> Exit:
    names = ",".join(solvers or ()).replace(",", " ").split()
    with progress(f"Reading {file}") as tell:
        problem, from_file, inputs = load_problem_file(file)
        names = names or list(NONLINEAR_SOLVERS if problem.terms else DEFAULT_SOLVERS)
        options = merge_options(from_file, settings, flags)
        limit = options.pop("time_limit", None)
        limit = DEFAULT_SECONDS if limit is None else limit
        with result_folder(outputs, f"{file.stem}-compared", NAMES, inputs) as folder:
            tell(f"Running {len(names)} solvers for up to {limit:g} s each")
            comparison = compare(
                problem,
                solvers=names,
                time_limit=limit,
                options=options,
                callback=lambda row: tell(f"{row.solver} is done: {row.status}"),
            )
            document = {
                **stamp("comparison"),
                "time_limit": limit,
                "options": options,
                "software": software(),
                "source_names": problem.source_names,
                "rows": [dataclasses.asdict(row) for row in comparison.rows],
            }
            found = any(row.objective is not None for row in comparison.rows)
            interrupted = any(
                row.note.startswith("interrupted") or row.status == "skipped"
                for row in comparison.rows
            )
            folder = spare_earlier(folder, NAMES) if interrupted or not found else folder
            with staged(folder) as scratch:
                (scratch / TABLE_NAME).write_text(to_json(document), encoding="utf-8")
                save_figure(scratch / PICTURE_NAME, plot_comparison(comparison))
    written = [str(folder / name) for name in NAMES]
    if not outputs.as_json:
        print(comparison, end="\n\n")
    answer(outputs.as_json, document | {"files": written}, {"files": written})
    if interrupted:
        return Exit.INTERRUPTED
    return Exit.DONE if found else Exit.NOT_FEASIBLE
