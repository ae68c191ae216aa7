import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from weather import block_means, maps

import qdm_ext
from cases import METHODS, rescaled, run, stations, told
from commands import FILES, cli, out, refused, save
from forms import with_2d_coordinates
from qdm_ext import downscale, regrid

BOTH = pytest.mark.parametrize("method", ["analogues", "bcsd"])


def job(name, **shared):
    """Fine observations, and a coarse model in the past and the future."""
    return (
        maps(name, 0, **shared),
        block_means(maps(name, 1, **shared)),
        block_means(maps(name, 2, first=2071, **shared)),
    )


def rms(da):
    return float(np.sqrt((da**2).mean()))


def beside(da):
    return float(xr.corr(da, da.shift(lon=2), "time").mean())


@pytest.mark.parametrize("name", ["tas", "pr"])
def test_bcsd_follows_its_equation(name):
    climate = maps("tas", 0)[0].drop_vars("time") - 265
    ref, (_, _, x) = maps(name, 0), job(name)
    ref = ref.copy(data=np.broadcast_to(climate + 265 * (name == "tas"), ref.shape))
    usual, coarse = ref[0].values, block_means(ref)[0].values
    expected = usual + regrid(x - coarse, ref) if name == "tas" else usual * regrid(x / coarse, ref)
    np.testing.assert_allclose(downscale(x, ref, "bcsd"), expected, atol=1e-6, rtol=1e-4 * (name == "pr"))


@pytest.mark.parametrize("name", ["tas", "pr"])
def test_analogues_give_true_detail_and_keep_the_coarse_means(name):
    ref, truth = maps(name, 0, years=8), maps(name, 1, first=2071)
    x = block_means(truth)
    found, smooth = (downscale(x, ref, method) for method in ("analogues", "bcsd"))
    assert rms(block_means(found) - x) < 0.05 * rms(x - x.mean("time"))
    assert abs(beside(found) - beside(truth)) < 0.04 < beside(smooth) - beside(truth)
    assert rms(found - truth) < rms(smooth - truth) and found.min() >= 0
    steps = abs(found.diff("lon")).mean(("time", "lat")) / abs(truth.diff("lon")).mean(("time", "lat"))
    assert 0.9 < steps[2::3].mean() / steps[::3].mean() < 1.1, "The edges of coarse cells must not show"


def test_an_observed_day_is_its_own_analogue_in_any_climate():
    ref = maps("tas", 0)
    for warming in (0, 8):
        found = downscale(rescaled(block_means(ref), "degC", 1, warming - 273.15), ref)
        np.testing.assert_allclose(found, ref + warming, atol=1e-6, rtol=0)


FORMS = {
    "chunks": lambda x, ref: (x.chunk(time=400, lat=1, lon=2), ref.chunk(time=365)),
    "chunks of cells": lambda x, ref: (x, ref.chunk(lat=5, lon=4)),
    "turned": lambda x, ref: (x.transpose("lon", "time", "lat"), ref.transpose("lat", "lon", "time")),
    "descending": lambda x, ref: (x.isel(lat=slice(None, None, -1)), ref.isel(lon=slice(None, None, -1))),
    "0-360": lambda x, ref: (x.assign_coords(lon=x.lon % 360).sortby("lon"), ref),
    "names": lambda x, ref: (x.rename(lat="latitude", lon="longitude"), ref.rename(time="valid_time")),
    "unsorted": lambda x, ref: (x.isel(time=slice(None, None, -1)), ref.isel(time=slice(None, None, -1))),
    "members": lambda x, ref: (xr.concat([x.roll(time=9), x], "member").chunk(member=1), ref),
    "date line": lambda x, ref: (x.assign_coords(lon=x.lon + 180), ref.assign_coords(lon=ref.lon % 360 - 180)),
}


