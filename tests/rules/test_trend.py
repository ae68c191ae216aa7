"""The model's slow change survives, whatever the lengths, the gaps and the ratio of spreads."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import stats

import qdm_ext
from cases import METHODS, about, dates, field, humidity, run, told, trio
from qdm_ext.kernels.trends import smoothed

RANKING = {
    "ECDFm": ("ECDFm", {}),
    "CDFt": ("CDFt", {}),
    "ISIMIP3": ("ISIMIP3", {}),
    "ScaledDistributionMapping": ("ScaledDistributionMapping", {}),
    "equidistant": ("NormalQuantileMapping", {"mapping": "equidistant"}),
    "cdft": ("NormalQuantileMapping", {"mapping": "cdft"}),
    "xsdba": ("QuantileDeltaMapping", {"nquantiles": 100}),
}
RAINING = {name: RANKING[name] for name in ("ECDFm", "CDFt", "ISIMIP3", "ScaledDistributionMapping")} | {
    "equiratio": ("ParametricQuantileMapping", {"mapping": "equiratio"})
}
CALENDARS = st.sampled_from(["noleap", "360_day", "standard"])
SLICES = st.integers(37, 110).map(lambda n: [(2101 - n, n)]) | st.tuples(
    st.integers(10, 40), st.integers(1, 60), st.integers(10, 40)
).map(lambda n: [(2101 - sum(n), n[0]), (2101 - n[2], n[2])])
few = settings(max_examples=5, phases=[Phase.explicit, Phase.generate])


def made(name, slices, calendar, values):
    """Give a series from each step's year, and a probability. Every year has the same weather, in its own order."""
    time = xr.concat([xr.DataArray(dates(*part, calendar), dims="time") for part in slices], "time")
    year, rng = time.dt.year.values, np.random.default_rng(slices[0][0])
    sizes = np.unique(year, return_counts=True)[1]
    p = np.concatenate([(rng.permutation(size) + 0.5) / size for size in sizes])
    return xr.DataArray(
        values(time.dt.year.values, p), [time], name=name, attrs={"units": "K" if name == "tas" else "mm/d"}
    )


def annual(da):
    return da.groupby("time.year").mean().values


def warming(year):
    return 6 * ((year - 1950) / 150) ** 1.5


@pytest.mark.parametrize("case", RANKING)
@few
@given(st.integers(10, 64), SLICES, CALENDARS, st.floats(0.3, 4), st.sampled_from(["time", "time.month", "auto"]))
@example(64, [(2015, 86)], "noleap", 4.0, "time.season")
@example(20, [(1995, 20), (2081, 20)], "noleap", 3.0, "time")
def test_every_year_has_the_models_warming(case, trained, slices, calendar, spread, group):
    (method, options), past = RANKING[case], [(2014 - trained, trained)]
    ref = made("tas", past, "noleap", lambda year, p: 280 + warming(year) + 2 * spread * stats.norm.ppf(p))
    hist, sim = (
        made("tas", s, calendar, lambda year, p: 283 + warming(year) + 2 * stats.norm.ppf(p)) for s in (past, slices)
    )
    scen = run(method, ref, hist, sim, group="time.season" if case == "xsdba" else group, **options)
    correction = annual(scen) - annual(sim)
    assert abs(correction + 3).max() < 0.25 and abs(np.diff(correction)).max() < 0.15


@pytest.mark.parametrize("case", RAINING)
@few
@given(st.integers(10, 64), SLICES, CALENDARS, st.floats(0.7, 1.5), st.sampled_from([0.6, 1.5]), st.booleans())
@example(64, [(2015, 86)], "noleap", 1.5, 1.5, True)
def test_every_year_has_the_models_change_in_rain(case, trained, slices, calendar, skew, factor, by_month):
    def amounts(p, power):
        return np.where(p > 0.5, 2 + 3 * stats.gamma.ppf(2 * p - 1, 1.5).clip(0) ** power, 0)

    def growth(year):
        return factor ** ((year - 1950) / 150)

    (method, options), past = RAINING[case], [(2014 - trained, trained)]
    ref = made("pr", past, calendar, lambda year, p: growth(year) * amounts(p, skew))
    hist, sim = (made("pr", s, calendar, lambda year, p: 2 * growth(year) * amounts(p, 1)) for s in (past, slices))
    scen = told(run, method, ref, hist, sim, group="time.month" if by_month else "time", **options)[0]
    ratio = np.convolve(annual(scen) / annual(sim), np.ones(5) / 5, "valid")
    assert np.ptp(ratio) < 0.05 * ratio.mean()


@pytest.mark.parametrize(
    ("trained", "slices", "options", "kept"),
    [
        (6, [(2001, 36)], {}, False),
        (6, [(2001, 37)], {}, True),
        (6, [(2001, 5), (2007, 5)], {}, True),
        (40, [(1981, 40)], {}, False),
        (40, [(1982, 40)], {}, True),
        (6, [(2001, 40)], {"window_years": 20}, False),
        (6, [(2001, 40)], {"window_years": None}, False),
        (6, [(2001, 40)], {"window_years": 20, "keep_trend": True}, True),
        (6, [(2001, 20)], {"keep_trend": True}, True),
        (6, [(2001, 40)], {"keep_trend": False}, False),
    ],
)
def test_when_the_published_equation_holds(trained, slices, options, kept):
    def flat(spread):
        return made("tas", [(1981, trained)], "noleap", lambda _, p: 280 + spread * stats.norm.ppf(p))

    sim = made("tas", slices, "noleap", lambda year, p: 280 + 0.05 * (year - 2000) + stats.norm.ppf(p))
    scen = run("ECDFm", flat(3), flat(1), sim, **options)
    published = run("ECDFm", flat(3), flat(1), sim, window_years=options.get("window_years"), keep_trend=False)
    assert scen.equals(published) != kept and (np.ptp(annual(scen - sim)) < 0.05) == kept


