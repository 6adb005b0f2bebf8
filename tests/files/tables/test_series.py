from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_tipa.errors import InputError
from pyomo_tipa.files import read_matrix, read_readings, read_series
from pyomo_tipa.files.tables.grids import has_times
from pyomo_tipa.problem.timing import moments
from tests.support.edge import save

STEP_ENDS = [900, 1800, 2700, 3600]
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.fixture
def series(tmp_path):
    def read(times, *, header="time,T", **options):
        """A table whose values count its rows."""
        rows = [f"{cell},{k}" for k, cell in enumerate(times)]
        return read_series(save(tmp_path / "a.csv", "\n".join([header, *rows])), **options)

    return read


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%dT%H:%M+05:30", "%Y/%m/%d %H:%M"),
        *("%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%m/%d/%y %H:%M", "%d %b %Y %H:%M UTC"),
        *('"%a, %B %d, %Y %H:%M"', "%Y%m%dT%H%M%SZ", "%H:%M", "%H:%M:%S", "%I:%M %p"),
    ],
)
def test_stamps_count_in_seconds_from_the_first_row(tmp_path, form):
    first = datetime(2026, 1, 19, 23, 30)
    rows = [f"{first + timedelta(minutes=30 * k):{form}},{16 + 2 * k}\n" for k in range(3)]
    path = save(tmp_path / "a.csv", "time,T\n" + "".join(rows))
    assert read_readings(path, STEP_ENDS).ravel().tolist() == [17, 18, 19, 20]


@pytest.mark.parametrize("header", ["Timestamp,T", "Zeitpunkt,T", "time (UTC),T (°C)", "date,T"])
def test_the_column_of_stamps_is_found(series, header):
    found = series(["2026-01-19 00:00", "2026-01-19 00:30"], header=header, columns=["T"])
    assert found.times.tolist() == [0, 1800]


@pytest.mark.parametrize("name", ["time", "timestamp"])
def test_a_loggers_preamble_is_no_header(series, name):
    preamble = "Date,2026-01-19,,by,logger\nTime,10:45\n"
    assert series([0, 60], header=f"{preamble}{name},oven").times.tolist() == [0, 60]


def test_date_and_time_may_be_two_columns(series):
    found = series(
        ["19.01.2026,23:00", "19.01.2026,24:00", "20.01.2026,1:00"], header="Date,Time,T"
    )
    assert (found.times.tolist(), found.start) == ([0, 3600, 7200], datetime(2026, 1, 19, 23))


@pytest.mark.parametrize("start", ["2026-01-19", "00:00", "0:00", date(2026, 1, 19), time(0)])
@pytest.mark.parametrize("day", ["2026-01-19 ", ""])
def test_a_start_and_a_unit_place_the_stamps(series, start, day):
    assert series([f"{day}6:00", f"{day}7:30"], start=start, unit="h").times.tolist() == [6, 7.5]


def test_times_of_day_say_where_they_count_from(series, caplog):
    found = series(["6:00", "22:00", "6:00", "30:30"], unit="h")
    assert (found.times.tolist(), found.start) == ([0, 16, 24, 24.5], time(6))
    assert "count from the first row, 06:00" in caplog.text
    assert series(["0:30", "2:00"], header="time (mm:ss),T").times.tolist() == [30, 120]


@pytest.mark.parametrize("factor", [1, 1000])
def test_unix_times_are_stamps(series, factor):
    cells = [factor * 1_700_000_000, factor * 1_700_001_800]
    assert series(cells).start == datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC)
    found = series(cells, start="2023-11-14 23:13:20", time_zone="Europe/Berlin")
    assert found.times.tolist() == [0, 1800]


def test_unix_times_stay_numbers_for_those_who_ask_in_them(tmp_path):
    path = save(tmp_path / "a.csv", "t,a\n1700000000,0\n1700000010,10\n")
    assert read_readings(path, [1_700_000_004]) == 4


@pytest.mark.parametrize("header", ["time (min),T", "time,T\n[minutes],W/m2", "time_min,T"])
def test_numbers_with_a_unit_are_converted_to_the_stated_one(series, header):
    assert series([0, 30], header=header, unit="h").times.tolist() == [0, 0.5]
    assert series([0, 30], header=header, start="2026-01-19").times.tolist() == [0, 1800]


def test_dates_that_have_lost_their_format_are_pointed_out(series, caplog):
    series([46041, 46041.5])
    assert "format them as dates" in caplog.text


def test_a_row_of_units_alone_converts_nothing_and_says_so(series, caplog):
    assert series([0, 30], header="time,T\nmin,K").times.tolist() == [0, 30]
    assert "The times are in min" in caplog.text


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("day", [(3, 28), (10, 24)])
def test_the_change_of_clocks_needs_the_zone_and_loses_no_hour(series, day, direction, minutes):
    first = datetime(2026, *day, 22, tzinfo=UTC)
    local = [(first + timedelta(minutes=minutes * k)).astimezone(BERLIN) for k in range(20)]
    cells = [f"{stamp:%Y-%m-%d %H:%M}" for stamp in local][::direction]
    with pytest.raises(InputError, match=r"clocks seem to change.*time_zone"):
        series(cells)
    found = series(cells, time_zone="Europe/Berlin", unit="min")
    assert found.times.tolist() == [minutes * k for k in range(20)]
    assert found.values.ravel().tolist() == list(range(20))[::direction]
    assert list(map(str, moments(found.start, 60 * found.times))) == list(map(str, local))
    assert series(map(str, local), unit="min").times.tolist() == found.times.tolist()


def test_times_of_day_follow_the_clocks_of_the_start(series):
    start = datetime(2026, 3, 29, tzinfo=BERLIN)
    assert series(["0:00", "6:00"], start=start, unit="h").times.tolist() == [0, 5]


