import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from pyomo_tipa.errors import InputError, LimitError
from pyomo_tipa.files import read_matrix, read_readings, read_series
from pyomo_tipa.files.tables import workbook
from tests.support.edge import save

SHEET = "xl/worksheets/sheet1.xml"
ROWS = [["time", "T"], [0, 16], [3600, 20]]


def book(path, **sheets):
    result = openpyxl.Workbook()
    result.remove(result.active)
    for title, rows in sheets.items():
        page = result.create_sheet(title)
        for row in rows:
            page.append(row)
    result.save(path)
    return path


def edited(path, old, new):
    with zipfile.ZipFile(book(path, data=ROWS)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[SHEET]
    parts[SHEET] = parts[SHEET].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            archive.writestr(name, data)
    return path


@pytest.mark.parametrize(
    "times",
    [
        (0, 3600),
        (datetime(2026, 1, 2, 23, 30), datetime(2026, 1, 3, 0, 30)),
        (time(0), time(1)),
        (time(23), datetime(1900, 1, 1)),
        (timedelta(hours=47), timedelta(hours=48)),
        ("2026-01-19T00:00Z", "2026-01-19T01:00Z"),
    ],
)
def test_cells_of_each_type_give_the_same_readings(tmp_path, times):
    rows = [
        ["A title"],
        [],
        [None, "time", "T"],
        [None, times[0], 16, "note"],
        [None, times[1], 20],
    ]
    path = book(tmp_path / "a.xlsx", notes=[["Nothing here"]], data=rows)
    assert read_readings(path, [900, 1800, 2700, 3600]).ravel().tolist() == [17, 18, 19, 20]


def test_stored_numbers_need_no_decimal_mark_beside_typed_ones(tmp_path):
    rows = [["date", "hour", "a"], *([date(2026, 1, 2), time(k), 0] for k in range(3))]
    rows[1][2], rows[2][2], rows[3][2] = 1.234, "2,5", True
    found = read_series(book(tmp_path / "a.xlsx", data=rows))
    assert found.values.ravel().tolist() == [1.234, 2.5, 1]
    assert found.times.tolist() == [0, 3600, 7200]


def test_of_several_sheets_that_fit_one_is_asked_for(tmp_path):
    path = book(tmp_path / "a.xlsx", winter=ROWS, summer=[["time", "T"], [0, 25]])
    with pytest.raises(InputError, match=r"Set sheet to one of \['winter', 'summer'\]"):
        read_series(path)
    with pytest.raises(InputError, match="Did you mean 'summer'"):
        read_series(path, sheet="sumer")
    assert read_series(path, sheet="Summer").values == 25


def test_a_sheet_of_numbers_is_an_array(tmp_path):
    assert read_matrix(book(tmp_path / "a.xlsx", data=ROWS[1:])).tolist() == ROWS[1:]


def test_a_wrong_stated_size_loses_no_row(tmp_path):
    assert len(read_series(edited(tmp_path / "a.xlsx", b"A1:B3", b"A1:B2")).times) == 2


@pytest.mark.parametrize(
    ("value", "message"), [("#DIV/0!", r"line 2, column 'T': '#div/0!'"), ("=1+1", "formulas")]
)
def test_failed_and_unsaved_formulas_are_named(tmp_path, value, message):
    with pytest.raises(InputError, match=message):
        read_series(book(tmp_path / "a.xlsx", data=[["time", "T"], [0, value]]))


def test_damaged_and_foreign_files_are_named(tmp_path):
    whole = book(tmp_path / "a.xlsx", data=ROWS).read_bytes()
    with pytest.raises(InputError, match=r"b\.xlsx: The file is damaged"):
        read_series(save(tmp_path / "b.xlsx", whole[:500]))
    with pytest.raises(InputError, match="old or encrypted workbook"):
        read_series(save(tmp_path / "a.xls", b"\xd0\xcf\x11\xe0"))
    entity = b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'
    with pytest.raises(InputError, match="damaged"):
        read_series(edited(tmp_path / "c.xlsx", b"<worksheet", entity))


def test_the_unpacked_size_is_limited_before_anything_is_unpacked(tmp_path):
    padding = b" " * workbook.MOST_UNPACKED_BYTES + b"<sheetData>"
    path = edited(tmp_path / "a.xlsx", b"<sheetData>", padding)
    assert path.stat().st_size < 100_000
    with pytest.raises(LimitError, match=r"unpacks to 64\.0 MiB"):
        read_series(path)


def test_a_flood_of_empty_cells_is_refused_before_it_is_parsed(tmp_path):
    path = edited(tmp_path / "a.xlsx", b"</row>", b"<c/>" * (workbook.MOST_TAGS // 3) + b"</row>")
    with pytest.raises(LimitError, match="8,000,000 XML tags"):
        read_series(path)


def test_a_far_row_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 1000)
    with pytest.raises(LimitError, match="1,000 rows"):
        read_series(edited(tmp_path / "a.xlsx", b'<row r="3"', b'<row r="99999999999"'))
