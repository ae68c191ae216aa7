import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import tables
from qdm_ext import read_table
from qdm_ext.io.tables.writing import write_table

DATES = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%S+09:00"]
VALUES = st.lists(st.floats(-90, 1e6) | st.just(np.nan), min_size=6, max_size=6)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def read(path, text, **options):
    path.write_text(text, encoding="utf-8")
    return read_table(path, units="mm", **options)


@given(
    VALUES,
    st.integers(1700, 2250),
    st.sampled_from(DATES),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["", "NA", "NaN", "#N/A", "-9999"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_saved_form_gives_the_same_table(path, values, year, dates, marks, encoding, gap, end):
    table = tables.frame(first=year, years=1)[:40]
    table.iloc[5:7] = np.reshape(values, (2, 3))
    path.write_bytes(
        table.to_csv(sep=marks[0], decimal=marks[1], date_format=dates, na_rep=gap, lineterminator=end).encode(encoding)
    )
    found = read_table(path, units="mm", name="pr")
    np.testing.assert_array_equal(found, table)
    assert (found.time == table.index.values).all() and found.station.values.tolist() == tables.NAMES


@given(st.integers(0, 400), st.integers(0, 6), st.text('0123456789-.,;"\n\t e:/x\0', max_size=6))
def test_a_damaged_table_is_read_or_refused_by_name(path, place, cut, junk):
    text = tables.frame(years=1)[:20].to_csv()
    try:
        found = read(path, text[:place] + junk + text[place + cut :])
    except ValueError as error:
        assert str(path) in str(error)
    else:
        assert found.indexes["time"].is_monotonic_increasing and found.time.size >= 18


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap", "standard"])
@pytest.mark.parametrize("frequency", ["D", "6h"])
def test_a_written_table_comes_back_in_its_calendar(path, calendar, frequency):
    time = xr.date_range("1980", "1984-04", freq=frequency, calendar=calendar)
    da = xr.DataArray(
        np.arange(2.0 * time.size).reshape(-1, 2) / 7, {"time": time, "station": ["=A1", "007"]}, name="pr"
    )
    write_table(da.to_dataset(), path)
    xr.testing.assert_equal(read_table(path), da)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("01/02/1981,1,2\n01/03/1981,1,2", "day-first or month-first"),
        ("13/02/1981,1,2\n02/14/1981,1,2", "both day-first"),
        ("29587,1,2\n29588,1,2", "day numbers"),
        ("13/02/81,1,2\n14/02/81,1,2", "two digits"),
        ("1981-01-01,1,2\n1981-01-01,1,3", "line 3 repeats"),
        ("1981-01-01,1,2\n1981-01-02,1x,3", "line 3 has '1x'"),
        ("1981-01-01,1,2\n1981-01-02,1,3\n1981-01-03,1,5,3", "line 4 has more values"),
        ("1981-01-01,1,2\n1981-01-02,1,2\n1981-0l-03,1,2\n1981-01-04,1,3", "line 4 has values"),
        ("1981-04-30,1,2\n1981-04-31,1,3", "calendar lacks"),
        ('1981-01-01,"1,234",2\n1981-01-02,1,3', "decimals or thousands"),
    ],
)
def test_a_doubt_is_named_and_never_guessed(path, rows, message):
    with pytest.raises(ValueError, match=message):
        read(path, f"date,a,b\n{rows}\n")


@pytest.mark.parametrize(
    ("text", "options", "keyword", "flag"),
    [
        ("date,a\n01/02/1981,1\n01/03/1981,1", {}, "dayfirst", "day-first"),
        ("date,a\n1981-01-01,1\n1981-01-02,T", {}, "missing", "missing"),
        ("date,a\n1981-01-01,T\n1981-01-02,T", {}, "missing", "missing"),
        ("date;a\n1981-01-01;1,5\n1981-01-02;2,5", {"decimal": "."}, "decimal", "decimal"),
        ("date,a\n1981-02-28,1\n1981-02-29,1", {}, "calendar", "calendar"),
        ("date,a,a\n1981-01-01,1,2\n1981-01-02,1,2", {}, "columns", "columns"),
        ("date,a,a\n1981-01-01,1,2\n1981-01-02,1,2", {"name": "a"}, "header", "header"),
        ("1981-01-01,1\n1981-01-02,1", {}, "columns", "columns"),
        ("a,b\n1,2\n3,4", {}, "date", "date"),
        ("date,a\n1981-01-01,1\n1981-01-02,1\n1981-0l-03,1\n1981-01-04,1", {}, "date", "date"),
        ("date,a\n1981-01-01,1\n1981-01-01,2", {}, "station", "station"),
        (
            "date,site,a\n1981-01-01,x,1\n1981-01-01,y,2\n1981-01-01,,2",
            {"name": "a", "station": "site"},
            "station",
            "station",
        ),
        ("date,tmax,tmin\n1981-01-01,1,2\n1981-01-02,1,2", {}, "name", "var"),
        ("date,Tromsø\n1981-01-01,1\n1981-01-02,1", {"encoding": "ascii"}, "encoding", "encoding"),
        ("date,a\n1981-01-01,1\n1981-01-02,1", {"encoding": "utf-9"}, "encoding", "encoding"),
        ("date,a\n1981-01-01,1\n1981-01-02,1", {"positions": "absent.csv"}, "positions", "positions"),
    ],
)
def test_a_refusal_names_the_keyword_and_the_flag_that_help(path, text, options, keyword, flag):
    with pytest.raises(ValueError, match=f"{keyword}=.*--{flag}"):
        read(path, text, **options)


