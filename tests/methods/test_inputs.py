"""Inputs that must give the result of the clean input, for every method."""

import itertools
from functools import cache

import numpy as np
import pytest
import xarray as xr
import xsdba
from xsdba import Grouper

import forms
from cases import CLASSES, DELTAS, METHODS, adjusted, field, rescaled, run, series, stations, train, trio
from qdm_ext import load

pytestmark = pytest.mark.parametrize("method", METHODS)
MONTHLY = {"group": "time.month"}
DAILY = {"group": Grouper("time.dayofyear", 15)}


@cache
def clean(method, name):
    return run(method, *trio(name), **MONTHLY)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("form", forms.SAME)
def test_the_same_data_in_another_form(method, form):
    assert_close(forms.plainly(run(method, *forms.SAME[form](*trio("pr")), **MONTHLY)), clean(method, "pr"))


@pytest.mark.parametrize(("units", "scale"), forms.PRECIPITATION_UNITS.items())
def test_observations_and_wet_day_in_any_units(method, units, scale):
    ref, hist, sim = trio("pr")
    found = run(method, rescaled(ref, units, scale), hist, rescaled(sim, "mm s-1", 1 / 86_400), wet_day="0.3 mm/d")
    assert found.units == units
    assert_close(found / scale, run(method, ref, hist, sim, wet_day=f"{0.3 * scale!r} {units}"))


@pytest.mark.parametrize(("units", "change"), forms.TEMPERATURE_UNITS.items())
def test_temperature_units(method, units, change):
    ref, hist, sim = trio("tas")
    assert_close(run(method, ref, rescaled(hist, units, *change), sim, **MONTHLY), clean(method, "tas"))
    found = run(method, rescaled(ref, units, *change), hist, sim, **MONTHLY)
    assert found.units == units.replace(" ", "")
    assert_close((found - change[1]) / change[0], clean(method, "tas"))


def test_anomalies_convert_as_differences(method):
    arrays = [
        rescaled(da, "K", offset=-278).assign_attrs(units_metadata="temperature: difference") for da in trio("tas")
    ]
    assert_close(run(method, arrays[0].assign_attrs(units="degC"), *arrays[1:]), run(method, *arrays))


def test_stations_pair_by_label(method):
    ref, hist, sim = map(stations, trio("tas"))
    expected = clean(method, "tas").values.reshape(-1, 6)
    found = run(method, ref, hist[:, ::-1].rename(station="site"), sim[:, [2, 0, 1, 5, 4, 3]], **MONTHLY)
    assert list(found.station) == list("abcdef")
    assert_close(found, expected)
    trained, target = train(method, ref, hist, sim, **MONTHLY)
    assert_close(trained.adjust(target.sel(station=["b", "e"])), expected[:, [1, 4]])
    assert_close(trained.adjust(target.sel(station="e")), expected[:, 4])


def test_unlabelled_stations_pair_by_position_on_the_globe(method):
    where = {"lat": ("station", np.arange(6.0)), "lon": ("station", -np.arange(6.0))}
    ref, hist, sim = (stations(da).drop_vars("station").assign_coords(where) for da in trio("tas"))
    hist = hist[:, ::-1].assign_coords(lon=hist.lon[::-1] % 360)
    assert_close(run(method, ref, hist, sim[:, ::-1], **MONTHLY), clean(method, "tas").values.reshape(-1, 6))


@pytest.mark.parametrize("group", [MONTHLY, DAILY], ids=["month", "dayofyear"])
@pytest.mark.filterwarnings("ignore:Each day of the year is trained on")
@pytest.mark.filterwarnings("ignore:.*(far outside anything|far from the sample)")  # Tiny groups fit badly.
def test_absent_days_are_as_if_nan(method, group):
    arrays = trio("pr")
    kept = np.random.default_rng(0).random(arrays[0].time.size) > 0.3
    kept[[0, -1]] = True
    masked = [da.where(xr.DataArray(kept, dims="time")) for da in arrays]
    assert_close(run(method, *(da[kept] for da in arrays), **group), run(method, *masked, **group)[kept])


