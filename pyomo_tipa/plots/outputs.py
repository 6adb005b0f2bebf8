"""The day at a glance: each output within its bands, the power under its tariff, the schedule."""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_tipa.answers.prediction import initial_outputs, outputs_under, soft_bounds, tracked
from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.plots.canvas import LINE_COLOR, ON_COLOR, label, new_figure
from pyomo_tipa.plots.fonts import families
from pyomo_tipa.plots.schedule import plot_schedule, schedule_height
from pyomo_tipa.plots.time_axis import time_axis
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.rules import PeakPower, Tariff, by_step, power_room
from pyomo_tipa.program.rule_rows import WATTS_PER_KILOWATT

SOFT_COLOR, HARD_COLOR, PRICE_COLOR = "#d97706", "#b91c1c", "#047857"
RIVAL_COLOR = "0.55"
# Inches.
WIDTH, ROW_HEIGHT = 11.0, 1.45
# More outputs stand side by side, and more than the most are left out.
MOST_ROWS, MOST_PANELS = 6, 24


def plot_outputs(problem: Problem, control: Floats) -> Figure:
    """Draw each named output with its target and bands, then power and tariff, then the schedule.

    A region is its mean, within the range of its points. Of over 24 outputs, the first that have
    a target or a band are drawn.
    """
    return _figure(problem, control)


def plot_loop(plant: Problem, control: Floats, readings: Floats, rival: Floats | None) -> Figure:
    """The same for a closed loop, beside a thermostat's control if there is one.

    `readings` (steps, outputs) are those at the start of each step.
    """
    return _figure(plant, control, readings, rival)


