"""Days, months and hours in columns are one series. Stations that merely have numbers stay stations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from qdm_ext import AdjustmentWarning, read_table

pytestmark = pytest.mark.filterwarnings("error::qdm_ext.AdjustmentWarning")

MONTHS = pd.date_range("2001", periods=12, freq="MS").strftime("%b").tolist()
MONTH_COLUMNS = {
    "parts": lambda year, month: {"Year": year, "Month": month},
    "month first": lambda year, month: {"Monat": month, "Jahr": year},
    "names": lambda year, month: {"Year": year, "Month": MONTHS[month - 1]},
    "joined": lambda year, month: {"ym": f"{year}-{month:02}"},
    "packed": lambda year, month: {"YEARMONTH": f"{year}{month:02}"},
    "first day": lambda year, month: {"Data": f"{year}-{month:02}-01"},
}
FLAGS = {None: "", "MFLAG{}": "T", "Q{}": 1, "flag": "A"}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def rain(time, seed=0):
    rng = np.random.default_rng(seed)
    values = (rng.gamma(0.8, 6, len(time)) * (rng.random(len(time)) < 0.6)).round(1)
    return xr.DataArray(values, {"time": time})


def days(first, last, calendar="standard"):
    return xr.date_range(str(first), str(last + 1), calendar=calendar, inclusive="left")


def by_month(series):
    """Give the year, the month and the values of each month."""
    time = series.indexes["time"]
    months = pd.Series(series.values).groupby([np.asarray(time.year), np.asarray(time.month)])
    return [(year, month, values.tolist()) for (year, month), values in months]


def day_rows(series, padding=""):
    return [[year, month, *values, *[padding] * (31 - len(values))] for year, month, values in by_month(series)]


def write(path, header, rows, separator=","):
    path.write_text("\n".join(separator.join(map(str, row)) for row in [header, *rows]), encoding="utf-8")
    return path


def check(found, expected):
    np.testing.assert_array_equal(found, expected)
    form = "%Y-%m-%d %H:%M"
    assert found.indexes["time"].strftime(form).tolist() == expected.indexes["time"].strftime(form).tolist()


@settings(max_examples=25)
@given(
    st.sampled_from(["{}", "{:02}", "Day{}", "VALUE{}", "D{:02}", "Chuva{:02}", "day_{} (mm)", "X{}"]),
    st.sampled_from(list(MONTH_COLUMNS)),
    st.sampled_from(["", "NA", -9999, 0, 888, "***"]),
    st.sampled_from(list(FLAGS)),
    st.sampled_from(["standard", "noleap", "360_day", "all_leap"]),
    st.sampled_from([[], ["007"], ["007", "012"]]),
    st.booleans(),
    st.booleans(),
)
def test_a_column_for_each_day_is_one_series(
    path, heading, dates, padding, flag, calendar, ids, has_element, has_total
):
    time = days(2000, 2004, calendar)
    series = [rain(time, seed) for seed in range(max(len(ids), 1))]
    rows = []
    for number, station in enumerate(series):
        for year, month, values in by_month(station):
            for element in ("PRCP", "TMAX") if has_element else ("PRCP",):
                cells = list(MONTH_COLUMNS[dates](year, month).items())
                if ids:
                    cells.insert(0, ("ID", ids[number]))
                if has_element:
                    cells.append(("ELEMENT", element))
                shown = values if element == "PRCP" else [25.5] * len(values)
                for day, value in enumerate([*shown, *[padding] * (31 - len(values))], 1):
                    cells.append((heading.format(day), value))
                    if flag:
                        cells.append((flag.format(day), FLAGS[flag]))
                if has_total:
                    cells.append(("Total", round(sum(shown), 1)))
                rows.append([value for _, value in cells])
    write(path, [name for name, _ in cells], rows)

    # A 0 on 29 February may be a dry day, and 888 a gap, so only the user can tell such a calendar.
    is_unclear = padding in (0, 888, "***") and calendar != "standard"
    found = read_table(path, name="prcp", calendar=calendar if is_unclear else None)
    if len(ids) > 1:
        assert found.station.values.tolist() == ids
        check(found, xr.concat(series, "station").T)
    else:
        check(found, series[0])


@settings(max_examples=25)
@given(st.sampled_from([2, 12, 23, 25, 28, 29, 30, 31, 32]), st.sampled_from(["D", "MS"]), st.sampled_from(["", "S"]))
def test_numbered_stations_stay_stations(path, count, frequency, prefix):
    time = pd.date_range("2001", periods=60, freq=frequency)
    values = np.random.default_rng(count).gamma(2, 20, (time.size, count)).round(1)
    names = [f"{prefix}{k + 1}" for k in range(count)]
    parts = {"Year": time.year, "Month": time.month}
    if frequency == "D":
        parts["Day"] = time.day
    pd.DataFrame(parts | dict(zip(names, values.T, strict=True))).to_csv(path, index=False)
    if (count, frequency, prefix) != (30, "MS", ""):
        np.testing.assert_array_equal(read_table(path, name="pr"), values)
    np.testing.assert_array_equal(read_table(path, name="pr", station=names), values)


def test_thirty_plain_columns_need_the_calendar(path):
    series = rain(days(2001, 2002, "360_day"))
    write(path, ["Year", "Month", *range(1, 31)], [row[:-1] for row in day_rows(series)])
    with pytest.raises(ValueError, match="--calendar 360_day.*--station"):
        read_table(path)
    check(read_table(path, calendar="360_day"), series)


@pytest.mark.parametrize("fault", ["one typo", "last day again", "next month", "total"])
def test_values_on_dates_that_do_not_exist_make_no_stations(path, fault):
    series = rain(days(2001, 2003)) + 1
    months = by_month(series)
    rows = day_rows(series, 0)
    rows[1][-1] = 3.5
    for k, (year, month, values) in enumerate(months[:-1]):
        ends = {"last day again": values[-1:] * 3, "next month": months[k + 1][2], "total": [sum(values), "", ""]}
        if fault in ends:
            rows[k] = [year, month, *(values + ends[fault])[:31]]
    with pytest.raises(ValueError, match="has values on 2001-0"):
        read_table(write(path, ["Year", "Month", *range(1, 32)], rows))


def test_the_padding_is_missing_on_real_dates_too(path):
    series = rain(days(2001, 2001))
    series[40] = 888
    write(path, ["Year", "Month", *range(1, 32)], day_rows(series, 888))
    with pytest.warns(AdjustmentWarning, match="888 fills"):
        check(read_table(path), series.where(series != 888))
    check(read_table(path, missing=[888]), series.where(series != 888))


def test_a_mistyped_heading_loses_no_day_in_silence(path):
    series = rain(days(2001, 2001))
    write(path, ["Year", "Month", "l", *range(2, 32)], day_rows(series))
    with pytest.warns(AdjustmentWarning, match="no column for the days 1,"):
        check(read_table(path), series[series.time.dt.day > 1])


def test_aligned_rows_may_end_with_their_month_but_have_no_blank(path):
    series = rain(days(2003, 2004))
    rows = day_rows(series)
    check(read_table(write(path, ["Year", "Month", *range(1, 32)], rows, " ")), series)
    rows[2][9] = ""
    with pytest.raises(ValueError, match="fewer values"):
        read_table(write(path, ["Year", "Month", *range(1, 32)], rows, " "))


def test_one_of_several_variables_by_day_is_named(path):
    time = days(2001, 2001)
    rows = [a + b[2:] for a, b in zip(day_rows(rain(time)), day_rows(rain(time, 1)), strict=True)]
    write(path, ["Year", "Month", *(f"{name}{day}" for name in ("TMAX", "RAIN") for day in range(1, 32))], rows)
    check(read_table(path, name="rain"), rain(time, 1))
    with pytest.raises(ValueError, match="--var.*tmax, rain"):
        read_table(path, name="pr")


@settings(max_examples=15)
@given(st.sampled_from(["English", "German", "numbers", "M"]), st.sampled_from(["", 0, -99.9, "x"]), st.booleans())
def test_a_column_for_each_month_is_one_series(path, language, padding, is_daily):
    headings = {
        "English": MONTHS,
        "German": ["Jan", "Feb", "März", "Apr", "Mai", "Juni", "Juli", "Aug", "Sept", "Okt", "Nov", "Dez"],
        "numbers": range(1, 13),
        "M": [f"M{month:02}" for month in range(1, 13)],
    }[language]
    if is_daily:
        series = rain(days(2003, 2004))
        table = np.array([row[2:] for row in day_rows(series, padding)], object).reshape(2, 12, 31)
        rows = [[2003 + year, day + 1, *table[year, :, day]] for year in range(2) for day in range(31)]
        write(path, ["Year", "Day", *headings], rows)
    else:
        series = rain(pd.date_range("2003", periods=36, freq="MS"))
        rows = [[2003 + year, *values, 999] for year, values in enumerate(series.values.reshape(3, 12))]
        write(path, ["Year", *headings, "Total"], rows)
    check(read_table(path, name="pr"), series)


@pytest.mark.parametrize(
    ("headings", "cause"), [(MONTHS[9:] + MONTHS[:9], "water year"), (list("abcdefghijkl"), "seem to be months")]
)
def test_months_that_cannot_be_placed_are_refused(path, headings, cause):
    values = np.random.default_rng(0).gamma(1, 3, (62, 12)).round(1)
    rows = [[2001 + k // 31, k % 31 + 1, *row] for k, row in enumerate(values)]
    with pytest.raises(ValueError, match=cause):
        read_table(write(path, ["Year", "Day", *headings], rows), name="pr")


def test_twelve_numbered_columns_of_yearly_dates_are_in_doubt(path):
    rows = [[f"{year}-01-01", *np.arange(12) + 0.5] for year in range(2001, 2006)]
    with pytest.warns(AdjustmentWarning, match="If they are months"):
        read_table(write(path, ["date", *range(1, 13)], rows))


def test_one_of_several_variables_by_month_is_named(path):
    series = rain(pd.date_range("2003", periods=36, freq="MS"))
    rows = [[2003 + year, *[25.5] * 12, *values] for year, values in enumerate(series.values.reshape(3, 12))]
    write(path, ["Year", *(f"{month}_{name}" for name in ("TMAX", "RR") for month in MONTHS)], rows)
    check(read_table(path, name="RR"), series)
    with pytest.raises(ValueError, match="--var.*tmax, rr"):
        read_table(path, name="pr")


def test_readings_at_two_hours_are_not_taken_for_another_variable(path):
    rows = [[f"2001-01-{day:02}", 0.5, 1001.5, 1002.5] for day in range(1, 9)]
    write(path, ["date", "RR", "Druck 09:00", "Druck 15:00"], rows)
    with pytest.raises(ValueError, match="druck, RR"):
        read_table(path, name="pr")
    assert read_table(path, name="RR").size == 8
    assert read_table(path, name="Druck").size == 16


def test_a_column_for_each_day_of_the_year(path):
    series = rain(days(2003, 2005))
    rows = [[year, *series.sel(time=str(year)).values] for year in (2003, 2004, 2005)]
    check(read_table(write(path, ["Year", *range(1, 367)], rows)), series)


@settings(max_examples=15)
@given(
    st.sampled_from(["H{:02}", "{:02}:00", "hour_{}", "{}h", "HR{:02}00"]), st.sampled_from([1, 3, 6]), st.booleans()
)
def test_a_column_for_each_hour_is_one_series(path, heading, step, ends_at_24):
    hours = np.arange(0, 24, step) + step * ends_at_24
    dates = pd.date_range("2001-01-28", periods=8)
    series = rain((dates.values[:, None] + hours.astype("m8[h]")).ravel())
    rows = [[f"{date:%F}", *values] for date, values in zip(dates, series.values.reshape(8, -1), strict=True)]
    check(read_table(write(path, ["date", *map(heading.format, hours)], rows), name="pr"), series)


def test_plain_numbers_up_to_24_are_never_stations_in_silence(path):
    noise = np.random.default_rng(0).normal(size=(100, 24))
    dates = pd.date_range("2001", periods=100, name="date")
    pd.DataFrame(noise, dates).to_csv(path)
    with pytest.warns(AdjustmentWarning, match="could be hours"):
        np.testing.assert_array_equal(read_table(path), noise)
    pd.DataFrame(noise.cumsum().reshape(100, 24), dates).to_csv(path)
    with pytest.raises(ValueError, match="hours.*--columns.*--station"):
        read_table(path)
    assert read_table(path, header=1, columns=["date", *(f"H{k}" for k in range(24))]).shape == (2400,)
