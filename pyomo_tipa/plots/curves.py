"""Curves about the work itself: what a reduction drops, and how a solve went."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_tipa.arrays import Floats
from pyomo_tipa.plots.canvas import LINE_COLOR, ON_COLOR, figure_and_axes
from pyomo_tipa.problem import checks
from pyomo_tipa.solver.result import Report

# Early bounds can lie near zero, and would squeeze the end of the solve into a line.
DECADES_BELOW_THE_END = 2


def plot_hankel(values: Floats, ax: Axes | None = None, *, order: int | None = None) -> Figure:
    """Draw Hankel singular values, and the error bound of truncating after each of them."""
    values = checks.array("values", values, (None,))
    figure, ax = figure_and_axes(ax, 6.4, 4)
    values = values[values > 0]
    orders = np.arange(1, len(values) + 1)
    ax.semilogy(orders, values, ".", markersize=4, color=LINE_COLOR, label="singular value")
    tails = np.cumsum(values[::-1])[::-1][1:]
    ax.semilogy(orders[:-1], 2 * tails, color=ON_COLOR, label="error bound: twice the tail")
    if order is not None:
        ax.axvline(order, color="0.3", linestyle=":", label=f"order {order}")
    ax.set(xlabel="order", title="Hankel singular values")
    ax.grid(color="0.9")
    ax.legend()
    return figure


def plot_progress(result: Report, ax: Axes | None = None) -> Figure:
    """Draw the best objective and the lower bound over the time of a solve."""
    figure, ax = figure_and_axes(ax, 6.4, 4)
    rows = [(entry.seconds, entry.objective, entry.bound) for entry in result.trace]
    table = np.array([*rows, (result.seconds, result.objective, result.bound)])
    table[~np.isfinite(table)] = np.nan
    seconds, objectives, bounds = table.T
    ax.step(seconds, objectives, where="post", color=ON_COLOR, label="best objective")
    ax.step(seconds, bounds, where="post", color=LINE_COLOR, label="lower bound")
    ax.scatter(seconds[[-1, -1]], table[-1, 1:], s=16, color=[ON_COLOR, LINE_COLOR])
    ends = table[-1, 1:][table[-1, 1:] > 0]
    if objectives[-1] > 0 and np.nanmax(objectives) > 10 * ends.min():
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], ends.min() / 10**DECADES_BELOW_THE_END))
    ax.set(xlabel="seconds", title=f"Objective and bound ({result.status})")
    ax.set_xlim(left=0)
    ax.grid(color="0.9")
    ax.legend()
    return figure