def test_options_settle_doubts(path):
    text = 'date,a\n01/02/1981,"1,234"\n01/03/1981,T\n'
    found = read(path, text, dayfirst=True, decimal=",", missing=["T"])
    np.testing.assert_array_equal(found, [1.234, np.nan])
    assert (found.time == pd.to_datetime(["1981-02-01", "1981-03-01"])).all()
    assert read(path, text, dayfirst=False, decimal=".", missing=["T"]).sel(time="1981-01-02") == 1234


def test_a_code_among_real_values_is_a_value(path):
    assert read(path, "date,flux\n1981-01-01,-99\n1981-01-02,-120.5\n").values.tolist() == [-99, -120.5]


def test_too_large_a_table_is_refused(path):
    with pytest.raises(ValueError, match="100,000 columns"):
        read(path, "date" + ",a" * 100_001 + "\n1981-01-01" + ",1" * 100_001)
    with path.open("wb") as file:
        file.truncate(2 * 10**9 + 1)
    with pytest.raises(ValueError, match="over 2 GB"):
        read_table(path)
    path.unlink()


def monthly_rows(years):
    return "Year,Month,pr\n" + "".join(f"{year:02},{month},55\n" for year in years for month in range(1, 13))


@pytest.mark.parametrize("years", [[91], [91, 92], [98, 99, 0, 1], [0, 1, 2], [98, 99, 2000]])
def test_a_column_of_years_needs_its_century(path, years):
    with pytest.raises(ValueError, match=r"line 2 .* two digits.*calendar=.*--calendar"):
        read(path, monthly_rows(years))


def test_years_beside_a_column_per_month_need_their_century(path):
    header = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n"
    with pytest.raises(ValueError, match="two digits"):
        read(path, header + "".join(f"{year}" + ",5" * 12 + "\n" for year in (91, 92, 93)))


@pytest.mark.parametrize(
    ("years", "options"), [(range(1, 41), {}), (range(98, 102), {}), (range(91, 93), {"calendar": "noleap"})]
)
def test_the_years_of_a_control_run_are_kept(path, years, options):
    da = read(path, monthly_rows(years), **options)
    assert np.unique(da.time.dt.year).tolist() == list(years)


def stations_in_turn(heading, labels, days):
    dates = pd.date_range("1991-09-01", periods=2 * days, name="Datum")
    return pd.DataFrame({heading: np.repeat(labels, days), "pr": np.arange(2 * days) / 4}, dates).to_csv()


@pytest.mark.parametrize(("labels", "days"), [(["Ulm", "Hof"], 30), (["Ulm", "Hof"], 3), ([5155, 2261], 30)])
def test_stations_without_a_common_date_are_not_merged_in_silence(path, labels, days):
    text = stations_in_turn("Ort", labels, days)
    with pytest.warns(UserWarning, match=r"one series.*station='Ort' \(--station\)"):
        read(path, text, name="pr")
    da = read(path, text, name="pr", station="Ort")
    assert da.station.values.tolist() == list(map(str, labels))
    assert da.count("time").values.tolist() == [days, days]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("heading", "labels"), [("Ort", ["Ulm", "Ulm"]), ("quality", ["good", "poor"]), ("WY", [1991, 1992])]
)
def test_other_columns_in_blocks_are_no_stations(path, heading, labels):
    assert read(path, stations_in_turn(heading, labels, 30), name="pr").dims == ("time",)
