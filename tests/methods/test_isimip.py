"""ISIMIP3 against its equations on whole samples, with scipy's fits, and against ibicus."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qdm_ext
from cases import about, dates, humidity, rain, rescaled, run, series, told, trio
from equations import isimip_bounded, isimip_mixed
from qdm_ext import ISIMIP3
from qdm_ext.methods.isimip.kernels import change
from qdm_ext.methods.isimip.method import bounded_change

N = 7300
AMOUNTS = st.sampled_from([0.0, 1.0]) | st.floats(0.001, 0.999)


def labelled(arrays, units, name):
    return [series(values, units, name, first) for values, first in zip(arrays, (1981, 1981, 2071), strict=True)]


def future_observations(rule, o, h, s):
    p = np.linspace(0, 1, o.size)
    return np.array([rule(*values) for values in zip(np.sort(o), np.quantile(h, p), np.quantile(s, p), strict=True)])


@given(AMOUNTS, AMOUNTS, AMOUNTS)
def test_the_changes_are_their_equations(o, h, s):
    arrays = np.array([o, h, s])[:, None, None]
    with np.errstate(all="ignore"):
        assert bounded_change(*(2 + 3 * arrays), 2, 5).item() == about(2 + 3 * isimip_bounded(o, h, s, 0, 1))
    assert change.mixed(*arrays).item() == about(isimip_mixed(o, h, s))


@pytest.mark.parametrize(
    ("name", "units", "law", "lowest"),
    [
        ("tas", "K", stats.norm, None),
        ("pr", "mm/d", stats.gamma, 0.1),
        ("sfcWind", "m/s", stats.weibull_min, 0.01),
        ("tasrange", "K", stats.weibull_min, 0.01),
    ],
)
@pytest.mark.filterwarnings("ignore:.*in other units")  # The same small values serve as kelvins.
def test_the_parametric_map(name, units, law, lowest):
    rng = np.random.default_rng(0)
    o, h, s = (0.1 + rng.gamma(shape, scale, N) for shape, scale in ((2, 4), (3, 0.8), (2.5, 1.3)))
    fixed = {"floc": lowest} if lowest else {}
    target = future_observations(isimip_mixed if lowest else lambda o, h, s: o + s - h, o, h, s)
    p = law.cdf(s, *law.fit(s, **fixed)).clip(1e-10, 1 - 1e-10)
    found = run("ISIMIP3", *labelled((o, h, s), units, name), detrend=False)
    np.testing.assert_allclose(found, law.ppf(p, *law.fit(target, **fixed)), rtol=0.005, atol=0.03)


def test_the_empirical_map_of_a_bounded_variable():
    o, h, s = (da.values for da in humidity(20))
    target = future_observations(lambda *values: isimip_bounded(*values, 0, 100), o, h, s)
    expected = np.quantile(target[target < 99.99], (stats.rankdata(s) - 1) / (N - 1))
    assert np.abs(run("ISIMIP3", *humidity(20)) - expected).mean() < 0.005 * o.std()


@pytest.mark.parametrize(("name", "top", "follows"), [("tasskew", 1, True), ("hurs", 100, False)])
def test_the_share_of_days_at_each_limit(name, top, follows):
    rng = np.random.default_rng(0)
    arrays = [top * rng.normal(mean, 0.3, N).clip(0, 1) for mean in (0.4, 0.6, 0.7)]
    found = run("ISIMIP3", *labelled(arrays, "%" if top == 100 else "1", name)).values
    for limit in (0, top):
        o, h, s = (np.mean(abs(values - limit) <= 1e-4 * top) for values in arrays)
        assert np.mean(found == limit) == about(isimip_bounded(o, h, s, 0, 1) if follows else o, abs=1 / N)
    inside = (arrays[2] > 0) & (arrays[2] < top)
    assert (np.diff(found[inside][np.argsort(arrays[2][inside])]) >= 0).all()


def test_calm_days_that_become_windy_are_spread_over_the_years():
    rng = np.random.default_rng(0)
    o, h, s = (4 * rng.weibull(2, N) * (rng.random(N) < share) for share in (0.9, 0.5, 0.5))
    windy = run("ISIMIP3", *labelled((o, h, s), "m/s", "sfcWind")).values[s == 0] > 0
    assert [half.mean() for half in np.array_split(windy, 2)] == pytest.approx([0.8, 0.8], abs=0.03)


@pytest.mark.parametrize("margin", [0.98, 1.02])
def test_a_trend_is_kept_if_it_is_significant(margin):
    years, rng = np.arange(20.0), np.random.default_rng(0)
    noise = rng.normal(size=20)
    noise -= np.polyval(np.polyfit(years, noise, 1), years)
    slope = margin * stats.t.ppf(0.975, 18) * stats.linregress(years, noise).stderr
    days = rng.normal(size=(20, 365))
    days -= days.mean(axis=1, keepdims=True)
    h = (280 + days + noise[:, None]).ravel()
    found = run("ISIMIP3", *labelled((280 + 3 * (h - 280), h, h + (slope * years).repeat(365)), "K", "tas"))
    kept = np.polyfit(years, found.values.reshape(20, -1).mean(axis=1), 1)[0] / slope
    assert kept == about(1) if margin > 1 else kept > 2.5


def test_an_observed_trend_is_not_taken_for_variability():
    z = np.random.default_rng(0).normal(size=(3, N))
    found = run("ISIMIP3", *labelled((280 + z[0] + np.arange(N) // 365, 283 + z[1], 285 + z[2]), "K", "tas"))
    assert (found.mean(), found.std()) == pytest.approx((291.5, 1), abs=0.05)


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_shortwave_has_the_observed_envelope_with_the_models_change(calendar):
    def shortwave(first, level, calendar):
        time = xr.DataArray(dates(first, 8, calendar), dims="time")
        sun = np.maximum(0.4 - np.cos(2 * np.pi * time.dt.dayofyear / time.dt.days_in_year), 0).values
        return xr.DataArray(level * sun * np.resize([1, 0.5, 0.2], time.size), [time], name="rsds").assign_attrs(
            units="W m-2"
        )

    ref, hist, sim = shortwave(1981, 200, "noleap"), shortwave(1981, 250, calendar), shortwave(2071, 275, calendar)
    found = run("ISIMIP3", ref, hist, sim, group="time.month")
    np.testing.assert_allclose(found, 0.8 * sim, atol=1e-6 if calendar == "noleap" else 4)
    trained = ISIMIP3.train(ref, hist)
    highest = ref.groupby("time.dayofyear").max().values
    around = np.arange(365)[:, None] + np.arange(-15, 16)
    np.testing.assert_allclose(trained.ds.ref_envelope[:365], highest[around % 365].max(1)[around % 365].mean(1))


def test_a_fit_that_fails_gives_way_to_empirical_quantiles():
    x = np.where(np.arange(N) % 10 == 0, 300.0, 280.0) + np.random.default_rng(0).normal(0, 0.01, N)
    arrays = labelled((x, *(280 + np.random.default_rng(1).normal(size=N),) * 2), "K", "tas")
    found = run("ISIMIP3", *arrays, detrend=False)
    np.testing.assert_array_equal(found, run("ISIMIP3", *arrays, detrend=False, dist="empirical"))
    assert np.mean(abs(found - 280) < 0.1) == about(0.9, abs=0.02)


def test_readings_equal_to_the_threshold_do_not_spoil_the_fit():
    ref, hist = rain(0.5, 0, years=20, scale=3, least=0).round(1), rain(0.8, 1, years=20, scale=3)
    found = run("ISIMIP3", ref, hist, hist)
    assert (ref == 0.1).mean() > 0.02 and found.quantile(0.99) == about(ref.quantile(0.99), rel=0.05)


def test_the_record_day_moves_the_others_little():
    ref, hist = rain(0.4, 0, years=30), rain(0.6, 1, years=30, scale=5)
    raised, others = hist.where(hist < hist.max(), 3 * hist.max()), hist < hist.max()
    before, after = (run("ISIMIP3", ref, hist, da)[others].mean() for da in (hist, raised))
    assert after == about(before, rel=0.005)


def test_the_catalogue_picks_the_settings():
    x = rain(1, 0, years=4, scale=0.05, least=0.1)

    def settings(name, units, **given):
        trained = ISIMIP3.train(*[x.rename(name).assign_attrs(units=units)] * 2, **given)
        assert (trained.group.name, trained.group.window) == ("time.dayofyear", 31)
        return trained.kind, trained.dist, trained.lower_threshold, trained.upper_threshold, trained.detrend

    for name, units in (("tas", "K"), ("psl", "Pa"), ("rlds", "W m-2")):
        assert settings(name, units) == ("+", "norm", None, None, True)
    assert settings("pr", "mm/d") == ("*", "gamma", about(0.1, rel=1e-5), None, False)
    assert settings("sfcWind", "km/h") == ("*", "weibull_min", about(0.036), None, False)
    assert settings("hurs", "%") == ("bounded", "empirical", about(0.01), about(99.99), False)
    for name, units in (("rsds", "W m-2"), ("prsnratio", "1")):
        assert settings(name, units) == ("bounded", "empirical", about(1e-4), about(0.9999), False)
    own = {"kind": "+", "dist": stats.gamma, "lower_threshold": "0.36 km/h", "detrend": True}
    assert settings("sfcWind", "m/s", **own) == ("+", "gamma", about(0.1), None, True)


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("tas", {"dist": "gamma"}, "starts at the lower threshold"),
        ("tas", {"dist": "beta"}, "Unknown dist"),
        ("tas", {"kind": "bounded"}, "two limits"),
        ("tas", {"upper_threshold": 300}, "each needs a limit"),
        ("tas", {"detrend": "yes"}, "True or False"),
        ("pr", {"lower_threshold": "1 mm/d"}, "wet_day"),
    ],
)
def test_refusals(name, given, message):
    with pytest.raises(ValueError, match=message):
        run("ISIMIP3", *trio(name), **given)


@pytest.mark.parametrize("name", ["tas", "pr", "hurs", "rsds", "sfcWind", "tasrange", "tasskew"])
def test_it_agrees_with_ibicus(reference, name):
    paths = (reference / f"data/isimip_{part}.nc" for part in ("obs", "hist", "future"))
    ref, hist, sim = (xr.load_dataset(path)[name].sel(lat=53.5).squeeze() for path in paths)
    if name == "rsds":
        hist = rescaled(hist, "kW m-2", 0.001)
    scen, warned = told(qdm_ext.adjust, "ISIMIP3", ref, hist, sim)
    table = pd.read_csv(reference / "expected/isimip_ibicus.csv").query("variable == @name")
    found = [np.percentile(scen.values[sim.time.dt.month == row.month], row.percentile) for row in table.itertuples()]
    assert not warned and np.abs(found - table.value).mean() < 0.01 * ref.std()


def test_shares_at_the_limits_that_add_up_to_over_one_are_normalised():
    def days(at_lower, at_upper):
        inside = np.linspace(0.1, 0.9, N - round(N * at_lower) - round(N * at_upper))
        return np.r_[np.zeros(round(N * at_lower)), inside, np.ones(round(N * at_upper))]

    found = run("ISIMIP3", *labelled((days(0.5, 0.4), days(0.1, 0.1), days(0.4, 0.4)), "1", "tasskew"))
    shares = np.array([isimip_bounded(o, 0.1, 0.4, 0, 1) for o in (0.5, 0.4)])
    assert shares.sum() > 1.2
    assert [(found == 0).mean(), (found == 1).mean()] == pytest.approx(shares / shares.sum(), abs=2 / N)


def test_a_storm_far_out_in_the_fitted_tail_stays_near_the_observed_record():
    ref, hist = rain(0.5, 0), rain(0.5, 1, scale=1.0)
    hist.values[:3] = 400, 500, 600
    np.testing.assert_allclose(run("ISIMIP3", ref, hist, hist)[:3], ref.max().item() * (1 + hist[:3] / 600))
