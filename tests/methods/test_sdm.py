"""Scaled distribution mapping against its equations, closed forms and ibicus, and each of its guards."""

import numpy as np
import pytest
import xarray as xr
import xsdba
from scipy import signal, stats

import qdm_ext
from cases import about, humidity, rain, series, told, trio
from qdm_ext import ScaledDistributionMapping
from qdm_ext.kernels.limits import Flag
from qdm_ext.methods.sdm.method import difference_equation, ratio_equation

THRESHOLD = 0.1


def adjust(ref, hist, sim, group="time", **options):
    return qdm_ext.adjust(ScaledDistributionMapping, ref, hist, sim, group=group, audit=False, **options)


def with_flags(*arrays, **options):
    with xsdba.set_options(extra_output=True):
        out = adjust(*arrays, **options)
    return out.scen.values, out.guarded.values


def equation(name, ref, hist, sim):
    if name == "pr":
        return ratio_equation(ref, hist, sim, THRESHOLD)
    return difference_equation(ref, hist, sim)


def temperatures(days=(2190, 2555, 2920)):
    """Skewed series of unequal lengths, each with its own mean, spread and trend."""
    laws = (stats.skewnorm(-3, 283, 6), stats.skewnorm(1, 284, 3), stats.skewnorm(2, 287, 4))
    arrays = []
    for seed, (law, size) in enumerate(zip(laws, days, strict=True)):
        arrays.append(series(law.rvs(size, seed) + np.linspace(0, 1 + seed, size)))
    return arrays


def rains(wet=(0.4, 0.7, 0.6)):
    return [rain(share, seed, years=8 + seed, scale=5.0 + 2 * seed) for seed, share in enumerate(wet)]


def test_the_default_group_is_the_month():
    assert ScaledDistributionMapping.train(*trio("tas")[:2]).group.name == "time.month"


@pytest.mark.parametrize("group", ["time", "time.month"])
@pytest.mark.parametrize("arrays", [temperatures(), rains(), rains((0.6, 0.3, 0.4))], ids=["tas", "wetter", "drier"])
def test_without_guards_it_is_the_equation(arrays, group):
    ref, _, sim = arrays
    scen = adjust(*arrays, group=group, guards=False)
    for months in [range(1, 13)] if group == "time" else [[month] for month in range(1, 13)]:
        samples = [da.values[da.time.dt.month.isin(months)] for da in arrays]
        expected = equation(sim.name, *samples)
        result = scen.values[sim.time.dt.month.isin(months)]
        assert np.abs(result - expected).mean() < 0.02 * ref.std()
        np.testing.assert_array_equal(result == 0, expected == 0)


@pytest.mark.parametrize("name", ["tas", "pr"])
def test_it_is_exact_where_the_nodes_lose_nothing(name):
    """Without bias, the stored probabilities cancel."""
    _, hist, sim = rains() if name == "pr" else temperatures()
    expected = equation(name, hist.values, hist.values, sim.values)
    np.testing.assert_allclose(adjust(hist, hist, sim, guards=False), expected, rtol=1e-7)


def test_differences_have_a_closed_form_for_series_of_one_shape():
    noise = signal.detrend(np.random.default_rng(0).normal(size=3650))
    line = np.linspace(-1, 1, noise.size)
    ref = series(280 + 4 * noise - line)
    hist = series(283 + 2 * noise + line)
    sim = series(288 + 3 * noise + 2 * line)
    np.testing.assert_allclose(adjust(ref, hist, sim), 285 + 6 * noise + 2 * line, rtol=1e-10)


def test_ratios_have_a_closed_form_for_series_of_one_shape():
    amounts = rain(0.5, 0, least=1.0).values
    ref, hist, sim = (series(factor * amounts, "mm/d", "pr") for factor in (3.0, 2.0, 2.5))
    np.testing.assert_allclose(adjust(ref, hist, sim, guards=False), 3.75 * amounts, rtol=1e-8)


@pytest.mark.parametrize("name", ["tas", "pr"])
def test_the_equations_are_ibicuss(name):
    debias = pytest.importorskip("ibicus.debias", reason="ibicus comes with the extra 'benchmark'")
    samples = [da.values for da in (rains() if name == "pr" else temperatures())]
    scale = 1 / 86_400 if name == "pr" else 1.0
    debiaser = debias.ScaledDistributionMapping.from_variable(name, running_window_mode=False)
    expected = debiaser.apply_location(*(scale * values for values in samples)) / scale
    np.testing.assert_allclose(equation(name, *samples), expected, rtol=0, atol=1e-10 * samples[0].std())


def test_the_line_follows_the_dates_in_a_window_and_across_members():
    noise = np.random.default_rng(0).normal(size=(4, 3650))
    warming = np.linspace(0, 10, 3650)
    ref, hist = series(280 + 3 * noise[0]), series(280 + noise[1])
    sim = xr.concat([series(280 + warming + weather) for weather in noise[2:]], "realization")
    members = xr.concat([hist, hist], "realization")
    for scen in (adjust(ref, members, sim, add_dims="realization"), adjust(ref, hist, sim, group="auto")):
        slope = np.polyfit(warming, scen.mean("realization"), 1)[0]
        assert slope == about(1, abs=0.05)


