"""The scores of years, spells and rare events, each against a hand calculation."""

import itertools

import numpy as np
import pytest
import xarray as xr
import xclim
import xsdba
from scipy import optimize, signal, special, stats

from cases import about, field, rain, rescaled, series, stations, told
from qdm_ext import compare, validate

ONE = {"lat": [0.0], "lon": [0.0]}


def persistent(phi, seed, years=20, calendar="noleap", first=1981):
    cycle = field("tas", first, years, seed, calendar, **ONE)[:, 0, 0]
    noise = signal.lfilter([3 * np.sqrt(1 - phi**2)], [1, -phi], np.random.default_rng(seed).normal(size=cycle.size))
    return cycle.copy(data=280 - 12 * np.cos(2 * np.pi * cycle.time.dt.dayofyear.values / 365) + noise)


@pytest.fixture(scope="module")
def pair():
    ref, scen = persistent(0.5, 0, calendar="standard"), persistent(0.85, 1, 12, "360_day")
    return ref, scen, validate(ref, scen, resamples=0)


def test_year_to_year_variability(pair):
    ref, scen, scores = pair
    both = [xsdba.properties.std(da.resample(time="YS").mean().assign_attrs(units="K")) for da in (scen, ref)]
    assert scores.interannual_std_bias == about(both[0] - both[1])


def test_gaps_and_stubs_bring_no_seasonal_cycle_into_annual_means():
    steady = series(np.tile(280 + 10 * np.cos(np.arange(12) / 2), 10).repeat(30), calendar="360_day")
    gappy = steady.where((steady.time.dt.year != 1984) | (steady.time.dt.month > 2))[:-200]
    assert validate(gappy, steady, resamples=0).interannual_std_bias == about(0, abs=1e-9)


