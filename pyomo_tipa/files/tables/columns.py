"""Which of a table's columns hold the times, and which the values that are asked for."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from pyomo_tipa.errors import InputError
from pyomo_tipa.files.tables.table import Table, split_unit
from pyomo_tipa.files.tables.times import stamp_in
from pyomo_tipa.files.text import plain
from pyomo_tipa.problem.timing import UNITS

# In order of preference. Each may be followed by a unit in brackets.
TIME_NAMES = ("time", "t", "time (s)", "time [s]", "time_s", "t (s)", "t [s]")
OTHER_TIME_NAMES = (
    *("timestamp", "time stamp", "datetime", "date time", "date/time", "date_time", "date"),
    *(f"time_{unit}" for unit in UNITS if unit != "s"),
)

logger = logging.getLogger(__name__)


def find_columns(
    table: Table, names: Sequence[str] | None, time_column: str | None
) -> tuple[Table, list[int], list[int]]:
    """The table without its row of units, the one or two columns of times, and those of `names`."""
    chosen = [_named(table, name) for name in names or ()]
    clock = _timing(table, chosen) if time_column is None else _named(table, time_column)
    timing = _with_date(table, clock)
    chosen = chosen or _only_other(table, timing)
    (line, first), *others = table.rows
    # A unit may hold a digit, as W/m2 does, but does not start with one.
    cells = [first[column].strip(" +-.,'\u2212") for column in (*timing, *chosen)]
    if others and not any(map(str.isdecimal, cells[0] + "".join(cell[:1] for cell in cells))):
        message = "%s, line %d: Took a row without numbers for units. No value is converted."
        logger.warning(message, table.path, line)
        table = replace(table, rows=others, units=first)
    return table, timing, chosen


def _matching(table: Table, name: str) -> int | None:
    """The column of that name or else, if there is just one, of that name and a unit."""
    found = [k for k, cell in enumerate(table.header) if plain(split_unit(cell)[0]) == plain(name)]
    exact = [k for k in found if split_unit(table.header[k])[0] == name]
    found = exact or found
    return found[0] if len(found) == 1 and name not in table.header else table.find(name)


def _named(table: Table, name: str) -> int:
    return table.column(name) if (column := _matching(table, name)) is None else column


def _timing(table: Table, chosen: list[int]) -> int:
    stamped = [column for column in range(len(table.header)) if stamp_in(table, column)]
    named = (_matching(table, name) for name in (*TIME_NAMES, *OTHER_TIME_NAMES))
    # A capital T is a temperature, unless nothing else could be the time.
    capital = None
    for column in (column for column in named if column is not None):
        if split_unit(table.header[column])[0] != "T":
            return column
        capital = None if column in chosen else column
    if stamped and set(stamped) == set(_with_date(table, stamped[0])):
        return stamped[0]
    if capital is not None:
        return capital
    raise InputError(
        f"{table.path}: No column is named 'time'. Set time_column to one of {table.header[:30]}."
    )


def _with_date(table: Table, column: int) -> list[int]:
    """The column, or the pair of a date and a time of day that it belongs to."""
    stamps = {k: stamp for k in range(len(table.header)) if (stamp := stamp_in(table, k))}
    dates = [k for k, stamp in stamps.items() if stamp.day and not stamp.seconds]
    hours = [k for k, stamp in stamps.items() if not stamp.day]
    if column in dates and len(hours) > 1:
        names = [table.header[k] for k in hours]
        raise InputError(f"{table.path}: Set time_column to one of {names}.")
    if column in dates and hours and not _has_hours(table, column):
        return [column, hours[0]]
    return [dates[0], column] if column in hours and len(dates) == 1 else [column]


def _has_hours(table: Table, column: int) -> bool:
    # A workbook gives its dates the time 00:00:00.
    return any(":" in row[column].removesuffix("00:00:00") for _, row in table.rows[1:])


def _only_other(table: Table, timing: list[int]) -> list[int]:
    names = [name for column, name in enumerate(table.header) if name and column not in timing]
    if not names:
        raise InputError(f"{table.path}: There is no column of readings beside the time.")
    # By position, moving a column in a spreadsheet would silently swap two sensors.
    if len(names) > 1:
        raise InputError(
            f"{table.path}: There are several columns. Name them in the order of the outputs, "
            f"as in columns = {names[:30]}."
        )
    return [table.column(names[0])]