def _figure(
    problem: Problem, control: Floats, readings: Floats | None = None, rival: Floats | None = None
) -> Figure:
    schedules = {"controller": control, "thermostat": rival} if rival is not None else {"": control}
    others = (
        None
        if rival is None
        else np.vstack([initial_outputs(problem), outputs_under(problem, rival)])
    )
    outputs = np.vstack([initial_outputs(problem), outputs_under(problem, control)])
    bounds = {"soft band": soft_bounds(problem), "hard bound": problem.output_bounds}
    has_goal = tracked(problem) | np.isfinite(list(bounds.values())).any(axis=(0, 1, 2))
    named = list(problem.named_outputs.items())
    shown = (
        named if len(named) <= MOST_PANELS else sorted(named, key=lambda n: ~has_goal[n[1]].any())
    )
    shown = shown[:MOST_PANELS]
    columns = math.ceil(len(shown) / MOST_ROWS)
    rows, has_power = math.ceil(len(shown) / columns), problem.source_power is not None
    heights = [ROW_HEIGHT * (2 if rows == 1 else 1)] * rows + [ROW_HEIGHT] * has_power
    heights += [schedule_height(problem) - 1.1] * len(schedules)
    figure = new_figure(WIDTH + 1.5 * (columns - 1), sum(heights) + 1.4)
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for place, (name, members) in enumerate(shown):
        ax = figure.add_subplot(grid[place % rows, place // rows])
        if readings is not None:
            _loop_marks(ax, problem, members, readings, others)
        curve = "predicted" if readings is None else "controller"
        _output_panel(ax, problem, members, outputs, bounds, curve)
        ax.set_title(label(name), loc="left", fontsize=10, pad=3, fontfamily=families(label(name)))
    if has_power:
        _power_panel(figure.add_subplot(grid[rows, :]), problem, np.asarray(control))
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        time_axis(ax, problem)
        ax.set_xlabel("")
        ax.tick_params(labelsize=8, labelbottom=columns > 1)
        entries |= {
            text: handle for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    for place, (name, schedule) in enumerate(schedules.items(), start=-len(schedules)):
        ax = figure.add_subplot(grid[place, :])
        plot_schedule(problem, schedule, ax)
        ax.set(title="", ylabel="", xlabel=ax.get_xlabel() * (place == -1))
        ax.set_title(name, loc="left", fontsize=10, pad=3)
    title = f"{len(shown)} of {len(named):,} outputs" if len(shown) < len(named) else None
    figure.legend(
        entries.values(),
        entries,
        loc="outside upper right",
        ncols=8,
        frameon=False,
        fontsize=9,
        title=title,
    )
    return figure


def _loop_marks(
    ax: Axes, problem: Problem, rows: Ints, readings: Floats, others: Floats | None
) -> None:
    edges, shares = np.r_[0, problem.times], problem.shares(rows)
    if others is not None:
        ax.plot(edges, others[:, rows] @ shares, color=RIVAL_COLOR, lw=1.1, label="thermostat")
    # A region's readings would hide all else.
    if len(rows) == 1 and not np.isnan(readings[:, rows]).all():
        ax.plot(
            edges[:-1], readings[:, rows], ".", color="0.15", ms=2.5, label="readings", zorder=5
        )


def _output_panel(
    ax: Axes,
    problem: Problem,
    rows: Ints,
    outputs: Floats,
    bounds: dict[str, tuple[Floats, Floats]],
    curve: str,
) -> None:
    edges, values, shares = np.r_[0, problem.times], outputs[:, rows], problem.shares(rows)
    ax.plot(edges, values @ shares, color=LINE_COLOR, linewidth=1.4, label=curve, zorder=4)
    if len(rows) > 1:
        extremes = values.min(axis=1), values.max(axis=1)
        ax.fill_between(
            edges, *extremes, color=LINE_COLOR, alpha=0.2, lw=0, label="range in region"
        )
    if tracked(problem)[rows].any():
        marker = "." if problem.steps == 1 else None
        target = problem.target[:, rows] @ shares
        ax.plot(problem.times, target, "--", color="0.2", lw=1.1, marker=marker, label="target")
    # A bound holds at the end of its step, and is drawn for half a step on either side of that.
    around = np.r_[0, problem.times[:-1] + problem.time_step / 2, problem.times[-1]]
    drawn = []
    for (name, (lower, upper)), color in zip(bounds.items(), (SOFT_COLOR, HARD_COLOR), strict=True):
        for side, bound in enumerate((lower[:, rows].max(axis=1), upper[:, rows].min(axis=1))):
            if np.isfinite(bound).any():
                bound = np.where(np.isfinite(bound), bound, np.nan)
                ax.stairs(bound, around, baseline=None, color=color, linewidth=1, label=name)
                drawn.append((side, np.r_[bound, bound[-1]], color))
    limits = ax.get_ylim()
    for side, bound, color in drawn:
        ax.fill_between(around, bound, limits[side], step="post", color=color, alpha=0.1, lw=0)
    ax.set_ylim(limits)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)


def _power_panel(ax: Axes, problem: Problem, control: Floats) -> None:
    assert problem.source_power is not None
    edges, steps = np.r_[0, problem.times], problem.steps
    kilowatts = (problem.source_power * control).sum(axis=1) / WATTS_PER_KILOWATT
    ax.stairs(kilowatts, edges, fill=True, color=ON_COLOR, alpha=0.45, label="power")
    ax.set_ylabel("kW", fontsize=9)
    for rule in problem.rules:
        if isinstance(rule, PeakPower) and np.isfinite(room := power_room(rule, steps)).any():
            room = np.where(np.isfinite(room), room, np.nan) / WATTS_PER_KILOWATT
            ax.stairs(room, edges, baseline=None, color="0.3", linestyle=":", label="cap")
    if tariffs := [rule for rule in problem.rules if isinstance(rule, Tariff)]:
        twin = ax.twinx()
        for rule in tariffs:
            price = by_step(rule, "price", steps)
            twin.stairs(price, edges, baseline=None, color=PRICE_COLOR, lw=1.4, label="tariff")
        twin.set_ylabel("price per kWh", fontsize=9, color=PRICE_COLOR)
        twin.update_datalim([(0, 0)])
        twin.margins(y=0.1)
