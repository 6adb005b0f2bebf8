"""Problem files whose goals have names, and whose quantities come from tables."""

import shutil
from datetime import datetime, time

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from pyomo_tipa import InputError, files
from tests.support.edge import MODELS, save

ROOM = """\
version = 1
source_power = 2000
output_names = ["hall"]
{top}
[matrices]
stiffness = [[1e-4]]
load = [[4e-3]]
observation = [[1.0]]
{matrices}
[time]
steps = 4
step = 900
{time}
{tail}
"""
TARGET = "[target]\nvalues = 20"
DAY = """\
time,a,on
2026-01-19 06:00,16,yes
2026-01-19 06:30,20,no
2026-01-19 06:40,20,yes
2026-01-19 07:00,14,yes
"""
COLUMN = "{ file = 'day.csv', column = 'a' }"
PLATE = """\
version = 1
{top}
[mesh]
file = "plate.msh"
sources = [{{ region = "heater1", power = 800.0 }}, {{ region = "heater2", power = 500 }}]
{mesh}
[time]
steps = 4
step = 900
{tail}
"""


@pytest.fixture
def room(tmp_path):
    save(tmp_path / "day.csv", DAY)
    shutil.copy(MODELS / "plate.msh", tmp_path)

    def read(text=ROOM, top="", matrices="", mesh="", time="", tail=TARGET):
        text = text.format(top=top, matrices=matrices, mesh=mesh, time=time, tail=tail)
        return files.read_problem(save(tmp_path / "p.toml", text))

    return read


def test_each_quantity_is_sampled_as_suits_it(room):
    problem = room(
        matrices=f"loads = [{{ vector = [2], values = {COLUMN} }}]",
        tail=f"""
            [outputs.hall]
            target = {COLUMN}
            lower = {COLUMN}
            [[soft_bands]]
            upper = {COLUMN}
            price = 2
            [[rules]]
            kind = "tariff"
            price = {COLUMN}
            [[rules]]
            kind = "available"
            when = {{ file = "day.csv", column = "on" }}
        """,
    )
    assert problem.start == datetime(2026, 1, 19, 6)
    assert_allclose(problem.target.ravel(), [18, 20, 18.5, 14])
    assert_allclose(problem.forcing.ravel(), 2 * np.array([17, 19, 19.75, 16.25]))
    # At a jump, the tighter side binds.
    assert_allclose(problem.output_lower.ravel(), [16, 20, 20, 20])
    assert_allclose(problem.soft_bands[0].upper, [16, 16, 20, 14])
    assert_allclose(problem.rules[0].price, [16, 16, 20, 20])
    assert_allclose(problem.rules[1].when.ravel(), [1, 1, 0, 1])


def test_a_file_may_hold_or_interpolate_any_series(room):
    held, sloped = (COLUMN.replace(" }", f", hold = {word} }}") for word in ("true", "false"))
    problem = room(top=f"output_lower = {sloped}", tail=f"[target]\nvalues = {held}")
    assert_allclose(problem.target.ravel(), [16, 20, 20, 14])
    assert_allclose(problem.output_lower.ravel(), [18, 20, 18.5, 14])


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("time,T\n2026-01-19 00:00:00,16\n2026-01-19 00:30:00,18\n2026-01-19 01:00:00,20\n", 17),
        ("time,T\n1700000000,16\n1700001800,18\n1700003600,20\n", 17),
        ("time,T\n0,16\n2000,16\n2000,20\n3600,20\n", [16, 16, 20, 20]),
    ],
)
def test_readings_may_have_stamps_and_jumps(room, tmp_path, table, expected):
    save(tmp_path / "r.csv", table)
    expected = [17, 18, 19, 20] if expected == 17 else expected
    assert_allclose(room(tail="[target]\nreadings = 'r.csv'").target.ravel(), expected)


def test_a_band_comes_from_a_bare_column_or_a_workbook(room, tmp_path):
    save(tmp_path / "band.csv", "16\n16\n20\n20\n")
    assert_allclose(room(top="output_lower = 'band.csv'").output_lower.ravel(), [16, 16, 20, 20])
    book = openpyxl.Workbook()
    for row in (["time", "least"], [time(0), 16], [time(0, 40), 20], [time(1), 20]):
        book.active.append(row)
    book.save(tmp_path / "band.xlsx")
    problem = room(top="output_lower = 'band.xlsx'")
    assert (problem.output_lower.ravel().tolist(), problem.start) == ([16, 16, 20, 20], time(0))


def test_tables_with_different_first_rows_need_a_start(room, tmp_path):
    save(tmp_path / "early.csv", "time,b\n2026-01-19 05:00,0\n2026-01-19 07:00,8\n")
    keys = {"top": "output_upper = 'early.csv'", "tail": f"[target]\nvalues = {COLUMN}"}
    with pytest.raises(InputError, match=r"early\.csv counts from .* State the problem's start"):
        room(**keys)
    keys["top"] = "output_offset = 'early.csv'"
    problem = room(time="start = 2026-01-19T06:00:00", **keys)
    assert_allclose(problem.output_offset.ravel(), [5, 6, 7, 8])


