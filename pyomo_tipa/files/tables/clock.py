"""Times as people write them: units, h:mm, dates, and the time zones that make them instants."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.files.text import plain, shown
from pyomo_tipa.problem.timing import UNITS

SPELLINGS = {
    **dict.fromkeys(("msec", "millisecond"), "ms"),
    **dict.fromkeys(("sec", "second"), "s"),
    **dict.fromkeys(("minute",), "min"),
    **dict.fromkeys(("hr", "hour"), "h"),
    **dict.fromkeys(("day",), "d"),
}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+)?"
    r"(?:(\d{1,4}|[a-z]{3,9})(?:\. ?|[-/ ])(\d{1,2}|[a-z]{3,9})(?:[.,] ?|[-/ ])(\d{1,4})\.?)"
    r"(?:(?:t|,? +|_)(?=\d)|$)"
)
CLOCK = re.compile(
    r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? *(?:([ap])\.?m\.?)?"
    r" *(z|utc|gmt)? *(?:([+-])([01]?\d)(?::?([0-5]\d))?)?"
)
# ISO 8601 without its punctuation.
COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)?")


class Stamp(NamedTuple):
    """A date's three parts as written, if any; the seconds since midnight; the offset from UTC."""

    day: tuple[str, ...]
    seconds: float
    offset: float | None


def parse_stamp(cell: str) -> Stamp | None:
    """A date, a time of day or both, from a tidy cell. None if it is neither."""
    if compact := COMPACT.match(cell):
        cell = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + cell[compact.end() :]
    day = DATE.match(cell)
    if day and day.end() == len(cell):
        return Stamp(day.groups(), 0.0, None)
    if not (clock := CLOCK.fullmatch(cell, day.end() if day else 0)):
        return None
    hours, minutes, seconds, half, utc, sign, ahead, ahead_minutes = clock.groups("")
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    if (half and int(hours) > 12) or (day and hour > 24) or int(ahead or 0) > 14:
        return None
    offset = 0.0 if utc else None
    if sign:
        offset = float(f"{sign}1") * (3600 * int(ahead) + 60 * int(ahead_minutes or 0))
    total = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
    return Stamp(day.groups() if day else (), total, offset)


def calendar_day(parts: tuple[str, ...], order: str) -> date | None:
    """The date whose parts come in `order`, as "dmy", unless they show their own. None if none."""
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not parts[0].isdigit():
        order = "mdy"
    elif not parts[1].isdigit():
        order = "ymd" if order == "ymd" else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4):
        return None
    try:
        # The century as in POSIX.
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        number = int(month) if month.isdigit() else MONTHS.index(month[:3]) + 1
        return date(century + int(year), number, int(day))
    except ValueError:
        return None


def unit_named(word: str) -> str | None:
    """The key of `UNITS` that a word stands for, if any."""
    word = plain(word).strip("()[]. ")
    word = word if word in UNITS else word.removesuffix("s")
    return word if word in UNITS else SPELLINGS.get(word)


def seconds_in(unit: Any) -> float:
    """The length of a problem's unit of time, which is a second if it is None."""
    if (name := "s" if unit is None else unit_named(str(unit))) is None:
        raise InputError(unknown_name("unit of time", unit, UNITS))
    return UNITS[name]


def zone_named(time_zone: Any) -> tzinfo | None:
    """A zone from its IANA name, or from an offset as "+01:00" for clocks that never change."""
    if time_zone is None or isinstance(time_zone, tzinfo):
        return time_zone
    name = str(time_zone)
    if (stamp := parse_stamp(f"0:00 {name.lower()}")) and stamp.offset is not None:
        return timezone(timedelta(seconds=stamp.offset))
    # Whether a file system minds the case must not decide whether a problem opens.
    known = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() not in known:
        cities = [zone for key, zone in known.items() if key.endswith(f"/{name.lower()}")]
        raise InputError(
            f"Unknown time_zone {name!r}. Give a name such as "
            f'"{min(cities, default="Europe/Berlin")}", or an offset such as "+01:00".'
        )
    return ZoneInfo(known[name.lower()])


def moment(start: Any, time_zone: Any = None) -> datetime | time | None:
    """A stated start as a time of day, or as a date and time, in `time_zone` if there is one."""
    zone = zone_named(time_zone)
    if isinstance(start, str):
        text = re.sub(r"^(?=\d:)", "0", start.strip())
        with suppress(ValueError):
            start = (time if text[2:3] == ":" else datetime).fromisoformat(text)
    if start is None or (isinstance(start, time) and start.tzinfo is None):
        return start
    if not isinstance(start, date):
        raise InputError(f'start must be like "2026-01-19 06:00" or "06:00", not {shown(start)}.')
    if not isinstance(start, datetime):
        start = datetime.combine(start, time())
    if zone is None:
        return start
    if start.tzinfo is not None:
        return start.astimezone(zone)
    first, second = offsets(start, zone)
    if first != second:
        raise InputError(
            f"start: {start} comes {'twice' if first > second else 'never'} in {zone}, as the "
            'clocks change. Add its offset, as in "+01:00".'
        )
    return start.replace(tzinfo=zone)


def offsets(wall: datetime, zone: tzinfo) -> tuple[float, float]:
    """A local time's offset from UTC before and after a change of clocks that it falls into."""
    before, after = (zone.utcoffset(wall.replace(fold=fold)) or timedelta(0) for fold in (0, 1))
    return before.total_seconds(), after.total_seconds()
