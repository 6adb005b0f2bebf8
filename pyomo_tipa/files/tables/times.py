"""From a table's column of times to the times of a problem."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.tables import clock
from pyomo_tipa.files.tables.numbers import tidy
from pyomo_tipa.files.tables.table import Table, split_unit
from pyomo_tipa.files.text import plain, shown
from pyomo_tipa.problem.timing import UNITS

HOUR, DAY = UNITS["h"], UNITS["d"]
EPOCH = datetime(1970, 1, 1)
# Numbers are Unix times if all lie between 2001 and 2100, in seconds or in milliseconds.
UNIX_RANGE = (1e9, 4.1e9)
# The same years as a spreadsheet counts days, which it shows when a date has lost its format.
SERIAL_DAYS = (36892, 73051)
ORDERS = {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy",)}
# Where and when clocks change, they do so early on a Sunday in one of these months.
CHANGING_MONTHS = (3, 4, 9, 10, 11)

logger = logging.getLogger(__name__)


class Times(NamedTuple):
    """The time of each row in the problem's unit, and what time 0 stands for."""

    values: Floats
    start: datetime | time | None


@dataclass(frozen=True)
class Calendar:
    """How a table's times relate to a problem's. The fields are arguments of `read_series`."""

    start: datetime | time | None
    unit: str | None
    zone: tzinfo | None
    day_first: bool | None
    time_scale: float | None

    def of_numbers(self, place: str, numbers: Floats, unit: str | None, *, strict: bool) -> Times:
        """Numbers in the table's `unit`, if any, which may be ignored unless `strict`."""
        if self.time_scale is not None:
            return Times(self.time_scale * numbers, self.start)
        for seconds in (numbers, numbers / 1000):
            if UNIX_RANGE[0] <= seconds.min() and seconds.max() <= UNIX_RANGE[1]:
                return self._of_instants(place, seconds, self.zone or UTC)
        if unit is not None and (self.unit is not None or self.start is not None):
            return Times(numbers * UNITS[unit] / clock.seconds_in(self.unit), self.start)
        if unit is None and numbers.min() > SERIAL_DAYS[0] and numbers.max() < SERIAL_DAYS[1]:
            logger.warning(
                "%s: The times are taken as plain numbers. If they are a spreadsheet's days, "
                "format them as dates. If not, state time_scale = 1.",
                place,
            )
        if unit not in (None, "s"):
            message = (
                f"{place}: The times are in {unit}, and the problem's unit of time is not known. "
                f'State it, as in unit = "s", or unit = "{unit}" to use them as they are.'
            )
            if strict:
                raise InputError(message)
            logger.warning("%s", message)
        return Times(numbers, self.start)

    def of_stamps(self, table: Table, columns: Sequence[int], unit: str) -> Times:
        """Dates, times of day or both, from one column or from a date's and a time's."""
        column, place = columns[-1], f"{table.path}, column {shown(table.header[columns[-1]])}"
        if self.time_scale is not None:
            raise InputError(f"{place}: time_scale is for plain numbers. State unit instead.")
        stamps = _stamps(table, columns, in_utc=bool(re.search(r"(\b|_)(utc|gmt)\W*$", unit)))
        seconds = np.array([stamp.seconds for stamp in stamps])
        if stamps[0].day:
            walls = seconds + _days(table, columns[0], stamps, self.day_first)
        else:
            seconds = seconds / 60 if unit == "mm:ss" else _past_midnight(table, column, seconds)
            if not isinstance(self.start, datetime) or unit == "mm:ss":
                return self._of_clock(place, seconds, elapsed=unit == "mm:ss")
            walls = seconds + _since_epoch(self.start.date())
        if stamps[0].offset is not None:
            ahead = np.array([stamp.offset for stamp in stamps])
            zone = timezone(timedelta(seconds=ahead[np.argmin(walls - ahead)]))
            return self._of_instants(place, walls - ahead, self.zone or zone)
        if self.zone is not None:
            return self._of_instants(place, _instants(table, column, walls, self.zone), self.zone)
        _require_steady_clocks(table, column, walls)
        return self._of_instants(place, walls, None)

    def _of_clock(self, place: str, seconds: Floats, *, elapsed: bool) -> Times:
        first, start = 0.0, self.start
        if isinstance(start, time) and not elapsed:
            first = (datetime.combine(EPOCH, start) - EPOCH).total_seconds()
        elif not elapsed:
            first = seconds.min()
            start = (EPOCH + timedelta(seconds=first)).time()
            if first:
                logger.warning(
                    '%s: The times count from the first row, %s. State start = "00:00" to count '
                    "from midnight.",
                    *(place, start),
                )
        return Times((seconds - first) / clock.seconds_in(self.unit), start)

    def _of_instants(self, place: str, seconds: Floats, zone: tzinfo | None) -> Times:
        """`seconds` count from 1970 in UTC or, without a zone, on the table's own clock."""
        start = self.start
        if not isinstance(start, datetime):
            first = EPOCH + timedelta(seconds=seconds.min())
            first = first if zone is None else first.replace(tzinfo=UTC).astimezone(zone)
            start = first if start is None else datetime.combine(first, start, first.tzinfo)
        if (zone is None) != (start.tzinfo is None):
            raise InputError(
                f"{place}: Of these times and the start, {start}, only one has a time zone. State "
                'time_zone for the other, as in "Europe/Berlin" or "UTC".'
            )
        origin = start.replace(tzinfo=start.tzinfo or UTC).timestamp()
        # Seconds since 1970 keep about seven decimals.
        return Times((seconds - origin).round(6) / clock.seconds_in(self.unit), start)


