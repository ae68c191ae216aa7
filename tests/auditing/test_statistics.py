"""The audit judges the finished result against the observations with the model's change."""

import numpy as np
import pytest
import sound_jobs
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from weather import block_means, maps, persistent

import qdm_ext
from cases import field, told
from commands import FILES, cli, save

CELLS = {"lat": [45.0], "lon": np.arange(4.0), "years": 30}


def later(da, values):
    return da.copy(data=np.asarray(values)).assign_coords(time=field("tas", 2071, da.time.size // 365).time)


def headings(findings):
    return [sentence.partition(":")[0] for sentence in findings]


def in_july(da):
    return (da.time.dt.month == 7).values[:, None, None]


@settings(max_examples=8)
@given(st.sampled_from([-0.36, -0.26, 0.26, 0.36]), st.floats(-5, 5), st.floats(0, 6))
def test_a_future_month_may_be_off_by_three_tenths_of_a_deviation(error, bias, change):
    ref = field("tas", **CELLS)
    deviation = ref.values[in_july(ref).ravel()].std(axis=0)
    scen = later(ref, ref + change + error * deviation * in_july(ref))
    result = qdm_ext.audit(ref, ref.copy(data=ref + bias), later(ref, ref + bias + change), scen)
    assert headings(result.findings) == ["A bias is left"] * (abs(error) > 0.3)
    np.testing.assert_allclose(result.ds.month_error, error, rtol=1e-6)


@pytest.mark.parametrize("error", [0.17, 0.23])
def test_the_wet_days_may_be_off_by_a_fifth(error):
    ref = field("pr", **CELLS)
    is_wet = ref.values >= 1
    share = is_wet.mean(axis=0)
    made_wet = ~is_wet & (np.random.default_rng(0).random(ref.shape) < error * share / (1 - share))
    scen = later(ref, np.where(made_wet, 1.0, ref))
    result = qdm_ext.audit(ref, ref, later(ref, ref), scen)
    assert headings(result.findings) == ["The wet days are off"] * (error > 0.2)
    np.testing.assert_allclose(result.ds.wet_days_error, 100 * made_wet.sum(axis=0) / is_wet.sum(axis=0), atol=0.05)


@pytest.mark.parametrize("error", [0.22, 0.3])
def test_the_annual_maximum_may_be_off_by_a_quarter(error):
    ref = field("pr", **CELLS)
    is_largest = ref.groupby("time.year") == ref.groupby("time.year").max()
    scen = later(ref, 1.1 * ref * (1 + error * is_largest))
    result = qdm_ext.audit(ref, ref.copy(data=2 * ref), later(ref, 2.2 * ref), scen)
    assert headings(result.findings) == ["The extremes are off"] * (error > 0.25)
    np.testing.assert_allclose(result.ds.maximum_error, 100 * error)


@pytest.mark.parametrize(("spread", "is_off"), [(1.5, True), (1.6, False), (2.3, False), (3.8, False), (4, True)])
def test_the_variability_may_be_off_by_three_tenths_of_both_expected_values(spread, is_off):
    """With deviations of 1.5, 0.75 and 1.5, it is expected to be 2.25 as a difference, and 3 as a ratio."""
    like = field("tas", **CELLS)
    days = np.arange(like.time.size)[:, None, None]
    weather = np.random.default_rng(0).normal(size=like.shape)
    slow = 280 - 9 * np.cos(2 * np.pi * days / 365) + 5 * days / days.size
    ref, hist = (like.copy(data=slow + deviation * weather) for deviation in (1.5, 0.75))
    result = qdm_ext.audit(ref, hist, later(ref, ref), later(ref, slow + spread * weather))
    assert ("The variability is off" in headings(result.findings)) == is_off
    np.testing.assert_allclose(result.ds.variability_error, 100 * (spread / np.clip(spread, 2.25, 3) - 1), atol=2)


def test_an_error_must_exceed_the_noise_of_few_years():
    def findings(years):
        ref = persistent(0.9, 0, years=years)
        july = (ref.time.dt.month == 7).values[:, None]
        return qdm_ext.audit(ref, ref, later(ref, ref), later(ref, ref + 3 * july)).findings

    assert not findings(4)
    assert headings(findings(40)) == ["A bias is left"]


def test_an_error_in_the_change_must_exceed_the_noise_of_few_years():
    def is_altered(scatter):
        ref = field("tas", years=6)
        by_year = np.repeat(scatter * np.array([1, -1, 1, -1, 1, -1]), 365)[:, None, None]
        result = qdm_ext.audit(ref, ref, later(ref, ref), later(ref, ref + 0.5 + by_year))
        return bool(result.ds.change_altered.any())

    assert is_altered(0.1)
    assert not is_altered(1)


def test_a_bias_in_the_observed_years_must_exceed_the_noise_of_few_years():
    def is_left(scatter):
        ref = field("tas", years=6)
        deviation = float(ref.std())
        by_year = np.repeat(scatter * np.array([1, -1, 1, -1, 1, -1]), 365)[:, None, None]
        result = qdm_ext.audit(ref, ref, ref, ref + deviation * (1 + by_year))
        return bool(result.ds.bias_left.any())

    assert is_left(0.01)
    assert not is_left(1)


@pytest.mark.parametrize("seed", range(16))
def test_sound_jobs_raise_no_warning(seed):
    job = sound_jobs.draw(seed)
    assert not told(qdm_ext.adjust, job.method, *job.inputs, **job.options)[1]


def mistimed_seasons():
    like = field("tas", **CELLS)
    return like, like.roll(time=25), later(like, like.roll(time=25) + 3)


def misplaced_rainy_season():
    ref, hist, sim = (field("pr", first, seed=seed, **CELLS) for seed, first in enumerate((1981, 1981, 2071)))
    is_summer = ref.time.dt.month.isin(range(4, 10)).values[:, None, None]
    factors = ((0.4, 1.6), (1.6, 0.4), (2.0, 0.25))
    return [da.copy(data=da * np.where(is_summer, b, a)) for da, (a, b) in zip((ref, hist, sim), factors, strict=True)]


def model_with_twice_the_trend():
    time = xr.date_range("1961", "2100-12", freq="MS", calendar="noleap")
    decades = np.arange(time.size)[:, None] / 120
    rng = np.random.default_rng(0)
    ref, sim = (
        xr.DataArray(299 + trend * decades + 0.35 * rng.normal(size=(time.size, 8)), {"time": time}, ("time", "cell"))
        for trend in (0.05, 0.3)
    )
    return [da.rename("tas").assign_attrs(units="K") for da in (ref[:720], sim[:720], sim)]


def long_run_that_was_trained_on():
    """The observations vary three times as much as the model, and the method takes its warming for weather."""
    like = field("tas", 1951, 60, lat=[45.0], lon=[0.0, 1.0])
    weather = np.random.default_rng(0).normal(size=(2, *like.shape))
    warming = np.linspace(0, 2, like.time.size)[:, None, None]
    model = like.copy(data=283 + warming + weather[0])
    return like.copy(data=280 + warming + 3 * weather[1]), model, model


def gridded_showers():
    ref, hist = (maps("pr", seed, years=6, shape=(8, 8)) for seed in range(2))
    return ref, block_means(hist, 4), block_means(hist, 4)


MONTHLY = {"method": "ECDFm", "group": "time.month"}
ADVICE = {
    "months": (mistimed_seasons, {"method": "ECDFm"}, "group='auto'", {"group": "auto"}),
    "change": (misplaced_rainy_season, MONTHLY, "preserve_mean_change=True", {"preserve_mean_change": True}),
    "trend": (long_run_that_was_trained_on, MONTHLY, "keep_trend=True", {"keep_trend": True}),
    "variability": (model_with_twice_the_trend, MONTHLY, "ISIMIP3", {"method": "ISIMIP3"}),
    "route": (gridded_showers, MONTHLY | {"downscale": "bcsd"}, "downscale='analogues'", {"downscale": "analogues"}),
}


@pytest.mark.parametrize("case", ADVICE)
def test_one_cause_gives_one_warning_whose_advice_ends_it(case):
    make_inputs, options, advice, followed = ADVICE[case]
    inputs = dict(zip(("ref", "hist", "sim"), make_inputs(), strict=True))
    (warning,) = told(qdm_ext.adjust, **inputs, **options)[1]
    assert advice in warning
    assert headings([warning])[0] not in headings(told(qdm_ext.adjust, **inputs, **(options | followed))[1])


def test_no_advice_repeats_the_call():
    ref, hist, sim = mistimed_seasons()
    scen = qdm_ext.adjust("ECDFm", ref, hist, sim, group="time.month", preserve_mean_change=True)
    spoilt = scen.copy(data=scen + 2 + 3 * in_july(scen))
    findings = qdm_ext.audit(ref, hist, sim, spoilt).findings
    assert headings(findings) == ["The model's change was altered", "A bias is left"]
    assert not any(word in text for text in findings for word in ("preserve_mean_change", "group=", "Use ECDFm"))


def test_canadian_months_and_extremes(canada):
    tasmax, pr = ([ds[name] for ds in canada] for name in ("tasmax", "pr"))
    assert headings(told(qdm_ext.adjust, "ECDFm", *tasmax)[1]) == ["A bias is left"]
    assert headings(told(qdm_ext.adjust, "ECDFm", *pr)[1]) == ["A bias is left"]
    assert not told(qdm_ext.adjust, "ECDFm", *tasmax, group="auto")[1]

    kugluktuk = [da.sel(location="Kugluktuk") for da in pr]
    (warning,) = told(qdm_ext.adjust, "QuantileMatching", *kugluktuk, group="auto")[1]
    assert warning.startswith("The extremes are off") and "CDFt" in warning
    assert not told(qdm_ext.adjust, "CDFt", *kugluktuk, group="auto")[1]


FORMS = {
    "a coarser model": lambda ref, model: (ref, block_means(model, 2)),
    "turned": lambda ref, model: (ref.transpose("lon", "lat", "time"), model.rename(lat="latitude")[:, ::-1]),
    "members": lambda ref, model: (ref, xr.concat([model, model.copy(data=model + 5)], "realization")),
    "an island": lambda ref, model: (ref.where((ref.lat == ref.lat[2]) & (ref.lon == ref.lon[3])), model),
    "one cell": lambda ref, model: (ref[:, 1, 1], model),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_job_finds_what_the_audit_of_all_cells_finds(form):
    hills = np.arange(16.0).reshape(4, 4)
    ref = field("tas", years=10, lat=np.arange(4.0), lon=np.arange(4.0))
    ref, hist = FORMS[form](ref, ref.copy(data=ref.roll(time=30) + hills))
    sim = hist.copy(data=hist * 1.01).assign_coords(time=field("tas", 2071, 10).time)
    scen, warnings = told(qdm_ext.adjust, "ECDFm", ref, hist, sim)
    assert headings(warnings) == ["A bias is left"]
    assert warnings == qdm_ext.audit(ref, hist, sim, scen).findings


@pytest.mark.parametrize("flags", ["", "--reorder time --output-period 1983:1986"])
def test_the_command_audits_a_large_result_after_it_is_downscaled(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qdm_ext.cli.execution._IN_MEMORY_BYTES", 0)
    inputs = save(*gridded_showers())
    cli(f"run -m ECDFm {FILES} --group time.month --downscale bcsd {flags} -o out.nc")
    (said,) = capsys.readouterr().err.splitlines()
    assert "The wet days are off" in said
    if not flags:
        assert told(qdm_ext.adjust, "ECDFm", *inputs, group="time.month", downscale="bcsd")[1][0] in said
