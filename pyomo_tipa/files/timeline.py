"""A problem file's time, and its quantities that vary in time, brought onto the steps."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.build import step_length
from pyomo_tipa.files import schema
from pyomo_tipa.files.references import References
from pyomo_tipa.files.tables import clock
from pyomo_tipa.files.tables.grids import has_times
from pyomo_tipa.files.tables.series import Series, read_series
from pyomo_tipa.files.tables.times import UNIX_RANGE
from pyomo_tipa.files.text import located
from pyomo_tipa.files.validation import explain
from pyomo_tipa.problem import checks, timing
from pyomo_tipa.runtime.limits import require_memory


class Kind(NamedTuple):
    """Whether a quantity is held unless the file says otherwise, and its value for each step."""

    hold: bool
    sample: Callable[[Series, Floats], Floats]


def _both_sides(series: Series, edges: Floats) -> Floats:
    """A bound that jumps at the end of a step binds on both sides, as states do not jump."""
    return np.array([series.at(edges[1:], before=True), series.at(edges[1:])])


def _least(series: Series, edges: Floats) -> Floats:
    margin = 1e-9 * edges[1]
    steps, into = np.divmod(series.times, edges[1])
    inside = (steps >= 0) & (steps < len(edges) - 1) & (margin < into) & (into < edges[1] - margin)
    least = np.minimum(series.at(edges[:-1]), series.at(edges[1:], before=True))
    for before in (False, True):
        np.minimum.at(
            least, steps[inside].astype(int), series.at(series.times[inside], before=before)
        )
    return least


AT_END = Kind(False, lambda series, edges: series.at(edges[1:]))
LOWER = Kind(True, lambda series, edges: _both_sides(series, edges).max(axis=0))
UPPER = Kind(True, lambda series, edges: _both_sides(series, edges).min(axis=0))
LOAD = Kind(False, Series.mean)
PRICE = Kind(True, Series.mean)
LIMIT = Kind(True, _least)


@dataclass
class Timeline:
    """Attributes:
    start: The stated one, or else that of the tables read so far.
    """

    stated: schema.Time
    files: References
    steps: int
    step: float
    unit: str | None
    start: timing.Start | None

    def fields(self) -> dict[str, Any]:
        """The fields of `Problem` that are known only once every table has been read."""
        return {"start": self.start, "time_unit": self.unit}

    def array(self, key: str, value: Any, kind: Kind) -> Any:
        """What `References.array` gives, or (steps, columns) from a table with times."""
        entry = {"file": value} if isinstance(value, str) else value
        if not isinstance(entry, dict) or not isinstance(entry.get("file"), str):
            return self.files.array(key, value, rows=self.steps)
        with located(key):
            if set(entry) - {"file", "name"} or has_times(self.files.path(entry["file"])):
                return self.sample(_reference(entry), kind)
        return self.files.array(key, value, rows=self.steps)

    def vector(self, key: str, value: Any, kind: Kind) -> Any:
        """A number or (steps,)."""
        result = self.array(key, value, kind)
        return checks.by_step(key, result, self.steps, infinite=True) if np.ndim(result) else result

    def sample(self, table: schema.Table, kind: Kind) -> Floats:
        """(steps, columns)."""
        require_memory(64.0 * self.steps, f"A table on {self.steps:,} steps", "Use fewer steps.")
        stated, edges = self.stated, self.step * np.arange(self.steps + 1)
        shared = {"time_zone": stated.time_zone, "day_first": stated.day_first}
        options = {"hold": kind.hold, **shared, **table.given("file", "column")}
        if table.column is not None:
            if table.columns is not None:
                raise InputError("Give column or columns, not both.")
            options["columns"] = [table.column]
        # In a problem that lasts for decades, such numbers are no Unix times.
        if edges[-1] >= UNIX_RANGE[0] and stated.start is None and self.unit is None:
            options.setdefault("time_scale", 1.0)
        start = None if stated.start is None else self.start
        series = read_series(self.files.path(table.file), start=start, unit=self.unit, **options)
        self._agree(series)
        return kind.sample(series, edges)

    def _agree(self, series: Series) -> None:
        """Tables that count from different starts would be shifted against each other."""
        ours, theirs = self.start, series.start
        if ours is None or theirs is None:
            self.start = theirs if ours is None else ours
        elif type(ours) is type(theirs) and ours == theirs:
            return
        elif isinstance(ours, time) and isinstance(theirs, datetime) and theirs.time() == ours:
            self.start = theirs
        elif not (isinstance(ours, datetime) and ours.time() == theirs):
            raise InputError(
                f"{series.path} counts from {theirs}, and another table from {ours}. State the "
                "problem's start in [time], with its date if a table has dates."
            )

    def period(self, first: Any, last: Any) -> tuple[Any, Any]:
        """Two times in the problem's unit, from numbers, dates or times of day.

        Times of day stand for the first such period that ends after the start.
        """
        for days in (-1, 0, 1):
            begin = self._elapsed(first, days)
            end = self._elapsed(last, days)
            if self._is_daily(last) and isinstance(begin, float) and end <= begin:
                end = self._elapsed(last, days + 1)
            if not self._is_daily(last) or end > 0:
                break
        return (begin if self._is_daily(last) else self._elapsed(first, 0)), end

    def _is_daily(self, value: Any) -> bool:
        return not isinstance(value, int | float) and isinstance(self._moment(value), time)

    def _moment(self, value: Any) -> Any:
        return clock.moment(value, self.stated.time_zone or getattr(self.start, "tzinfo", None))

    def _elapsed(self, value: Any, days: int) -> Any:
        if isinstance(value, int | float):
            return value
        moment, start = self._moment(value), self.start
        if start is None or (isinstance(start, time) and isinstance(moment, datetime)):
            raise InputError(f"{value} needs a start of the same form in [time].")
        (origin,) = timing.moments(start, [0])
        if isinstance(moment, time):
            moment = datetime.combine(origin.date() + timedelta(days), moment, origin.tzinfo)
        if (moment.tzinfo is None) != (origin.tzinfo is None):
            raise InputError(f"{value} has a time zone, and the start has none. State time_zone.")
        if origin.tzinfo is not None:
            moment, origin = moment.astimezone(UTC), origin.astimezone(UTC)
        return (moment - origin).total_seconds() / timing.seconds_in(self.unit)


def timeline(document: schema.Document, files: References) -> Timeline:
    stated = document.time
    steps = checks.count("time.steps", stated.steps, least=1)
    if stated.step is not None and stated.horizon is not None:
        raise InputError("time: Give step or horizon, not both.")
    if stated.step is None and stated.horizon is None and document.pde is None:
        raise InputError("time: Give step or horizon.")
    intervals = steps if document.pde is None else max(steps - 1, 1)
    step = step_length(stated.horizon, stated.step, intervals)
    with located("time"):
        unit = stated.unit and (clock.unit_named(stated.unit) or stated.unit)
        timing.seconds_in(unit)
        start = clock.moment(stated.start, stated.time_zone)
    return Timeline(stated, files, steps, step, unit, start)


def _reference(entry: dict[str, Any]) -> schema.Table:
    """`name` picks a variable of other files, so it is taken for a table's column too."""
    try:
        return schema.Table.model_validate(
            {"column" if k == "name" else k: v for k, v in entry.items()}
        )
    except ValidationError as error:
        raise InputError(explain(error, schema.Table)) from None
