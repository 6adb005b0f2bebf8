import warnings
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from numpy.testing import assert_allclose

from pyomo_tipa import LinearSystem, SoftBand, Tariff, mesh_problem, plots
from pyomo_tipa.files import read_mesh
from pyomo_tipa.plots import fonts
from tests.support.edge import MODELS
from tests.support.formulations import dense_states
from tests.support.house import two_rooms

CONTROL = np.array([[1.0, 0], [1, 1], [0, 1], [0, 0]])
# A private character, which no installed font has.
RARE = "\U0010fffd"


def drawn(ax, label):
    return next(patch for patch in ax.patches if patch.get_label() == label).get_data().values


def test_outputs_are_drawn_within_their_bands_above_power_and_tariff():
    band = SoftBand(outputs="bath", lower=[17, 17, 20, 20], price=1)
    problem = two_rooms(
        soft_bands=[band], output_upper={"living": 24}, rules=[Tariff([1, 2, 3, 4])]
    )
    living, bath, power, tariff, _ = plots.plot_outputs(problem, CONTROL).axes
    assert (living.get_title("left"), bath.get_title("left")) == ("living", "bath")
    assert_allclose(bath.lines[0].get_ydata(), [18, *dense_states(problem, CONTROL)[:, 1]])
    assert drawn(bath, "soft band").tolist() == [17, 17, 20, 20]
    assert drawn(living, "hard bound").tolist() == [24] * 4
    assert drawn(power, "power").tolist() == [2, 3.5, 1.5, 0]
    assert drawn(tariff, "tariff").tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("fields", "first", "last"),
    [
        ({"start": datetime(2026, 3, 29, 1, tzinfo=ZoneInfo("Europe/Berlin"))}, "01:00", "04:00"),
        ({"time_unit": "s"}, "0", "120"),
    ],
)
def test_times_are_those_of_the_clock(fields, first, last):
    figure = plots.plot_schedule(two_rooms(**fields), CONTROL)
    figure.draw_without_rendering()
    labels = [text.get_text() for text in figure.axes[0].get_xticklabels()]
    assert (labels[0], labels[-1]) == (first, last)


def test_of_many_outputs_those_with_goals_are_drawn():
    system = LinearSystem(stiffness=[[1]], load=[[1, 1]], observation=np.ones((40, 1)))
    fields = {"system": system, "initial_state": 0, "output_names": (), "source_power": None}
    figure = plots.plot_outputs(two_rooms(**fields, output_upper={"y39": 1}), CONTROL)
    assert (figure.axes[0].get_title("left"), len(figure.axes)) == ("y39", 25)


def test_sensors_keep_their_names_on_the_mesh_and_in_the_legend():
    sensors = {"cavity": [0.5, 0.5], "_gate": [1.5, 0.5]}
    mesh = read_mesh(MODELS / "plate.msh")
    problem = mesh_problem(mesh, sources=["heater1", "heater2"], sensors=sensors, steps=4)
    domain, *others = plots.plot_state(problem, CONTROL).axes
    (legend,) = filter(None, (ax.get_legend() for ax in others))
    for texts in (domain.texts, legend.get_texts()):
        assert [text.get_text() for text in texts] == list(sensors)


def save_font(path):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((0, 700))
    pen.lineTo((700, 0))
    pen.closePath()
    font = FontBuilder(1000)
    font.setupGlyphOrder([".notdef", "rare"])
    font.setupCharacterMap({ord(RARE): "rare"})
    font.setupGlyf(dict.fromkeys([".notdef", "rare"], pen.glyph()))
    font.setupHorizontalMetrics(dict.fromkeys([".notdef", "rare"], (800, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Rare Script", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path)
    return str(path)


def test_a_name_in_another_script_finds_an_installed_font(tmp_path, monkeypatch, caplog):
    fonts.families(RARE)
    assert "No installed font" in caplog.text
    fonts._fallbacks.cache_clear()
    manager = font_manager.fontManager
    monkeypatch.setattr(manager, "ttflist", list(manager.ttflist))
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [save_font(tmp_path / "a.ttf")])
    problem = two_rooms(output_names=[f"a {RARE}", "b"], source_names=[RARE, "c"])
    with warnings.catch_warnings():
        # Matplotlib warns of each character that it cannot draw.
        warnings.simplefilter("error")
        for plot in (plots.plot_outputs, plots.plot_overview):
            plot(problem, CONTROL).draw_without_rendering()
    fonts._fallbacks.cache_clear()