@pytest.mark.filterwarnings("ignore:Each day of the year is trained on")
def test_may_to_october(method):
    summer = trio("tas")[0].time.dt.month.isin(range(5, 11)).values
    arrays = [da[summer] for da in trio("tas")]
    assert_close(run(method, *arrays, **MONTHLY), clean(method, "tas")[summer])
    assert run(method, *arrays, **DAILY).notnull().all()


def test_years_past_2262(method):
    assert_close(run(method, *trio("tas", first=2290), **MONTHLY), clean(method, "tas"))
    late = run(method, *trio("tas", first=2381, calendar="standard"), **MONTHLY)
    assert_close(late, run(method, *trio("tas", first=1981, calendar="standard"), **MONTHLY))


@pytest.mark.parametrize(
    ("calendars", "window"),
    list(zip(itertools.permutations(["standard", "noleap", "360_day"]), [1, 15, 15, 1, 1, 15], strict=True)),
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Each day of the year is trained on")
def test_mixed_calendars_by_day_of_year(method, calendars, window):
    # A pure seasonal cycle: a day that was given another season's correction would stand out.
    def cycle(first, calendar, bias):
        da = field("tas", first, 9, calendar=calendar, lat=[0.0], lon=[0.0])
        phase = 2 * np.pi * (da.time.dt.dayofyear - 0.5) / da.time.dt.days_in_year
        return (
            (280 + bias * np.cos(phase) + 0.5 * (da.time.dt.year - first) + 0 * da)
            .assign_attrs(units="K")
            .rename("tas")
        )

    ref, hist, sim = cycle(1980, calendars[0], 0), cycle(1980, calendars[1], 10), cycle(2068, calendars[2], 10)
    found = run(method, ref, hist, sim, group=Grouper("time.dayofyear", window))
    target = adjusted(method, ref, sim)
    assert found.time.equals(target.time)
    assert abs(found - (280 + 0.5 * (target.time.dt.year - target.time.dt.year[0]))).max(skipna=False) < 1.7


@pytest.mark.filterwarnings("ignore:.*the future of delta change")
def test_lengths_differ(method):
    one = {"lat": [0.0], "lon": [0.0]}
    ref, hist = field("tas", 1991, 20, **one), field("tas", 1981, 30, 1, bias=3, **one)
    sim = field("tas", 1951, 150, 2, bias=3, **one)
    found = run(method, ref, hist, sim, **MONTHLY)
    assert found.time.equals(adjusted(method, ref, sim).time)
    assert found.mean(skipna=False) == pytest.approx(278, abs=0.2)


def test_stacked_periods_are_adjusted_apart(method):
    ref, hist, _ = trio("tas")
    sim = field("tas", 2041, 12, 5, bias=3)
    found = run(method, ref, hist, xsdba.stack_periods(sim, window=6, stride=3), **MONTHLY)
    assert_close(found.isel(period=1), run(method, ref, hist, sim.sel(time=slice("2044", "2049")), **MONTHLY))


@pytest.mark.parametrize(("stored", "result"), [("f4", "f4"), (">f4", "f4"), ("i2", "f4"), ("u2", "f4"), ("i8", "f8")])
def test_storage_types(method, stored, result):
    whole = [da.round() for da in trio("tas")]
    found = run(method, *(da.astype(stored) for da in whole), **MONTHLY)
    assert found.dtype == np.dtype(result)
    np.testing.assert_allclose(found, run(method, *whole, **MONTHLY), atol=0.002)


@pytest.mark.parametrize("decode", [True, False])
@pytest.mark.filterwarnings("ignore:.*in other units")  # One input is 100 K off, to leave the range of the packing.
def test_results_do_not_inherit_a_packing(method, decode, tmp_path):
    ref, hist, sim = trio("tas")
    arrays = (
        [ref, hist, rescaled(sim, "K", offset=100)] if method in DELTAS else [rescaled(ref, "K", offset=100), hist, sim]
    )
    for k, da in enumerate(arrays):
        da = da.assign_attrs(units="K", actual_range=[0, 1]).rename("tas")
        da.encoding = {"dtype": "i2", "scale_factor": 0.001, "add_offset": float(da.mean()), "_FillValue": -32768}
        da.to_netcdf(tmp_path / f"{k}.nc")
    found = run(method, *(xr.load_dataarray(tmp_path / f"{k}.nc", mask_and_scale=decode) for k in range(3)))
    found.to_netcdf(tmp_path / "out.nc")
    assert "actual_range" not in found.attrs
    assert abs(xr.load_dataarray(tmp_path / "out.nc") - run(method, *arrays)).mean(skipna=False) < 0.002


@pytest.mark.parametrize("lazy", list(itertools.product([False, True], repeat=3))[1:], ids=str)
def test_lazy_and_loaded_inputs_mix(method, lazy):
    arrays = [da.chunk(time=365, lon=2) if flag else da for da, flag in zip(trio("pr"), lazy, strict=True)]
    found = run(method, *arrays, **MONTHLY)
    assert found.chunks
    np.testing.assert_array_equal(found, clean(method, "pr"))


@pytest.mark.filterwarnings("ignore:.*too short to rank")
def test_one_chunk_per_day(method):
    arrays = trio("pr", years=1)
    np.testing.assert_array_equal(run(method, *(da.chunk(time=1) for da in arrays)), run(method, *arrays))


@pytest.mark.parametrize("chunks", [None, {"lon": 1, "month": 5}])
def test_a_loaded_training_set_mixes_too(method, chunks, tmp_path):
    trained, target = train(method, *trio("pr"), **MONTHLY)
    trained.ds.to_netcdf(tmp_path / "trained.nc")
    for da in (target, target.chunk(time=365)):
        np.testing.assert_array_equal(load(tmp_path / "trained.nc", chunks=chunks).adjust(da), clean(method, "pr"))


def members(first):
    return xr.concat([field("tas", first, seed=first + k, bias=k) for k in range(3)], "realization").assign_coords(
        realization=["r1", "r2", "r3"]
    )


def test_each_member_on_its_own(method):
    ref, hist, sim = field("tas"), members(1981), members(2071)
    found = run(method, ref, hist, sim.isel(realization=[2, 0, 1]), **MONTHLY)
    assert found.dims == sim.dims
    for name in ("r1", "r3"):
        alone = run(method, ref, hist.sel(realization=name), sim.sel(realization=name), **MONTHLY)
        np.testing.assert_array_equal(found.sel(realization=name), alone)


def undated(method):
    """Switch off what depends on the years of the values."""
    return {"detrend": False} if method == "ISIMIP3" else {}


def test_pooled_members_are_one_long_series(method):
    if method == "ScaledDistributionMapping":  # Its own tests pool members.
        pytest.skip("It always removes a line through the dates, which members share and one long series does not")
    ref, hist, sim = (da.isel(lat=0, lon=0, drop=True) for da in (field("tas"), members(1981), members(2071)))
    found = run(method, ref, hist, sim.T, group=Grouper("time.month", add_dims=["realization"]), **undated(method))
    long = run(
        method, ref, series(hist.values.ravel()), series(sim.values.ravel(), first=2071), **MONTHLY, **undated(method)
    )
    assert_close(found.T.values.ravel(), long)


@pytest.mark.parametrize("frequency", ["6h", "MS"])
@pytest.mark.filterwarnings("ignore:.*too short to rank")
def test_other_time_steps(method, frequency):
    arrays = [da[:1200] for da in trio("tas")]
    moved = [
        da.assign_coords(time=xr.date_range(da.time.item(0), periods=1200, freq=frequency, calendar="noleap"))
        for da in arrays
    ]
    one_pass = dict.fromkeys(CLASSES[method].declaration.adjust_options.keys() & {"window_years"})
    options = undated(method) | one_pass
    np.testing.assert_array_equal(*(run(method, *given, group="time", **options) for given in (moved, arrays)))
