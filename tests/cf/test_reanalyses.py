import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from qdm_ext import AdjustmentWarning
from qdm_ext.cf.series import Series


def amounts(hours, seed=0, wet=0.3, dry_days=0):
    time = xr.date_range(f"2001-01-01 {hours:02}:00", periods=24 // hours * 120, freq=f"{hours}h")
    rng = np.random.default_rng(seed)
    values = rng.gamma(0.7, 1e-3, (time.size, 3)) * (rng.random((time.size, 3)) < wet)
    values[: dry_days * 24 // hours] = 0
    return xr.DataArray(values, {"time": time, "x": range(3)}, name="tp", attrs={"units": "m"})


@given(st.sampled_from([1, 3, 6]), st.integers(0, 99), st.floats(0.15, 1), st.sampled_from([0, 70]), st.booleans())
def test_totals_since_midnight_are_undone_and_those_of_a_step_are_kept(hours, seed, wet, dry_days, is_lazy):
    truth = amounts(hours, seed, wet, dry_days)
    running = truth.copy(data=truth.values.reshape(120, -1, 3).cumsum(axis=1).reshape(truth.shape))
    with pytest.warns(AdjustmentWarning, match="accumulates through each day"):
        per_step = Series.of(running.chunk() if is_lazy else running, "ref").da
    np.testing.assert_allclose(per_step, truth, atol=1e-15)
    np.testing.assert_array_equal(Series.of(truth, "ref").da, truth)


def test_a_total_since_the_start_has_no_amount_after_a_gap():
    truth = amounts(1)
    with pytest.warns(AdjustmentWarning, match="through the run"):
        per_step = Series.of(truth.cumsum("time", keep_attrs=True).drop_isel(time=50), "ref").da
    expected = truth.drop_isel(time=50).copy()
    expected[[0, 50]] = np.nan
    np.testing.assert_allclose(per_step, expected, atol=1e-12)


def test_sunshine_that_rises_and_falls_once_is_no_running_total():
    da = amounts(6, wet=1).rename("ssrd").assign_attrs(units="J m-2")
    da = da.copy(data=(1e6 + da.values) * np.tile([0, 1, 2, 0], 120)[:, None])
    np.testing.assert_array_equal(Series.of(da, "ref").da, da)


def test_the_final_version_goes_before_the_preliminary():
    truth = amounts(6)
    is_late = xr.DataArray(np.arange(truth.time.size) > 400, dims="time")
    parts = xr.concat(
        [truth.where(is_late, 9), truth.where(~is_late)], xr.DataArray([5, 1], dims="expver", name="expver")
    )
    xr.testing.assert_equal(Series.of(parts, "ref").da, truth)