@pytest.mark.parametrize(
    ("start", "period", "hours"),
    [
        ("'06:00'", ("06:15:00", "'06:30'"), (0.25, 0.5)),
        ("'23:30'", ("'00:00'", "'01:00'"), (0.5, 1.5)),
        ("2026-01-19T00:00:00", ("'22:00'", "'00:30'"), (-2, 0.5)),
        ("2026-01-19T06:00:00", ("2026-01-19T06:30:00", "inf"), (0.5, np.inf)),
        ("'2026-03-29 01:30'\ntime_zone = 'Europe/Berlin'", ("900", "'03:15'"), (0.25, 0.75)),
    ],
)
def test_a_forbidden_period_may_be_read_off_the_clock(room, start, period, hours):
    rule = "[[rules]]\nkind = 'forbidden'\nstart = {}\nend = {}".format(*period)
    (rule,) = room(time=f"start = {start}", tail=f"{TARGET}\n{rule}").rules
    assert (rule.start / 3600, rule.end / 3600) == hours


def test_results_carry_stamps_across_a_change_of_clocks(room, tmp_path):
    problem = room(time="start = '2026-03-29 01:30'\ntime_zone = 'Europe/Berlin'")
    control = np.array([[1.0], [0], [1], [1]])
    files.write_schedule(tmp_path / "s.csv", problem, control)
    lines = (tmp_path / "s.csv").read_text().splitlines()
    assert lines[2] == "1,1,900,1800,2026-03-29T01:45:00+01:00,2026-03-29T03:00:00+02:00,0"
    assert (files.read_schedule(tmp_path / "s.csv", room()) == control).all()
    files.write_outputs(tmp_path / "o.csv", problem, control)
    series = files.read_series(
        tmp_path / "o.csv", ["hall"], time_column="stamp", start=problem.start
    )
    assert_allclose(series.times, problem.times)
    assert series.values[0] == pytest.approx(40 * 0.09 / 2 / 1.045)


def test_a_mesh_takes_watts_named_outputs_and_weather(room):
    problem = room(
        PLATE,
        top="source_power = { heater2 = 125 }\ninitial_state = { plate = 20, workpiece = 5 }",
        mesh=f"robin = {{ left = [3, {COLUMN}] }}\nloads = [{{ region = 'plate', power = 7 }}]",
        tail="""
            [outputs.piece]
            region = "workpiece"
            target = [20, 60, 100, 140]
            weight = 2
            [outputs.target]
            point = [0.2, 0.5]
            upper = 99
        """,
    )
    assert_allclose(problem.system.load.sum(axis=0), [800, 500])
    assert_allclose(problem.source_power, [800, 125])
    assert_allclose(problem.forcing.sum(axis=1), 7 + 3 * np.array([17, 19, 19.75, 16.25]))
    piece, (sensor,) = problem.named_outputs.values()
    assert_allclose(problem.target[:, piece[3]], [20, 60, 100, 140])
    assert (problem.weight.sum(), problem.weight[sensor, sensor]) == (pytest.approx(2), 0)
    assert np.isfinite(problem.output_upper).sum(axis=0).nonzero()[0].tolist() == [sensor]


def test_one_value_for_each_step_serves_a_whole_region(room):
    problem = room(PLATE, tail="[target]\nvalues = [[20], [60], [100], [140]]")
    assert_allclose(problem.target[:, 3], [20, 60, 100, 140])


@pytest.mark.parametrize(("weight", "expected"), [("0", 0), ("[2]", 2), ("[[3]]", 3)])
def test_a_weight_may_be_a_number_or_a_vector(room, weight, expected):
    assert room(top=f"weight = {weight}").weight.sum() == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tail": ""}, "nothing to aim at"),
        ({"tail": "[outputs.hal]\ntarget = 1"}, "Did you mean 'hall'"),
        ({"tail": "[outputs.hall]\ntraget = 1"}, r"outputs\.hall: .*Did you mean 'target'"),
        ({"tail": "[outputs.hall]\npoint = [1, 2]"}, r"needs \[mesh\]"),
        ({"tail": "[outputs.hall]\nweight = 1\nlower = 1"}, "has a weight but no target"),
        ({"tail": TARGET + "\n[outputs.hall]\ntarget = 1"}, r"by name, or \[target\]"),
        ({"top": "weight = 2", "tail": "[outputs.hall]\ntarget = 1"}, "each has its own"),
        ({"tail": "[[soft_bands]]\nlower = 1"}, "'price' is missing"),
        ({"top": "output_lower = 'day.csv'"}, "output_lower: .*several columns"),
        ({"top": "forcing = { file = 'day.csv', colum = 'a' }"}, "Did you mean 'column'"),
        ({"time": "unit = 'weeks'"}, "Unknown unit of time"),
        ({"tail": "[[rules]]\nkind = 'forbidden'\nstart = '6:00'\nend = '7:00'"}, "needs a start"),
    ],
)
def test_mistakes_get_their_place_and_cause(room, keys, message):
    with pytest.raises(InputError, match=message):
        room(**keys)