@BOTH
@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_input_changes_nothing(form, method):
    ref, _, x = job("tas", west=-1.5, years=2)
    ref[:, :4, :4] = np.nan
    with dask.config.set({"array.chunk-size": "400kB"}):
        found = downscale(*FORMS[form](x, ref), method).isel(member=-1, missing_dims="ignore")
    found = found.assign_coords(lon=found.lon % 360 - 180) if form == "date line" else found
    found = found.sortby(["time", "lat", "lon"]).transpose(*ref.dims)
    np.testing.assert_allclose(found, downscale(x, ref, method), rtol=0, atol=0 if "chunks" in form else 1e-9)


def test_two_dimensional_coordinates_on_either_side():
    ref, _, x = job("tas", years=2)
    expected = downscale(x, ref).values
    for inputs in ((with_2d_coordinates(x), ref), (x, with_2d_coordinates(ref))):
        assert np.abs(downscale(*inputs).values - expected).mean() < 0.02


def test_a_global_grid_has_no_seam():
    ref, _, x = job("tas", shape=(6, 36), step=10, south=-30, west=0, years=2)
    turned = downscale(x.roll(lon=4), ref.roll(lon=12)).roll(lon=-12)
    np.testing.assert_allclose(turned, downscale(x, ref), rtol=0, atol=1e-9)


@BOTH
@pytest.mark.parametrize("name", ["tas", "pr", "hurs"])
def test_coasts_gaps_calendars_and_limits(name, method):
    ref, x = maps(name, 0, calendar="standard"), block_means(maps(name, 1, 2071, calendar="360_day")).astype("f4")
    x = x.copy(data=np.minimum(x.values + 8, 100)) if name == "hurs" else x
    ref[:, :4, :5], x[11] = np.nan, np.nan
    ref = ref.where(np.random.default_rng(0).random(ref.shape) > 0.05)
    found = downscale(x, ref, method)
    assert found.dtype == "f4" and found.time.equals(x.time)
    np.testing.assert_array_equal(found.isnull(), x.isnull().all(("lat", "lon")) | ref.isnull().all("time"))
    assert found.min() >= 0 and (name != "hurs" or found.max() == 100)
    np.testing.assert_allclose(block_means(found).mean("time")[1:], x.mean("time")[1:], rtol=0.08)


@BOTH
def test_dry_days_stay_dry_and_a_desert_takes_rain_in_proportion(method):
    ref, _, x = job("pr")
    ref[:, :6, :6], x[:5], x[5:10] = 0, 0, 10
    found = downscale(x, ref, method)
    assert (found[:5] == 0).all() and found[5:10].max() < 100
    np.testing.assert_allclose(block_means(found[5:10])[:, 0, 0], 10, rtol=0.1)


@pytest.mark.parametrize("method", [*METHODS, "QuantileDeltaMapping"])
def test_adjust_averages_then_adjusts_then_downscales(method):
    ref, hist, sim = job("pr")
    expected = downscale(run(method, regrid(ref, hist, "conservative"), hist, sim), ref)
    found = run(method, ref, hist, sim, downscale="analogues")
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert '"downscale": "analogues"' in found.qdm_ext_record and "analogue" in qdm_ext.describe(found)


def test_a_model_that_is_larger_than_the_observations_and_limits_that_are_given():
    ref, hist, sim = job("tas", shape=(18, 21))
    part = ref[:, 6:12, 6:15]
    found, warned = told(run, "ECDFm", part, hist, sim, downscale="analogues", valid_max="284 K", reorder="time")
    assert found.shape[1:] == part.shape[1:] and found.notnull().all() and found.max() == 284
    assert not [text for text in warned if "NaN" in text]


@BOTH
def test_the_minimum_stays_under_the_maximum(method):
    sides = [xr.Dataset({"tasmin": da, "tasmax": da.copy(data=da + abs(da - 280) / 3)}) for da in job("tasmin")]
    adjusted = qdm_ext.adjust("ECDFm", *sides, downscale=method, audit=False)
    for found in (adjusted, downscale(sides[2], sides[0], method)):
        assert (found.tasmin <= found.tasmax).all()
    assert (
        downscale(sides[2].tasmin, sides[0].tasmin, method) > downscale(sides[2].tasmax, sides[0].tasmax, method)
    ).any()