def test_autocorrelation(pair):
    def lag_one(da, days):
        day = da.time.dt.dayofyear.values
        usual = np.array([da.values[abs((day - d + days // 2) % days - days // 2) <= 15].mean() for d in range(367)])
        anomalies = da.values - usual[day]
        return np.corrcoef(anomalies[1:], anomalies[:-1])[0, 1]

    ref, scen, scores = pair
    assert scores.autocorrelation_bias == about(lag_one(scen, 360) - lag_one(ref, 366))
    assert scores.autocorrelation_bias == about(0.35, abs=0.03)


def ten_year_value(maxima):
    """Match the L-moments of scipy's GEV distribution to those of the sample, each from its definition."""
    x = np.sort(maxima)
    second = np.mean([b - a for a, b in itertools.combinations(x, 2)]) / 2
    third = np.mean([c - 2 * b + a for a, b, c in itertools.combinations(x, 3)]) / 3
    if x.size < 10:
        scale = second / np.log(2)
        return stats.gumbel_r.ppf(0.9, x.mean() - np.euler_gamma * scale, scale)
    k = optimize.brentq(lambda k: 2 * (1 - 3**-k) / (1 - 2**-k) - 3 - third / second, -0.9, 3)
    scale = second * k / ((1 - 2**-k) * special.gamma(1 + k))
    return stats.genextreme.ppf(0.9, k, x.mean() - stats.genextreme.mean(k, 0, scale), scale)


@pytest.mark.parametrize("years", [5, 30])
def test_the_ten_year_event(years):
    scen = rain(0.4, 1, years=years)
    found = validate(series(np.full(3650, 2.0), "mm/d", "pr"), scen, resamples=0).return_value_bias + 2
    assert found == about(ten_year_value(scen.resample(time="YS").max().values), rel=2e-4)


def test_spells(pair):
    ref, scen, scores = pair
    for name, p, beyond in (("warm", 0.9, np.greater), ("cold", 0.1, np.less)):
        level, found = ref.groupby("time.season").quantile(p), []
        for da, years in ((scen, 12), (ref, 20)):
            days = beyond(da.values, level.sel(season=da.time.dt.season).values)
            lengths = [len(list(run)) for is_beyond, run in itertools.groupby(days) if is_beyond]
            found.append(sum(n for n in lengths if n >= 6) / years)
        assert scores[f"{name}_spell_bias"] == about(found[0] - found[1]) and found[0] > found[1] > 0


def test_the_heavy_share():
    ref, scen = rain(0.4, 0), rain(0.6, 1, scale=5)
    level = np.quantile(ref[ref >= 1], 0.95)
    scores = validate(rescaled(ref, "kg m-2 s-1", 1 / 86_400), scen, resamples=0)
    assert scores.heavy_share_bias == about(scen[scen > level].sum() / scen.sum() - ref[ref > level].sum() / ref.sum())
    assert "warm_spell_bias" not in scores


def test_monthly_series_have_the_scores_that_need_no_days(pair):
    ref, scen = (da.resample(time="MS").mean() for da in pair[:2])
    scores = validate(ref, scen)
    anomalies = [(da.groupby("time.month") - da.groupby("time.month").mean()).values for da in (scen, ref)]
    lags = [np.corrcoef(x[1:], x[:-1])[0, 1] for x in anomalies]
    assert scores.autocorrelation_bias == about(lags[0] - lags[1]) and "return_value_bias" not in scores
    assert scores.p_values.notna().all(axis=None)


def test_two_samples_of_one_climate_are_flagged_at_the_stated_level():
    """Each year has a level of its own, which a test of days as independent values would take for a bias."""
    rng, flagged = np.random.default_rng(0), []
    for _ in range(120):
        ref, scen = (series(280 + rng.normal(size=n).repeat(365) + rng.normal(size=n * 365)) for n in (5, 6))
        flagged.append(validate(ref, scen, resamples=19).p_values.iloc[0] <= 0.05)
    assert np.mean(flagged) == about(0.05, abs=0.02)


def test_a_real_difference_is_flagged_in_the_table():
    ref, hist = persistent(0.5, 0), persistent(0.85, 1)
    result = compare(ref, rescaled(hist, "K", offset=2), methods=["ECDFm"], group="time.month")
    flagged = result.table().attrs["significant"]
    assert {"mean_bias", "autocorrelation_bias"} <= set(flagged["raw"])
    assert "autocorrelation_bias" in flagged["ECDFm"] and "mean_bias" not in flagged["ECDFm"]
    assert result.p_values.loc["raw", "mean_bias"] == 0.01
    for text in (repr(result), result._repr_html_()):
        assert f"{result.table().loc['raw', 'mean_bias']:.3g}*" in text and "natural variability" in text


def test_the_test_finds_the_cells_that_have_values():
    ref, scen = (field("tas", seed=k, bias=2 * k, lat=np.arange(7.0), lon=np.arange(7.0)) for k in (0, 1))
    ref = ref.where((ref.lat == 0) & (ref.lon == 0)).chunk(lat=3)
    assert validate(ref, scen).p_values.loc["scen", "mean_bias"] <= 0.02


@pytest.mark.parametrize("lazy", [False, True])
def test_a_users_own_scores(lazy):
    ref, hist = rescaled(field("tas"), "degC", offset=-273.15), field("tas", seed=1, bias=2)
    own = {
        "mean": xclim.atmos.tg_mean,
        "skew": lambda da: xsdba.properties.skewness(da, group="time.season"),
        "frost": lambda da: (da < 0).sum("time") / da.count("time"),
    }
    result = compare(
        ref, hist.chunk(time=500) if lazy else hist, methods="DeltaChange", folds=3, scores=own, resamples=0
    )
    raw, held = result.fold_scores.sel({"method": "raw"}).isel(fold=1), {"time": slice("1983", "1984")}
    np.testing.assert_allclose(raw["frost"], (hist.sel(held) < 273.15).mean("time") - (ref.sel(held) < 0).mean("time"))
    np.testing.assert_allclose(
        raw["skew"], (own["skew"](hist.sel(held)) - own["skew"](ref.sel(held))).transpose(*raw["skew"].dims)
    )
    np.testing.assert_allclose(result.fold_scores["mean"], result.fold_scores.mean_bias, atol=1e-9)
    assert not result.failures and result.table()[list(own)].notna().all(axis=None)
    assert result.plot("maps", "skew").axes and result.plot("scores").axes


def test_own_scores_use_the_months_that_both_sides_have():
    truth = field("tas")
    summer = truth.where(truth.time.dt.month.isin(range(5, 11)))
    scores = validate(summer, rescaled(truth, "K", offset=2), scores={"own": lambda da: da.mean("time")})
    np.testing.assert_allclose(scores["own"], 2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scores": [np.mean]}, "name: function"),
        ({"scores": {"mean_bias": np.mean}}, "is taken"),
        ({"scores": {"same": xr.DataArray.copy}}, "must reduce time"),
        ({"scores": {"bad": lambda da: da.nothing}}, "'bad' failed"),
        ({"resamples": 5}, "at least 19"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(ValueError, match=message):
        validate(rain(0.5, 0), rain(0.5, 1), **given)


def test_what_a_method_learns_of_natural_variability_is_not_flagged():
    rng, flagged = np.random.default_rng(1), []
    for _ in range(40):
        ref, hist = (series(280 + rng.normal(size=12).repeat(365) + rng.normal(size=12 * 365)) for _ in range(2))
        flagged.append(compare(ref, hist, methods="ECDFm", resamples=19).p_values.loc["ECDFm"] <= 0.05)
    assert 0 < np.mean(flagged) <= 0.05


def test_a_station_that_is_left_out_is_reported_once():
    ref = stations(field("tas"))
    scores, said = told(validate, ref, ref[:, :0:-1], scores={"own": lambda da: da.max("time")})
    assert len(said) == 1 and (scores["own"] == 0).all() and list(scores.station) == list("bcdef")
