"""A problem's times on the clock and the calendar."""

from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

from pyomo_tipa.errors import InputError, unknown_name

UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
"""The seconds in each unit of time."""
# A start that is only a time of day is put on this day, which is never shown.
ANY_DAY = date(2001, 1, 1)

Start = datetime | time


def checked_start(start: Any) -> Start | None:
    if isinstance(start, date) and not isinstance(start, datetime):
        return datetime.combine(start, time())
    if not isinstance(start, datetime | time | None):
        raise InputError(f"start must be a datetime or a time of day, not {start!r}.")
    return start


def seconds_in(unit: str | None) -> float:
    """A problem that states no unit counts in seconds, wherever a unit is needed."""
    if unit is not None and (not isinstance(unit, str) or unit not in UNITS):
        raise InputError(unknown_name("unit of time", unit, UNITS))
    return UNITS[unit or "s"]


def suiting_unit(seconds: float) -> str:
    """The largest unit of which that is more than two, or else seconds or less."""
    fitting = (unit for unit in ("d", "h", "min") if 2 * UNITS[unit] < seconds)
    return next(fitting, "s" if seconds >= 1 else "ms")


def moments(start: Start, seconds: Iterable[float]) -> list[datetime]:
    """What the clock shows that long after `start`, across any change of clocks."""
    first = start if isinstance(start, datetime) else datetime.combine(ANY_DAY, start)
    if first.tzinfo is None:
        return [first + timedelta(seconds=float(passed)) for passed in seconds]
    universal = first.astimezone(UTC)
    return [(universal + timedelta(seconds=float(s))).astimezone(first.tzinfo) for s in seconds]


def stamps(start: Start, seconds: Iterable[float]) -> list[str]:
    """`moments` as ISO 8601 text, or as hours that count on past 24 if there is no date."""
    if isinstance(start, datetime):
        return [moment.isoformat() for moment in moments(start, seconds)]
    midnight = datetime.combine(ANY_DAY, time())
    return [
        f"{(moment - midnight) // timedelta(hours=1):02}{moment.time().isoformat()[2:]}"
        for moment in moments(start.replace(tzinfo=None), seconds)
    ]


def clock_text(start: Start, seconds: float) -> str:
    """One moment as people write it."""
    (moment,) = moments(start, [seconds])
    shown = moment.time().isoformat("auto" if moment.second or moment.microsecond else "minutes")
    if isinstance(start, datetime):
        return f"{moment.date()} {shown}"
    day = (moment.date() - ANY_DAY).days
    return f"{shown} on day {day + 1}" if day else shown
