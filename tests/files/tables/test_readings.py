import numpy as np
import pytest

from pyomo_tipa.errors import InputError, LimitError
from pyomo_tipa.files import read_readings
from pyomo_tipa.files.tables import table
from tests.support.edge import save

CLEAN = "time,Küche,hall\n0,0.5,1000\n1,1.5,2000\n3,-2.5,4000\n"
TIMES = [0.5, 2, 3]
EXPECTED = [[1, 1500], [-0.5, 3000], [-2.5, 4000]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN,
    "excel": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "spaces": CLEAN.replace(",", "   "),
    "title": 'Readings over time, 12" oven\nTime,10:45\n\n' + CLEAN,
    "separator hint": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "loose header": CLEAN.replace("time,Küche,hall", " Time (s) , KU\u0308CHE ,Hall\xa0"),
    "numpy header": "# " + CLEAN + "# the end\n",
    "units": CLEAN.replace("hall\n", "hall\ns,°C,K\n"),
    "unsorted, joined": "time,Küche,hall\n3,-2.5,4000\n" + CLEAN,
    "quoted commas": 'time,Küche,hall\n0,"0,5",1000\n1,"1,5",2000\n3,"-2,5",4000\n',
    "grouped": GERMAN.replace("1000", "1.000,0").replace("2000", "2\u202f000"),
    "typeset": CLEAN.replace("-", "\u2212").replace("4000", "4.0E+03"),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(tmp_path, name):
    path = save(tmp_path / "readings.csv", SAVED[name])
    np.testing.assert_allclose(read_readings(path, TIMES, columns=["Küche", "hall"]), EXPECTED)


def test_columns_are_picked_by_name_and_others_may_hold_anything(tmp_path):
    path = save(tmp_path / "a.csv", "note,b,minutes,a\nstart,1,0,10\n,3,1,30\n")
    found = read_readings(path, [30], columns=["a", "b"], time_column="minutes", time_scale=60)
    assert found.tolist() == [[20, 2]]


def test_a_gap_is_bridged_with_a_warning(tmp_path, caplog):
    path = save(tmp_path / "a.csv", "a,t\n0,0\n#N/A,1\n,2\n6,3\n")
    assert read_readings(path, [1, 2]).tolist() == [[2], [4]]
    assert "Bridged 2 missing of 4" in caplog.text


@pytest.mark.parametrize("times", [[0.5, 1.5], [1.5, 2.5]])
def test_readings_are_extended_only_on_request(tmp_path, times):
    path = save(tmp_path / "a.csv", "t,a\n0,\n1,10\n2,20\n3,\n")
    with pytest.raises(InputError, match="column 'a': The readings cover the times from 1 to 2"):
        read_readings(path, times)
    held = read_readings(path, times, outside="hold").ravel().tolist()
    assert held == ([10, 15] if times[0] < 1 else [15, 20])


def test_rounded_times_count_as_covering(tmp_path):
    path = save(tmp_path / "a.csv", "t,a\n0.33334,1\n0.66666,2\n")
    assert read_readings(path, [1 / 3, 2 / 3]).tolist() == [[1], [2]]


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_an_ambiguous_number_needs_the_decimal_mark(tmp_path, decimal, value):
    path = save(tmp_path / "a.csv", "t;a\n1;1,234\n")
    with pytest.raises(InputError, match="line 2, column 'a': 1,234 is ambiguous"):
        read_readings(path, [1])
    assert read_readings(path, [1], decimal=decimal) == value


def test_another_number_settles_the_decimal_mark(tmp_path):
    assert read_readings(save(tmp_path / "a.csv", "t;a\n0,5;1,234\n"), [0.5]) == 1.234
    assert read_readings(save(tmp_path / "b.csv", "t,a\n1,1.234\n"), [1]) == 1.234


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Found no header"),
        ("0,1\n1,2\n", "Found no header"),
        ("time (ms),a\n0,1\n", "The times are in ms"),
        ("t,a\n", "no rows"),
        ("t\n0\n1\n", "no column of readings"),
        ("t,a,b\n0,1,2\n", "several columns"),
        ("t,a\n0,\n1,\n", "no readings"),
        ("t,a\n0,1,5\n1,2,5\n", "line 2: The row has 3 cells"),
        ("t,a\n0,1\n1,warm\n", "line 3, column 'a': 'warm' is not a finite number"),
        ("t,a\n0,1\n1,1e999\n", "not a finite number"),
        ("t,a\n0,1\n1,10²\n", "not a finite number"),
        ("t,a\n0,1\n###,2\n", "line 3, column 't'"),
        ('t,a\n0,"1\n1,2\n', "line 2: A quote is not closed"),
        ("t,a\n10:00,1\n11,2\n", "line 3, column 't': '11' is no date or time"),
        ("t,a\n0,1\n,2\n", "line 3, column 't': The value is missing"),
        ("t;a\n0;1,5\n1;2.5\n", "line 3.* does not fit the file's decimal mark"),
        ("t;a\n0;1,5\n1;2.500\n", "line 3.* is ambiguous"),
        ("t,a\n1,2\n0,1\n1,3\n", "line 4.*Line 2 has another reading for the same time"),
        ("t,a\n0,1\n1,2\n1,3\n1,4\n", "line 5.*Line 4 has another reading for the same time"),
        ("t,t,a\n0,0,1\n", "2 columns are named 't'"),
    ],
)
def test_wrong_files_get_their_place_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read_readings(save(tmp_path / "a.csv", text), [0, 1])


def test_a_misspelt_column_gets_the_nearest(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'hall'"):
        read_readings(save(tmp_path / "a.csv", CLEAN), TIMES, columns=["halll"])


def test_the_number_of_cells_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MOST_CELLS", 11)
    with pytest.raises(LimitError, match="limit of 11 cells"):
        read_readings(save(tmp_path / "a.csv", CLEAN), TIMES)
