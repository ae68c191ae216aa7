"""Sub-daily steps with equal bounds are the same hours, wherever their stamps lie."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qdm_ext
from commands import cli

PLACES = st.sampled_from([0, 0.5, 1])


def means(minutes, place, amplitude, delay=0):
    """Give steps across a month's end, stamped at a `place` from their start (0) to their end (1)."""
    step = pd.Timedelta(minutes=minutes)
    starts = pd.date_range("2001-01-25", "2001-02-08", freq=step, inclusive="left")
    cycle = amplitude * np.cos(2 * np.pi * (starts.hour + starts.minute / 60) / 24)
    starts += pd.Timedelta(minutes=delay)
    variables = {
        "tas": ("time", 280 + cycle + starts.month * amplitude, {"units": "K"}),
        "time_bnds": (("time", "bnds"), np.c_[starts, starts + step]),
    }
    ds = xr.Dataset(variables, {"time": ("time", starts + place * step, {"bounds": "time_bnds"})})
    ds["time"].encoding["units"] = "minutes since 2001-01-01"
    return ds


@settings(max_examples=15)
@given(st.sampled_from([60, 90, 120, 180, 360, 720]), PLACES, PLACES, PLACES)
@example(45, 0, 0.5, 1)
def test_equal_bounds_meet_and_the_result_keeps_its_stamps(minutes, ref_place, hist_place, sim_place):
    ref = means(minutes, ref_place, 3)
    hist = means(minutes, hist_place, 3)
    sim = means(minutes, sim_place, 3)
    bias = ref["time_bnds"][:, 0].dt.hour.values / 4 if minutes >= 60 else 1.0
    for model in (hist, sim):
        model["tas"].values = model["tas"].values + bias
    scen = qdm_ext.adjust("QuantileMatching", ref, hist, sim, group="time.hour", audit=False)
    np.testing.assert_allclose(scen["tas"].values, ref["tas"].values, atol=1e-6)
    np.testing.assert_array_equal(scen["time"], sim["time"])
    np.testing.assert_array_equal(scen["time_bnds"], sim["time_bnds"])


def test_a_saved_adjustment_serves_other_stamps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ref = means(180, 0, 5)
    sim = means(180, 1, 3)
    ref.to_netcdf("ref.nc")
    means(180, 0.5, 3).to_netcdf("hist.nc")
    sim.to_netcdf("sim.nc")
    cli("train --method QuantileMatching --group time.hour --ref ref.nc --hist hist.nc -o trained.nc")
    cli("adjust trained.nc --sim sim.nc -o out.nc")
    scen = xr.load_dataset("out.nc")
    np.testing.assert_allclose(scen["tas"].values, ref["tas"].values, atol=1e-4)
    np.testing.assert_array_equal(scen["time"], sim["time"])
    np.testing.assert_array_equal(scen["time_bnds"], sim["time_bnds"])


def test_other_bounds_or_none_are_refused():
    ref = means(180, 0, 5)
    model = means(180, 0.5, 3)
    for inputs in ((ref["tas"], model["tas"], model["tas"]), (ref, *[means(180, 0, 3, delay=90)] * 2)):
        with pytest.raises(ValueError, match="share no hour.*time bounds"):
            qdm_ext.adjust("QuantileMatching", *inputs, group="time.hour")
