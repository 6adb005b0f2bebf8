"""Target beside state: at one step, under the schedule, or as a film."""

from numbers import Integral

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure, FigureBase

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.plots.canvas import new_figure
from pyomo_tipa.plots.film import FRAMES_PER_SECOND, Film
from pyomo_tipa.plots.panels import Show, domain_panel, history_panels, region_panels
from pyomo_tipa.plots.schedule import plot_schedule, schedule_height
from pyomo_tipa.plots.section import section, shown_axes
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.geometry import Geometry
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.stepping import march, observe

WIDTH = 13.0
# Inches for the panels in one row, and in two.
HEIGHTS = {1: 3.4, 2: 5.6}
# A domain this many times as wide as high would be a sliver in a row of four panels.
WIDE = 1.6


def plot_state(problem: Problem, control: Floats, *, step: int = -1) -> Figure:
    """Draw target, state and error under a control (steps, sources).

    An observation region is shown at `step`, and other outputs over the whole horizon. A solid
    mesh is cut by a plane through its outputs, onto which the sources are projected.
    """
    figure = new_figure(WIDTH, HEIGHTS[_rows(problem)])
    step = _step(problem, step)
    _draw_state(figure, problem, control, [step])(step)
    return figure


def plot_overview(problem: Problem, control: Floats, *, step: int = -1) -> Figure:
    """Draw the schedule above the panels of `plot_state`."""
    step = _step(problem, step)
    figure, show = _overview(problem, control, [step])
    show(step)
    return figure


def animate(problem: Problem, control: Floats, *, frames: int = 60) -> FuncAnimation:
    """`plot_overview` over time, in at most `frames` frames. `.save("film.gif")` writes it."""
    frames = min(checks.count("frames", frames, least=1), problem.steps)
    steps = sorted(np.linspace(problem.steps - 1, 0, frames).round().astype(int).tolist())
    figure, show = _overview(problem, control, steps)
    # Laying out each frame anew would take most of the time, and make the panels jump.
    show(steps[-1])
    figure.draw_without_rendering()
    figure.set_layout_engine(None)
    # A canvas that can draw would render each frame for itself, before it is rendered to be saved.
    FigureCanvasBase(figure)
    return Film(figure, show, steps, interval=1000 / FRAMES_PER_SECOND)


def _overview(problem: Problem, control: Floats, steps: list[int]) -> tuple[Figure, Show]:
    heights = [0.85 * schedule_height(problem), HEIGHTS[_rows(problem)]]
    figure = new_figure(WIDTH, sum(heights))
    top, bottom = figure.subfigures(2, 1, height_ratios=heights, squeeze=False).flat
    ax = top.add_subplot()
    plot_schedule(problem, control, ax)
    cursor = ax.axvline(problem.times[-1], color="0.2", linestyle=":")
    show_state = _draw_state(bottom, problem, control, steps)

    def show(step: int) -> None:
        cursor.set_xdata([problem.times[step]])
        show_state(step)

    return figure, show


def _draw_state(figure: FigureBase, problem: Problem, control: Floats, steps: list[int]) -> Show:
    control = checks.array("control", control, (problem.steps, problem.system.sources))
    outputs, geometry = observe(problem, control), _mesh(problem)
    if geometry is None:
        return history_panels(list(figure.subplots(1, 3)), problem, outputs)
    view = section(geometry)
    # The domain, the target beside the state, and the error.
    mosaic = figure.subplot_mosaic("DTSE" if _rows(problem) == 1 else "DE;TS")
    first, *others = (mosaic[panel] for panel in "DTSE")
    fields = {
        step: view.sample @ geometry.at_nodes(state, step)
        for step, state in enumerate(march(problem, control[: steps[-1] + 1]))
        if step in steps
    }
    show_domain = domain_panel(first, problem, view, control, fields)
    if view.observed.any() and not problem.output_names and problem.weight.nnz:
        show_others = region_panels(others, problem, view, outputs, steps)
    else:
        show_others = history_panels(others, problem, outputs)

    def show(step: int) -> None:
        show_domain(step)
        show_others(step)

    return show


def _mesh(problem: Problem) -> Geometry | None:
    """The geometry, unless the states are those of a reduced model."""
    geometry = problem.geometry
    return geometry if geometry and len(geometry.state_nodes) == problem.system.states else None


def _rows(problem: Problem) -> int:
    if (geometry := _mesh(problem)) is None:
        return 1
    width, height = np.ptp(geometry.points[:, shown_axes(geometry)], axis=0)
    return 2 if width > WIDE * height else 1


def _step(problem: Problem, step: int) -> int:
    if not isinstance(step, Integral) or not -problem.steps <= step < problem.steps:
        raise InputError(f"step must be a whole number from 0 to {problem.steps - 1}, not {step}.")
    return int(step) % problem.steps
