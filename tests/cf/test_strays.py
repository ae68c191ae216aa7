"""A mistyped year moves nothing, and years that are simply absent are no mistake."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qdm_ext
from cases import run, told
from qdm_ext.cf.periods import Period, likely_mistyped, main_years, moving_windows
from qdm_ext.cf.timeaxis import TimeAxis

YEARS_OFF = st.sampled_from([-90, -11, -10, -2, -1, 1, 2, 10, 11, 90])


def axis_of(dates):
    return TimeAxis.of(xr.DataArray(np.asarray(dates), dims="time"), "ref")


def years_from(first, count, freq="D"):
    return pd.date_range(str(first), str(first + count), freq=freq, inclusive="left")


def mistyped(dates, years_off, steps=1):
    """Give some steps from a 1 June the year that lies so far before the first year, or after the last."""
    year = dates.year.min() + years_off if years_off < 0 else dates.year.max() + years_off
    first = np.flatnonzero((dates.year == dates.year.min() + 1) & (dates.month == 6))[0]
    typed = dates.to_numpy().copy()
    typed[first : first + steps] = [date.replace(year=year) for date in dates[first : first + steps]]
    return pd.DatetimeIndex(typed)


def temperature(dates, mean, spread=1.0):
    values = np.random.default_rng(mean).normal(mean, spread, dates.size)
    return xr.DataArray(values, {"time": dates}, name="tas", attrs={"units": "K"})


@given(st.integers(3, 60), YEARS_OFF, st.sampled_from([("D", 1), ("D", 8), ("D", 30), ("MS", 1), ("6h", 4)]))
def test_a_slip_is_found_and_moves_no_period_or_window(years, years_off, slip):
    freq, steps = slip
    dates = years_from(1981, years, freq)
    typed = mistyped(dates, years_off, steps)
    axis = axis_of(typed)
    np.testing.assert_array_equal(likely_mistyped(axis), typed != dates)
    assert main_years(axis) == range(1981, 1981 + years)
    assert str(Period.of(axis)) == f"1981-{1980 + years}"

    windows = moving_windows(axis, 30, 10)
    for window, clean in zip(windows, moving_windows(axis_of(dates), 30, 10), strict=True):
        assert set(window.years) & set(dates.year) == set(clean.years)
    assert all(sum(year in window.kept for window in windows) == 1 for year in set(typed.year))


@given(
    st.sets(st.integers(1900, 1960), min_size=2, max_size=12),
    st.sampled_from([range(1, 13), (12, 1, 2), (6, 7, 8), (1,)]),
    st.sampled_from(["D", "MS"]),
    st.integers(0, 364),
)
def test_slices_seasons_and_gaps_are_no_slips(years, months, freq, late_start):
    dates = years_from(1900, 61, freq)
    dates = dates[dates.year.isin(years) & dates.month.isin(months)]
    assert not likely_mistyped(axis_of(dates)).any()
    unbroken = years_from(1900, 5, freq)
    unbroken = unbroken[unbroken.month.isin(months) & (unbroken >= unbroken[0] + pd.Timedelta(days=late_start))]
    assert not likely_mistyped(axis_of(unbroken)).any()
    assert main_years(axis_of(unbroken)).start == unbroken.year[0]


@pytest.mark.parametrize(("days", "is_slip"), [(7, True), (8, False), (200, False)])
def test_a_station_may_have_run_for_some_weeks_long_ago(days, is_slip):
    axis = axis_of(pd.date_range("1950-03-01", periods=days).append(years_from(1981, 10)))
    assert likely_mistyped(axis).any() == is_slip
    assert main_years(axis) == range(1981, 1991)


@settings(max_examples=12)
@given(st.sampled_from(["ref", "hist", "sim"]), YEARS_OFF)
@example("ref", -90)
@example("sim", -1)
def test_a_projection_keeps_its_dates(role, years_off):
    dates = {"ref": years_from(1981, 4), "hist": years_from(1981, 4), "sim": years_from(2071, 4)}
    is_typed_right = mistyped(dates["ref"], years_off) == dates["ref"]
    dates[role] = mistyped(dates[role], years_off)
    inputs = [
        temperature(dates[name], mean).sortby("time") for name, mean in (("ref", 280), ("hist", 282), ("sim", 285))
    ]
    scen, messages = told(run, "DeltaChange", *inputs, time_axis="future")
    assert len(messages) == 1
    assert f"`{role}`" in messages[0]
    assert "mistyped" in messages[0]
    assert scen.sel(time=slice("2071", "2074")).size >= is_typed_right.sum()


@pytest.mark.parametrize(("early_years", "warns"), [(1, False), (2, True)])
def test_whole_years_long_before_do_not_silently_delay_a_projection(early_years, warns):
    ref = temperature(years_from(1891, early_years).append(years_from(1981, 6)), 280)
    trained = qdm_ext.DeltaChange.train(temperature(years_from(2071, 6), 285), temperature(years_from(1981, 6), 282))
    scen, messages = told(trained.adjust, ref, time_axis="future")
    assert any("lies long before" in message for message in messages) == warns
    assert warns or scen.time.dt.year.max() == 2076


@settings(max_examples=8)
@given(st.sampled_from([30, 36, 50]), YEARS_OFF)
def test_a_slip_in_sim_leaves_the_other_results(years, years_off):
    past = years_from(1981, 4)
    trained = qdm_ext.ECDFm.train(temperature(past, 280, 3), temperature(past, 282))
    dates = years_from(2041, years)
    sim = temperature(dates, 285)
    sim.values += np.linspace(0, 3, dates.size)
    typed = mistyped(dates, years_off)
    scen, messages = told(trained.adjust, sim.assign_coords(time=typed))
    assert len(messages) == 1
    assert scen.notnull().all()
    assert ("slow change kept" in scen.history) == (years > 36)
    assert np.abs(scen.values - trained.adjust(sim).values)[typed == dates].mean() < 0.01


@given(st.sampled_from(["2015-12-30", "2015-12-31", "2016-01-01", "2016-12-31"]), st.integers(1, 72), st.booleans())
def test_a_period_never_ends_before_it_begins(start, steps, is_hourly):
    dates = pd.date_range(start, periods=steps, freq="h" if is_hourly else "D")
    first, last = map(int, str(Period.of(axis_of(dates))).split("-"))
    assert dates.year[0] == first <= last <= dates.year[-1]