@pytest.mark.parametrize(("day_first", "days"), [(True, 28), (False, 1)])
@pytest.mark.parametrize("mark", "./-")
def test_day_and_month_are_asked_for(series, mark, day_first, days):
    cells = ["01/02/2026".replace("/", mark), "01/03/2026".replace("/", mark)]
    with pytest.raises(InputError, match=r"line 2.*may be 2026-02-01 or 2026-01-02.*day_first"):
        series(cells)
    assert series(cells, day_first=day_first, unit="d").times.tolist() == [0, days]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["19.01.26", "20.01.26"], {}, "may be 2026-01-19 or 2019-01-26"),
        (["13/01/2026", "01/14/2026"], {}, "line 3.*is no date"),
        (["2026-02-28", "2026-02-30"], {}, "line 3.*is no date"),
        (["2026-01-19 00:00Z", "2026-01-19 01:00"], {}, "line 3.*another form"),
        (["2026-01-19 00:00Z"], {"start": "2026-01-19"}, "only one has a time zone"),
        (["2026-01-19 00:00"], {"start": "2026-01-19T00:00Z"}, "only one has a time zone"),
        (["2026-03-29 02:30"], {"time_zone": "Europe/Berlin"}, "clocks skip"),
        (["2026-10-25 02:30"], {"time_zone": "Europe/Berlin"}, "comes twice"),
        (["0"], {"time_zone": "Europe/Berlin", "start": "2026-10-25 02:30"}, "start: .* twice"),
        (["0"], {"time_zone": "tokyo"}, "Asia/Tokyo"),
        (["0"], {"start": "19.01.2026"}, "start must be like"),
        (["0"], {"unit": "fortnight"}, "Unknown unit"),
        (["8:00", "18:00", "7:00"], {}, "line 4.*goes back"),
        (["8:00"], {"time_scale": 60}, "time_scale is for plain numbers"),
    ],
)
def test_times_in_doubt_are_refused(series, cells, options, message):
    with pytest.raises(InputError, match=message):
        series(cells, **options)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_repeated_time_is_a_jump(tmp_path, direction):
    rows = ["0,16", "2000,16", "2000,20", "3600,20"][::direction]
    found = read_series(save(tmp_path / "a.csv", "\n".join(["time,T", *rows])))
    assert found.at(STEP_ENDS).ravel().tolist() == [16, 16, 20, 20]
    assert (found.at([2000]), found.at([2000], before=True)) == (20, 16)


def test_round_off_does_not_move_a_jump(series):
    found = series([0, 0.3, 0.9], hold=True)
    assert found.at([0.1 * 3, 0.3 * 3]).ravel().tolist() == [1, 2]
    assert found.at([0.1 * 3, 0.3 * 3], before=True).ravel().tolist() == [0, 1]


def test_a_held_tariff_is_averaged_over_a_step_and_its_last_row_lasts(tmp_path):
    path = save(tmp_path / "a.csv", "time,price,free\n0:00,10,on\n0:45,30,OFF\n1:30,20,TRUE\n")
    found = read_series(path, ["price", "free"], hold=True, unit="h")
    np.testing.assert_allclose(found.mean([0, 1, 2]), [[15, 0.75], [25, 0.5]])
    with pytest.raises(InputError, match=r"cover the times from 0 to 2\.25"):
        found.mean([0, 3])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.dictionaries(st.integers(-5, 25), st.integers(-9, 9), min_size=1), st.booleans())
def test_means_agree_with_a_fine_sum(tmp_path_factory, rows, hold):
    path = tmp_path_factory.mktemp("table") / "a.csv"
    save(path, "t,a\n" + "".join(f"{t},{a}\n" for t, a in rows.items()))
    times, values = np.array(sorted(rows.items())).T
    fine = np.arange(0.25, 20, 0.5)
    held = [values[max((times <= t).sum() - 1, 0)] for t in fine]
    expected = np.array(held if hold else np.interp(fine, times, values))
    found = read_series(path, hold=hold, outside="hold")
    np.testing.assert_allclose(found.at(fine).ravel(), expected, atol=1e-12)
    means = found.mean(np.arange(0, 21, 2.5)).ravel()
    np.testing.assert_allclose(means, expected.reshape(8, -1).mean(axis=1), atol=1e-12)


def test_held_readings_that_miss_the_horizon_are_announced(series, caplog):
    series([0, 1800], outside="hold").at(STEP_ENDS)
    assert not caplog.records
    series([50_000, 60_000], outside="hold").at(STEP_ENDS)
    assert "One reading holds throughout" in caplog.text


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("16\n16\n20\n20\n", None, [[16], [16], [20], [20]]),
        ("1,5;2\r\n3;4e1\r\n", None, [[1.5, 2], [3, 40]]),
        ("# by NumPy\n1.0e+00 2.0e+00\n", None, [[1, 2]]),
        ("lower limit\n16,5\n20\n", None, [[16.5], [20]]),
        ("T\n16\n", None, [[16]]),
        ("on\noff\n", None, [[1], [0]]),
        ("A title\nSaved, today\n\n1;2;3\n", None, [[1, 2, 3]]),
        ("low,high\n1,2\n3,4\n", "high", [[2], [4]]),
    ],
)
def test_a_table_without_times_is_an_array(tmp_path, text, name, expected):
    assert read_matrix(save(tmp_path / "a.csv", text), name).tolist() == expected
    assert not has_times(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no values"),
        ("NaN\n1\n", "line 1.*missing"),
        ("1,2\n3\n", "line 2.*missing"),
        ("time,a\n0,1\n", "column of times"),
    ],
)
def test_other_tables_are_no_arrays(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(save(tmp_path / "a.csv", text))
