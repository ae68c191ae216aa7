import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import xsdba
from xsdba import Grouper

import qdm_ext
from cases import CLASSES, METHODS, train, trio
from qdm_ext import PTF, load
from stored.make import doubled, hourly_cycle

RELEASED = Path(__file__).parents[1] / "stored"
# The methods that each release had. A later one needs no file of their formats.
IN_FORMAT_1 = ["CDFt", "ECDFm", "NormalQuantileMapping", "PTF", "ParametricQuantileMapping"]
IN_FORMAT_1 += ["QuantileDeltaChange", "QuantileMatching"]
IN_FORMAT_2 = [*IN_FORMAT_1, "DeltaChange", "ISIMIP3"]
RELOAD = """
import sys, pathlib, xarray as xr, qdm_ext
folder = pathlib.Path(sys.argv[1])
for path in list(folder.glob("*.trained.*")):
    target = xr.load_dataarray(folder / (path.name.split(".")[0] + ".input.nc"))
    qdm_ext.load(path).adjust(target).to_netcdf(folder / (path.name.replace("trained", "out") + ".nc"))
"""


@pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr (V3|format 3))")
def test_every_class_reloads_in_a_new_process(tmp_path):
    cases = {
        f"{method}-{name}": train(method, *(da.astype(dtype) for da in trio(name)), group=group, seed=3)
        for method in METHODS
        for name, dtype, group in (("pr", "f4", "time.season"), ("tas", "f8", Grouper("time.month", 3)))
    }
    cases["hourly"] = qdm_ext.HourlyDisaggregation.train(hourly_cycle()), trio("tas", years=1)[0]
    for label, (trained, target) in cases.items():
        trained.ds.to_netcdf(tmp_path / f"{label}.trained.nc")
        trained.ds.to_zarr(tmp_path / f"{label}.trained.zarr")
        target.to_netcdf(tmp_path / f"{label}.input.nc")
    subprocess.run([sys.executable, "-c", RELOAD, tmp_path], check=True)
    for label, (trained, target) in cases.items():
        for form in ("nc", "zarr"):
            np.testing.assert_array_equal(
                xr.load_dataarray(tmp_path / f"{label}.out.{form}.nc"), trained.adjust(target)
            )


@pytest.mark.parametrize("method", METHODS)
def test_released_files_open_whole(method):
    ref, hist = doubled()
    paths = list(RELEASED.glob(f"format*/{method}.nc"))
    assert paths, "Run tests/stored/make.py for a new method"
    for path in paths:
        trained = load(path)
        assert type(trained) is CLASSES[method] and (trained.kind, trained.group.name) == ("*", "time.season")
        scen = trained.adjust(hist)
        if method in ("QuantileDeltaChange", "ECDFm", "PTF"):
            wet = hist.values > 2  # Lighter days share a node with dry ones.
            np.testing.assert_allclose(scen.values[wet], ref.values[wet], rtol=1e-7)
        # The others are not exact on a few nodes or a fitted law, but each must double the mean and keep the dry days.
        np.testing.assert_allclose(scen.mean("time"), ref.mean("time"), rtol=0.15 if method == "CDFt" else 0.02)
        np.testing.assert_allclose(qdm_ext.pwet(scen), 2 / 3, atol=0.09 if method == "CDFt" else 0.01)


@pytest.mark.parametrize("method", IN_FORMAT_1)
def test_format_1_is_migrated_and_can_be_saved_again(method, tmp_path):
    hist, path = doubled()[1], RELEASED / f"format1/{method}.nc"
    trained = load(path)
    assert (trained.variable, trained.hist_period, trained.ds.qdm_ext_format) == ("precipitation", None, 3)
    trained.ds.to_netcdf(tmp_path / "again.nc")
    again = load(tmp_path / "again.nc")
    xr.testing.assert_equal(again.ds, xr.load_dataset(path))
    np.testing.assert_array_equal(again.adjust(hist), trained.adjust(hist))


@pytest.mark.parametrize("method", IN_FORMAT_2)
def test_format_2_is_migrated_and_can_be_saved_again(method, tmp_path):
    hist, path = doubled()[1], RELEASED / f"format2/{method}.nc"
    trained = load(path)
    assert (trained.guards, trained.hist_period, trained.ds.qdm_ext_format) == (True, [1981.0, 1983.0, 2], 3)
    trained.ds.to_netcdf(tmp_path / "again.nc")
    again = load(tmp_path / "again.nc")
    xr.testing.assert_equal(again.ds, xr.load_dataset(path))
    np.testing.assert_array_equal(again.adjust(hist), trained.adjust(hist))
    if method.endswith("DeltaChange"):
        np.testing.assert_allclose(again.adjust(hist, preserve_mean_change=True).mean("time"), 2 * hist.mean("time"))
    else:
        with pytest.raises(ValueError, match="preserve_mean_change.*Train it again"):
            again.adjust(hist, preserve_mean_change=True)


