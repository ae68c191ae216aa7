"""Each value of a forecast meets the month or day that it describes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import qdm_ext
from cases import told
from qdm_ext.cf.series import Series

LEADS = np.array([1, 2, 3])


def climate(dates):
    return np.asarray(270.0 + 2 * dates.month + np.sin(dates.year))


def monthly_means(starts, form):
    """Give the true values, and a hindcast of them that is 1 K too warm."""
    truth = np.stack([climate(starts.shift(lead - 1, "MS")) for lead in LEADS], axis=1)
    da = xr.DataArray(truth + 1, {"time": starts}, ("time", "step"), "t2m", {"units": "K"})
    if form != "fcmean":
        return truth, da.rename(time="forecast_reference_time", step=form).assign_coords({form: LEADS})
    ends = np.stack([starts.shift(lead, "MS") for lead in LEADS], axis=1)
    da = da.assign_coords(step=ends[0] - starts.values[0], valid_time=(da.dims, ends))
    return truth, da.assign_attrs(GRIB_dataType="fcmean")


def observations():
    months = pd.date_range("1993", "2001-12", freq="MS")
    return xr.DataArray(climate(months), {"time": months}, name="t2m", attrs={"units": "K"})


@settings(max_examples=10)
@given(st.integers(1, 10), st.sampled_from(["fcmean", "forecastMonth", "leadtime_month"]))
def test_monthly_means_meet_their_own_month(month, form):
    truth, model = monthly_means(pd.date_range(f"1993-{month:02}", periods=9, freq="12MS"), form)
    trained = qdm_ext.QuantileMatching.train(observations(), model, group="time.month")
    scen = trained.adjust(model)
    np.testing.assert_allclose(scen, truth, atol=1e-6)
    xr.testing.assert_equal(scen.coords.to_dataset(), model.coords.to_dataset())
    np.testing.assert_allclose(trained.adjust(model[4]), truth[4], atol=1e-6)


def test_the_first_month_of_a_late_start_is_the_next():
    _, model = monthly_means(pd.date_range("1993-12", periods=3, freq="12MS"), "forecastMonth")
    model["forecast_reference_time"] = model["forecast_reference_time"] + np.timedelta64(24, "D")
    assert [lead.axis.month[0] for lead in Series.of(model, "hist").leads()] == [1, 2, 3]


def test_months_in_doubt_are_told_or_refused():
    _, model = monthly_means(pd.date_range("1993-03", periods=9, freq="12MS"), "fcmean")
    unlabelled = model.drop_attrs().assign_attrs(units="K")
    _, messages = told(qdm_ext.QuantileMatching.train, observations(), unlabelled, group="time.month")
    assert any("end of each month" in message for message in messages)

    _, model = monthly_means(pd.date_range("1993", periods=9, freq="MS"), "fcmean")
    with pytest.raises(ValueError, match="forecastMonth"):
        Series.of(model.assign_coords(valid_time=model.time + model.step), "hist")


def test_a_total_that_is_valid_at_midnight_is_of_the_day_before():
    days = pd.date_range("2001-01-30", periods=4)
    coords = {"time": days, "valid_time": ("time", days.shift(1, "D"))}
    da = xr.DataArray([3.0, 0, 2, 1], coords, "time", "tp", {"units": "mm", "GRIB_stepType": "accum"})
    np.testing.assert_array_equal(Series.of(da, "ref").axis.day, [30, 31, 1, 2])
