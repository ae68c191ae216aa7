import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis

CALENDARS = st.sampled_from(["standard", "proleptic_gregorian", "noleap", "all_leap", "360_day", "julian"])
STEPS = st.sampled_from([("h", 3600), ("3h", 10_800), ("D", DAY), ("5D", 5 * DAY), ("MS", MONTH), ("YS", 12 * MONTH)])


@given(CALENDARS, st.integers(1700, 2150), STEPS, st.booleans())
def test_fields_and_steps_are_xarrays(calendar, year, step, use_cftime):
    dates = xr.date_range(f"{year}-02-27", periods=90, freq=step[0], calendar=calendar, use_cftime=use_cftime or None)
    kept = np.random.default_rng(year).permutation([0, 1, *range(30, 90, 2)])
    time = xr.DataArray(dates[kept], dims="time")
    axis = TimeAxis.of(time, "ref")
    for name in ("year", "month", "day", "dayofyear", "days_in_year"):
        np.testing.assert_array_equal(getattr(axis, name), getattr(time.dt, name))
    assert axis.step == step[1]
    np.testing.assert_array_equal(axis.number, kept)
    np.testing.assert_array_equal(axis.filled().dates(time), dates[:89].values)


def test_stamps_a_hair_before_midnight_are_the_next_day():
    time = xr.DataArray(np.array(["2000-01-31", "2000-01-31T23:59:59.8", "2000-02-02"], "M8[ms]"), dims="time")
    np.testing.assert_array_equal(TimeAxis.of(time, "ref").day, [31, 1, 2])


def test_one_day_stamped_twice_is_a_repeat():
    days = np.arange("2000-01-01", "2000-02-01", dtype="M8[D]").astype("M8[s]")
    with pytest.raises(ValueError, match="repeated stamps"):
        TimeAxis.of(xr.DataArray(np.append(days, days[-1] + 43_200), dims="time"), "ref")
