"""ECDFm and quantile delta change."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xsdba
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from xsdba import Grouper

import qdm_ext
from cases import field, rescaled, series, trio
from equations import factor_mapping
from qdm_ext import ECDFm, QuantileDeltaChange, pwet, regrid

GROUPS = [
    ("time", 1),
    ("time.month", 1),
    ("time.month", 4),
    ("time.season", 1),
    ("time.dayofyear", 3),
    ("time.dayofyear", 31),
]


def rain(values, first=1981):
    return series(values, "mm/d", "pr", first)


@pytest.mark.parametrize(("group", "window"), GROUPS)
@pytest.mark.parametrize(("interp", "kind"), [("nearest", "+"), ("linear", "*"), ("linear", "+"), ("cubic", "*")])
def test_both_match_their_equations(group, window, interp, kind):
    ref, hist, sim = (da[:, 0, 0].round(1) for da in trio("tas", years=4))
    for k, da in enumerate((ref, hist, sim)):
        da.values[k::17] = np.nan
    # 19 nodes: no rank then falls midway between two, where rounding would decide.
    options = {"group": Grouper(group, window), "kind": kind, "nquantiles": 19, "interp": interp}
    for method, roles in (("ECDFm", (ref, hist, sim)), ("QuantileDeltaChange", (sim, hist, ref))):
        scen = qdm_ext.adjust(method, ref, hist, sim, **options)
        np.testing.assert_allclose(scen, factor_mapping(*roles, kind, group, window, interp, 19), rtol=1e-10)


@pytest.mark.parametrize(
    ("group", "window", "kind"),
    [("time", 1, "*"), ("time.month", 1, "+"), ("time.season", 1, "*"), ("time.dayofyear", 31, "+")],
)
def test_ecdfm_is_xsdbas_quantile_delta_mapping(group, window, kind):
    ref, hist, sim = (da[:, 0, :2] for da in trio("tas"))
    options = {"group": Grouper(group, window), "kind": kind, "nquantiles": 23}
    ours = ECDFm.train(ref, hist, **options)
    theirs = xsdba.QuantileDeltaMapping.train(ref, hist, **options)
    for name in ("af", "hist_q"):
        np.testing.assert_allclose(ours.ds[name], theirs.ds[name].transpose(*ours.ds[name].dims), rtol=1e-9)
    np.testing.assert_allclose(ours.adjust(sim), theirs.adjust(sim, rank_window=True).transpose(*sim.dims), rtol=1e-10)


def test_the_stated_defaults():
    for name, kind, group in (("tas", "+", "time.month"), ("pr", "*", "time")):
        ref, hist, sim = trio(name)
        change = QuantileDeltaChange.train(sim, hist)
        assert (change.kind, change.group.name, ECDFm.train(ref, hist).group.name) == (kind, group, "time")
        np.testing.assert_allclose(change.ds.quantiles, (np.arange(100) + 0.5) / 100)


def test_given_nodes_and_nan_extrapolation():
    ref = series(np.arange(101) * 2)
    hist = series(np.arange(101))
    sim = series(np.arange(101) + 7)
    trained = ECDFm.train(ref, hist, nquantiles=[0.2, 0.5, 0.8])
    np.testing.assert_allclose(trained.adjust(sim, interp="linear") - sim, np.clip(np.arange(101), 20, 80))
    outside = trained.adjust(sim, extrapolation="nan").isnull()
    np.testing.assert_array_equal(outside, (np.arange(101) < 20) | (np.arange(101) > 80))


@pytest.mark.parametrize("interp", ["nearest", "linear", "cubic"])
def test_one_node_is_a_shift_of_the_median(interp):
    ref, hist, sim = (da[:, 0, 0] for da in trio("tas"))
    scen = ECDFm.train(ref, hist, nquantiles=1).adjust(sim, interp=interp)
    np.testing.assert_allclose(scen, sim + ref.median() - hist.median())


def test_ranks_are_not_rescaled():
    da = rain(np.r_[np.zeros(60), np.arange(1, 41)])
    with xsdba.set_options(extra_output=True):
        assert ECDFm.train(da, da).adjust(da).sim_q[60] == pytest.approx(60 / 99)


@pytest.mark.parametrize("interp", ["linear", "cubic"])
def test_december_meets_january(interp):
    hist = field("tas")[:, 0, 0]
    sim = hist.copy(data=hist.values + hist.time.dt.month.values).assign_coords(time=field("tas", 2071).time)
    added = QuantileDeltaChange.train(sim, hist).adjust(hist, interp=interp) - hist
    assert abs(added.diff("time")).max() < 1.6 * 11 / 31


@given(st.integers(0, 1000))
def test_cubic_never_turns_a_ratio_negative(seed):
    rng = np.random.default_rng(seed)
    ref, hist, sim = (series(rng.lognormal(0, 4, 730), "m/s", "wind") for _ in range(3))
    assert ECDFm.train(ref, hist, kind="*", group="time.month", nquantiles=8).adjust(sim, interp="cubic").min() > 0


@pytest.mark.parametrize("name", ["tas", "pr"])
@pytest.mark.parametrize("interp", ["nearest", "linear", "cubic"])
@pytest.mark.parametrize("group", ["time", "time.month", Grouper("time.dayofyear", 31)], ids=str)
def test_no_change_returns_the_observations(name, interp, group):
    obs = field(name, lat=np.linspace(45, 46, 3), lon=np.linspace(-2, 1, 4)).astype("f4")
    hist = field(name, seed=1, wet=0.2)
    change = QuantileDeltaChange.train(hist.assign_coords(time=field(name, 2071).time), hist, group=group)
    np.testing.assert_array_equal(change.adjust(obs, interp=interp, preserve_mean_change=True), obs)


def test_the_factors_are_interpolated_and_not_the_series():
    _, hist, sim = trio("tas")
    obs = field("tas", lat=[45.3, 45.8], lon=[-1.5, 0.2])
    change = QuantileDeltaChange.train(sim, hist, group="time", nquantiles=19)
    af = change.ds.af.isel(group=0).interp(lat=obs.lat, lon=obs.lon)
    node = np.minimum(((obs.rank("time") - 1) / (obs.time.size - 1) * 19).astype(int), 18)
    np.testing.assert_allclose(change.adjust(obs), obs + af.isel(quantiles=node), rtol=1e-12)
    assert change.ds.sizes["lon"] == 3


def test_coasts_survive_and_stations_are_targets():
    _, hist, _ = trio("tas")
    sim = hist.copy(data=hist.values + [1, 3, np.nan]).assign_coords(time=field("tas", 2071).time)
    where = {"lat": ("station", [45.5, 45.0]), "lon": ("station", [358.25, 0.5])}
    obs = xr.concat([field("tas", seed=k)[:, 0, 0].drop_vars(["lat", "lon"]) for k in (7, 8)], "station").assign_coords(
        where
    )
    added = QuantileDeltaChange.train(sim, hist).adjust(rescaled(obs, "degF", 1.8, -459.67)) - (obs * 1.8 - 459.67)
    np.testing.assert_allclose(added, np.repeat([[1.5 * 1.8], [3 * 1.8]], obs.time.size, axis=1))


@pytest.mark.parametrize(("name", "kind"), [("tas", "+"), ("pr", "*"), ("pr", "+")])
@pytest.mark.parametrize("bias", [4.0, -1.0])
def test_the_mean_change_can_be_matched(name, kind, bias):
    hist = field(name, seed=1, wet=0.8)
    sim = field(name, 2071, seed=2, bias=bias, wet=0.7)
    obs = field(name, lat=[45.3, 45.8], lon=[-1.5, 0.2], wet=0.4)
    obs.values[::13] = np.nan
    scen = QuantileDeltaChange.train(sim, hist, kind=kind).adjust(obs, preserve_mean_change=True)

    def change(a, b):
        return a.mean("time") / b.mean("time") if kind == "*" else a.mean("time") - b.mean("time")

    np.testing.assert_allclose(change(scen, obs), regrid(change(sim, hist), obs), rtol=1e-9)
    assert name == "tas" or ((scen == 0) | (scen >= 0.0499) | obs.isnull()).all()


@pytest.mark.parametrize(("max_factor", "expected"), [("auto", 5), (3, 3), (None, 8)])
def test_max_factor(max_factor, expected):
    values = np.linspace(1, 9, 500)
    change = QuantileDeltaChange.train(rain(8 * values, 2071), rain(values), max_factor=max_factor)
    np.testing.assert_allclose(change.adjust(rain(values + 1)), expected * (values + 1))


def test_other_ratios_have_no_limit_and_a_zero_denominator_is_one():
    values = np.r_[np.zeros(300), np.ones(300)]
    change = QuantileDeltaChange.train(
        series(8 * values + 1, "m/s", "wind", 2071), series(values, "m/s", "wind"), kind="*"
    )
    assert set(change.ds.af.values.ravel()) == {1, 9}


@pytest.mark.parametrize(("past", "expected"), [(0.2, 2), (0.6, 5)])
def test_a_change_from_a_trace_amount_is_limited_to_two(past, expected):
    spread = np.linspace(1, 1.0001, 500)
    hist = past * spread
    hist[-1] = 30  # Not all of hist is trace, so no ceiling applies.
    scen = ECDFm.train(rain(3 * spread), rain(hist)).adjust(rain(5 * past * spread))
    np.testing.assert_allclose(scen, 3 * expected, rtol=1e-3)


@pytest.mark.parametrize("interp", ["linear", "cubic"])
def test_a_dry_months_factors_do_not_leak_into_the_next(interp):
    ref, hist, sim = (da[:, 0, 0] for da in trio("pr"))
    hist = hist.where(hist.time.dt.month != 7, 0)
    scen = ECDFm.train(ref, hist, group="time.month").adjust(sim, interp=interp)
    assert scen.max() < 3 * ref.max()


@pytest.mark.parametrize("method", ["ECDFm", "CDFt"])
@pytest.mark.parametrize("wet", [0.15, 0.9])
def test_too_dry_and_too_wet_models_are_corrected(method, wet):
    ref = field("pr", years=20)
    hist = field("pr", years=20, seed=1, wet=wet)
    scen = qdm_ext.adjust(method, ref, hist, hist)
    np.testing.assert_allclose(pwet(scen), pwet(ref), atol=0.015)
    np.testing.assert_allclose(scen.mean("time"), ref.mean("time"), rtol=0.03)
    assert ((scen == 0) | (scen >= 0.04999)).all()


def test_new_wet_days_are_coherent_in_space():
    hist = field("pr", wet=0.2)
    hist.values[:] = hist.values[:, :1, :1] * np.arange(1, 7).reshape(2, 3)
    ref = field("pr", seed=1, wet=0.6)
    wet = ECDFm.train(ref, hist).adjust(hist).values.reshape(-1, 6)[hist.values[:, 0, 0] == 0] > 0
    assert (wet[:, 0] == wet[:, 5]).mean() > 0.9 and 0.3 < wet.mean() < 0.7


def test_a_reading_equal_to_wet_day_is_wet():
    ref = rain(np.resize([0, 0.3, 0.7, 5], 1000)).astype("f4")
    change = QuantileDeltaChange.train(rain(ref.values, 2071), ref, wet_day="0.7 mm/d")
    np.testing.assert_array_equal(change.adjust(ref), ref.where(ref > 0.5, 0))


@pytest.mark.parametrize(
    ("calendar", "first"), [("standard", 2071), ("standard", 2300), ("noleap", 2071), ("360_day", 2071)]
)
def test_the_future_time_axis(calendar, first):
    obs = field("tas", 1980, calendar=calendar)
    obs = obs.assign_coords(time=obs.indexes["time"] + pd.Timedelta("12h").to_pytimedelta())
    if calendar == "standard":
        obs = obs.assign_coords(time=obs.time.astype("M8[ns]"))
    change = QuantileDeltaChange.train(field("tas", first, seed=1), field("tas", seed=2))
    scen = change.adjust(obs[::-1], time_axis="future")
    year = obs.time.dt.year + first - 1980
    gone = (
        (obs.time.dt.month == 2)
        & (obs.time.dt.day == 29)
        & (calendar == "standard")
        & ((year % 4 != 0) | (year == 2300))
    )
    is_new = (
        (scen.time.dt.strftime("%m%d") == "0229") & (calendar == "standard") & ((scen.time.dt.year - first) % 4 != 0)
    )
    np.testing.assert_array_equal(scen[is_new.values], scen[np.flatnonzero(is_new) - 1])
    scen = scen[~is_new.values]
    np.testing.assert_array_equal(scen, change.adjust(obs)[~gone.values])
    np.testing.assert_array_equal(scen.time.dt.year, year[~gone])
    np.testing.assert_array_equal(scen.time.dt.strftime("%m%d%H"), obs.time.dt.strftime("%m%d%H")[~gone])


def test_training_on_the_same_dates_warns():
    ref, hist, _ = trio("tas")
    with pytest.warns(UserWarning, match="same dates"):
        QuantileDeltaChange.train(ref, hist)


def test_cannons_gamma_example():
    n = 200_000
    rng = np.random.default_rng(0)
    quartiles = [0.25, 0.5, 0.75]
    laws = stats.gamma(4, scale=7.5), stats.gamma(8.15, scale=3.68), stats.gamma(16, scale=2.63)
    ref, hist, sim = (rain(law.rvs(n, rng), first) for law, first in zip(laws, (1000, 1000, 2000), strict=True))
    model = laws[2].ppf(quartiles) / laws[1].ppf(quartiles)

    def kept(method):
        return (
            qdm_ext.adjust(method, ref, hist, sim, kind="*").quantile(quartiles).values / laws[0].ppf(quartiles) / model
        )

    np.testing.assert_allclose([kept("ECDFm"), kept("QuantileDeltaChange")], 1, atol=0.01)
    assert kept("QuantileMatching").min() > 1.04
