"""The panels that set a state beside its target. Each returns a way to show another step."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from pyomo_tipa.answers.prediction import all_bounds, means, tracked
from pyomo_tipa.arrays import Floats
from pyomo_tipa.plots.canvas import ON_COLOR, label, label_rows
from pyomo_tipa.plots.fonts import families
from pyomo_tipa.plots.section import Section
from pyomo_tipa.plots.time_axis import moment_text, time_axis
from pyomo_tipa.problem.problem import Problem

Show = Callable[[int], None]

FIELD_COLORS, ERROR_COLORS = "viridis", "RdBu_r"
# Matplotlib's cycle has ten colours; more outputs are drawn as an image.
MOST_CURVES = 10
ERROR_TITLE = "Error (state - target)"


def domain_panel(
    ax: Axes, problem: Problem, view: Section, control: Floats, fields: Mapping[int, Floats]
) -> Show:
    """The state on the whole section, from `fields` (points,) by step, with all else marked."""
    geometry = problem.geometry
    assert geometry is not None
    image = _field(ax, view, view.triangles, _range(*fields.values()), FIELD_COLORS)
    _colorbar(ax, image)
    if view.observed.any():
        outline = view.outline(view.triangles[view.observed])
        ax.add_collection(LineCollection(list(outline), colors="magenta", label="observed"))
    _mark_sensors(ax, problem, geometry.output_points[:, view.axes])
    centers = geometry.source_centers[:, view.axes]
    (x, y), size = centers.T, min(36, 2400 / len(centers))
    ax.scatter(x, y, s=size / 3, c="0.85", edgecolors="0.3", linewidths=0.5, label="off")
    active = ax.scatter([], [], s=size, c=ON_COLOR, edgecolors="white", label="on", zorder=3)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=2.2,
        ncols=3,
        frameon=False,
        fontsize=8,
        columnspacing=0.8,
        handletextpad=0.3,
    )

    def show(step: int) -> None:
        image.set_array(fields[step])
        active.set_offsets(centers[control[step] != 0])
        ax.set_title(f"State{view.caption}, {moment_text(problem, step)}")

    return show


def region_panels(
    axes: list[Axes], problem: Problem, view: Section, outputs: Floats, steps: list[int]
) -> Show:
    """Target, outputs (steps, outputs) and error on the observation region, scaled for `steps`."""
    assert problem.geometry is not None
    sample = view.sample[:, problem.geometry.output_nodes]
    triangles = view.triangles[view.observed]
    inside = np.unique(triangles)
    target, state = (
        dict(zip(steps, (sample @ values[steps].T).T, strict=True))
        for values in (problem.target, outputs)
    )
    error = {step: state[step] - target[step] for step in steps}
    shared = _range(*(values[inside] for values in (*target.values(), *state.values())))
    largest = max(abs(values[inside]).max() for values in error.values())
    images = [
        _field(axes[0], view, triangles, shared, FIELD_COLORS),
        _field(axes[1], view, triangles, shared, FIELD_COLORS),
        _field(axes[2], view, triangles, CenteredNorm(halfrange=largest or 1), ERROR_COLORS),
    ]
    for ax, image, title in zip(
        axes, images, ("Target, observed", "State, observed", ERROR_TITLE), strict=True
    ):
        ax.set_title(title)
        _colorbar(ax, image)

    def show(step: int) -> None:
        for image, values in zip(images, (target, state, error), strict=True):
            image.set_array(values[step])

    return show


def history_panels(axes: list[Axes], problem: Problem, outputs: Floats) -> Show:
    """Goals, outputs (steps, outputs) and errors over time, with a mean for each region.

    Without a target, the error is the distance from the band.
    """
    mean, aimed, (lower, upper) = means(problem), tracked(problem), all_bounds(problem)
    errors = outputs - np.where(aimed, problem.target, np.clip(outputs, lower, upper))
    goals = [np.where(aimed, problem.target, np.nan), lower, upper]
    target, *bounds, state, error = (
        np.ma.masked_invalid(mean @ values.T).T for values in (*goals, outputs, errors)
    )
    names, shared = (
        list(map(label, problem.named_outputs)),
        _range(target.filled(state.mean()), state),
    )
    norms = (shared, shared, CenteredNorm(halfrange=abs(error).max() or 1))
    banded = any(bound.count() for bound in bounds) and len(names) <= MOST_CURVES
    titles = ("Target" + " and bands" * banded, "State, observed", "Error (state - band)")
    for ax, table, norm, title in zip(axes, (target, state, error), norms, titles, strict=True):
        if len(names) <= MOST_CURVES:
            marker = "." if problem.steps == 1 else None
            ax.plot(problem.times, table, marker=marker, linewidth=1.2)
            ax.grid(color="0.9")
        else:
            colors = FIELD_COLORS if norm is shared else ERROR_COLORS
            extent = (0, problem.times[-1], -0.5, len(names) - 0.5)
            image = ax.imshow(table.T, colors, norm, aspect="auto", origin="lower", extent=extent)
            _colorbar(ax, image)
        ax.set_title(ERROR_TITLE if table is error and aimed.any() else title)
        time_axis(ax, problem)
        ax.tick_params(labelsize=8)
    if len(names) <= MOST_CURVES:
        for bound in bounds if banded else ():
            axes[0].set_prop_cycle(None)
            axes[0].plot(problem.times, bound, linestyle=":", drawstyle="steps-mid", linewidth=1.2)
        axes[1].sharey(axes[0])
        axes[0].autoscale(axis="y")
        font = {"family": families(*names), "size": 8}
        axes[1].legend(axes[1].lines, names, prop=font, ncols=2)
    elif problem.output_names:
        label_rows(axes[0], names)
    else:
        axes[0].set_ylabel("output")
    cursors = [ax.axvline(problem.times[-1], color="0.4", linestyle=":") for ax in axes]

    def show(step: int) -> None:
        for cursor in cursors:
            cursor.set_xdata([problem.times[step]])

    return show


def _mark_sensors(ax: Axes, problem: Problem, points: Floats) -> None:
    """Mark the outputs that are single values, at `points` (outputs, 2)."""
    named = problem.named_outputs.items()
    places = {label(name): points[rows[0]] for name, rows in named if len(rows) == 1}
    if places:
        x, y = np.transpose(list(places.values()))
        ax.scatter(x, y, s=28, c="magenta", marker="x", label="sensor", zorder=4)
    for name, place in places.items() if len(places) <= MOST_CURVES else ():
        right = place[0] > np.mean(ax.get_xlim())
        text = ax.annotate(name, tuple(place), (-4 if right else 4, 3), textcoords="offset points")
        text.set_horizontalalignment("right" if right else "left")
        text.set(color="white", fontsize=8, fontfamily=families(name))
        text.set(path_effects=[withStroke(linewidth=1.5, foreground="0.2")], in_layout=False)


def _field(ax: Axes, view: Section, triangles: Any, norm: Normalize, colors: str) -> Any:
    mesh = Triangulation(view.points[:, 0], view.points[:, 1], triangles)
    zeros = np.zeros(len(view.points))
    image = ax.tripcolor(mesh, zeros, shading="gouraud", norm=norm, cmap=colors, rasterized=True)
    corners = view.points[np.unique(triangles)]
    low, high = corners.min(axis=0), corners.max(axis=0)
    ax.set(aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.tick_params(labelsize=8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4))
    return image


def _colorbar(ax: Axes, image: Any) -> None:
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.035, 1)))
    bar.ax.tick_params(labelsize=8)


def _range(*arrays: Floats) -> Normalize:
    return Normalize(min(a.min() for a in arrays), max(a.max() for a in arrays))
