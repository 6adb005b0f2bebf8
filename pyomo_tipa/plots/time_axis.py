"""An axis in a problem's time, with ticks that people can read."""

from datetime import datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator

from pyomo_tipa.problem import timing
from pyomo_tipa.problem.problem import Problem

MINUTE, HOUR, DAY = (timing.UNITS[unit] for unit in ("min", "h", "d"))
# The seconds from one tick to the next, as a clock would divide them.
SPACINGS = (
    *(unit * count for unit in (1, MINUTE) for count in (1, 2, 5, 10, 15, 30)),
    *(HOUR * count for count in (1, 2, 3, 6, 12)),
    *(DAY * count for count in (1, 2, 7, 14, 28)),
)
POINTS_PER_TICK = 55


def time_axis(ax: Axes, problem: Problem) -> None:
    """Show the clock if the problem has a start, and else the time in a unit that suits it."""
    ax.set(xlim=(0, problem.times[-1]), xlabel="time")
    if problem.start is None and problem.time_unit is None:
        return
    start, unit = problem.start, timing.seconds_in(problem.time_unit)
    horizon = unit * problem.times[-1]
    if start is None:
        name = timing.suiting_unit(horizon)
        ax.xaxis.set_major_locator(_ClockLocator(unit, 0.0))
        ax.xaxis.set_major_formatter(lambda time, _: f"{time * unit / timing.UNITS[name]:g}")
        ax.set_xlabel(f"time ({name})")
        return

    def shown(time: float, _: int) -> str:
        (moment,) = timing.moments(start, [round(time * unit, 3)])
        clock = f"{moment:%H:%M:%S}" if horizon < 20 * MINUTE else f"{moment:%H:%M}"
        dated = isinstance(start, datetime) and (horizon > 2 * DAY or clock == "00:00")
        return f"{clock}\n{moment.date()}" if dated else clock

    past_midnight = HOUR * start.hour + MINUTE * start.minute + start.second
    ax.xaxis.set_major_locator(_ClockLocator(unit, past_midnight))
    ax.xaxis.set_major_formatter(FuncFormatter(shown))
    ax.set_xlabel(f"time ({start.tzinfo})" if start.tzinfo else "time")


def moment_text(problem: Problem, step: int) -> str:
    """The end of a step, for a title."""
    if problem.start is not None:
        return timing.clock_text(problem.start, (step + 1) * problem.step_seconds)
    return f"t = {problem.times[step]:.4g} {problem.time_unit or ''}".rstrip()


class _ClockLocator(Locator):
    def __init__(self, unit: float, offset: float) -> None:
        self._unit, self._offset = unit, offset

    def __call__(self) -> list[float]:
        assert self.axis is not None
        first, last = self._unit * np.sort(self.axis.get_view_interval()) + self._offset
        axes = self.axis.axes  # type: ignore[union-attr]
        most = max(72 * axes.bbox.width / axes.figure.dpi // POINTS_PER_TICK, 2)
        spacing = next((s for s in SPACINGS if (last - first) / s <= most), None)
        if spacing is None or last - first < 2:
            ticks = np.array(MaxNLocator(int(most)).tick_values(first, last))
        else:
            ticks = spacing * np.arange(
                np.ceil(first / spacing), np.floor(last / spacing + 1e-9) + 1
            )
        return list((ticks - self._offset) / self._unit)