@BOTH
def test_the_dew_point_stays_under_the_temperature(method):
    def with_dew_point(tas):
        """The air is saturated on cold days."""
        return xr.Dataset({"tas": tas, "tdps": tas.copy(data=np.minimum(tas.values, 280))})

    ref, hist, sim = map(with_dew_point, job("tas", years=2))
    free = qdm_ext.adjust("ECDFm", ref, hist, sim, downscale=method, temperature_order=None, audit=False)
    kept = qdm_ext.adjust("ECDFm", ref, hist, sim, downscale=method, audit=False)
    assert (free.tdps > free.tas).any()
    np.testing.assert_array_equal(kept.tas, free.tas)
    np.testing.assert_array_equal(kept.tdps, np.minimum(free.tdps, free.tas))
    downscaled = downscale(sim, ref, method)
    assert (downscaled.tdps <= downscaled.tas).all()


def test_stations_and_observations_that_are_no_finer_are_refused():
    ref, hist, sim = job("tas", years=1)
    points = stations(ref[:, :2, :3]).assign_coords(
        lat=("station", np.linspace(45, 46, 6)), lon=("station", np.full(6, 4.0))
    )
    for arrays, cause in (
        ((points, hist, sim), "Stations.*without `downscale`"),
        ((hist, hist, sim), "no finer.*without `downscale`"),
        ((hist, ref, ref), "no finer.*downscale='average'"),
        ((ref[:90], hist, sim), "months|Apr"),
    ):
        with pytest.raises(ValueError, match=cause):
            told(run, "ECDFm", *arrays, downscale="analogues")
    with pytest.raises(ValueError, match="downscale='analogues'"):
        run("ECDFm", ref, hist, sim, downscale="average")


@pytest.mark.parametrize("by", [2, 3])
def test_a_finer_model_is_averaged_or_warned_of(by):
    fine = [maps("pr", seed, shape=(12, 12)) for seed in range(3)]
    coarse = [block_means(da, by) for da in fine]
    found, warned = told(run, "ECDFm", coarse[0], *fine[1:], downscale="average")
    np.testing.assert_allclose(found, run("ECDFm", *coarse), atol=1e-6)
    assert not any("finer" in text for text in warned)
    assert any("downscale='average'" in text for text in told(run, "ECDFm", coarse[0], *fine[1:])[1]) == (by > 2)


@BOTH
@pytest.mark.parametrize("is_spooled", [False, True])
def test_the_command(tmp_path, monkeypatch, capsys, method, is_spooled):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qdm_ext.cli.execution._IN_MEMORY_BYTES", 0 if is_spooled else 2**28)
    arrays = save(*job("pr"))
    with dask.config.set({"array.chunk-size": "800kB"}):
        cli(f"run -m ECDFm {FILES} --downscale {method} --reorder time -o out.nc")
    np.testing.assert_array_equal(out(), run("ECDFm", *arrays, downscale=method, reorder="time"))
    assert "no finer" in refused(f"run -m ECDFm {FILES.replace('ref.nc', 'hist.nc')} --downscale bcsd -o b.nc", capsys)


