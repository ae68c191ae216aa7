"""Each of these rules is a property, and is tried on both sides of its thresholds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import qdm_ext
from cases import DELTAS, METHODS, about, field, rain, rescaled, run, series, told, trio

N = 365 * 10
SEEDS, GROUPS = st.integers(0, 1000), st.sampled_from(["time", "time.month", "auto"])
KEEPING = ["ECDFm", "CDFt", "ISIMIP3", *DELTAS]
few = settings(max_examples=8)


def three(ref, hist, sim, units="mm/d", name="pr"):
    return [series(values, units, name, first) for values, first in ((ref, 1981), (hist, 1981), (sim, 2071))]


@pytest.mark.parametrize("method", KEEPING)
@few
@given(
    st.sampled_from([("q", "m3 s-1"), ("mrro", "mm/d"), ("snw", "kg m-2")]), st.floats(1, 4), st.floats(0.2, 1.5), SEEDS
)
def test_amounts_take_ratios(method, variable, bias, change, seed):
    flow = 20 * np.random.default_rng(seed).lognormal(0, 0.4, N)
    scen = run(method, *three(flow, bias * flow, bias * change * flow, *variable[::-1]))
    assert scen.mean() / flow.mean() == about(change, rel=0.01)


@pytest.mark.parametrize("method", KEEPING)
@few
@given(st.floats(0.2, 0.8), st.floats(0.2, 0.8), SEEDS)
def test_no_snow_stays_where_the_model_has_none(method, observed, modelled, seed):
    p = np.random.default_rng(seed).random(N)
    arrays = three(300 * (observed - p).clip(0), 300 * (modelled - p).clip(0), 0 * p, "kg m-2", "snw")
    scen = told(run, method, *arrays)[0]
    # ISIMIP's published rule for the share of days at a limit is additive where the model has too many.
    assert scen.mean() <= (0.01 if method != "ISIMIP3" or observed < modelled else 1) * arrays[0].mean()


@pytest.mark.parametrize("method", ["ECDFm", "CDFt", "QuantileDeltaChange"])
@few
@given(st.floats(0.4, 0.9), st.floats(0, 0.3), st.floats(0, 0.3), GROUPS, SEEDS)
def test_a_change_in_drizzle_removes_no_real_rain(method, dry, before, after, group, seed):
    p = np.random.default_rng(seed).random(N)
    amount = stats.gamma.ppf(((p - dry) / (1 - dry)).clip(0, 1), 1.2, scale=6)

    def model(none):
        return np.where(p > dry, amount + 0.6, np.where(p < none, 0.0, 0.06 + 0.5 * (p - none) / (dry - none)))

    arrays = three(np.where(p > dry, amount + 0.2, 0), model(before), model(after))
    assert (run(method, *arrays, group=group) > 0).mean() == about((p > dry).mean(), abs=0.01)


@pytest.mark.parametrize("method", ["ECDFm", "CDFt"])
@few
@given(st.floats(0.3, 0.8), st.floats(1, 3), st.sampled_from(["auto", "0.001 mm/d"]), GROUPS, SEEDS)
def test_light_precipitation_can_triple(method, size, change, wet_day, group, seed):
    light = 0.08 + size * np.random.default_rng(seed).gamma(0.8, 0.6, N)
    scen = run(method, *three(light, 0.7 * light, 0.7 * change * light), wet_day=wet_day, group=group)
    assert scen.mean() / light.mean() == about(change, rel=0.03)


@pytest.mark.parametrize(
    ("size", "wet_day", "trace"), [(20, True, 0.5), (2, True, 0.2), (0.2, True, 0.05), (20, "0.01 mm/d", 0.1)]
)
def test_what_a_trace_amount_is(size, wet_day, trace):
    ref = series(np.resize([0, size], N), "mm/d", "pr")
    assert qdm_ext.ECDFm.train(ref, rain(0.5, 0), wet_day=wet_day).ds.trace.item() == about(trace)


@pytest.mark.parametrize("method", ["ECDFm", "CDFt", "ISIMIP3"])
@few
@given(st.floats(1.2, 30), st.floats(1, 3.5), SEEDS)
def test_one_storm_does_not_cap_the_future(method, storm, stretch, seed):
    observed = rain(0.45, seed).values
    level, day = np.quantile(observed, 0.95), observed.argmax()
    future = 0.7 * np.where(observed > level, level + stretch * (observed - level), observed)
    stormy = 0.7 * np.where(np.arange(N) == day, storm, 1) * observed
    far = np.abs((np.arange(N) - day + 182) % 365 - 182) > 31
    calm, found = (
        np.sort(told(run, method, *three(observed, hist, future), group="time.month")[0].values[far])[-10:]
        for hist in (0.7 * observed, stormy)
    )
    np.testing.assert_allclose(found, calm, rtol=0.02)


@pytest.mark.parametrize("method", ["ECDFm", "QuantileMatching", "Scaling"])
@few
@given(st.integers(0, 30), st.integers(5, 35), st.booleans(), st.booleans())
@example(27, 8, False, False)
@example(5, 30, False, True)
@example(4, 31, False, False)
def test_a_short_record_is_not_given_the_warming_as_a_bias(method, first, length, in_winter, absent):
    year = np.arange(365 * 35) // 365
    hist = series(285 + 0.05 * year + 2 * np.tile(np.random.default_rng(0).normal(size=365), 35))
    seen = (year >= first) & (year < first + length) | (in_winter & (hist.time.dt.season.values != "DJF"))
    ref = rescaled(hist, "K", offset=-2)
    scen = told(run, method, ref[seen] if absent else ref.where(seen), hist, hist, group="time.season")[0]
    assert abs((scen - hist).groupby("time.season").mean() + 2).max() < 0.11  # Two years of warming may stay.


def test_a_few_scattered_years_cost_the_model_none():
    ref, hist = (field("tas", years=30, seed=k)[:, 0, 0] for k in (0, 1))
    gappy = ref.where(~ref.time.dt.year.isin([1983, 1995, 2006]))
    np.testing.assert_array_equal(*(qdm_ext.ECDFm.train(da, hist).ds.hist_q for da in (ref, gappy)))


CODES = [
    *(("tas", "degC", 1, -273.15, code) for code in (-999, -99.9, 9999.9, 99.9, 1e20)),
    *(("tas", "K", 1, 0, code) for code in (125, 0, 400)),
    *(("pr", "mm/d", 1, 0, code) for code in (-999, -9, 999.9, 9999, 3276.7)),
    ("pr", "in/d", 1 / 25.4, 0, 99.99),
    ("pr", "kg m-2 s-1", 1 / 86_400, 0, 999.9 / 86_400),
    ("tas", "hPa", 1, 700, -9999),
]


@pytest.mark.parametrize("method", ["ECDFm", "QuantileDeltaChange", "Scaling"])
@settings(max_examples=20)
@given(st.sampled_from(CODES), st.integers(0, 2), st.sampled_from([1, 7, 1200]), st.booleans(), st.booleans())
def test_impossible_values_are_gaps(method, case, which, count, regridded, single):
    name, units, scale, offset, code = case
    arrays = [rescaled(da, units, scale, offset).astype("f4" if single else "f8") for da in trio(name)]
    arrays = [da.drop_attrs().assign_attrs(units=units).rename("x" if units == "hPa" else name) for da in arrays]
    arrays[0] = arrays[0].assign_coords(lat=[45.2, 45.7]) if regridded else arrays[0]
    steps = np.random.default_rng(count).permutation(2190)[:count]
    arrays[which].values[steps, 0, 1] = np.nan
    expected = run(method, *arrays)
    arrays[which].values[steps, 0, 1] = code
    found, said = told(run, method, *arrays)
    np.testing.assert_array_equal(found, expected)
    assert len(said) == 1 and "physically implausible" in said[0] and f": {count} " in said[0]
    assert np.isfinite(arrays[which]).all()  # The input is left as it was.


@pytest.mark.parametrize(
    ("name", "units", "record"),
    [("pr", "mm/d", 1825), ("pr", "mm/d", 99.9), ("tas", "K", 184), ("tas", "K", 329.8), ("q", "m3/s", 5e4)],
)
def test_a_real_record_stays(name, units, record):
    x = (
        rescaled(field("pr" if name == "q" else name)[:, 0, 0], units)
        .drop_attrs()
        .assign_attrs(units=units)
        .rename(name)
    )
    x.values[100] = record
    assert qdm_ext.ECDFm.train(x, x).ds[["lowest_ref", "highest_ref"]].to_array().isin(record).any()


def test_codes_are_gaps_in_lazy_input_in_scores_and_in_a_whole_cell():
    ref, hist, sim = trio("tas")
    ref = ref.assign_coords(lat=[45.2, 45.7])
    ref.values[:, 1, 1] = hist.values[5, 0, 0] = np.nan
    coded = [da.fillna(-999) for da in (ref, hist)]
    np.testing.assert_array_equal(
        run("ECDFm", *(da.chunk(time=700, lon=1) for da in coded), sim), run("ECDFm", ref, hist, sim)
    )
    scores, said = told(qdm_ext.validate, *coded, resamples=0)
    np.testing.assert_array_equal(scores.wasserstein, qdm_ext.validate(ref, hist, resamples=0).wasserstein)
    assert len(said) == 2 and "2190 of -999" in said[0]


def hindcast(starts, leads, step, bias):
    valid = np.stack([starts.shift(lead, step).values for lead in leads], axis=1)
    coords = {"time": starts, "lead": leads, "valid_time": (("time", "lead"), valid)}
    values = climate(pd.DatetimeIndex(valid.ravel())).reshape(valid.shape) + bias
    return xr.DataArray(values, coords, ("time", "lead"), "t2m", {"units": "K"})


def climate(time):
    return np.asarray(283 - 10 * np.cos(2 * np.pi * time.month / 12) + np.sin(time.year + 0.0 * time.day))


@pytest.mark.parametrize("method", [*(name for name in METHODS if name not in DELTAS), "Scaling"])
@settings(max_examples=3)
@given(st.lists(st.integers(0, 11), min_size=2, max_size=3, unique=True).map(sorted), st.booleans())
@example([0, 1, 6], False)
def test_each_lead_meets_the_month_for_which_it_is_valid(method, leads, daily):
    observed = pd.date_range("1993", "2017-12-31", freq="D" if daily else "MS")
    ref = xr.DataArray(climate(observed), {"time": observed}, name="t2m", attrs={"units": "K"})
    leads = [0, 1, *(30 * lead + 2 for lead in leads)] if daily else leads
    bias = 2.0 + np.arange(len(leads))
    model = hindcast(pd.date_range("1993", "2016-12", freq="MS"), leads, "D" if daily else "MS", bias)
    scen = told(run, method, ref, model, model, group="time.month")[0]
    assert scen.valid_time.equals(model.valid_time) and scen.dims == model.dims
    np.testing.assert_allclose((scen - model).groupby("time.month").mean() + bias, 0, atol=0.4)


def test_one_lead_and_one_forecast():
    observed = pd.date_range("1993", "2017-12", freq="MS")
    ref = xr.DataArray(climate(observed), {"time": observed}, name="t2m", attrs={"units": "K"})
    model = hindcast(pd.date_range("1993", "2016-12", freq="MS"), [1, 6], "MS", 2.0)
    trained = qdm_ext.QuantileMatching.train(ref, model, group="time.month")
    whole, lead = trained.adjust(model), model.sel(lead=6)
    xr.testing.assert_equal(trained.adjust(model.isel(time=100)), whole.isel(time=100))
    np.testing.assert_array_equal(trained.adjust(lead), whole.sel(lead=6))
    np.testing.assert_array_equal(
        qdm_ext.QuantileMatching.train(ref, lead, group="time.month").adjust(lead), whole.sel(lead=6)
    )
    november = qdm_ext.QuantileMatching.train(ref, model[10::12], group="time.month")
    assert "never saw" in told(november.adjust, model[3::12].sel(lead=[1]))[1][0]


@pytest.mark.parametrize("years", [4, 8, 20])
def test_winters_alone_get_no_warning_for_days_that_only_a_window_reaches(years):
    arrays = [da.sel(time=da.time.dt.season == "DJF") for da in trio("tas", years=years, calendar="standard")]
    scen, said = told(qdm_ext.adjust, "ECDFm", *arrays, group="auto")
    assert not said and scen.notnull().all()
