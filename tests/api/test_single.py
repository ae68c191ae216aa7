from functools import cache

import numpy as np
import pytest
import xarray as xr
import xsdba
from xsdba import Grouper

import forms
import qdm_ext
from cases import field, rescaled, stations, trio

pytestmark = pytest.mark.filterwarnings("ignore:Using DQM", "ignore:Strange results")
BUILT_IN = {
    "EmpiricalQuantileMapping": ({"nquantiles": 15}, {"interp": "linear"}),
    "DetrendedQuantileMapping": ({}, {"detrend": 0}),
    "QuantileDeltaMapping": ({"nquantiles": 7}, {"extrapolation": "constant"}),
    "Scaling": ({}, {}),
    "LOCI": ({"thresh": "270 K"}, {}),
}


@pytest.mark.parametrize("method", BUILT_IN)
@pytest.mark.parametrize("lazy", [False, True])
def test_built_ins_give_xsdbas_own_result(method, lazy):
    (for_train, for_adjust), (ref, hist, sim) = BUILT_IN[method], trio("tas")
    expected = getattr(xsdba, method).train(ref, hist, group="time.season", **for_train).adjust(sim, **for_adjust)
    hist = rescaled(hist, "deg C", offset=-273.15).chunk(time=365, lon=2) if lazy else hist
    found = qdm_ext.adjust(method, ref, hist, sim, group="time.season", **for_train, **for_adjust)
    assert found.dims == sim.dims and bool(found.chunks) == lazy and method in found.bias_adjustment
    np.testing.assert_allclose(found, expected.transpose(*sim.dims), rtol=1e-9)


@cache
def scaled():
    ref, hist, sim = trio("pr")
    return sim.groupby("time.month") * (ref.groupby("time.month").mean() / hist.groupby("time.month").mean())


@pytest.mark.parametrize("form", forms.SAME)
def test_built_ins_take_every_form(form):
    found = qdm_ext.adjust(xsdba.Scaling, *forms.SAME[form](*trio("pr")), group="time.month")
    assert found.units == "mm/d"
    np.testing.assert_allclose(forms.plainly(found), scaled(), rtol=1e-9)


def test_built_ins_use_every_year_of_unequal_periods_and_grids():
    ref = field("tas", 1961, 4, lat=[45.5], lon=[0.0, 0.5])
    hist, sim = field("tas", 1981, 7, 1, bias=3), field("tas", 2071, 3, 2, "360_day")
    bias = ref.mean("time") - qdm_ext.regrid(hist, ref).mean("time")
    found = qdm_ext.adjust("Scaling", ref, hist, sim)
    np.testing.assert_allclose(found, qdm_ext.regrid(sim, ref) + bias)
    assert "bilinear" in found.history


@pytest.mark.parametrize(
    "calendars", [("standard", "360_day", "360_day"), ("noleap", "noleap", "standard")], ids="-".join
)
def test_built_ins_take_mixed_calendars_by_day_of_year(calendars):
    ref, hist, sim = (field("tas", 1980, 5, k, c, [0.0], [0.0], bias=5 * (k > 0)) for k, c in enumerate(calendars))
    found = qdm_ext.adjust("Scaling", ref, hist, sim, group=Grouper("time.dayofyear", 31))
    assert found.time.equals(sim.time)
    assert (found - sim).mean(skipna=False) == pytest.approx(-5, abs=0.3)


def test_built_ins_take_members_and_reordered_stations():
    ref, hist, sim = map(stations, trio("tas"))
    both = [xr.concat([da, da + 1], "realization").assign_attrs(da.attrs)[..., ::-1] for da in (hist, sim)]
    expected = sim + (ref - hist).mean("time")
    np.testing.assert_allclose(qdm_ext.adjust("Scaling", ref, *both), [expected, expected])
    pooled = qdm_ext.adjust("Scaling", ref, *both, group=Grouper("time", add_dims="realization"))
    np.testing.assert_allclose(pooled, [expected - 0.5, expected + 0.5])


def test_extreme_values_refines_another_result():
    ref, hist, sim = (da[:, 0, :1] for da in trio("pr"))
    first, options = qdm_ext.adjust("Scaling", ref, hist, sim), {"frac": 0.5, "power": 2}
    expected = xsdba.ExtremeValues.train(ref, hist, cluster_thresh="1 mm/d").adjust(sim, first, **options)
    found = qdm_ext.adjust("ExtremeValues", ref, hist, sim, cluster_thresh="1 mm/d", scen=first, **options)
    np.testing.assert_allclose(found, expected.transpose(*sim.dims))


def test_roles_are_the_same_for_delta_change():
    ref, hist, sim = trio("pr")
    expected = qdm_ext.QuantileDeltaChange.train(sim, hist, nquantiles=9).adjust(ref, interp="linear")
    nameless = [da.rename("x").drop_attrs().assign_attrs(units="mm/d") for da in (hist, sim)]
    np.testing.assert_array_equal(
        qdm_ext.adjust(qdm_ext.QuantileDeltaChange, ref, *nameless, nquantiles=9, interp="linear"), expected
    )


def test_a_mistake_in_adjusting_is_found_before_heavy_training(monkeypatch):
    monkeypatch.setattr("qdm_ext.api.chain._HEAVY_VALUES", 10)
    monkeypatch.setattr("qdm_ext.kernels.sweep.train", lambda *_: pytest.fail("Training began"))
    with pytest.raises(ValueError, match="Unknown interp"):
        qdm_ext.adjust("ECDFm", *trio("tas"), interp="spline")


def test_demo_data_are_plausible():
    ref, hist, sim = qdm_ext.demo_data(years=3)
    xr.testing.assert_identical(ref, qdm_ext.demo_data(years=3)[0])
    assert 0.05 < ref.tas.isnull().mean() < 0.4 and ref.tas[0].size > 20 * hist.tas[0].size
    assert 0.2 < qdm_ext.pwet(ref.pr).mean() < qdm_ext.pwet(hist.pr).mean() < 0.8
    assert 1 < sim.tas.mean() - hist.tas.mean() < 5


def test_built_ins_interpolate_between_months_at_named_stations():
    arrays = [stations(da) for da in trio("tas")]
    numbered = [da.assign_coords(station=range(6)) for da in arrays]
    expected = xsdba.Scaling.train(*numbered[:2], group="time.month").adjust(numbered[2], interp="linear")
    found = qdm_ext.adjust("Scaling", *arrays, group="time.month", interp="linear")
    assert found.station.equals(arrays[0].station)
    np.testing.assert_allclose(found, expected.transpose(*found.dims))