def test_compare_shows_that_interpolated_neighbours_rain_together(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ref = maps("pr", 0, years=8)
    hist = block_means(ref)
    routes = {"mapped": ("ECDFm", {}), "downscaled": ("ECDFm", {"downscale": "analogues"})}
    found = qdm_ext.compare(ref, hist, methods=routes, resamples=0).scores.mean(("lat", "lon"))
    for name in ("area_p99_bias", "neighbour_correlation_bias"):
        assert found[name].loc["mapped"] > 3 * abs(found[name].loc["downscaled"])
    save(ref, hist)
    cli("compare -m ECDFm --ref ref.nc --hist hist.nc --downscale analogues --resamples 0 -o scores.csv")
    table = pd.read_csv("scores.csv", index_col=0)
    assert table.loc["ECDFm", "neighbour_correlation_bias"] < found.neighbour_correlation_bias.loc["mapped"] / 2


def test_the_scores_of_a_grid_follow_their_definitions():
    ref, scen = maps("pr", 0, shape=(4, 5)), maps("pr", 1, shape=(4, 5)).rolling(lon=2, min_periods=1).mean()
    found = qdm_ext.validate(ref, scen, resamples=0)

    def extreme(da):
        return da.weighted(np.cos(np.radians(da.lat))).mean(("lat", "lon")).quantile(0.99)

    def alike(da):
        da = da.groupby("time.month") - da.groupby("time.month").mean()
        return xr.concat([xr.corr(da, da.shift({d: k}), "time") for d in ("lat", "lon") for k in (1, -1)], "k").mean(
            "k"
        )

    np.testing.assert_allclose(found.area_p99_bias, extreme(scen) - extreme(ref), atol=1e-5 * extreme(ref).item())
    np.testing.assert_allclose(found.neighbour_correlation_bias, alike(scen) - alike(ref), atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*lie outside")
@pytest.mark.parametrize(("name", "tolerance"), [("tas", 0.01), ("pr", 0.05)])
def test_bcsd_against_cdo(reference, name, tolerance):
    expected = xr.load_dataset(reference / "expected/bcsd_cdo.nc")[name]
    ref = xr.load_dataset(reference / f"data/iberia_fine_hist_{name}.nc")[name]
    model = xr.load_dataset(reference / "data/iberia_model_hist.nc")[name].sel(time=expected.time)
    found = downscale(model, ref.copy(data=np.broadcast_to(ref.mean("time"), ref.shape)), "bcsd")
    assert np.abs(found.values - expected.values)[expected.notnull()].max() <= tolerance


@pytest.mark.filterwarnings("ignore:.*lie outside")
@pytest.mark.parametrize(("name", "distance", "error", "back"), [("pr", 0.13, 1.30, 0.2), ("tas", 0.06, 0.39, 0.05)])
def test_the_iberian_perfect_model(reference, name, distance, error, back):
    truth, future = (
        xr.load_dataset(reference / f"data/iberia_fine_{own}_{name}.nc")[name] for own in ("hist", "rcp85")
    )
    like = xr.load_dataset(reference / "data/iberia_model_hist.nc")
    x, halves = regrid(truth, like, "conservative"), (slice(902), slice(902, None))
    found = [downscale(x[own], truth[other]) for own, other in zip(halves, halves[::-1], strict=True)]

    inside = found[0].notnull().all("time")
    truth = truth.where(inside)

    def wasserstein(a, b):
        return np.abs(np.sort(a, axis=0) - np.sort(b, axis=0))[:, inside].mean()

    assert np.mean([wasserstein(da, truth[own]) for da, own in zip(found, halves, strict=True)]) <= distance
    found = xr.concat(found, "time")
    assert rms(found - truth) <= error and rms(regrid(found, like, "conservative") - x) <= back
    if name == "tas":
        assert wasserstein(downscale(regrid(future, like, "conservative"), truth), future) <= distance
        return
    values = [da.values[:, inside] for da in (found, truth)]
    cells, domain = np.quantile(values, 0.99, axis=1).mean(axis=1), np.quantile(np.mean(values, axis=2), 0.99, axis=1)
    assert cells[0] == pytest.approx(cells[1], rel=0.04) and domain[0] == pytest.approx(domain[1], rel=0.02)
    for apart in (1, 2, 4, 8):  # Cells of 50 km.
        np.testing.assert_allclose(
            *(xr.corr(da, da.shift(rlon=apart), "time").mean() for da in (found, truth)), atol=0.04
        )