def test_the_wet_days_are_the_models_wettest_and_none_is_added():
    for shares in ((0.4, 0.7, 0.6), (0.6, 0.3, 0.4)):
        ref, hist, sim = rains(shares)
        observed, past, future = (float((da >= THRESHOLD).mean()) for da in (ref, hist, sim))
        is_wet = adjust(ref, hist, sim).values >= THRESHOLD
        assert is_wet.sum() == round(sim.size * future * min(observed / past, 1))
        assert sim[is_wet].min() > sim[~is_wet].max()


def test_the_audit_tells_of_a_model_that_is_too_dry():
    said = told(qdm_ext.adjust, ScaledDistributionMapping, *rains((0.6, 0.3, 0.3)))[1]
    assert any("ISIMIP3, which adjusts the share" in message for message in said)


def test_a_wet_day_is_not_lost_under_the_threshold():
    ref, hist, sim = rain(0.5, 0), rain(0.5, 1, least=3.0), rain(0.5, 2)
    scen, flags = with_flags(ref, hist, sim)
    published = adjust(ref, hist, sim, guards=False).values
    is_lost = (published > 0) & (published < THRESHOLD)
    assert is_lost.any() and (scen[is_lost] >= THRESHOLD).all() and (flags[is_lost] == Flag.WET_SHARE).any()


def test_an_outlier_in_hist_does_not_make_one_in_the_result():
    ref, hist, sim = (series(280 + weather) for weather in np.random.default_rng(0).normal(size=(3, 930)))
    hist[100] = 288
    hottest = int(sim.values.argmax())
    published = adjust(ref, hist, sim, guards=False)
    scen, flags = with_flags(ref, hist, sim)
    assert published[hottest] == about(difference_equation(ref.values, hist.values, sim.values)[hottest])
    assert published[hottest] > max(ref.max(), sim.max()) + 2
    assert 281.5 < scen[hottest] < 284 and flags[hottest] == Flag.RATIO_CAP


def test_a_storm_in_hist_does_not_dry_the_wettest_day():
    ref, hist, sim = (rain(0.5, seed) for seed in range(3))
    hist[100] = 250
    wettest = int(sim.values.argmax())
    assert adjust(ref, hist, sim, guards=False)[wettest] < 1
    assert adjust(ref, hist, sim)[wettest] > 0.5 * sim[wettest]


@pytest.mark.filterwarnings("ignore:.*(in other units|far outside anything)")  # The bias is a factor of 25.
def test_a_change_from_a_trace_amount_is_at_most_two():
    amounts = np.random.default_rng(0).gamma(40, 1 / 40, 1460)
    ref, hist, sim = (series(size * amounts, "mm/d", "pr") for size in (10.0, 0.4, 2.0))
    is_trace = hist.values < 0.49
    np.testing.assert_allclose(adjust(ref, hist, sim, guards=False), 5 * ref, rtol=1e-6)
    np.testing.assert_allclose(adjust(ref, hist, sim)[is_trace], 2 * ref[is_trace], rtol=1e-6)


@pytest.mark.parametrize("which", range(3))
def test_under_ten_wet_days_the_mean_alone_is_corrected(which):
    arrays = [rain(0.5, seed) for seed in range(3)]
    sparse = arrays[which].values
    sparse[np.flatnonzero(sparse)[9:]] = 0
    ref, hist, sim = (da.values[da.values > 0] for da in arrays)
    scen = adjust(*arrays, guards=False).values
    assert scen.max() == about(sim.max() * ref.mean() / hist.mean())


@pytest.mark.parametrize("which", range(3))
def test_a_constant_series_has_the_mean_alone_corrected(which):
    ref, hist, sim = arrays = temperatures()
    arrays[which][:] = 280.1
    np.testing.assert_allclose(adjust(ref, hist, sim), sim + ref.mean() - hist.mean())


def test_a_sim_too_short_to_fit_is_nan_with_a_warning():
    ref, hist, sim = temperatures()
    scen, said = told(adjust, ref, hist, sim[:4])
    assert scen.isnull().all() and any("fit to `sim` failed" in message for message in said)


def test_negative_values_have_no_gamma_distribution():
    arrays = [series(da.values - 283, "m/s", "uas") for da in temperatures()]
    scen, said = told(adjust, *arrays, kind="*")
    assert scen.isnull().all() and any("fit that failed" in message for message in said)


def test_a_variable_that_suits_neither_form_is_named():
    assert "upper limit" in told(adjust, *humidity())[1][0]
    winds = [series(da.values - 250, "m/s", "sfcWind") for da in temperatures()]
    assert "lower limit" in told(adjust, *winds)[1][0]
    assert not told(adjust, *winds, kind="*")[1]
    with pytest.raises(ValueError, match="dry days only in its form for ratios"):
        adjust(*rains(), kind="+")
