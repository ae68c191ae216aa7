"""Outputs are valid CF. The outside checkers run where they are installed, as in `tox -e conventions`."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
import xclim

import archives
import qdm_ext
from cases import field, told, trio
from commands import FILES, cli, save

RUN = f"run -m ECDFm {FILES} --group time.month -o out.nc"
GRIDDED = ["regular", "rotated", "monthly", "hourly", "future", "saved"]


def written(case):
    """Write out.nc, and give the observations and the series whose dates it has."""
    ref, hist, sim = archives.monthly("pr") if case == "monthly" else archives.grids()
    if case == "rotated":
        ref = archives.rotated(field("tas"))
        hist, sim = archives.grids(lat=np.arange(48.0, 53))[1:]
        hist, sim = (
            ds.assign_coords(lon=ds.lon.copy(data=ds.lon + 9)).assign(lon_bnds=ds.lon_bnds.variable + 9)
            for ds in (hist, sim)
        )
    ref = archives.gauges(field("tas")) if case == "stations" else archives.hours() if case == "hourly" else ref
    save(ref, hist, sim)
    if case == "hourly":
        cli("hourly --ref ref.nc --daily sim.nc -o out.nc")
    elif case == "future":
        cli(f"run -m QuantileDeltaChange {FILES} --time-axis future -o out.nc")
    elif case == "saved":
        cli("train -m ECDFm --ref ref.nc --hist hist.nc --group time.month -o trained.nc")
        cli("adjust trained.nc --sim sim.nc -o out.nc")
    else:
        cli(RUN)
    return ref, sim


@pytest.mark.parametrize("case", [*GRIDDED, "stations"])
def test_bounds_and_labels_are_kept(case):
    ref, sim = written(case)
    ds = xr.load_dataset("out.nc")
    bounds = ds[ds.time.bounds].values
    assert (bounds[1:, 0] == bounds[:-1, 1]).all() and bounds[[0, -1], [0, 1]].tolist() == sim.time_bnds.values[
        [0, -1], [0, 1]
    ].tolist()
    for name in ref.variables.keys() & {"lat_bnds", "lon_bnds", "rlat_bnds", "rlon_bnds", "id"}:
        np.testing.assert_array_equal(ds[name], ref[name])
    for variable in ds.variables.values():
        assert all(variable.attrs[key] in ds.variables for key in variable.attrs.keys() & {"bounds", "grid_mapping"})
    assert ds.attrs.get("featureType") == ref.attrs.get("featureType") and not any(
        "vertex" in name for name in ds.variables
    )
    if case == "rotated":
        corner = archives.unrotated(ds.rlat.values[:, None] + 0.22, ds.rlon.values + 0.22)
        np.testing.assert_allclose([ds[ds[name].bounds][..., 2] for name in ("lat", "lon")], corner)
        assert archives.POLE.items() <= ds[ds.tas.grid_mapping].attrs.items()
        np.testing.assert_allclose([ds.lat, ds.lon], archives.unrotated(ds.rlat.values[:, None], ds.rlon.values))


@pytest.mark.skipif(not shutil.which("compliance-checker"), reason="the IOOS compliance checker is not installed")
@pytest.mark.parametrize("case", [*GRIDDED, "stations"])
def test_the_compliance_checker_finds_no_error(case):
    written(case)
    test = xr.load_dataset("out.nc").Conventions.lower().replace("-", ":")
    subprocess.run(
        ["compliance-checker", "--test", test, "--format", "json", "--output", "cf.json", "out.nc"], check=False
    )
    with open("cf.json") as file:
        checks = json.load(file)[test]["high_priorities"]
    assert checks and [message for check in checks for message in check["msgs"]] == []


@pytest.mark.skipif(not shutil.which("cdo"), reason="CDO is not installed")
@pytest.mark.parametrize("case", GRIDDED)
def test_cdo_reads_and_remaps(case):
    written(case)
    for words in (["sinfon", "out.nc"], ["infon", "-remapcon,r72x36", "-seltimestep,1/3", "out.nc"]):
        done = subprocess.run(["cdo", "-s", "-L", *words], capture_output=True, text=True, check=True)
        assert not done.stderr and "Warning" not in done.stdout


@pytest.mark.filterwarnings("ignore:Variable does not have a `cell_methods`", "ignore:The 'name' property")
def test_the_future_axis_is_regular_and_a_new_leap_day_repeats_the_28th():
    ref, hist, sim = trio("tas", calendar="standard")
    plain = qdm_ext.adjust("QuantileDeltaChange", ref, hist, sim)
    future = qdm_ext.adjust("QuantileDeltaChange", ref, hist, sim, time_axis="future")
    np.testing.assert_array_equal(future.time, sim.time)
    np.testing.assert_array_equal(
        future.sel(time=slice("2072-02-28", "2072-03-01")), plain.sel(time=["1982-02-28", "1982-02-28", "1982-03-01"])
    )
    assert xclim.atmos.tg_mean(future).notnull().all()


def test_long_observations_on_a_short_future_get_a_warning():
    _, hist, sim = trio("tas", years=10)
    messages = told(qdm_ext.adjust, "QuantileDeltaChange", field("tas", 1976, 19), hist, sim, time_axis="future")[1]
    assert len(messages) == 1 and "time_axis" in messages[0]