def test_the_released_hourly_file_opens_whole():
    ref = hourly_cycle()
    for path in [RELEASED / "format1", *RELEASED.glob("format[2-9]")]:
        daily = ref.resample(time="D").mean().assign_attrs(units="K")
        np.testing.assert_allclose(load(path / "HourlyDisaggregation.nc").adjust(daily), ref, rtol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_xsdba_restores_it_too(method):
    trained, target = train(method, *trio("pr"), group=Grouper("time.month", 3))
    assert json.loads(trained.ds.attrs["_xsdba_adjustment"])["py/object"] == f"qdm_ext.{method}"
    for restore in (xsdba.adjustment.TrainAdjust.from_dataset, CLASSES[method].from_dataset):
        twin = restore(trained.ds)
        assert type(twin) is type(trained) and twin.parameters == trained.parameters
        np.testing.assert_array_equal(twin.adjust(target), trained.adjust(target))
    for restore in (xsdba.adjustment.TrainAdjust.from_dataset, CLASSES[method].from_dataset):
        with pytest.raises(ValueError, match="format 4.*newer.*Upgrade"):
            restore(trained.ds.assign_attrs(qdm_ext_format=4))


@pytest.mark.parametrize("method", METHODS)
def test_an_edited_file_runs_nothing(method, tmp_path, monkeypatch):
    marker = tmp_path / "ran"
    (tmp_path / "planted.py").write_text(f"open({str(marker)!r}, 'w').close()\nclass Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    call = {"py/reduce": [{"py/function": "os.mkdir"}, {"py/tuple": [str(marker)]}]}
    ds = train(method, *trio("pr"))[0].ds
    good = json.loads(ds.attrs["_xsdba_adjustment"])
    state = good["py/state"]
    edits = [
        call,
        good | call,
        good | {"py/object": "planted.Thing"},
        good | {"py/object": "qdm_ext.cli.app.main"},
        good | {"py/state": state | {"seed": [call]}},
        good | {"py/state": state | {"group": {"py/object": "planted.Thing", "py/state": {}}}},
        *(good | {"py/state": state | {key: "planted.Thing"}} for key in state.keys() & {"dist", "transfun"}),
    ]
    for k, edit in enumerate(edits):
        edited = ds.assign_attrs(_xsdba_adjustment=json.dumps(edit))
        edited.to_netcdf(tmp_path / f"{k}.nc")
        with pytest.raises(ValueError):
            load(tmp_path / f"{k}.nc")
        with pytest.raises(ValueError):
            CLASSES[method].from_dataset(edited)
    assert not marker.exists() and "planted" not in sys.modules


def test_a_custom_function_is_passed_again(tmp_path):
    def root(x, k):
        return k * np.sqrt(x)

    ref, hist, sim = trio("pr")
    trained = PTF.train(ref, hist, transfun=root, start={"k": 1}, bounds={"k": (0, np.inf)})
    trained.ds.to_netcdf(tmp_path / "ptf.nc")
    np.testing.assert_array_equal(load(tmp_path / "ptf.nc", transfun=root).adjust(sim), trained.adjust(sim))
    with pytest.raises(ValueError, match=r"load\(path, transfun=f\)"):
        load(tmp_path / "ptf.nc")
    with pytest.raises(ValueError, match="cannot be called"):
        load(tmp_path / "ptf.nc", transfun=lambda x, a: a * x)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.999])
def test_a_file_that_is_cut_short(form, kept, tmp_path):
    path = tmp_path / "trained.nc"
    trained, sim = train("ECDFm", *trio("tas"), group="time.month")
    trained.ds.to_netcdf(path, format=form)
    np.testing.assert_array_equal(load(path).adjust(sim), trained.adjust(sim))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut short"):
        load(path)


def test_other_files_are_refused(tmp_path):
    ref, hist, _ = trio("tas")
    ds = qdm_ext.ECDFm.train(ref, hist).ds
    for message, other in (
        ("not a trained adjustment", ref),
        ("xsdba.adjustment.Scaling", xsdba.Scaling.train(ref, hist).ds),
        ("lacks af", ds.drop_vars("af")),
    ):
        other.to_netcdf(tmp_path / "other.nc")
        with pytest.raises(ValueError, match=message):
            load(tmp_path / "other.nc")
    with pytest.raises(ValueError, match="does not exist"):
        load(tmp_path / "absent.nc")
    with pytest.raises(ValueError, match="holds a ECDFm, not a CDFt"):
        qdm_ext.CDFt.from_dataset(ds)
