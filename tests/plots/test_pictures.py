import dataclasses
import math
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from pyomo_tipa import plots
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.square import convection_diffusion, poisson
from pyomo_tipa.plots.section import section
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.program.tracker import Progress
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.result import Report, Status
from tests.support.edge import CONTROL, rod, rod_outputs


def panel(figure, title):
    return next(ax for ax in figure.axes if ax.get_title().startswith(title))


def color_at(figure, time, row):
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())
    x, y = figure.axes[0].transData.transform((time, row))
    return pixels[len(pixels) - int(y), int(x), :3].astype(int)


def test_a_bar_is_drawn_exactly_where_a_source_is_on():
    figure = plots.plot_schedule(rod(source_names=["$a^$", "b"]), CONTROL)
    drawn = [[color_at(figure, 0.5 * t + 0.25, s).min() < 200 for s in (0, 1)] for t in range(4)]
    assert drawn == (CONTROL == 1).tolist()


def test_steps_narrower_than_pixels_blend_into_a_shade():
    control = np.column_stack([np.arange(4000) % 2, np.ones(4000)])
    figure = plots.plot_schedule(rod(target=np.zeros((4000, 1))), control)
    halfway = (color_at(figure, 1000, 1) + 255) / 2
    for time in (300, 1000, 1700):
        assert abs(color_at(figure, time, 0) - halfway).max() < 25


def test_a_hundred_sources_get_labels_that_do_not_overlap():
    system = LinearSystem(stiffness=[[1]], load=np.ones((1, 100)), observation=[[1]])
    figure = plots.plot_schedule(rod(system=system, source_names=()), np.eye(4, 100))
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].get_yticklabels()]
    assert len(boxes) > 10
    assert (np.diff([box.y0 for box in boxes]) > 0.9 * boxes[0].height).all()


def test_a_continuous_source_shows_its_range_in_the_users_axes():
    figure = Figure()
    ax = figure.subfigures(2)[0].add_subplot()
    assert plots.plot_schedule(rod(continuous={1: (0, 9)}), CONTROL * [1, 7], ax) is figure
    assert [text.get_text() for text in ax.get_yticklabels()] == ["left", "right (0 to 7)"]


def test_without_a_mesh_the_outputs_are_curves():
    figure = plots.plot_state(rod(), CONTROL)
    np.testing.assert_allclose(panel(figure, "State").lines[0].get_ydata(), rod_outputs(CONTROL))
    errors = panel(figure, "Error").lines[0].get_ydata()
    np.testing.assert_allclose(errors, rod_outputs(CONTROL) - 0.3)


def test_many_outputs_without_a_mesh_are_an_image():
    problem = dataclasses.replace(poisson(cells=16, steps=3), geometry=None)
    figure = plots.plot_state(problem, np.zeros((3, 25)))
    np.testing.assert_allclose(panel(figure, "Error").images[0].get_array(), -problem.target.T)


@pytest.mark.parametrize(
    ("build", "dimension"), [(poisson, 2), (convection_diffusion, 2), (poisson, 3)]
)
def test_fields_regions_and_sources_are_drawn_in_their_places(build, dimension):
    problem = build(
        cells=4, steps=3, dimension=dimension, target=lambda t, x: t * (x[0] + 2 * x[1])
    )
    control = np.zeros((3, 25))
    control[2, 7] = 1
    view, figure = section(problem.geometry), plots.plot_overview(problem, control, step=1)
    inside = np.unique(view.triangles[view.observed])
    expected = problem.times[1] * view.points[inside] @ [1, 2]
    for title, sign in (("Target", 1), ("Error", -1)):
        np.testing.assert_allclose(
            panel(figure, title).collections[0].get_array()[inside], sign * expected
        )
    _, outline, _, active = plots.plot_state(problem, control).axes[0].collections
    edges = np.array(outline.get_segments())
    assert np.linalg.norm(edges[:, 0] - edges[:, 1], axis=1).sum() == pytest.approx(4 * 0.25)
    np.testing.assert_allclose(active.get_offsets(), problem.geometry.source_centers[[7], :2])


def test_a_cut_covers_the_cube_once():
    view = section(poisson(cells=5, steps=1, dimension=3, observation=None).geometry)
    corners = view.points[view.triangles]
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(1)


def test_the_animation_has_the_frames_asked_for(tmp_path):
    plots.animate(rod(), CONTROL, frames=3).save(tmp_path / "a.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "a.gif") as film:
        assert film.n_frames == 3


def test_the_hankel_picture_has_the_error_bound():
    values, bound, _ = plots.plot_hankel([4, 2, 1, 0], order=2).axes[0].lines
    assert (values.get_ydata().tolist(), bound.get_ydata().tolist()) == ([4, 2, 1], [6, 2])


@pytest.mark.parametrize(("objective", "scale"), [(2, "log"), (-2, "linear"), (math.inf, "linear")])
def test_progress_ends_on_the_result(objective, scale):
    trace = (Progress(0.1, "relaxation", math.inf, -5), Progress(0.2, "beam", 100, -5))
    report = Report(
        status=Status.STALLED,
        objective=objective,
        bound=-3,
        seconds=1,
        options=Options(),
        trace=trace,
    )
    ax = plots.plot_progress(report).axes[0]
    ax.figure.draw_without_rendering()
    np.testing.assert_equal(ax.lines[1].get_xydata(), [[0.1, -5], [0.2, -5], [1, -3]])
    assert ax.get_yscale() == scale


def test_wrong_arguments_are_named():
    with pytest.raises(InputError, match="control must have shape"):
        plots.plot_schedule(rod(), CONTROL.T)
    with pytest.raises(InputError, match="step must be a whole number from 0 to 3"):
        plots.plot_state(rod(), CONTROL, step=4)


def test_matplotlib_is_imported_late_and_pyplot_gets_no_figure():
    code = (
        "import sys, pyomo_tipa, pyomo_tipa.files; assert 'matplotlib' not in sys.modules; "
        "from pyomo_tipa import plots; plots.plot_hankel([2, 1]); "
        "from matplotlib import pyplot; assert not pyplot.get_fignums()"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
