"""Each guard gives its own equation, flags what it changed, and is gone under `guards=False`."""

import re

import numpy as np
import pytest
import xarray as xr
import xsdba
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qdm_ext
from cases import METHODS, about, humidity, rain, run, series, told, trio

N = 3650
RAMP = np.linspace(1, 1.0001, N)
NO_LIMITS = {"valid_min": None, "valid_max": None}


def flagged(method, *arrays, **options):
    """Give the result, and the name of each value's flag."""
    with xsdba.set_options(extra_output=True):
        out = told(run, method, *arrays, **options)[0]
    names = dict(zip(out.guarded.flag_values, out.guarded.flag_meanings.split(), strict=True))
    return out.scen, np.vectorize(names.get)(out.guarded.values)


def labelled(*arrays, units="mm/d", name="pr"):
    return [series(values, units, name, first) for values, first in zip(arrays, (1981, 1981, 2071), strict=True)]


def check(method, arrays, flag, where, guarded, plain, **options):
    scen, flags = flagged(method, *arrays, **options)
    assert set(flags[where]) == {flag}
    np.testing.assert_allclose(scen[where], guarded, rtol=2e-3)
    scen, flags = flagged(method, *arrays, guards=False, **options)
    assert set(flags) == {"none"}
    np.testing.assert_allclose(scen[where], plain, rtol=2e-3)