@given(st.integers(0, 1000), st.integers(1, 60), st.sampled_from([0.1, 4000.0]))
def test_the_smoother_solves_its_equation(seed, n, stiffness):
    rng = np.random.default_rng(seed)
    y, w = rng.normal(size=n), rng.random(n) * (rng.random(n) < 0.8)
    found = smoothed(np.where(w > 0, y, np.nan)[None], w[None], stiffness)[0]
    if (w > 0).sum() > 2:
        w, second = w / w[w > 0].mean(), np.diff(np.eye(n), 2, axis=0)
        np.testing.assert_allclose(found, np.linalg.solve(np.diag(w) + stiffness * second.T @ second, w * y), atol=1e-7)
    else:
        np.testing.assert_allclose(found, np.average(y, weights=w) if w.any() else np.nan)


@pytest.mark.parametrize("method", ["ECDFm", "CDFt", "ISIMIP3"])
def test_no_bias_no_change_and_days_at_a_limit_stay_there(method):
    moist = humidity(40)[0]
    moist = (moist + np.linspace(-8, 8, moist.size)).clip(max=100).assign_attrs(units="%")
    rainy = field("pr", years=40)[:, 0, 0] * np.linspace(1, 1.5, moist.size)
    for da, limit in ((moist, 100), (rainy.assign_attrs(units="mm/d"), 0)):
        past = da[: 365 * 10]
        scen = run(method, past, past, da, **({"change_frequency": True} if method == "ISIMIP3" else {}))
        assert (scen == limit).mean() == about((da == limit).mean(), abs=0.02)
        assert abs(scen - da).mean() < (1e-4 if method == "ECDFm" else 0.03) * da.std()


def test_chunks_gaps_and_members_do_not_matter():
    ref, hist, _ = trio("tas")
    sim = field("tas", 2031, 45, 5) + xr.DataArray(np.linspace(0, 4, 365 * 45), dims="time")
    sim = sim.where(np.random.default_rng(0).random(sim.shape) < 0.9).assign_attrs(units="K").rename("tas")
    whole = run("ECDFm", ref, hist, sim, group="auto")
    np.testing.assert_array_equal(whole.isnull(), sim.isnull())
    np.testing.assert_array_equal(run("ECDFm", ref, hist, sim[::-1].T.chunk(lon=1), group="auto").T[::-1], whole)
    pooled = run("ECDFm", ref, hist, xr.concat([sim, sim], "realization"), group="time.month", add_dims=["lon"])
    assert abs(annual((pooled - sim).mean(["lat", "lon", "realization"])) + 2).max() < 0.1


def test_a_lone_year_is_too_short_to_rank():
    ref, hist, sim = (da[:, 0, 0] for da in trio("tas"))
    said = told(run, "ECDFm", ref, hist, xr.concat([hist[:365], sim], "time"))[1]
    assert sum("a slice of under two years" in message for message in said) == 1


@pytest.mark.parametrize("case", [name for name in RANKING if name != "xsdba"])
@pytest.mark.parametrize("trained", [("1950", "2013"), ("1961", "1975")], ids="-".join)
def test_the_canadian_runs_keep_their_trend(reference, case, trained):
    obs, model = (
        xr.load_dataset(reference / "data" / n).tasmax for n in ("ahccd_1950-2013.nc", "CanESM2_1950-2100.nc")
    )
    method, options = RANKING[case]
    fitted = getattr(qdm_ext, method).train(*(da.sel(time=slice(*trained)) for da in (obs, model)), group="time.month")
    for years in (("2015", "2100"), ("2041", "2085"), ("2061", "2100"), ("1985", "2024")):
        sim = model.sel(time=slice(*years))
        correction = (
            (fitted.adjust(sim, **options) - sim).transpose("time", ...).values.reshape(-1, 365, 3).mean(axis=1)
        )
        assert abs(10 * np.polyfit(np.arange(len(correction)), correction, 1)[0]).max() < 0.25


@pytest.mark.parametrize("method", [*METHODS, "QuantileDeltaMapping"])
@pytest.mark.parametrize("name", ["tas", "pr"])
def test_the_mean_change_can_be_matched_by_every_method(method, name):
    ref, hist, sim = trio(name)
    scen = told(run, method, ref, hist, sim, group="time.season", preserve_mean_change=True)[0]
    o, h, s = (da.mean("time") for da in (ref, hist, sim))
    np.testing.assert_allclose(scen.mean("time"), o * s / h if name == "pr" else o + s - h, rtol=1e-9)


@pytest.mark.parametrize("method", ["ECDFm", "QuantileMatching"])
def test_it_is_matched_in_every_window(method):
    def flat(spread):
        return made("tas", [(1981, 10)], "noleap", lambda _, p: 280 + spread * stats.norm.ppf(p))

    sim = made("tas", [(2021, 80)], "noleap", lambda year, p: 280 + warming(year) + stats.norm.ppf(p))
    correction = annual(run(method, flat(3), flat(1), sim, preserve_mean_change=True) - sim)
    np.testing.assert_allclose(correction[20:60].reshape(-1, 10).mean(axis=1), 0, atol=1e-9)
    assert abs(correction).max() < 0.1
