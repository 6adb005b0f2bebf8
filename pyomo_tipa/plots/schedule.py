"""Which source runs when."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from pyomo_tipa.arrays import Floats
from pyomo_tipa.plots.canvas import LINE_COLOR, ON_COLOR, figure_and_axes, label, label_rows
from pyomo_tipa.plots.time_axis import time_axis
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem

# Past this many rows, the lines between them would hide the bars.
MOST_RULED_ROWS = 50
CURVE_HEIGHT = 0.8


def plot_schedule(problem: Problem, control: Floats, ax: Axes | None = None) -> Figure:
    """Draw a control (steps, sources): a row for each source, with a bar while it is on.

    A continuous source is a curve in its row, whose label gives the curve's range. Where steps
    are narrower than pixels, the shade is the share of the time that a source is on.
    """
    sources = problem.system.sources
    control = checks.array("control", control, (problem.steps, sources))
    figure, ax = figure_and_axes(ax, 9, schedule_height(problem))
    edges = np.r_[0, problem.times]
    ax.imshow(
        np.where(problem.on_off, control, 0).T,
        cmap=LinearSegmentedColormap.from_list("on", ["white", ON_COLOR]),
        vmin=0,
        vmax=1,
        aspect="auto",
        origin="lower",
        extent=(0, edges[-1], -0.5, sources - 0.5),
        # Picking the nearest step would drop the short runs of a long horizon.
        interpolation="nearest" if problem.steps < ax.bbox.width else "hanning",
    )
    labels = [label(name) for name in problem.source_names]
    for row in problem.continuous:
        values = control[:, row]
        shares = (values - values.min()) / np.ptp(values) - 0.5 if np.ptp(values) else 0 * values
        ax.stairs(row + CURVE_HEIGHT * shares, edges, baseline=None, color=LINE_COLOR)
        labels[row] += f" ({values.min():.3g} to {values.max():.3g})"
    if sources <= MOST_RULED_ROWS:
        ax.hlines(np.arange(1, sources) - 0.5, 0, edges[-1], color="0.88", linewidth=0.6)
    label_rows(ax, labels)
    time_axis(ax, problem)
    ax.set(ylabel="source", title="Schedule", ylim=(-0.5, sources - 0.5))
    return figure


def schedule_height(problem: Problem) -> float:
    """Inches that leave room for every row."""
    return min(1.4 + 0.25 * problem.system.sources, 4.0)
