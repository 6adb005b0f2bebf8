"""The two systems of units in which every model is written, and the data that models share."""

import math
from typing import NamedTuple


class Units(NamedTuple):
    """The numbers that stand for a kW, a kWh and 0 C, and for a km."""

    kw: float
    kwh: float
    freezing: float
    km: float

    @property
    def hour(self) -> float:
        return self.kwh / self.kw


UNITS = {"SI": Units(1e3, 3.6e6, 273.15, 1e3), "convenient": Units(1.0, 1.0, 0.0, 1.0)}


def daily(hour: float, peak: float) -> float:
    """From -1 to 1, highest at that hour of the day."""
    return math.cos(2 * math.pi * (hour - peak) / 24)


def price(hour: float) -> float:
    """Per kWh."""
    return 0.25 + 0.08 * daily(hour, 19) + 0.06 * daily(2 * hour, 16) + 0.02 * math.sin(hour / 7)


def outside(hour: float) -> float:
    """In C, on winter days."""
    return 2 + 4 * daily(hour, 15) + 2 * math.sin(hour / 31)
