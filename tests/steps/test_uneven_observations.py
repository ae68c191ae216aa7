"""Downscaling with cells that were observed late or seldom, and with showers."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from weather import block_means

import qdm_ext
from cases import dates, told
from qdm_ext.steps.downscaling import coverage, showers

SIDE = 12
CELLS = {"lat": 0.25 * np.arange(SIDE), "lon": 0.25 * np.arange(SIDE)}


def smooth(rng, days, width):
    fields = ndimage.gaussian_filter(rng.normal(size=(days, SIDE, SIDE)), (0, width, width), mode="wrap")
    return fields / fields.std()


HEIGHT = np.maximum(smooth(np.random.default_rng(1), 1, 1.2)[0], 0)


def labelled(values, name):
    coords = {"time": dates(1991, len(values) // 365), **CELLS}
    return xr.DataArray(values, coords, list(coords), name, {"units": "K" if name == "tas" else "mm/d"})


def mountains(name, seed, years=10):
    """Maps that are colder and wetter with height, in a climate that warms and gets wetter."""
    rng = np.random.default_rng(seed)
    days = 365 * years
    weather = smooth(rng, days, 4) + 0.15 * smooth(rng, days, 1) + np.linspace(0, 0.4, days)[:, None, None]
    if name == "tas":
        return labelled(285 - 4 * HEIGHT + 3 * weather, name)
    return labelled((1 + HEIGHT) * 5 * np.maximum(weather, 0) ** 1.3, name)


@st.composite
def gaps(draw):
    """Draw which cells are absent (lat, lon), and when (time,)."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    corner = np.indices(HEIGHT.shape).max(axis=0) < 6  # One coarse cell whole, and parts of three.
    cells = draw(st.sampled_from([HEIGHT > 0.5, HEIGHT == 0, corner, rng.random(HEIGHT.shape) < 0.5]))
    day = np.arange(3650)
    share = draw(st.floats(0.2, 0.7))
    alternate_years = day // 365 % 2 == 0
    late = day < share * day.size
    when = [late, late[::-1], np.roll(late, 500), rng.random(day.size) < share, alternate_years & (day % 365 < 150)]
    return draw(st.sampled_from(when))[:, None, None] & cells


def worst_error(scen, truth):
    means = scen.mean("time"), truth.mean("time")
    return float(abs(means[0] - means[1] if truth.name == "tas" else means[0] / means[1] - 1).max())


@settings(max_examples=14)
@given(st.sampled_from(["tas", "pr"]), gaps())
def test_every_mean_is_as_right_by_analogues_as_by_bcsd(name, is_absent):
    truth = mountains(name, 0)
    coarse = block_means(truth, 4)
    errors = {}
    for route in ("bcsd", "analogues"):
        scen = qdm_ext.adjust("ECDFm", truth.where(~is_absent), coarse, coarse, downscale=route, audit=False)
        assert scen.notnull().all()
        errors[route] = worst_error(scen, truth)
    tolerance = 0.25 if name == "tas" else 0.08
    assert errors["bcsd"] < tolerance
    assert errors["analogues"] < errors["bcsd"] + tolerance / 2


def late_mountains():
    ref = mountains("tas", 0)
    ref.values -= 4 * HEIGHT
    ref.values[:1460, HEIGHT > 0.5] = np.nan
    hist = block_means(mountains("tas", 1), 4)
    return ref, hist, hist


def convective(seed, size=1.0, local=0.85, years=5):
    rng = np.random.default_rng(seed)
    scores = np.sqrt(1 - local**2) * smooth(rng, 365 * years, 4) + local * smooth(rng, 365 * years, size)
    return labelled(22 * np.maximum(scores - 0.7, 0) ** 1.6, "pr")


@settings(max_examples=5)
@given(st.floats(0.6, 1.4), st.floats(0.6, 0.9), st.integers(0, 99))
def test_showers_keep_their_wet_days_and_their_intensity(size, local, seed):
    ref = convective(seed, size, local)
    hist = block_means(convective(seed + 1, size, local), 4)
    scen, warnings = told(qdm_ext.adjust, "ECDFm", ref, hist, hist, downscale="analogues")
    assert not warnings
    assert float((scen >= 1).mean() / (ref >= 1).mean()) == pytest.approx(1, abs=0.15)
    assert np.quantile(scen, 0.99) == pytest.approx(np.quantile(ref, 0.99), rel=0.1)


def test_without_the_mends_the_audit_reports_both(monkeypatch):
    ref = convective(0, size=0.7, years=6)
    hist = block_means(convective(1, size=0.7, years=6), 4)
    assert not told(qdm_ext.adjust, "ECDFm", *late_mountains(), downscale="analogues")[1]

    def plain_mean(observed, areas, _):
        return np.ma.average(np.ma.masked_invalid(observed), axis=0, weights=areas).filled(np.nan)

    monkeypatch.setattr(coverage, "area_mean", plain_mean)
    monkeypatch.setattr(showers, "sharpen", lambda *_: None)
    assert told(qdm_ext.adjust, "ECDFm", *late_mountains(), downscale="analogues")[1][0].startswith("A bias is left")
    (warning,) = told(qdm_ext.adjust, "ECDFm", ref, hist, hist, downscale="analogues")[1]
    assert warning.startswith("The wet days are off") and "Leave out `downscale`" in warning


@pytest.mark.parametrize(("excess", "ratio"), [(6, 1), (16, 2)])
def test_a_difference_within_chance_is_left_alone(excess, ratio):
    """That many days are made wet and none dry, which is 2.4 or 4 standard errors. All heavy days are halved."""
    observed = np.r_[np.zeros(400), np.linspace(10, 40, 200)][None]
    rebuilt = observed / 2
    rebuilt[0, :excess] = 1.5
    scen = np.array([[12.0, 100.0]])
    showers.sharpen(scen, np.zeros(2, int), observed, rebuilt, np.zeros(600, int), 1.0)
    np.testing.assert_allclose(scen, [[12 * ratio, 100 * ratio]])


@pytest.mark.parametrize("route", ["analogues", "bcsd"])
@pytest.mark.parametrize("values", [4, 5])
def test_a_cell_needs_five_values_in_or_beside_a_month(route, values):
    ref = mountains("tas", 0, years=2)
    coarse = block_means(ref, 4)[:31]
    ref[values:, 1, 1] = np.nan
    scen, warnings = told(qdm_ext.downscale, coarse, ref, route)
    assert int(scen.isnull().sum()) == (31 if values < 5 else 0)
    assert [text[:40] for text in warnings] == ["Of the cells of `ref`, 1 have fewer than"] * (values < 5)


def test_gaps_and_showers_do_not_depend_on_chunks():
    ref = convective(0, years=3)
    ref.values[:500, HEIGHT > 0.5] = np.nan
    coarse = block_means(convective(1, years=1), 4)
    lazy = qdm_ext.downscale(coarse.chunk(time=100), ref.chunk(lat=5, lon=7))
    np.testing.assert_allclose(lazy, qdm_ext.downscale(coarse, ref), rtol=1e-9)
