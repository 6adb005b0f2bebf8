import numpy as np
import pytest
from PIL import Image

from pyomo_tipa import mesh_problem, plots
from pyomo_tipa.plots.section import section
from tests.support.meshes import SHAPES, unit_mesh


def problem_on(shape, **arguments):
    return mesh_problem(unit_mesh(shape, 2), sources=["west"], steps=2, target=1, **arguments)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_section_covers_any_cells_without_seams(shape):
    view = section(problem_on(shape, observation="east").geometry)
    corners = view.points[view.triangles]
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert (areas.sum(), areas[view.observed].sum()) == pytest.approx((1, 0.5))
    outline = view.outline(view.triangles[view.observed])
    assert np.linalg.norm(outline[:, 1] - outline[:, 0], axis=1).sum() == pytest.approx(3)


def test_a_film_keeps_the_top_of_its_colour_bar_and_its_white(tmp_path):
    problem = problem_on("mixed plane", robin={"left": (3, 0)}, scheme="implicit_euler")
    plots.animate(problem, np.ones((2, 1))).save(tmp_path / "a.gif", dpi=60)
    with Image.open(tmp_path / "a.gif") as film:
        pixels = np.asarray(film.convert("RGB"), dtype=int).reshape(-1, 3)
        assert film.n_frames == 2
    assert abs(pixels - [253, 231, 37]).sum(axis=1).min() < 30
    assert pixels[0].tolist() == [255, 255, 255]
