"""xsdba's methods under our rules, and xsdba's habits with our classes."""

import dask
import numpy as np
import pytest
import xarray as xr
import xsdba

import qdm_ext
from cases import field, rain, rescaled, run, told, trio
from commands import cli, out, save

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


@pytest.mark.parametrize(("method", "given"), [("LOCI", {"thresh": "1 mm/d"}), ("Scaling", {"interp": "linear"})])
def test_a_cell_does_not_depend_on_its_neighbours(method, given):
    ref, hist, sim = trio("pr", years=3)
    ref.values[:, 0, 1] = np.nan  # xsdba interpolates along the cells too, so the sea would spread to the coast.
    point, said = told(run, method, *(da[:, 0, 0] for da in (ref, hist, sim)), group="time.month", **given)
    assert not said and (abs(point / sim[:, 0, 0] - 1) > 0.01).any()
    for cells in (np.s_[:, :1, :1], np.s_[:, :1], np.s_[:]):
        found = run(method, ref[cells], hist[cells], sim[cells], group="time.month", **given)
        np.testing.assert_allclose(found[:, 0, 0], point)
    assert found[:, 0, 1].isnull().all()


@pytest.mark.parametrize("guards", [True, False])
def test_an_undefined_result_is_never_the_models_in_silence(guards):
    ref, hist, sim = rain(0.5, 0), rain(0.5, 1), rain(0.5, 2)
    july = (ref.time.dt.month == 7).values
    hist.values[july], ref.values[july] = 0, 0.5 * (ref.values[july] > 0)
    with xsdba.set_options(extra_output=True):
        found, said = told(
            run, "LOCI", ref, hist, sim, thresh="1 mm/d", group="time.month", interp="nearest", guards=guards
        )
    count = (sim[july] > 0).sum().item() if guards else july.sum()
    assert sum(f"not defined for {count} values" in message for message in said) == 1
    np.testing.assert_array_equal(found.scen[july], np.minimum(sim[july], 1) if guards else np.nan)
    np.testing.assert_array_equal(found.guarded > 0, july & guards)


@pytest.mark.parametrize("group", ["time.month", xsdba.Grouper("time.dayofyear", 5)], ids=["month", "day"])
def test_the_command_applies_what_xsdba_saved_and_xsdba_what_it_saved(group, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ref, hist, sim = save(*(da[:, 0] for da in trio("tas")))
    theirs = xsdba.Scaling.train(ref, hist, group=group)
    theirs.ds.to_netcdf("theirs.nc")
    cli("adjust --trained theirs.nc --sim sim.nc -o out.nc")
    np.testing.assert_allclose(out(), theirs.adjust(sim).transpose(*sim.dims))
    flags = f"--group {theirs.group.name} --window {theirs.group.window}"
    cli(f"train -m Scaling --ref ref.nc --hist hist.nc {flags} -o ours.nc")
    np.testing.assert_allclose(xsdba.Scaling.from_dataset(xr.load_dataset("ours.nc")).adjust(sim), theirs.adjust(sim))
