import csv

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from pyomo_tipa.errors import InputError
from pyomo_tipa.files import read_schedule, write_schedule
from tests.support.edge import CONTROL, rod, save

NAME = st.text(st.characters(codec="utf-8", exclude_categories=["Cc"]) | st.sampled_from("\n\t"))


@given(st.lists(NAME.filter(bool), min_size=2, max_size=2, unique=True))
@example(["step", "Step"])
@example(["a", "A"])
@example([" a", "a "])
@example(["'a", "a"])
@example(["a;b;c;d;e;f;g;step", '#"'])
@example(["two\nlines", "Küche"])
def test_any_names_read_back_whole(tmp_path_factory, names):
    path, problem = tmp_path_factory.mktemp("names") / "a.csv", rod(source_names=names)
    write_schedule(path, problem, CONTROL)
    assert (read_schedule(path, problem) == CONTROL).all()
    assert (read_schedule(path, rod(source_names=names[::-1])) == CONTROL[:, ::-1]).all()


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "\t=a", "007", "1e5", "MAR1", "true"])
def test_names_that_a_spreadsheet_would_change_are_marked_as_text(tmp_path, name):
    write_schedule(tmp_path / "a.csv", rod(source_names=[name, "plain"]), CONTROL)
    with (tmp_path / "a.csv").open(newline="") as stream:
        assert next(csv.reader(stream))[-2:] == ["'" + name, "plain"]


def test_continuous_values_keep_every_digit(tmp_path):
    problem = rod(continuous={1: (-np.inf, np.inf)})
    control = np.column_stack([CONTROL[:, 0], [1 / 3, -1e-30, 1.234, 1e20]])
    write_schedule(tmp_path / "a.csv", problem, control)
    assert (read_schedule(tmp_path / "a.csv", problem) == control).all()


@pytest.mark.parametrize(
    "text",
    [
        "left,right\n1,0\n0,1\n0,1\n0,0\n",
        "My plan\n\nRIGHT ; Left\noff;ON\nTRUE;no\n0,9999999;0\n0;0\n",
        "left,remarks,right\n1,start,0\n0,,1\n0,,1\n0,,0\n",
        "step,left,right\n4,0,0\n3,0,1\n2,0,1\n1,1,0\n",
        "end_time\tleft\tright\n0.5\t1\t0\n1.0\t0\t1\n1.5\t0\t1\n2.0\t0\t0\n",
    ],
)
def test_schedules_written_by_hand(tmp_path, text):
    assert (read_schedule(save(tmp_path / "a.csv", text), rod()) == CONTROL).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("left,rigth\n1,0\n", "Did you mean 'right'"),
        ("left\n1\n", "no column for the source 'right'"),
        ("left,right,third\n1,0,1\n", "'third' is no source"),
        ("left,right\n1,0\n", "has 1 steps, and the problem 4"),
        ("left,right\n1,0\n0,0.5\n0,0\n0,0\n", "line 3, column 'right': .* 0 or 1, not 0.5"),
        ("left,right\n1,0\n0\n0,0\n0,0\n", "line 3, column 'right': The value is missing"),
        ("step,left,right\n0,1,0\n1,0,0\n1,0,0\n3,0,0\n", "line 4, column 'step'"),
        ("end_time,left,right\n1,1,0\n2,0,0\n3,0,0\n4,0,0\n", "Found 1 where the problem has 0.5"),
        ("format_version,new\n2,1\n", "has version 2.*Upgrade"),
    ],
)
def test_wrong_schedules_get_their_place_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read_schedule(save(tmp_path / "a.csv", text), rod())
