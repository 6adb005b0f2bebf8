"""Several solvers' objectives over time."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_tipa.plots.canvas import figure_and_axes, label

if TYPE_CHECKING:
    from pyomo_tipa.comparison.table import Comparison

# Solvers often tie, and then only hollow markers of different shapes tell them apart.
MARKERS = "osD^vP<X>"
# An axis whose values span more than this factor is logarithmic.
WIDE_RANGE = 20


def plot_comparison(comparison: "Comparison", ax: Axes | None = None) -> Figure:
    """Draw each solver's best objective until it stopped, and the best of all their bounds."""
    figure, ax = figure_and_axes(ax, 8, 4.2)
    for index, row in enumerate(comparison.rows):
        if not row.trace:
            ax.plot([], [], " ", label=f"{label(row.solver)}: {row.status}")
            continue
        seconds, objectives = np.array([*row.trace, (row.seconds, row.objective)]).T
        style = {"marker": MARKERS[index % len(MARKERS)], "markevery": [-1], "fillstyle": "none"}
        ax.step(seconds, objectives, where="post", label=label(row.solver), **style)  # type: ignore[arg-type]
    points = np.array([point for line in ax.lines for point in np.array(line.get_xydata())])
    if len(points):
        shown = [*points[:, 1], *_draw_bound(comparison, ax)]
        for values, set_scale in ((points[:, 0], ax.set_xscale), (shown, ax.set_yscale)):
            if 0 < WIDE_RANGE * min(values) < max(values):
                set_scale("log")
    ax.set(xlabel="seconds", ylabel="objective", title="Best objective over time")
    ax.grid(color="0.9")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _draw_bound(comparison: "Comparison", ax: Axes) -> list[float]:
    """Draw the bound nearest to an objective, unless it would stretch the axis too far."""
    objectives = [row.objective for row in comparison.rows if row.objective is not None]
    bounds = [row.bound for row in comparison.rows if row.bound is not None]
    if not bounds:
        return []
    bound = min(bounds, key=lambda value: min(abs(value - one) for one in objectives))
    if min(objectives) > max(0, WIDE_RANGE**2 * bound):
        return []
    ax.axhline(bound, color="0.3", linestyle=":", label="best bound")
    return [bound]
