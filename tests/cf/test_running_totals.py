"""A running total is undone or refused, and real amounts are left alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import qdm_ext
from cases import told
from qdm_ext.cf.series import Series

SEEDS = st.integers(0, 999)
STEPS = st.sampled_from(["3h", "8h", "12h", "D", "5D", "MS"])


def rain(seed, wet, *shape):
    rng = np.random.default_rng(seed)
    return rng.gamma(0.8, 6, shape) * (rng.random(shape) < wet)


def along_time(values, freq="D", name="pr"):
    time = pd.date_range("1951", periods=len(values), freq=freq)
    return xr.DataArray(values, {"time": time}, name=name, attrs={"units": "mm"})


@given(SEEDS, STEPS, st.floats(0.05, 1), st.sampled_from([0, 50_000]), st.booleans(), st.booleans())
def test_a_total_through_the_run_is_undone_at_any_step(seed, freq, wet, earlier_rain, is_reversed, is_lazy):
    amounts = rain(seed, wet, 700)
    total = along_time(earlier_rain + amounts.cumsum(), freq, "RAINNC")
    total = total[::-1] if is_reversed else total
    series, messages = told(Series.of, total.chunk(time=100) if is_lazy else total, "hist")
    assert len(messages) == 1
    np.testing.assert_allclose(series.da.sortby("time"), np.r_[np.nan, amounts[1:]], atol=1e-9)


@given(SEEDS, STEPS, st.floats(0.005, 1), st.integers(2, 700), st.sampled_from([0, 1, 6]))
def test_real_rain_is_left_alone(seed, freq, wet, steps, decimals):
    da = along_time(rain(seed, wet, steps).round(decimals), freq)
    np.testing.assert_array_equal(Series.of(da, "ref").da, da)


@given(SEEDS, st.sampled_from(["h", "D"]), st.sampled_from(["snd", "snow_depth", "swe", "HS"]))
def test_snow_that_builds_up_is_left_alone(seed, freq, name):
    depth = rain(seed, 0.3, 2000).cumsum()
    if name == "HS":  # No label says what it is, but it melts at last.
        depth = np.r_[depth, np.linspace(depth[-1], 0, 100)]
    da = along_time(depth, freq, name)
    np.testing.assert_array_equal(Series.of(da, "ref").da, da)


@given(SEEDS, st.sampled_from(["6h", "D"]), st.floats(0.3, 0.7), st.booleans())
def test_monthly_totals_and_buckets_are_refused(seed, freq, wet, is_bucket):
    da = along_time(rain(seed, wet, 1500), freq)
    by_month = da.to_series().groupby(da.time.dt.strftime("%Y%m").values).cumsum()
    total = da.copy(data=da.values.cumsum() % 100 if is_bucket else by_month.values)
    with pytest.raises(ValueError, match="starts anew"):
        Series.of(total, "hist")


@given(SEEDS, st.sampled_from([6, 8, 12]), st.floats(0.1, 0.6))
def test_daily_totals_at_long_steps_are_undone_and_afternoon_showers_are_not(seed, hours, wet):
    amounts = rain(seed, wet, 700, 24 // hours)
    showers = amounts.round()
    showers[:, :-1] *= np.random.default_rng(seed).random((700, 1)) < 0.03
    da = along_time(showers.ravel(), f"{hours}h")
    np.testing.assert_array_equal(Series.of(da, "ref").da, da)

    series, messages = told(Series.of, along_time(amounts.cumsum(axis=1).ravel(), f"{hours}h"), "ref")
    assert "each day" in messages[0]
    np.testing.assert_allclose(series.da, amounts.ravel(), atol=1e-12)


@pytest.mark.parametrize("role", ["ref", "hist", "sim"])
@pytest.mark.parametrize("form", ["lazy", "unnamed"])
def test_a_total_that_was_not_looked_into_is_refused_in_the_work(role, form):
    inputs = {name: along_time(rain(seed, 0.4, 800)) for seed, name in enumerate(("ref", "hist", "sim"))}
    total = inputs[role].cumsum(keep_attrs=True)
    inputs[role] = total.chunk() if form == "lazy" else total.rename("x")
    with pytest.raises(ValueError, match=f"`{role}` is a running total"):
        qdm_ext.adjust("ECDFm", **inputs).compute()


def forecasts(values, leads, **attrs):
    starts = pd.date_range("1993-03", periods=len(values), freq="12MS")
    coords = {"time": starts, "step": leads, "valid_time": (("time", "step"), starts.values[:, None] + leads.values)}
    return xr.DataArray(values, coords, ("time", "step"), "tp", {"units": "mm", **attrs})


@given(SEEDS, st.sampled_from(["6h", "1D"]), st.integers(0, 2), st.floats(0.2, 1), st.booleans(), st.booleans())
def test_a_total_along_the_lead_is_undone(seed, step, first_lead, wet, is_labelled, is_lazy):
    amounts = rain(seed, wet, 12, 13)
    amounts[:, 0] = 0
    leads = pd.timedelta_range(0, periods=13, freq=step)[first_lead:]
    attrs = {"GRIB_stepType": "accum"} if is_labelled else {}
    total = forecasts(amounts.cumsum(axis=1)[:, first_lead:], leads, **attrs)
    series, messages = told(Series.of, total.chunk() if is_lazy else total, "hist")
    expected = amounts[:, first_lead:].copy()
    if first_lead != 1:
        expected[:, 0] = np.nan
    assert len(messages) == 1
    np.testing.assert_allclose(series.da, expected, atol=1e-9)

    real = forecasts(amounts[:, first_lead:], leads, **attrs)
    np.testing.assert_array_equal(Series.of(real, "hist").da, real)


def test_one_forecast_and_uneven_leads():
    amounts = rain(0, 0.4, 3, 10)
    total = forecasts(amounts.cumsum(axis=1), pd.timedelta_range("1D", periods=10), GRIB_stepType="accum")
    np.testing.assert_allclose(told(Series.of, total[0].chunk(), "sim")[0].da, amounts[0], atol=1e-9)
    with pytest.raises(ValueError, match="unevenly spaced"):
        Series.of(total.drop_isel(step=5), "sim")