@pytest.mark.parametrize(
    ("method", "options"),
    [("ECDFm", {}), ("ECDFm", {"interp": "linear"}), ("ECDFm", {"interp": "cubic"}), ("CDFt", {})],
)
def test_the_cap_on_a_change_from_a_trace_amount(method, options):
    hist = np.where(np.arange(N) < N // 2, 0.2, 20) * RAMP
    sim = np.where(hist < 1, 5, 1) * hist
    check(method, labelled(10 * hist, hist, sim), "ratio_cap", slice(100, 1000), 4, 10, **options)


@pytest.mark.parametrize("method", ["QuantileDeltaChange", "DeltaChange"])
def test_the_cap_on_a_delta_change_without_dry_days(method):
    arrays = labelled(3 * RAMP, 0.01 * RAMP, RAMP, units="m/s", name="wind")
    check(method, arrays, "ratio_cap", slice(None), 6, 300, kind="*")


def test_the_cap_past_the_ends_of_a_fixed_map():
    arrays = labelled(5 * RAMP, 0.01 * RAMP, RAMP, units="m/s", name="wind")
    check("QuantileMatching", arrays, "ratio_cap", slice(None), 10, 500, kind="*")


def test_the_cap_on_a_product_of_two_large_ratios():
    x = stats.gamma.ppf((np.arange(N) + 0.5) / N, 40) / 40
    arrays = labelled(5 * x, 0.1 * x, 3 * x, units="m/s", name="wind")
    options = {"dist": "gamma", "mapping": "equiratio"}
    check("ParametricQuantileMapping", arrays, "ratio_cap", slice(None), 16 * x, 150 * x, **options)


def test_the_ceiling():
    ref = np.linspace(4, 12, N)
    check("QuantileMatching", labelled(ref, ref / 100, RAMP), "ceiling", slice(None), 24, 100 * RAMP, wet_day=True)


@pytest.mark.parametrize("method", ["ECDFm", "ISIMIP3"])
def test_the_limit_by_the_record(method):
    ref, hist = rain(0.5, 0), rain(0.5, 1, scale=1.0)
    hist.values[:3] = 400, 500, 600
    scen, flags = flagged(method, ref, hist, hist)
    free = flagged(method, ref, hist, hist, guards=False)[0]
    limit = float(ref.max()) * (1 + hist[:3].values / 600)
    assert (free[:3] > limit).all() and set(flags[:3]) == {"record_limit"}
    np.testing.assert_allclose(scen[:3], limit)


def test_the_share_of_wet_days():
    ref, hist = rain(0.3, 0), rain(0.9, 1)
    scen, flags = flagged("ECDFm", ref, hist, hist, nquantiles=4)
    free = flagged("ECDFm", ref, hist, hist, nquantiles=4, guards=False)[0]
    assert (scen > 0).mean() == about((ref > 0).mean(), abs=1 / N) and (free > 0).mean() > 0.32
    assert set(flags[((scen > 0) != (free > 0)).values]) == {"wet_share"}


@pytest.mark.parametrize("method", ["ECDFm", "QuantileDeltaChange"])
def test_the_arid_tail(method):
    wet, dry = rain(0.5, 1, years=30, least=2.0), rain(0.004, 0, years=30)
    days = np.flatnonzero(wet.values)
    hist, sim = (wet.where(np.isin(np.arange(wet.size), days[:count]), 0) for count in (60, 50))
    arrays = (dry, wet, wet) if method == "ECDFm" else (dry, hist, sim.assign_coords(time=rain(1, 0, 2071, 30).time))
    expected = dry.sum() * (1 if method == "ECDFm" else sim.sum() / hist.sum())
    scen, flags = flagged(method, *arrays)
    assert scen.sum() == about(expected, rel=0.2) and "arid_tail" in flags
    assert flagged(method, *arrays, guards=False)[0].sum() < 0.5 * expected


def test_max_factor_and_the_limits_keep_their_own_switches():
    ramp = np.linspace(1, 9, N)
    scen, flags = flagged("QuantileDeltaChange", *labelled(ramp, ramp, 8 * ramp), guards=False, valid_max=40)
    np.testing.assert_allclose(scen, np.minimum(5 * ramp, 40))
    np.testing.assert_array_equal(flags, np.where(ramp > 8, "valid_max", "max_factor"))
    free = run("ECDFm", *humidity(), valid_max=None)
    np.testing.assert_array_equal(flagged("ECDFm", *humidity(), guards=False)[1] == "valid_max", free > 100)


@pytest.mark.parametrize("group", ["time", "time.month"])
def test_without_them_ecdfm_is_xsdbas_for_ratios(group):
    rng = np.random.default_rng(0)
    ref, hist, sim = labelled(*(rng.gamma(shape, scale, N) for shape, scale in ((0.8, 6), (0.3, 1), (0.7, 3))))
    expected = xsdba.QuantileDeltaMapping.train(ref, hist, kind="*", group=group, nquantiles=19).adjust(sim)
    options = {"group": group, "nquantiles": 19, "wet_day": False, **NO_LIMITS}
    np.testing.assert_allclose(flagged("ECDFm", ref, hist, sim, guards=False, **options)[0], expected, rtol=1e-9)
    assert (abs(flagged("ECDFm", ref, hist, sim, **options)[0] / expected - 1) > 0.01).mean() > 0.1


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([0.02, 0.4, 0.9]), st.sampled_from([0.1, 1.0, 8.0]), st.booleans())
def test_the_flags_show_every_change_and_the_history_counts_them(method, seed, wet, scale, wet_day):
    arrays = rain(0.4, seed), rain(wet, seed + 1, scale=scale), rain(min(2 * wet, 1), seed + 2, 2071, scale=3 * scale)
    options = {"group": "time.season", "wet_day": wet_day} | ({"max_factor": None} if "Delta" in method else {})
    scen, flags = flagged(method, *arrays, **options)
    free = flagged(method, *arrays, guards=False, **options, **NO_LIMITS)[0]
    changed = ~np.isclose(scen, free, rtol=1e-12, atol=0, equal_nan=True)
    assert not (changed & (flags == "none")).any() and (~changed & (flags != "none")).mean() < 0.01
    shares = dict(re.findall(r"(\w+) ([\d.]+) %", scen.history))
    assert shares.keys() == set(flags) - {"none"}
    for name, share in shares.items():
        assert float(share) == about(100 * (flags == name).sum() / scen.count(), rel=0.006)


def test_flags_are_the_same_in_chunks_and_in_datasets():
    arrays = trio("pr")
    with xsdba.set_options(extra_output=True):
        whole = qdm_ext.adjust("ECDFm", *arrays, group="auto").guarded
        lazy = qdm_ext.adjust("ECDFm", *(da.T.chunk(lon=1).to_dataset() for da in arrays), group="auto")
    assert whole.any() and "%" not in lazy.pr.history
    xr.testing.assert_equal(lazy.pr_guarded.T.rename("guarded"), whole)
