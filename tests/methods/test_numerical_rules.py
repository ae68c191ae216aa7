"""The numerical rules, for every method to which they apply, in climates from a desert to a rainforest."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import stats
from xsdba import Grouper

import qdm_ext
from cases import CLASSES, METHODS, about, adjusted, field, rain, rescaled, run, series, told, train, trio
from equations import isimip_bounded

EMPIRICAL = [name for name in METHODS if "nquantiles" in CLASSES[name].declaration.train_options]
REMOVAL = [name for name in METHODS if CLASSES[name].declaration.dry_days.is_stochastic]
CORRECTING = [name for name in METHODS if CLASSES[name].declaration.role.adjusts == "sim"]
DELTA = "QuantileDeltaChange"
WET = st.sampled_from([0.003, 0.006, 0.012, 0.02, 0.05, 0.2, 0.5, 0.95])
SEEDS, GROUPS = st.integers(0, 1000), st.sampled_from(["time", "time.month"])
few = settings(max_examples=12, phases=[Phase.explicit, Phase.generate])


def later(da):
    return series(da.values, da.units, da.name, 2071)


def quietly(*args, **options):
    return told(run, *args, **options)[0]


@pytest.mark.parametrize("method", METHODS)
@few
@given(WET, SEEDS, GROUPS, st.sampled_from([True, "1 mm/d"]))
@example(0.003, 0, "time", True)
@example(0.2, 0, "time", "1 mm/d")
def test_no_bias_no_change(method, wet, seed, group, wet_day):
    x = rain(wet, seed, least=0.1 if method != "PTF" else 1.0)
    expected = x if wet_day is True else x.where(x >= 1, 0)
    np.testing.assert_allclose(quietly(method, x, x, later(x), group=group, wet_day=wet_day), expected, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_no_bias_no_change_of_temperature_with_ties(method):
    x = field("tas").round(1).astype("f4")
    np.testing.assert_allclose(run(method, x, x, x.assign_coords(time=field("tas", 2071).time)), x, atol=1e-3)


@pytest.mark.parametrize("method", EMPIRICAL)
@few
@given(WET, WET, SEEDS, GROUPS, st.sampled_from([0.5, 8.0, 30.0]))
@example(0.5, 0.006, 1, "time", 8.0)
@example(0.5, 0.05, 2, "time", 0.5)
def test_in_sample_nothing_explodes(method, observed, modelled, seed, group, scale):
    ref, hist = rain(observed, seed), rain(modelled, seed + 1, scale=scale)
    assert quietly(method, ref, hist, later(hist), group=group).max() <= 2 * ref.max() * (1 + 1e-9)


def test_a_record_far_over_the_last_node_stays_near_the_observed_one():
    ref, hist = rain(0.5, 0), rain(0.5, 1, scale=1.0)
    hist.values[:3] = 60, 70, 80
    scen = run("ECDFm", ref, hist, hist)
    assert ref.max() < scen[0] < scen[1] < scen[2] <= 2 * ref.max()


@pytest.mark.parametrize(("observed", "modelled"), [(0.003, 0.3), (0.3, 0.016), (0.006, 0.004), (0.02, 0.006)])
def test_ecdfm_keeps_the_observed_rain_of_a_desert(observed, modelled):
    ref, hist = rain(observed, 0, years=30), rain(modelled, 1, years=30, least=0.5)
    assert run("ECDFm", ref, hist, hist).sum() == about(ref.sum(), rel=0.12)


def test_delta_change_does_not_stake_a_desert_on_one_quantile():
    ref, hist = rain(0.004, 0, years=30), rain(0.5, 1, years=30, least=2.0)
    wet = np.flatnonzero(hist.values)
    hist, sim = (hist.where(np.isin(np.arange(hist.size), wet[:count]), 0) for count in (60, 50))
    assert run(DELTA, ref, hist, later(sim)).sum() / ref.sum() == about(sim.sum() / hist.sum(), abs=0.15)


@pytest.mark.parametrize("method", [name for name in EMPIRICAL if name != "ISIMIP3"])  # It fits distributions.
@few
@given(WET, SEEDS, GROUPS)
def test_the_record_day_does_not_rule_the_rest(method, wet, seed, group):
    ref, hist = rain(wet, seed, years=30, scale=16), rain(wet, seed + 1, years=30, scale=2, least=3)
    sim = later(rescaled(hist, "mm/d", 1.1))
    raised = sim.where(sim < sim.max(), 3 * sim.max())
    before, after = (quietly(method, ref, hist, da, group=group) for da in (sim, raised))
    others = (sim < sim.max()).values | (method == DELTA)
    assert after[others].mean() == about(before[others].mean(), rel=0.005)


def test_cdft_takes_its_outermost_change_from_a_whole_tail():
    z = stats.norm.ppf((np.arange(7300) + 0.5) / 7300)
    sim = 284 + z
    sim[-8:] += 3
    scen = run("CDFt", series(280 + 10 * z), series(280 + z), series(sim))
    far = (z > 2) & (z < 3)  # Well past the model's range, where the change of its last 8 days has faded.
    np.testing.assert_allclose(scen[far], 284 + 10 * z[far], atol=0.6)


@pytest.mark.parametrize("nodes", [(np.arange(20) + 0.5) / 20, [0.3, 0.7], 2, 5], ids=["xsdba", "inner", "2", "5"])
def test_cdft_never_piles_up(nodes):
    ref, hist, sim = (da[:, 0, 0] for da in trio("tas"))
    assert (np.diff(run("CDFt", ref, hist, sim, nquantiles=nodes).values[np.argsort(sim.values)]) > 0).all()


def test_cdft_on_canadian_precipitation(reference, canada):
    ref, hist = canada[0].pr, canada[1].pr
    scen = qdm_ext.adjust("CDFt", ref, hist, hist)
    found, observed = (da.resample(time="YS").max().mean("time") for da in (scen, ref))
    np.testing.assert_allclose(found, observed, rtol=0.15)
    early = [
        xr.load_dataset(reference / "data" / name).pr.sel(time=slice("1951", "1980"))
        for name in ("ahccd_1950-2013.nc", "CanESM2_1950-2100.nc")
    ]
    assert (
        qdm_ext.validate(ref, qdm_ext.adjust("CDFt", *early, hist, group="time.month")).wasserstein.mean()
        < 1.03 * 0.455
    )


@pytest.mark.parametrize("method", REMOVAL)
@few
@given(WET, SEEDS, st.sampled_from([0.05, 1.0, 2.0]), st.sampled_from([0.8, 1.25]))
@example(0.2, 0, 1.0, 1.25)
def test_wet_days_follow_the_model(method, wet, seed, threshold, change):
    ref, hist = rain(wet, seed, least=threshold), series(np.random.default_rng(seed).gamma(0.6, 4, 3650), "mm/d", "pr")
    sim = later(rescaled(hist, "mm/d", change))
    scen = run(method, ref, hist, sim, wet_day=f"{threshold} mm/d")
    o, h, s, found = (float((da >= threshold).mean()) for da in (ref, hist, sim, scen))
    if method == "ISIMIP3":  # It has a published rule of its own.
        assert found == about(isimip_bounded(o, h, s, 0, 1), abs=2 / 3650)
        return
    if h > o:  # The model's change is taken at the amount that gives it the observed share.
        moved = float((sim >= hist.quantile(1 - o)).mean())
        is_read_from_nodes = method == DELTA  # Its tables have 100 nodes, and none past the probability 0.995.
        assert found == about(moved, abs=0.008 if is_read_from_nodes else 2 / 3650)
        return
    odds = o / (1 - o) * (s / (1 - s)) / (h / (1 - h))
    assert found - o == about(np.clip(odds / (1 + odds) - o, -abs(s - h), abs(s - h)), abs=2 / 3650)


@pytest.mark.parametrize("method", CORRECTING)
def test_pooled_members_each_get_the_observed_wet_days(method):
    ref = rain(0.3, 0)
    hist = xr.concat([rain(0.4, 1, scale=3), rain(0.9, 2)], "realization").assign_coords(realization=["a", "b"])
    trained, _ = train(method, ref, hist, hist, group=Grouper("time.season", add_dims=["realization"]))
    np.testing.assert_allclose(qdm_ext.pwet(trained.adjust(hist[::-1])), qdm_ext.pwet(ref), atol=0.003)
    if method == "NormalQuantileMapping":  # It makes some wet days negative, and so dry.
        return
    strangers = trained.adjust(hist.assign_coords(realization=["c", "d"]))
    assert qdm_ext.pwet(strangers).mean() == about(qdm_ext.pwet(ref), abs=0.005)


def test_pooled_members_draw_their_dry_days_apart():
    ref, hist = rain(0.6, 0), xr.concat([rain(0.2, 1)] * 2, "realization")
    known = run("ECDFm", ref, hist, hist, add_dims="realization")
    strangers = train("ECDFm", ref, hist[:1], hist, add_dims="realization")[0].adjust(hist)
    for scen in (known, strangers):
        wet = scen.values[:, hist.values[0] == 0] > 0
        assert (wet[0] == wet[1]).mean() == about(0.5, abs=0.05)


@pytest.mark.parametrize(
    "law",
    [stats.genextreme(-0.15, 20, 5), stats.genpareto(0.15, 0, 5), stats.fisk(3, 0, 9)],
    ids=lambda law: law.dist.name,
)
@pytest.mark.parametrize("size", [1.0, 1e-5])
def test_a_fit_is_at_least_as_likely_as_scipys_and_the_truth(law, size):
    x = law.rvs(800, 0)
    ds = qdm_ext.ParametricQuantileMapping.train(*[series(size * x, "m/s", "wind")] * 2, dist=law.dist).ds
    found = law.dist(ds.ref_c.item(), ds.ref_loc.item() / size, ds.ref_scale.item() / size)
    assert found.logpdf(x).sum() >= max(law.logpdf(x).sum(), law.dist(*law.dist.fit(x)).logpdf(x).sum() - 1e-3)
    assert ds.status == 0


def test_a_fit_far_from_its_sample_is_reported():
    good, bad = (series(law.rvs(800, 0), "m/s", "wind") for law in (stats.expon(0, 5), stats.uniform(20, 2)))
    trained, said = told(qdm_ext.ParametricQuantileMapping.train, good, bad, dist="expon")
    assert trained.ds.status == 6 and len(said) == 1 and "far from the sample's" in said[0]
    trained = qdm_ext.ParametricQuantileMapping.train(good, good, dist="expon")
    assert "far from its quantiles" in told(trained.adjust, bad, mapping="equidistant")[1][0]


@pytest.mark.parametrize("kind", "+*")
def test_the_mean_change_is_that_of_the_same_months(kind):
    ref, hist = (field("tas", seed=k)[:, 0, 0] for k in (0, 1))
    summer = ref.time.dt.month.isin([6, 7, 8]).values
    warming = np.where(summer, 8, 4)
    sim = later(hist.copy(data=hist.values + warming if kind == "+" else hist.values * (1 + warming / 100)))
    expected = ref[summer].mean() + 8 if kind == "+" else ref[summer].mean() * 1.08
    for obs, future in ((ref[summer], sim), (ref.where(summer), sim), (ref[summer], sim[summer])):
        change = qdm_ext.QuantileDeltaChange.train(future, hist, kind=kind, group="time.month")
        assert change.adjust(obs, preserve_mean_change=True).mean() == about(expected)
    assert change.ds.mean_change.item() == about(8 if kind == "+" else 1.08)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=5)
@given(st.sampled_from([0.02, 0.3, 0.95]), SEEDS)
@example(0.3, 0)
def test_float32_and_float64_agree(method, wet, seed):
    single = [rain(min(wet * (1 + k), 1), seed + k, 1981 + 90 * (k == 2)).round(1).astype("f4") for k in range(3)]
    found = quietly(method, *single)
    np.testing.assert_allclose(found, quietly(method, *(da.astype("f8") for da in single)), rtol=2e-4, atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_tables_are_read_by_label(method):
    trained, target = train(method, *trio("pr", years=3), group="time.season")
    summer, ds = target.time.dt.season == "JJA", trained.ds
    backwards = ds.isel({dim: slice(None, None, -1) for dim in ds.dims})
    for edited in (backwards.sortby(["lat", "lon"]), ds.sel(season=["JJA"])):
        np.testing.assert_array_equal(
            type(trained).from_dataset(edited).adjust(target[summer]), trained.adjust(target[summer])
        )
    for message, edited in (("never saw: season DJF", ds.sel(season=["JJA"])), ("lost", ds.drop_vars("season"))):
        with pytest.raises(ValueError, match=message):
            type(trained).from_dataset(edited).adjust(target)


@pytest.mark.parametrize("method", ["ECDFm", DELTA, "QuantileMatching"])
def test_edited_factors_take_effect(method):
    ref, hist, sim = trio("tas")
    trained, target = train(method, ref, hist, sim)
    trained.ds["af"][...] = 2.0
    np.testing.assert_allclose(trained.adjust(target), target + 2)


def test_edited_factors_take_effect_in_a_desert_and_so_do_edited_quantiles():
    ref, hist = rain(0.02, 0), rain(0.02, 1)
    trained = qdm_ext.ECDFm.train(ref, hist)
    trained.set_dataset(trained.ds.assign(af=0.5 + 0 * trained.ds.af))
    np.testing.assert_allclose(trained.adjust(hist)[hist > 15], 0.5 * hist[hist > 15])
    ref, hist, sim = trio("tas")
    trained = qdm_ext.QuantileMatching.train(ref, hist)
    expected = trained.adjust(sim) + 1
    trained.set_dataset(trained.ds.assign(ref_q=trained.ds.ref_q + 1))
    np.testing.assert_allclose(trained.adjust(sim), expected)


@pytest.mark.parametrize("method", ["NormalQuantileMapping", "PTF"])
def test_an_absurd_result_is_reported(method):
    z = np.random.default_rng(0).normal(size=(3, 3650))
    ref, hist, sim = series(270 + 12 * z[0]), series(275 + z[1]), series(280 + z[2], first=2071)
    said = told(run, method, ref, hist, sim)[1]
    assert len(said) == 1 and "far outside anything in the inputs" in said[0]
    assert not told(run, method, ref, hist, sim, valid_max=320)[1] and not told(run, "ECDFm", ref, hist, sim)[1]


def test_absurd_rain_is_reported():
    x = np.linspace(1, 2, 800)
    arrays = [series(values, "mm/d", "pr") for values in (x**6, x, 2 * x)]
    assert "far outside" in told(run, "PTF", *arrays)[1][0]
    arrays[1].values[:] = 0.001 * x
    assert "far outside" in told(run, "Scaling", *arrays)[1][-1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "calendars", [("standard", "noleap", "360_day"), ("360_day", "noleap", "standard")], ids="-".join
)
def test_part_of_a_year_by_day_across_calendars(method, calendars):
    arrays = [field("tas", 1980 + 88 * (k == 2), 24, k, c, [0.0], [0.0]) for k, c in enumerate(calendars)]
    ref, hist, sim = (da[da.time.dt.month.isin(range(5, 11))] for da in arrays)
    scen = quietly(method, ref, hist, sim, group="time.dayofyear")
    assert scen.notnull().all() and scen.mean() == about(adjusted(method, ref, sim).mean(), abs=0.5)


def test_a_day_that_is_wet_after_censoring_stays_wet():
    ref, hist = rain(0.3, 0, least=1.0), rain(0.8, 1)
    scen = run("ParametricQuantileMapping", ref, hist, hist, wet_day="1 mm/d")
    assert (scen >= 1).mean() == about((ref >= 1).mean(), abs=0.001)


@pytest.mark.parametrize("mapping", ["equiratio", "cdft"])
def test_a_parametric_change_from_a_trace_amount_is_limited_to_two(mapping):
    x = np.random.default_rng(0).gamma(40, 1 / 40, 800)
    x[0] = 2  # Not all of hist is trace, so no ceiling applies.
    ref, hist, sim = (series(np.resize(size * x, 1460), "mm/d", "pr") for size in (0.28, 0.28, 1.4))
    dry_season = ref.time.dt.season == "DJF"  # In a climate that is otherwise wet, these are trace amounts.
    ref, hist, sim = (da.where(dry_season, 50 * da) for da in (ref, hist, sim))
    scen = run("ParametricQuantileMapping", ref, hist, sim, mapping=mapping, group="time.season")
    np.testing.assert_allclose(scen[hist < 0.5], 2 * ref[hist < 0.5], rtol=1e-6)


@pytest.mark.parametrize(("past", "expected"), [(0.2, 5), (0.6, 8)])
def test_the_mean_change_from_a_trace_amount_is_limited(past, expected):
    ramp = np.linspace(0.9, 1.1, 800)
    ref, hist, sim = (
        series(3 * ramp, "mm/d", "pr"),
        series(past * ramp, "mm/d", "pr"),
        series(8 * past * ramp, "mm/d", "pr", 2071),
    )
    assert run(DELTA, ref, hist, sim, preserve_mean_change=True).mean() == about(3 * expected)
