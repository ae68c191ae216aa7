"""CDF-t and empirical quantile matching."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import equations
from cases import series, trio
from qdm_ext import CDFt, QuantileMatching, pwet


@pytest.mark.parametrize("shift", [True, False])
@pytest.mark.parametrize("kind", "+*")
def test_cdft_matches_its_equation(kind, shift):
    ref, hist, sim = (da[:, 0, 0] for da in trio("tas"))
    scen = CDFt.train(ref, hist, kind=kind, shift=shift, group="time.season").adjust(sim)
    for season in ("DJF", "JJA"):
        here = (ref.time.dt.season == season).values
        expected, at = equations.cdft(*(da.values[here] for da in (ref, hist, sim)), kind, shift)
        inner = (at > 0.01) & (at < 0.99)  # The tails have rules of their own.
        assert inner.mean() > 0.9
        np.testing.assert_allclose(scen[here][inner], expected[inner], rtol=1e-10)


@pytest.mark.parametrize(("shift", "slope", "mean"), [(False, 1.5, 12), (True, 1.5, 13)])
def test_cdft_of_normal_samples(shift, slope, mean):
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    scen = CDFt.train(series(10 + z), series(12 + 2 * z), shift=shift).adjust(series(15 + 3 * z))
    np.testing.assert_allclose(scen[400:-400], mean + slope * z[400:-400], atol=0.005)


def test_cdft_takes_uneven_nodes():
    ramp = np.linspace(0, 1, 501)
    scen = CDFt.train(series(1 + ramp), series(4 * ramp), nquantiles=[0, 0.1, 0.7, 1], shift=False).adjust(
        series(8 * ramp)
    )
    np.testing.assert_allclose(scen, 2 * (1 + ramp))


@given(st.integers(0, 1000), st.floats(-30, 30), st.floats(0.1, 5), st.booleans(), st.sampled_from("+*"))
def test_cdft_keeps_the_order_and_never_piles_up(seed, bias, spread, shift, kind):
    rng = np.random.default_rng(seed)
    ref, hist, sim = (series(rng.normal(280 + b, s, 400)) for b, s in ((0, 3), (bias, spread), (bias + 4, spread)))
    scen = CDFt.train(ref, hist, shift=shift, kind=kind).adjust(sim).values
    assert (np.diff(scen[np.argsort(sim.values)]) > 0).all()


@pytest.mark.parametrize(("past", "expected"), [(0.2, 2), (0.6, 5)])
def test_cdft_judges_trace_amounts_before_the_shift(past, expected):
    ramp = np.linspace(1, 1.5, 2000)
    ref = 3 * ramp
    hist = past * ramp
    ref[-1] = 30
    hist[-1] = past * 10
    trained = CDFt.train(series(ref, "mm/d", "pr"), series(hist, "mm/d", "pr"))
    np.testing.assert_allclose(trained.adjust(series(5 * hist, "mm/d", "pr"))[:-5], expected * ref[:-5], rtol=1e-6)


def test_matching_is_interpolation_between_quantiles():
    ref, hist, _ = (da[:, 0, 0] for da in trio("tas"))
    nodes = np.linspace(0, 1, 1000)
    expected = np.interp(hist, np.quantile(hist, nodes), np.quantile(ref, nodes))
    np.testing.assert_allclose(QuantileMatching.train(ref, hist).adjust(hist), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("extrapolation", "kind", "expected"),
    [
        ("constant", "+", [9.5, 15, 52]),
        ("constant", "*", [5, 15, 70]),
        ("nan", "+", [np.nan, 15, np.nan]),
        ("flat", "+", [10, 15, 50]),
        ("linear", "+", [5, 15, 60]),
    ],
)
def test_extrapolations(extrapolation, kind, expected):
    trained = QuantileMatching.train(series([10, 20, 40, 45, 50]), series([1, 2, 3, 4, 5]), nquantiles=5, kind=kind)
    np.testing.assert_allclose(trained.adjust(series([0.5, 1.5, 7]), extrapolation=extrapolation), expected)


def test_ties_in_hist_share_their_mean_rank():
    trained = QuantileMatching.train(series([10, 20, 30, 40, 50]), series([1, 2, 2, 2, 5]), nquantiles=5)
    assert trained.adjust(series([2.0])).item() == 30


@pytest.mark.parametrize("threshold", [0, 1])
def test_frequency_adjustment_by_hand(threshold):
    ref, hist, sim = (da[:, 0, 0] for da in trio("pr"))
    wet = ref.values[ref.values > threshold]
    nodes = np.linspace(0, 1, 1000)
    u = np.quantile(hist, 1 - wet.size / ref.size)
    excess = hist.values[hist.values > u] - u
    trained = QuantileMatching.train(ref, hist, wet_day=f"{threshold} mm/d")
    expected = np.where(sim > u, np.interp(sim - u, np.quantile(excess, nodes), np.quantile(wet, nodes)), 0)
    np.testing.assert_allclose(trained.adjust(sim, extrapolation="flat"), expected, rtol=1e-9)
    assert pwet(trained.adjust(hist)) == pytest.approx(wet.size / ref.size, abs=1 / ref.size)


def test_too_few_wet_days_scale_by_the_ratio_of_means():
    ref, hist = np.zeros((2, 100))
    ref[:3] = (2, 4, 12)
    hist[:3] = (1, 2, 6)
    trained = QuantileMatching.train(series(ref, "mm/d", "pr"), series(hist, "mm/d", "pr"))
    u = np.quantile(hist, 0.97)
    np.testing.assert_allclose(trained.adjust(series([0, 3, 100], "mm/d", "pr")), [0, (3 - u) * 6 / (3 - u), 24])


def test_a_fixed_map_adjusts_fewer_days_than_its_window():
    ref, hist, sim = trio("pr")
    trained = QuantileMatching.train(ref, hist, group="time.dayofyear", window=31)
    np.testing.assert_array_equal(trained.adjust(sim[40:43]), trained.adjust(sim)[40:43])
