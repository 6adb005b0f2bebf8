"""Quantities that vary in time, from a table to a problem's steps."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, tzinfo
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.files.tables import clock
from pyomo_tipa.files.tables.columns import OTHER_TIME_NAMES, TIME_NAMES, find_columns
from pyomo_tipa.files.tables.table import Table, read_table
from pyomo_tipa.files.tables.times import UNIX_RANGE, Calendar, stamp_in, unit_of
from pyomo_tipa.files.text import PathLike, plain
from pyomo_tipa.problem import checks
from pyomo_tipa.runtime.limits import require_memory

# Times are rounded when they are saved. Readings may fall short by this share of the least step.
TIME_SLACK = 1e-3
# A time that round-off has put within this share of the horizon from a jump lies on it.
JUMP_SLACK = 1e-13

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class Series:
    """Columns of a table as functions of a problem's time.

    Attributes:
        names: The columns' names.
        times: (rows,) rising, in the problem's unit. A time that comes twice is a jump.
        values: (rows, columns), with NaN where one is missing.
        start: What time 0 stands for: a date and time, a time of day, or None if unknown.
        hold, outside: As for `read_series`.
    """

    path: PathLike
    names: tuple[str, ...]
    times: Floats
    values: Floats
    start: datetime | time | None
    hold: bool
    outside: str

    def at(self, times: Any, *, before: bool = False) -> Floats:
        """(times, columns) the values. At a jump the new one holds or, if `before`, the old."""
        times = checks.array("times", times, (None,))
        nudge = (-JUMP_SLACK if before else JUMP_SLACK) * abs(times).max(initial=0)
        side: Literal["left", "right"] = "left" if before else "right"
        return np.column_stack(
            [
                self._piece(known, values, times, np.searchsorted(known, times + nudge, side))
                for known, values in self._columns(times)
            ]
        )

    def mean(self, edges: Any) -> Floats:
        """(edges - 1, columns) the exact means from each of the rising times to the next."""
        edges = checks.array("edges", edges, (None,))
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise InputError("edges must be two or more rising times.")
        means = []
        for known, values in self._columns(edges):
            # Between these cuts the series is linear, so its mean is its value in the middle.
            cuts = np.union1d(edges, np.clip(known, edges[0], edges[-1]))
            middles = (cuts[1:] + cuts[:-1]) / 2
            steps = np.searchsorted(edges, cuts[:-1], "right") - 1
            shares = np.diff(cuts) / np.diff(edges)[steps]
            pieces = self._piece(known, values, middles, np.searchsorted(known, middles))
            means.append(np.bincount(steps, shares * pieces))
        return np.column_stack(means)

    def _piece(self, known: Floats, values: Floats, times: Floats, following: Any) -> Floats:
        """The values at `times`, each of which comes just before the row `following`."""
        left, right = np.maximum(following - 1, 0), np.minimum(following, len(known) - 1)
        if self.hold:
            return values[left]
        width = np.where(left < right, known[right] - known[left], np.inf)
        share = np.clip((times - known[left]) / width, 0, 1)
        slope = (values[right] - values[left]) / width
        between = values[left] + slope * np.maximum(times - known[left], 0)
        return np.where(share == 1, values[right], between)

    def _columns(self, times: Floats) -> list[tuple[Floats, Floats]]:
        """Each column's times and values without its gaps, if they cover `times`."""
        require_memory(8.0 * len(times) * len(self.names), "The readings", "Use fewer steps.")
        columns = []
        for name, values in zip(self.names, self.values.T, strict=True):
            present = ~np.isnan(values)
            columns.append((self.times[present], values[present]))
            if len(times):
                self._require_cover(f"{self.path}, column {name!r}", self.times[present], times)
            if missing := np.count_nonzero(~present):
                message = "%s, column %r: Bridged %d missing of %d readings."
                logger.warning(message, self.path, name, missing, len(values))
        return columns

    def _require_cover(self, place: str, known: Floats, times: Floats) -> None:
        first, last = known[0], known[-1]
        if self.hold:
            # The last row of an hourly tariff holds for its hour.
            earlier = known[known < last]
            last = 2 * last - earlier[-1] if len(earlier) else np.inf
        since = "" if self.start is None else f", counted from {self.start}"
        cover = (
            f"{place}: The readings cover the times from {first:g} to {last:g}, and the problem "
            f"needs {times.min():g} to {times.max():g}{since}."
        )
        slack = TIME_SLACK * _least_step(times)
        misses = first > times.max() + slack or last < min(0, times.min())
        if self.outside == "hold" and misses:
            logger.warning("%s One reading holds throughout. Check start and unit.", cover)
        if self.outside == "refuse" and (times.min() < first - slack or times.max() > last + slack):
            hold = "" if misses else ', or set outside = "hold" to keep the nearest one'
            raise InputError(f"{cover} Check start and unit, or add readings{hold}.")


