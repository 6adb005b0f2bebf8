"""A control as a CSV file: a row for each step, a column for each source."""

import logging
from collections.abc import Sequence

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.files.by_step import VERSION, apart, edges, write_steps
from pyomo_tipa.files.tables.table import Table, read_table
from pyomo_tipa.files.text import PathLike, located
from pyomo_tipa.files.versions import check_version
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem

OWN_COLUMNS = (VERSION, "step", "start_time", "end_time")
# These are not read back, so that one day's schedule can start the next day's solve.
STAMP_COLUMNS = ("start_stamp", "end_stamp")
# A spreadsheet saves times as it shows them, rounded. A share of the step.
TIME_SLACK = 0.25
# How far from 0 or 1 other solvers leave their binaries.
BINARY_TOLERANCE = 1e-6
WORDS = {"on": "1", "true": "1", "yes": "1", "off": "0", "false": "0", "no": "0"}

logger = logging.getLogger(__name__)


def write_schedule(path: PathLike, problem: Problem, control: Floats) -> None:
    """Write a control (steps, sources) as CSV."""
    control = checks.array("control", control, (problem.steps, problem.system.sources))
    times, stamps = edges(problem)
    own = {"start_time": times[:-1], "end_time": times[1:]}
    own |= dict(zip(STAMP_COLUMNS, (stamps[:-1], stamps[1:]), strict=True)) if stamps else {}
    cells = (map(_cell, column) for column in control.T.tolist())
    write_steps(path, "schedule", own, _column_names(problem), cells)


def read_schedule(
    path: PathLike, problem: Problem, *, decimal: str | None = None, encoding: str | None = None
) -> Floats:
    """The control (steps, sources) in a CSV file.

    Sources are matched by name. Only their columns are needed in a file written by hand.
    `decimal` and `encoding` are as for `read_readings`.
    """
    names = _column_names(problem)
    table = read_table(path, [*names, *OWN_COLUMNS], encoding=encoding)
    own = {name: column for name in OWN_COLUMNS if (column := table.find(name)) is not None}
    if VERSION in own:
        version = np.nan_to_num(table.numbers([own[VERSION]]), nan=1).max()
        with located(path):
            check_version("schedule", int(version) if version % 1 == 0 else float(version))
    sources = _source_columns(table, names, list(own.values()))
    for _, row in table.rows:
        for column in sources:
            row[column] = WORDS.get(row[column].strip().lower(), row[column])
    columns = [*own.values(), *sources]
    values = table.numbers(columns, decimal)
    needed = slice(VERSION in own, None)
    table.require_complete(values[:, needed], columns[needed])
    if len(values) != problem.steps:
        raise InputError(
            f"{path}: The schedule has {len(values)} steps, and the problem {problem.steps}."
        )
    control = _snap(table, sources, values[:, len(own) :], problem)
    return control[_order(table, own, dict(zip(own, values.T, strict=False)), problem)]


def _cell(value: float) -> str:
    if value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return repr(value)


def _column_names(problem: Problem) -> list[str]:
    own = OWN_COLUMNS + (() if problem.start is None else STAMP_COLUMNS)
    return apart(problem.source_names, own, "source")


def _source_columns(table: Table, names: Sequence[str], own: list[int]) -> list[int]:
    found = {name: table.find(name) for name in names}
    taken = {*own, *found.values(), *map(table.find, STAMP_COLUMNS)}
    others = {cell: k for k, cell in enumerate(table.header) if cell and k not in taken}
    missing = [name for name, column in found.items() if column is None]
    if missing and others:
        raise InputError(f"{table.path}: {unknown_name('column', next(iter(others)), missing)}")
    if missing:
        raise InputError(f"{table.path}: There is no column for the source {missing[0]!r}.")
    for name, column in others.items():
        # Remarks do no harm, but zeros and ones are a source of some other problem.
        if all(row[column].strip().lower() in ("0", "1", *WORDS) for _, row in table.rows):
            raise InputError(f"{table.path}: The column {name!r} is no source of the problem.")
        logger.warning("%s: Ignored the column %r, which is no source.", table.path, name)
    columns = [column for column in found.values() if column is not None]
    if len(set(columns)) < len(names):
        raise InputError(f"{table.path}: Two sources match one column. Give each its exact name.")
    return columns


def _snap(table: Table, columns: list[int], control: Floats, problem: Problem) -> Floats:
    nearest = np.where(problem.on_off, control > 0.5, control)
    for row, source in np.argwhere(abs(control - nearest) > BINARY_TOLERANCE)[:1]:
        raise InputError(
            f"{table.place(row, columns[source])}: An on/off source must be 0 or 1, "
            f"not {control[row, source]:g}."
        )
    return nearest


def _order(
    table: Table, own: dict[str, int], values: dict[str, Floats], problem: Problem
) -> list[int]:
    """The rows in the order of time, which must be the problem's."""
    key = next((values[name] for name in OWN_COLUMNS[1:] if name in own), np.arange(problem.steps))
    order = np.argsort(key, kind="stable")
    slack = TIME_SLACK * problem.time_step
    for name, expected, tolerance in (
        ("step", np.arange(problem.steps) + (key.min() == 1), 0),
        ("start_time", problem.times - problem.time_step, slack),
        ("end_time", problem.times, slack),
    ):
        actual = values[name][order] if name in own else expected
        for step in np.flatnonzero(abs(actual - expected) > tolerance)[:1]:
            raise InputError(
                f"{table.place(order[step], own[name])}: Found {actual[step]:g} where the "
                f"problem has {expected[step]:g}. Remove the column to use the rows as they are."
            )
    return order.tolist()
