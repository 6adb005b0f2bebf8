"""Sensor readings from a CSV file, brought onto a problem's time grid."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.files.table import Table, read_table
from pyomo_tipa.files.text import PathLike
from pyomo_tipa.problem import checks
from pyomo_tipa.runtime.limits import require_memory

# Any other unit would need a conversion, so the user has to name that column.
TIME_NAMES = ("time", "t", "time (s)", "time [s]", "time_s", "t (s)", "t [s]")
# Times are rounded when they are saved. Readings may fall short by this share of the least step.
TIME_SLACK = 1e-3

logger = logging.getLogger(__name__)


def read_readings(
    path: PathLike,
    times: Floats,
    *,
    columns: Sequence[str] | None = None,
    time_column: str | None = None,
    time_scale: float = 1.0,
    outside: Literal["refuse", "hold"] = "refuse",
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Floats:
    """Readings (times, columns), interpolated linearly at `times`, as for `Problem.target`.

    Args:
        columns: The sensors, by their names in the header. Needed if there are several.
        time_column: "time" or "t" if left out.
        time_scale: The file's unit of time, in the problem's unit.
        outside: What to do before a sensor's first reading and after its last.
        decimal: The decimal mark, for a file whose numbers do not show it.
        encoding: The code page, for a file that is not in Unicode.
    """
    times = checks.array("times", times, (None,))
    time_scale = checks.number("time_scale", time_scale, positive=True)
    if outside not in ("refuse", "hold"):
        raise InputError(unknown_name("value of outside", outside, ("refuse", "hold")))
    if isinstance(columns, str) or (columns is not None and len(columns) == 0):
        raise InputError(f"columns must be a list of names, not {columns!r}.")
    time_names = TIME_NAMES if time_column is None else (time_column,)
    table = read_table(path, [*(columns or ()), *time_names], encoding=encoding)
    clock = _time_column(table, time_names)
    if columns is None:
        columns = _only_sensor(table, clock)
    sensors = [table.column(name) for name in columns]
    require_memory(8.0 * len(times) * len(sensors), "The readings", "Use fewer steps.")
    table = _without_units(table, [clock, *sensors])
    values = table.numbers([clock, *sensors], decimal)
    table.require_complete(values[:, :1], [clock])
    return np.column_stack(
        [
            _interpolate(table, column, time_scale * values[:, 0], readings, times, outside)
            for column, readings in zip(sensors, values.T[1:], strict=True)
        ]
    )


def _time_column(table: Table, names: Sequence[str]) -> int:
    for name in names:
        if (column := table.find(name)) is not None:
            return column
    raise InputError(
        f"{table.path}: No column is named {names[0]!r}. Set time_column to one of "
        f"{table.header[:30]}, and time_scale if its unit is not the problem's."
    )


def _only_sensor(table: Table, clock: int) -> list[str]:
    names = [name for column, name in enumerate(table.header) if name and column != clock]
    if not names:
        raise InputError(f"{table.path}: There is no column of readings beside the time.")
    # By position, moving a column in a spreadsheet would silently swap two sensors.
    if len(names) > 1:
        raise InputError(
            f"{table.path}: There are several columns. Name them in the order of the outputs, "
            f"as in columns = {names[:30]}."
        )
    return names


def _without_units(table: Table, columns: list[int]) -> Table:
    """Loggers put a row of units under the header."""
    (line, first), *others = table.rows
    if not others or any(c.isdecimal() for column in columns for c in first[column]):
        return table
    logger.warning(
        "%s, line %d: Skipped a row without numbers. No unit is converted.", table.path, line
    )
    return replace(table, rows=others)


def _interpolate(
    table: Table, column: int, clock: Floats, readings: Floats, times: Floats, outside: str
) -> Floats:
    sensor = f"{table.path}, column {table.header[column]!r}"
    rows = np.flatnonzero(~np.isnan(readings))
    if len(rows) == 0:
        raise InputError(f"{sensor}: There are no readings.")
    rows = rows[np.argsort(clock[rows], kind="stable")]
    known, values = clock[rows], readings[rows]
    for index in np.flatnonzero((np.diff(known) == 0) & (np.diff(values) != 0))[:1]:
        raise InputError(
            f"{table.place(rows[index + 1], column)}: Line {table.rows[rows[index]][0]} "
            f"has another reading for the same time, {known[index]:g}."
        )
    slack = TIME_SLACK * (abs(np.diff(times)).min() if len(times) > 1 else abs(times).sum())
    if outside == "refuse" and ((times < known[0] - slack) | (times > known[-1] + slack)).any():
        raise InputError(
            f"{sensor}: The readings cover the times from {known[0]:g} to {known[-1]:g}, and "
            f"the problem needs {times.min():g} to {times.max():g}. Add readings, or set "
            'outside = "hold" to keep the nearest one.'
        )
    if missing := len(readings) - len(rows):
        logger.warning("%s: Bridged %d missing of %d readings.", sensor, missing, len(readings))
    return np.interp(times, known, values)