def read_series(
    path: PathLike,
    columns: Sequence[str] | None = None,
    *,
    hold: bool = False,
    outside: Literal["refuse", "hold"] = "refuse",
    start: datetime | date | time | str | None = None,
    unit: str | None = None,
    time_zone: str | tzinfo | None = None,
    day_first: bool | None = None,
    time_column: str | None = None,
    time_scale: float | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Series:
    """Columns of a CSV file or an xlsx workbook that has a column of times.

    Args:
        columns: By their names in the header. Needed if there are several.
        hold: Whether a value holds until the next row, instead of being interpolated linearly.
        outside: What to do before a column's first value and after its last.
        start: What the problem's time 0 stands for. Stamps count from the earliest if left out.
        unit: The problem's unit of time: "s", "min", "h" or "d". Seconds if left out.
        time_zone: Of `start` and of the stamps, where they have no offset.
        day_first: Whether 01/02/2026 is in February, for dates that leave it open.
        time_column: Needed unless it has a usual name or holds the only stamps.
        time_scale: For times that are plain numbers: their unit, in the problem's unit.
        sheet: For a workbook in which several sheets fit.
        decimal: The decimal mark, for a file whose numbers do not show it.
        encoding: The code page, for a file that is not in Unicode.
    """
    if outside not in ("refuse", "hold"):
        raise InputError(unknown_name("value of outside", outside, ("refuse", "hold")))
    if isinstance(columns, str) or (columns is not None and len(columns) == 0):
        raise InputError(f"columns must be a list of names, not {columns!r}.")
    if not (isinstance(hold, bool) and isinstance(day_first, bool | None)):
        raise InputError("hold and day_first must be true or false.")
    if time_scale is not None:
        time_scale = checks.number("time_scale", time_scale, positive=True)
    clock.seconds_in(unit)
    zone = clock.zone_named(time_zone)
    if zone is None and isinstance(start, datetime) and isinstance(start.tzinfo, ZoneInfo):
        zone = start.tzinfo
    calendar = Calendar(clock.moment(start, zone), unit, zone, day_first, time_scale)
    names = [*(columns or ()), *(TIME_NAMES if time_column is None else [time_column])]
    table = read_table(path, names, hints=OTHER_TIME_NAMES, encoding=encoding, sheet=sheet)
    table, timing, chosen = find_columns(table, columns, time_column)
    if stamp_in(table, timing[-1]):
        values = table.numbers(chosen, decimal, switches=chosen)
        times = calendar.of_stamps(table, timing, unit_of(table, timing[-1]))
    else:
        numbers = table.numbers([*timing, *chosen], decimal, switches=chosen)
        table.require_complete(numbers[:, :1], timing)
        stated = clock.unit_named(unit_of(table, timing[0]).removeprefix("time_"))
        # A column that was asked for, or is named plainly, counts in the problem's unit by default.
        strict = time_column is None and plain(table.header[timing[0]]) not in ("time", "t")
        times = calendar.of_numbers(str(path), numbers[:, 0], stated, strict=strict)
        values = numbers[:, 1:]
    order = np.arange(len(values))[:: -1 if (np.diff(times.values) <= 0).all() else 1]
    order = np.sort(order) if np.ptp(times.values) == 0 else order
    order = order[np.argsort(times.values[order], kind="stable")]
    table = replace(table, rows=[table.rows[row] for row in order])
    for column, readings in zip(chosen, values[order].T, strict=True):
        _require_single_values(table, column, order, times.values[order], readings)
    return Series(
        path=path,
        names=tuple(table.header[column] for column in chosen),
        times=times.values[order],
        values=values[order],
        start=times.start,
        hold=hold,
        outside=outside,
    )


def read_readings(path: PathLike, times: Floats, **options: Any) -> Floats:
    """(times, columns) a table's values at `times`, as for `Problem.target`.

    The options are the arguments of `read_series`.
    """
    times = checks.array("times", times, (None,))
    # Who asks for times this large means the table's numbers as they stand.
    if times.max(initial=0) >= UNIX_RANGE[0] and not {"start", "unit"} & options.keys():
        options.setdefault("time_scale", 1.0)
    return read_series(path, **options).at(times)


def _least_step(times: Floats) -> float:
    return float(abs(np.diff(times)).min() if len(times) > 1 else abs(times).sum())


def _require_single_values(
    table: Table, column: int, order: Any, times: Floats, values: Floats
) -> None:
    """Two values for one time are a jump if they are neighbours in the file, and else a clash."""
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) == 0:
        raise InputError(
            f"{table.path}, column {table.header[column]!r}: There are no readings. If they are "
            "a workbook's formulas, open and save it."
        )
    jumps = np.flatnonzero((np.diff(times[rows]) == 0) & (np.diff(values[rows]) != 0))
    apart = abs(np.diff(order[rows])[jumps]) > 1
    again = np.diff(times[rows[jumps]], prepend=-np.inf) == 0
    for index in jumps[apart | again][:1]:
        raise InputError(
            f"{table.place(rows[index + 1], column)}: Line {table.rows[rows[index]][0]} has "
            "another reading for the same time. A jump is two rows in a row. If the clocks were "
            "put back, state time_zone."
        )
