"""Writing CSV files with a row for each step, in which names stay text."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_tipa.answers.prediction import predict
from pyomo_tipa.arrays import Floats
from pyomo_tipa.files.atomic import replacing
from pyomo_tipa.files.tables.table import escape
from pyomo_tipa.files.text import PathLike, plain
from pyomo_tipa.files.versions import VERSIONS
from pyomo_tipa.problem import timing
from pyomo_tipa.problem.problem import Problem

# The version is a column, not a title, so that any program reads the file as a plain table.
VERSION = "format_version"


def write_outputs(path: PathLike, problem: Problem, control: Floats) -> None:
    """Write what `predict` gives for a control (steps, sources) as CSV, by name and time."""
    table, (times, stamps) = predict(problem, control), edges(problem)
    own = {"time": times[1:]} | ({"stamp": stamps[1:]} if stamps else {})
    names = apart(table, [VERSION, "step", *own], "output")
    cells = ([f"{value:.10g}" for value in column] for column in table.values())
    write_steps(path, "outputs", own, names, cells)


def edges(problem: Problem) -> tuple[list[str], list[str]]:
    """The times from 0 to the end of each step, and their stamps if the problem has a start."""
    times, seconds = (0, *problem.times), problem.step_seconds * np.arange(problem.steps + 1)
    stamps = [] if problem.start is None else timing.stamps(problem.start, seconds)
    return [f"{time:.12g}" for time in times], stamps


def apart(names: Iterable[str], own: Sequence[str], kind: str) -> list[str]:
    """The names with one kind of line end, and kept apart from the file's `own` columns."""
    names = [name.replace("\r\n", "\n").replace("\r", "\n") for name in names]
    return [f"{name} ({kind})" if plain(name) in own else name for name in names]


def write_steps(
    path: PathLike,
    kind: str,
    own: Mapping[str, Sequence[str]],
    names: Sequence[str],
    columns: Iterable[Iterable[Any]],
) -> None:
    """The version of `kind` and the step, then the file's `own` columns, then the named ones."""
    header = [VERSION, "step", *own, *map(escape, names)]
    # Spreadsheets take a file without the mark for their local code page.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with replacing(path) as scratch, scratch.open("w", encoding=encoding, newline="") as stream:
        # Where the semicolon separates, a name's own would start a new cell, perhaps a formula.
        quoting = csv.QUOTE_ALL if set("".join(header)) & set(";\t|") else csv.QUOTE_MINIMAL
        csv.writer(stream, quoting=quoting).writerow(header)  # type: ignore[arg-type]
        rows = enumerate(zip(*own.values(), *columns, strict=True))
        csv.writer(stream).writerows([VERSIONS[kind], step, *row] for step, row in rows)
