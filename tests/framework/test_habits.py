"""xsdba's methods under our rules, and xsdba's habits with our classes."""

import dask
import numpy as np
import pytest
import xarray as xr
import xsdba

import qdm_ext
from cases import field, rain, rescaled, run, told, trio

pytestmark = pytest.mark.filterwarnings("ignore:Using DQM", "ignore::RuntimeWarning")


def flux(da):
    return rescaled(da, "kg m-2 s-1", 1 / 86_400)


@pytest.mark.parametrize(
    ("method", "option"), [("LOCI", "thresh"), ("EmpiricalQuantileMapping", "jitter_under_thresh_value")]
)
def test_thresholds_in_millimetres_work_on_a_flux(method, option):
    ref, hist = rain(0.5, 0), rain(0.8, 1)
    expected = qdm_ext.adjust(method, ref, hist, hist, **{option: "1 mm/d"})
    found = qdm_ext.adjust(method, flux(ref), flux(hist), flux(hist), **{option: "1 mm/d"})
    np.testing.assert_allclose(86_400 * found[hist > 3], expected[hist > 3], rtol=1e-6)


@pytest.mark.parametrize(
    "method", ["QuantileDeltaMapping", "EmpiricalQuantileMapping", "DetrendedQuantileMapping", "Scaling"]
)
def test_our_choice_of_ratios_gives_no_nan_on_dry_days(method):
    ref, hist, sim = (xr.concat([rain(wet, k, years=3)] * 3, "site") for k, wet in enumerate((0.6, 0.3, 0.3)))
    summer = ref.time.dt.season.values == "JJA"
    hist.values[:2, summer] = ref.values[1, summer] = 0
    ref.values[2] = sim.values[0, 0] = np.nan
    scen = qdm_ext.adjust(method, ref, hist, sim, group="time.season")
    np.testing.assert_array_equal(np.isfinite(scen), (sim + ref).notnull())
    assert (scen[:2].values[sim[:2] == 0] == 0).all()
    # That one borrows the factors of the next season, where its own are not defined.
    assert method == "QuantileDeltaMapping" or scen[1, summer].max() == 0


def test_extra_output_reaches_them():
    ref, hist, sim = (da[:, 0, 0] for da in trio("tas"))
    with xsdba.set_options(extra_output=True):
        found = qdm_ext.adjust("QuantileDeltaMapping", ref, hist, sim)
        expected = xsdba.QuantileDeltaMapping.train(ref, hist).adjust(sim)
    np.testing.assert_allclose([found.scen, found.sim_q], [expected.scen, expected.sim_q])


def test_they_take_part_of_a_year_by_day_across_calendars():
    arrays = [field("tas", 1980, 8, k, c, [0.0], [0.0]) for k, c in enumerate(("standard", "noleap", "standard"))]
    summers = [da[da.time.dt.month.isin(range(5, 11))] for da in arrays]
    assert told(qdm_ext.adjust, "Scaling", *summers, group="time.dayofyear")[0].notnull().all()


def test_mbcn_takes_ecdfm_as_its_base():
    pairs = zip(trio("tas", years=2), trio("pr", years=2), strict=True)
    datasets = [xr.Dataset({"pr": pr, "tas": tas}).isel(lat=0, lon=0, drop=True) for tas, pr in pairs]
    ref, hist, sim = map(xsdba.stack_variables, datasets)
    nodes = (np.arange(20) + 0.5) / 20
    trained = xsdba.MBCn.train(ref, hist, base_kws={"nquantiles": nodes, "group": "time"}, n_iter=2, n_escore=-1)
    scen = xsdba.unstack_variables(trained.adjust(sim, ref, hist, base=qdm_ext.ECDFm))
    for name in ("pr", "tas"):  # MBCn reorders what its base gives.
        expected = qdm_ext.adjust("ECDFm", *(ds[name] for ds in datasets), nquantiles=nodes)
        np.testing.assert_allclose(np.sort(scen[name]), np.sort(expected))
    with pytest.raises(ValueError, match="stacks several"):
        qdm_ext.ECDFm.train(ref, hist)


def test_a_stacked_window_is_dated_by_its_period():
    ref, hist, _ = trio("tas")
    sim = field("tas", 2041, 12, 5)
    window = xsdba.stack_periods(sim, window=6).isel(period=1)
    found = run("QuantileDeltaChange", ref, hist, window, time_axis="future")
    expected = run("QuantileDeltaChange", ref, hist, sim.sel(time=slice("2047", None)), time_axis="future")
    assert np.array_equal(found.time, expected.time) and np.array_equal(found, expected)
    from_july = xsdba.stack_periods(sim[181:], window=6, freq="YS-JUL").isel(period=0)
    expected = run("ECDFm", ref, hist, sim[181 : 181 + 2190], group="time.month")
    np.testing.assert_array_equal(run("ECDFm", ref, hist, from_july, group="time.month"), expected)


@pytest.mark.parametrize(
    ("option", "instead"),
    [
        ("adapt_freq_thresh", "wet_day"),
        ("jitter_under_thresh_value", "wet_day"),
        ("rank_window", "window"),
        ("max_tail_factor", "max_factor"),
    ],
)
def test_xsdbas_options_name_what_replaces_them(option, instead):
    with pytest.raises(ValueError, match=f"{option}.*It is xsdba's. Here .*`{instead}`"):
        qdm_ext.ECDFm.train(*trio("pr", years=1)[:2], **{option: 1})


def test_no_call_sets_dasks_configuration(monkeypatch):
    arrays = [da.chunk(time=365) for da in trio("tas", years=2)]
    monkeypatch.setattr(dask.config, "set", lambda *_, **__: pytest.fail("dask's configuration is global"))
    assert run("ECDFm", *arrays).chunks