def stamp_in(table: Table, column: int) -> clock.Stamp | None:
    """A column's first stamp, below a row of units if there is one."""
    found = (clock.parse_stamp(tidy(row[column])) for _, row in table.rows[:2])
    return next(filter(None, found), None)


def unit_of(table: Table, column: int) -> str:
    """What the header or the row of units says of a column of times, or else its name."""
    name, unit = split_unit(table.header[column])
    unit = unit or (table.units[column] if table.units else "")
    return plain(unit or name).strip("()[]")


def _stamps(table: Table, columns: Sequence[int], *, in_utc: bool) -> list[clock.Stamp]:
    stamps: list[clock.Stamp] = []
    for index, (_, row) in enumerate(table.rows):
        parts = [clock.parse_stamp(tidy(row[column])) for column in columns]
        for column, part in zip(columns, parts, strict=True):
            if part is None:
                problem = f"{shown(row[column])} is no date or time like 2026-01-19 06:30"
                problem = problem if row[column].strip() else "The value is missing"
                raise InputError(f"{table.place(index, column)}: {problem}.")
        day, *_, hour = [part for part in parts * 2 if part is not None]
        offset = 0.0 if in_utc and hour.offset is None else hour.offset
        stamps.append(clock.Stamp(day.day, hour.seconds, offset))
        if bool(day.day) != bool(stamps[0].day) or (offset is None) != (stamps[0].offset is None):
            raise InputError(
                f"{table.place(index, columns[-1])}: {shown(row[columns[-1]])} has another form "
                "than the first row. Give all rows a date, and an offset, or none."
            )
    return stamps


def _since_epoch(day: date) -> float:
    return DAY * (day - EPOCH.date()).days


def _days(table: Table, column: int, stamps: list[clock.Stamp], day_first: bool | None) -> Floats:
    """(rows,) each date's midnight, in the one order of day, month and year that fits them all."""
    written = list(dict.fromkeys(stamp.day for stamp in stamps))
    readings = [[clock.calendar_day(day, order) for day in written] for order in ORDERS[day_first]]

    def cell(index: int) -> str:
        row = [stamp.day for stamp in stamps].index(written[index])
        return f"{table.place(row, column)}: {shown(table.rows[row][1][column])}"

    fitting = [[day for day in days if day] for days in readings if None not in days]
    if not fitting:
        index = max(days.index(None) for days in readings)
        raise InputError(f"{cell(index)} is no date in this table's order of day and month.")
    for one, other in pairwise(fitting):
        for index in np.flatnonzero(np.not_equal(np.array(one), np.array(other)))[:1]:
            raise InputError(
                f"{cell(index)} may be {one[index]} or {other[index]}. State day_first = true or "
                "day_first = false, or write the dates as year-month-day with all four digits."
            )
    midnights = dict(zip(written, map(_since_epoch, fitting[0]), strict=True))
    return np.array([midnights[stamp.day] for stamp in stamps])


def _past_midnight(table: Table, column: int, seconds: Floats) -> Floats:
    """Times of day, in which a fall by half a day or more starts the next day."""
    falls = np.diff(seconds, prepend=seconds[0]) <= -DAY / 2
    result = seconds + DAY * np.cumsum(falls) * (seconds <= DAY)
    changes = np.diff(result)
    if (changes > 0).any() or len(changes) == 1:
        for row in np.flatnonzero(changes < 0)[:1]:
            raise InputError(
                f"{table.place(row + 1, column)}: The time goes back. Sort the rows or, if this "
                "is the next day, add dates or count on, as in 25:00."
            )
    return result


def _instants(table: Table, column: int, walls: Floats, zone: tzinfo) -> Floats:
    """Local times in UTC. The order of the rows tells the two passes of a repeated hour apart."""
    local = [EPOCH + timedelta(seconds=wall) for wall in walls.tolist()]
    before, after = np.array([clock.offsets(wall, zone) for wall in local]).T
    for row in np.flatnonzero(before < after)[:1]:
        raise InputError(
            f"{table.place(row, column)}: The clocks skip {local[row]} in {zone}. If those of "
            'the table never change, state their offset, as in time_zone = "+01:00".'
        )
    repeated = np.flatnonzero(before > after)
    result = walls - before
    for rows in np.split(repeated, np.flatnonzero(np.diff(repeated) > 1) + 1):
        if not len(rows):
            continue
        rows = rows[::-1] if walls[0] > walls[-1] else rows
        changes = np.diff(walls[rows])
        turns = np.flatnonzero(changes < 0 if (changes < 0).any() else changes == 0)
        if len(turns) != 1:
            raise InputError(
                f"{table.place(rows[0], column)}: {local[rows[0]]} comes twice in {zone}, and the "
                "rows do not show which is meant. Give the times offsets, as in 02:30+01:00."
            )
        second = rows[turns[0] + 1 :]
        result[second] = walls[second] - after[second]
    return result


def _require_steady_clocks(table: Table, column: int, walls: Floats) -> None:
    """Refuse evenly spaced local times that gain or lose an hour when clocks are changed."""
    changes = np.diff(walls) * (-1 if walls[0] > walls[-1] else 1)
    usual = np.median(changes) if len(changes) > 2 else np.inf
    for row in np.flatnonzero(abs(abs(changes - usual) - HOUR) < 60).tolist():
        wall = EPOCH + timedelta(seconds=walls[row : row + 2].min())
        if wall.month in CHANGING_MONTHS and wall.weekday() == 6 and wall.hour < 4:
            raise InputError(
                f"{table.place(row + 1, column)}: The clocks seem to change here. State "
                'time_zone, as in "Europe/Berlin", or "UTC" if they do not.'
            )
