"""One known series in the layouts of weather services. It comes back, or is refused; it never gives other numbers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from qdm_ext import AdjustmentWarning, read_table

STATIONS = ["Ashwick", "Brayford"]
DATES = {
    "iso": lambda t: {"date": t.strftime("%Y-%m-%d")},
    "packed": lambda t: {"MESS_DATUM": t.strftime("%Y%m%d")},
    "unnamed": lambda t: {"when": t.strftime("%d.%m.%Y")},
    "parts": lambda t: {"YEAR": t.year, "MO": t.month, "DY": t.day},
    "foreign parts": lambda t: {"rok": t.year, "mies": t.month, "dzien": t.day},
    "day of the year": lambda t: {"year": t.year, "doy": t.day_of_year},
    "twice": lambda t: {"Date/Time": t.strftime("%Y-%m-%d"), "Year": t.year, "Month": t.month, "Day": t.day},
}
OTHERS = {
    "SOUID": lambda rng, n: np.full(n, 199901),
    "Q_RR": lambda rng, n: rng.choice([0, 0, 1, 9], n),
    "ATTRIBUTES": lambda rng, n: rng.choice([",,7,0700", "T,,7"], n),
    "gust": lambda rng, n: rng.choice(["44", "<31"], n),
    "DD": lambda rng, n: rng.integers(1, 32, n),
    "HR": lambda rng, n: rng.integers(0, 24, n),
    "mm": lambda rng, n: rng.integers(1, 13, n),
    "peak": lambda rng, n: [f"{h:02}:30" for h in rng.integers(0, 24, n)],
    "issued": lambda rng, n: np.full(n, "2020-03-04"),
    "TMAX": lambda rng, n: rng.normal(10, 5, n).round(1),
}
TITLES = [
    "",
    "Rain at a gauge\nExported 2020-01-05\n\n",
    "lat,lon,height,offset,zone,short\n61.25,9.75,410.0,0,GMT,GMT\n\n",
]
DAYS = pd.date_range("2003-11-20", periods=420)
RAIN = np.random.default_rng(0).gamma(0.6, 6, (DAYS.size, 2)).round(1)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def read(path, text, **options):
    path.write_text(text, encoding="utf-8")
    return read_table(path, **options)


def check(found, values, dates=DAYS):
    np.testing.assert_array_equal(found.time.values.astype("M8[s]"), dates.values.astype("M8[s]"))
    np.testing.assert_array_equal(found, values)


@settings(max_examples=120)
@example("day of the year", ["mm", "DD"], 0, "by station", ("RR", "RR"), "", ",")
@example("foreign parts", ["issued", "SOUID"], 1, "one", ("RR", "RR"), "", ",")
@given(
    st.sampled_from(list(DATES)),
    st.lists(st.sampled_from(list(OTHERS)), unique=True, max_size=4),
    st.integers(0, 4),
    st.sampled_from(["one", "by station", "by date", "wide"]),
    st.sampled_from([("RR", "RR"), ("PRCP", "prcp"), ("Rain (mm)", "rain"), ("Rain(mm)", "Rain(mm)"), ("RR", "pr")]),
    st.sampled_from(TITLES),
    st.sampled_from(",;\t"),
)
def test_a_known_series_comes_back_or_is_refused(path, dates, others, before, shape, names, title, separator):
    rng, (heading, name) = np.random.default_rng(1), names

    def table(values):
        extra = [(key, OTHERS[key](rng, DAYS.size)) for key in others]
        return pd.DataFrame(dict(extra[:before]) | DATES[dates](DAYS) | values | dict(extra[before:]))

    if shape == "wide":
        frame, name = table(dict(zip(STATIONS, RAIN.T, strict=True))), STATIONS[1]
    elif shape == "one":
        frame = table({heading: RAIN[:, 1]})
    else:
        frame = pd.concat([table({"STATION": STATIONS[k], heading: RAIN[:, k]}) for k in (0, 1)])
        frame = frame.sort_index(kind="stable") if shape == "by date" else frame
    try:
        found = read(path, title.replace(",", separator) + frame.to_csv(index=False, sep=separator), name=name)
    except ValueError as error:
        assert name == "pr" and others and ("RR" in str(error) or "not a number" in str(error))
    else:
        is_one_of_several = name == "pr" and shape == "one" and found.ndim == 2
        assert not is_one_of_several, found.station.values
        check(found, RAIN if shape.startswith("by") else RAIN[:, 1])


@pytest.mark.parametrize(
    ("columns", "form"),
    [("STN,YYYYMMDD,HH", "7,{:%Y%m%d},{h}"), ("date,time", "{:%F},{h:02}00"), ("MESS_DATUM", "{:%Y%m%d}{h:02}")],
)
def test_the_hour_is_used_where_dates_repeat(path, columns, form):
    hours = pd.date_range("2001", periods=DAYS.size, freq="h")
    rows = [f"{form.format(t, h=t.hour)},{x}" for t, x in zip(hours, RAIN[:, 0], strict=True)]
    check(read(path, "\n".join([f"{columns},R1", *rows]), name="R1"), RAIN[:, 0], hours)


@pytest.mark.parametrize(
    ("calendar", "told", "expected"), [(365, None, "02-29"), (365, "noleap", "03-01"), (360, None, "02-30")]
)
def test_the_sixtieth_day_of_a_leap_year(path, calendar, told, expected):
    rows = [f"{year},{day},{day}" for year in (2004, 2005) for day in range(1, calendar + 1)]
    found = read(path, "\n".join(["year,yday,x", *rows]), calendar=told)
    assert found[59] == 60 and found.time[59].dt.strftime("%m-%d") == expected


def test_few_and_irregular_days_are_days(path):
    kept = np.random.default_rng(2).random(DAYS.size) < 0.1
    frame = pd.DataFrame(DATES["parts"](DAYS) | {"flow": RAIN[:, 0]})[kept]
    check(read(path, frame.to_csv(index=False)), RAIN[kept, 0], DAYS[kept])


def test_months_in_columns_and_variables_in_rows(path):
    months, header = (
        pd.date_range("1991", periods=36, freq="MS"),
        "PARAMETER,YEAR,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,ANN",
    )
    rows = [
        f"{name},{1991 + y},{','.join(map(str, RAIN[12 * y : 12 * y + 12, k]))},9"
        for k, name in enumerate(["T2M", "PRECTOT"])
        for y in range(3)
    ]
    check(read(path, "\n".join([header, *rows]), name="prectot"), RAIN[:36, 1], months)
    with pytest.raises(ValueError, match="T2M, PRECTOT"):
        read_table(path, name="pr")


@pytest.mark.parametrize(
    ("headings", "are_stations"),
    [
        *[(h, True) for h in ("Windsor,Swansea", "Snow Lake,Wind River", "pr_1,pr_2", "Gauge (C),Gauge (F)", "x,y")],
        *[(h, True) for h in ("RAINY RIVER,OTTAWA", "MO,MI")],
        *[(h, False) for h in ("tmax,tmin", "T2M,PRECTOTCORR", "Max Temp,Rain", "a (mm),b (degC)", "RR,UX")],
    ],
)
def test_a_column_is_a_station_only_if_nothing_says_otherwise(path, headings, are_stations):
    pd.DataFrame(RAIN, DAYS, headings.split(",")).to_csv(path)
    check(read_table(path, name="pr", station=headings.split(",")), RAIN)
    check(read_table(path, name="pr", station=headings.split(",")[1]), RAIN[:, 1])
    if are_stations:
        assert read_table(path, name="pr").station.values.tolist() == headings.split(",")
    else:
        with pytest.raises(ValueError, match="variables"):
            read_table(path, name="pr")


def test_one_of_many_stations_may_be_named_like_the_variable(path):
    frame = pd.DataFrame(np.tile(RAIN, 6), DAYS, ["Rain", *(f"G{k}" for k in range(11))])
    check(read(path, frame.iloc[:, :11].to_csv(), name="pr"), frame.values[:, :11])
    with pytest.raises(ValueError, match="variables"):
        read(path, frame.iloc[:, :10].rename(columns={"Rain": "RR"}).to_csv(), name="pr")


@settings(max_examples=15)
@given(st.sampled_from([("Rain", "pr"), ("RAIN", "pr"), ("Snow", "snd"), ("Wind", "sfcWind")]), st.integers(1, 9))
def test_a_station_named_like_the_variable_is_read_with_a_warning(path, names, others):
    heading, name = names
    frame = pd.DataFrame(np.tile(RAIN, 5)[:, : others + 1], DAYS, [*(f"Moss {k}" for k in range(others)), heading])
    with pytest.warns(AdjustmentWarning, match=f"{heading}.*--var.*--station"):
        check(read(path, frame.to_csv(), name=name), frame.values)
    with warnings.catch_warnings(action="error", category=AdjustmentWarning):
        check(read_table(path, name=name, station=list(frame)), frame.values)


@pytest.mark.parametrize("headings", ["Rain,Temp,Moss,Oslo,Bergen", "Rain,Sunshine", "Precipitation,Moss", "Rain,RR,x"])
def test_rain_among_variables_is_no_station(path, headings):
    names = headings.split(",")
    with pytest.raises(ValueError, match="variables"):
        read(path, pd.DataFrame(np.tile(RAIN, 3)[:, : len(names)], DAYS, names).to_csv(), name="pr")


@settings(max_examples=25)
@given(
    st.sampled_from(["DAY", "date", "when"]),
    st.sampled_from(["date", "yyyymmdd", "", "-"]),
    st.sampled_from(["kJ/m2/day or hours", "W/m2", ""]),
    st.sampled_from(["Celsius", "degC", "Grad", "(°C)"]),
    st.sampled_from(TITLES),
)
def test_a_row_of_units_is_not_the_header(path, date, under_date, under_sun, degrees, title):
    lines = [f"{date},IRRAD,TMIN,TMAX,RAIN", f"{under_date},{under_sun},{degrees},{degrees},mm"]
    lines += [f"{day:%F},900,1.5,7.5,{rain}" for day, rain in zip(DAYS[:30], RAIN[:, 0], strict=False)]
    found = read(path, title + "\n".join(lines), name="RAIN")
    check(found, RAIN[:30, 0], DAYS[:30])
    assert found.units == "mm"


def test_the_hour_of_a_reading_is_no_station(path):
    frame = pd.DataFrame(RAIN, DAYS, STATIONS).assign(HR=np.arange(DAYS.size) % 24)
    with pytest.raises(ValueError, match="since HR would"):
        read(path, frame.to_csv(), name="pr")
    check(read(path, frame.round().to_csv(), name="pr"), frame.round())  # Gauges may all be read in whole numbers.


def test_what_cannot_be_guessed_can_be_told(path):
    rows = [f"{k:03} {t:%Y %m %d} 2020 {x[k]} A" for t, x in zip(DAYS, RAIN, strict=True) for k in (0, 1)]
    with pytest.raises(ValueError, match="columns="):
        read(path, "\n".join(rows))
    told = {"columns": ["k", "a", "b", "c", "year", "q", "flag"], "name": "q", "date": ["a", "b", "c"]}
    with pytest.raises(ValueError, match="station="):
        read_table(path, **told)
    found = read_table(path, **told, station="k")
    check(found, RAIN)
    assert found.station.values.tolist() == ["000", "001"]
    text = "\n".join(
        ["when x y", "at Moss Oslo", "no. 1 2", *(f"{t:%F} {a} {b}" for t, (a, b) in zip(DAYS, RAIN, strict=True))]
    )
    assert read(path, text, header=2).station.values.tolist() == ["Moss", "Oslo"]
    for line in (0, 4):
        with pytest.raises(ValueError, match="from 1"):
            read_table(path, header=line)


def test_rows_by_variable_and_by_position(path):
    rows = [
        f"1.5,{lon},{t:%F},{element},{value},7"
        for t, rain in zip(DAYS, RAIN, strict=True)
        for lon, x in zip(("2.5", "3.5"), rain, strict=True)
        for element, value in (("PRCP", x), ("TMAX", 3))
    ]
    found = read(path, "\n".join(["LAT,LON,DATE,ELEMENT,DATA_VALUE,S", *rows]), name="prcp", station=["LAT", "LON"])
    check(found, RAIN)
    assert found.station.values.tolist() == ["1.5 2.5", "1.5 3.5"]


def test_a_blank_among_aligned_columns_shifts_nothing(path):
    with pytest.raises(ValueError, match="line 3 has fewer values"):
        read(path, "date tmax rain\n2001-01-01 3.5 1.0\n2001-01-02     7.0\n2001-01-03 2.5 0.0", name="tmax")


@pytest.mark.parametrize(
    ("units", "other", "expected"), [("0.1 mm", 3, 0), ("mm", 3, -1), ("0.1 degC", 3, -1), ("0.1 mm", -2, -1)]
)
def test_minus_one_is_a_trace_in_tenths_of_a_millimetre(path, units, other, expected):
    assert read(path, f"date,RH\n2001-01-01,-1\n2001-01-02,{other}", units=units)[0] == expected


@pytest.mark.parametrize("row", [0, 1, 400])
@pytest.mark.parametrize("columns", [["date", "note", "pr"], ["note", "date", "pr"], ["date", "pr", "note"]])
def test_a_line_break_in_a_remark_loses_no_value(path, row, columns):
    frame = pd.DataFrame({"date": DAYS, "note": "read", "pr": RAIN[:, 0]})[columns]
    frame.loc[row, "note"] = "gauge\nemptied late"
    check(read(path, frame.to_csv(index=False), name="pr"), RAIN[:, 0])


def test_a_mistyped_station_is_named(path):
    frame = pd.concat([pd.DataFrame({"site": name, "date": DAYS, "pr": RAIN[:, 0]}) for name in STATIONS])
    with pytest.raises(ValueError, match="line 2 names 'ASHWICK'"):
        read(path, frame.to_csv(index=False).replace("Ashwick", "ASHWICK", 1), name="pr")


@pytest.mark.parametrize("spelling", ["ASHWICK", "Ashwick.", "Ａshwick"])
def test_two_spellings_are_not_two_stations(path, spelling):
    frame = pd.concat([pd.DataFrame({"site": name, "date": DAYS[:20], "pr": RAIN[:20, 0]}) for name in STATIONS])
    with pytest.raises(ValueError, match="Spell them alike"):
        read(path, frame.to_csv(index=False).replace("Ashwick", spelling, 10), name="pr")
    assert read(path, frame.to_csv(index=False).replace("Brayford", spelling), name="pr").shape == (20, 2)


def test_a_workbook(tmp_path):
    frame = pd.DataFrame(RAIN, DAYS.rename("date"), ["Moss\n(mm)", "Oslo (mm)"])
    with pd.ExcelWriter(book := tmp_path / "gauges.xlsx") as sheets:
        pd.DataFrame({"Notes": ["Checked twice"]}).to_excel(sheets, sheet_name="About")
        frame.to_excel(sheets, sheet_name="Rain", startrow=2)
    found = read_table(book, name="pr")
    check(found, RAIN)
    assert found.units == "mm" and found.station.values.tolist() == ["Moss", "Oslo"]
    with pd.ExcelWriter(book, mode="a") as sheets:
        frame.to_excel(sheets, sheet_name="Snow")
    with pytest.raises(ValueError, match="Rain, Snow"):
        read_table(book)
