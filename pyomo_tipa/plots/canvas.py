"""Figures that belong to nobody else: pyplot's global state is never touched."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from pyomo_tipa.plots.fonts import families

ON_COLOR = "#c2410c"
LINE_COLOR = "#1d4ed8"
# More labels than this overlap on an axis of the usual height.
MOST_LABELS = 25
LONGEST_LABEL = 32


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of that size in inches."""
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def figure_and_axes(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    """The user's axes with their figure, or new ones."""
    ax = ax or new_figure(width, height).add_subplot()
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure, ax


def label(name: str) -> str:
    """A user's name on one short line, where dollar signs start no formula."""
    line = " ".join(name.split())
    short = line if len(line) <= LONGEST_LABEL else line[: LONGEST_LABEL - 1] + "…"
    return short.replace("$", r"\$")


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    """Label the rows of an image, or as many of them as there is room for."""
    rows = range(0, len(labels), math.ceil(len(labels) / MOST_LABELS))
    shown, size = [labels[row] for row in rows], 8 if len(rows) > 12 else 10
    ax.set_yticks(rows, shown, fontsize=size, fontfamily=families(*shown))
