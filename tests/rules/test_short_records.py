"""A run is within the training years only where a short record has not cut them."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import qdm_ext
from cases import dates, run

FIRST = 1965
YEARS = 50
year = FIRST + np.arange(365 * YEARS) // 365


def stations(mean, spread):
    """Two stations that warm by 0.4 K a decade, and have the same weather in every year."""
    weather = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(365) + 0.5) / 365))
    values = mean + 0.04 * (year - FIRST) + spread * np.tile(weather, YEARS)
    coords = {"time": dates(FIRST, YEARS), "station": ["short", "complete"]}
    return xr.DataArray(np.c_[values, values], coords, name="tas", attrs={"units": "K"})


def annual(da):
    return da.values.reshape(-1, 365).mean(axis=1)


@pytest.mark.filterwarnings("ignore:.*different climates")
@settings(max_examples=8)
@given(
    st.integers(5, 25),
    st.booleans(),
    st.sampled_from(["one cell", "all cells", "shorter", "hist too"]),
    st.sampled_from(["in memory", "lazy", "saved"]),
)
@example(10, True, "one cell", "lazy")
@example(10, False, "one cell", "saved")
@example(10, True, "shorter", "in memory")
@example(10, True, "hist too", "in memory")
def test_every_year_loses_the_bias_and_complete_cells_keep_their_numbers(tmp_path_factory, years, is_late, form, way):
    complete = stations(283, 4)
    model = stations(285, 1.5)
    is_observed = year >= FIRST + YEARS - years if is_late else year < FIRST + years
    ref = complete.copy()
    ref.values[~is_observed, : 1 if form == "one cell" else 2] = np.nan
    ref = ref[is_observed] if form == "shorter" else ref
    hist = model.where(ref.notnull()) if form == "hist too" else model

    trained = qdm_ext.ECDFm.train(ref.chunk() if way == "lazy" else ref, hist)
    if way == "saved":
        path = tmp_path_factory.mktemp("short") / "trained.nc"
        trained.save(path)
        trained = qdm_ext.load(path)
    scen = trained.adjust(model).compute()
    np.testing.assert_allclose(annual((scen - model).sel(station="short")), -2, atol=0.1)
    if form == "one cell":
        published = run("ECDFm", complete, model, model, keep_trend=False, window_years=None)
        np.testing.assert_array_equal(scen.sel(station="complete"), published.sel(station="complete"))
        assert json.loads(scen.attrs["qdm_ext_record"])["options"]["keep_trend"] == "auto"


@pytest.mark.parametrize(
    ("first_observed", "first_adjusted", "is_within"),
    [(1969, 1965, True), (1970, 1965, False), (1975, 1975, True), (1975, 1974, False)],
)
def test_the_published_equation_holds_within_the_years_that_were_kept(first_observed, first_adjusted, is_within):
    ref = stations(283, 4)
    ref.values[year < first_observed] = np.nan
    model = stations(285, 1.5)
    sim = model[year >= first_adjusted]
    trained = qdm_ext.ECDFm.train(ref, model)
    expected = trained.adjust(sim, keep_trend=not is_within, window_years=None if is_within else 30)
    np.testing.assert_array_equal(trained.adjust(sim), expected)


def test_one_of_xsdbas_methods_decides_by_cell_too():
    ref = stations(283, 4)
    ref.values[year < 2005, 0] = np.nan
    model = stations(285, 1.5)
    scen = run("QuantileDeltaMapping", ref, model, model, nquantiles=100)
    np.testing.assert_allclose(annual((scen - model).sel(station="short")), -2, atol=0.1)
