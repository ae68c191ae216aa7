"""Files as archives and models deliver them, and what would stop the writing."""

import json
import os
from pathlib import Path

import dask.system
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tables
from cases import field, run, trio
from commands import FILES, cli, out, refused, save
from qdm_ext import read_table
from qdm_ext.engine.blocks import cores
from qdm_ext.io.reading import Inputs, Request
from qdm_ext.pipeline.running import TrainTask

RUN = f"run -m ECDFm {FILES}"


def opened(*patterns, name=None):
    return Inputs().series(Request("--ref", patterns, name))


@pytest.mark.parametrize(
    ("dtype", "attrs", "stored"),
    [
        ("i2", {"_Unsigned": "true", "valid_range": np.array([2, -6], "i2")}, [1, 2, -6, -5]),
        ("i2", {"_Unsigned": "true", "valid_min": np.int16(2), "valid_max": np.int16(-6)}, [1, 2, -6, -5]),
        ("i2", {"add_offset": 1e5, "valid_range": np.array([-3e4, 3e4])}, [-30001, -30000, 30000, 30001]),
        ("f4", {"add_offset": 1e5, "valid_range": np.array([-5, 5], "f4")}, [-6, -5, 5, 6]),
    ],
)
def test_the_valid_range_is_the_netcdf_library_s(dtype, attrs, stored):
    with netCDF4.Dataset("ref.nc", "w") as file:
        file.createDimension("time", 4)
        file.createVariable("time", "f8", "time").units = "days since 2001-01-01"
        file["time"][:] = range(4)
        variable = file.createVariable("ps", dtype, "time")
        variable.set_auto_maskandscale(False)
        variable.setncatts({"units": "Pa", "scale_factor": 0.5} | attrs)
        variable[:] = stored
    with netCDF4.Dataset("ref.nc") as file:
        expected = file["ps"][:].filled(np.nan)
    assert np.isfinite(expected).sum() == 2
    np.testing.assert_array_equal(opened("ref.nc"), expected)


def test_a_range_that_the_stored_type_cannot_hold_is_unpacked():
    da = field("tas", years=1).rename("ps").assign_attrs(units="Pa", valid_range=np.array([50_000, 110_000], "i4"))
    da = da.copy(data=np.round(da.values * 360))
    da.to_netcdf(
        "ref.nc", encoding={"ps": {"dtype": "i2", "add_offset": 1e5, "scale_factor": 1.0, "_FillValue": -32768}}
    )
    np.testing.assert_array_equal(opened("ref.nc"), da.where(da <= 110_000))


@pytest.mark.parametrize(
    ("name", "dim", "form", "dtype"), [("date", "date", "%Y%m%d", "i8"), ("Times", "Time", "%F_%T", "S19")]
)
def test_dates_as_numbers_or_text(name, dim, form, dtype):
    days = pd.date_range("2001", periods=40)
    xr.Dataset(
        {"t": (dim, np.arange(40.0), {"units": "K"}), name: (dim, np.array(days.strftime(form), dtype))}
    ).to_netcdf("ref.nc")
    assert (opened("ref.nc")[dim] == days.values).all()


def test_interleaved_files_are_joined_in_order():
    whole = field("tas", years=2)
    for season, part in whole.groupby("time.season"):
        part.to_netcdf(f"{season}.nc")
    xr.testing.assert_equal(opened("*.nc"), whole)


def test_yearly_files_of_running_totals_lose_no_midnight():
    hours = pd.date_range("2001-12-01 01:00", periods=24 * 60, freq="h")
    fallen = np.random.default_rng(0).gamma(0.5, 1, (60, 24))
    da = xr.DataArray(fallen.cumsum(axis=1).ravel(), {"time": hours}, name="rain", attrs={"units": "mm"})
    for year, part in da.groupby("time.year"):
        part.to_netcdf(f"{year}.nc")
    with pytest.warns(UserWarning, match="accumulates"):
        np.testing.assert_allclose(opened("*.nc"), fallen.ravel(), atol=1e-12)


def test_a_damaged_chunk_names_its_store(capsys):
    sim = save(*trio("tas"))[2]
    sim.to_dataset().to_zarr("sim.zarr", zarr_format=2, encoding={"tas": {"chunks": sim.shape}})
    os.truncate("sim.zarr/tas/0.0.0", 100)
    assert "sim.zarr" in refused("run -m ECDFm --ref ref.nc --hist hist.nc --sim sim.zarr -o out.nc", capsys)


def test_any_json_is_an_attribute():
    odd = {"a": True, "b": None, "c": {"d": [1]}, "e": [1, "f"], "g": [[1], [2]]}
    sim = save(*trio("tas"))[2]
    sim.assign_attrs(odd).to_dataset().assign_attrs(odd).to_zarr("sim.zarr", zarr_format=2)
    cli("run -m ECDFm --ref ref.nc --hist hist.nc --sim sim.zarr -o out.nc")
    found = xr.load_dataset("out.nc")
    assert (
        {key: json.loads(found.attrs[key]) for key in odd}
        == odd
        == {key: json.loads(found.tas.attrs[key]) for key in odd}
    )


@pytest.mark.parametrize("ending", ["nc", "zarr", "csv"])
def test_a_name_with_a_slash_and_a_line_break(ending):
    series = [
        da[:, 0, 0].drop_vars(["lat", "lon"]).assign_attrs(units="mph", standard_name="wind_speed") for da in trio("pr")
    ]
    for role, da in zip(("ref", "hist", "sim"), series, strict=True):
        Path(f"{role}.csv").write_text('date,"A/B\rC"\n' + da.to_pandas().to_csv(header=False), newline="")
    cli(f"run -m ECDFm --ref ref.csv --hist hist.csv --sim sim.csv --units mph --variable wind -o out.{ending}")
    found = read_table("out.csv") if ending == "csv" else xr.load_dataset(f"out.{ending}")["A_B C"]
    np.testing.assert_allclose(found, run("ECDFm", *(da.rename("wind") for da in series)))
    assert found.attrs.get("units", "mile/h") == "mile/h"


def test_a_carriage_return_stays_in_its_cell():
    save(*(da[:, 0, :2].drop_vars("lat").rename(lon="site").assign_coords(site=["A\r=1", "B"]) for da in trio("tas")))
    cli(f"{RUN} -o out.csv")
    assert list(pd.read_csv("out.csv")) == ["date", "A\r=1", "B"]


def test_what_stops_the_writing_is_found_before_the_work(capsys, monkeypatch):
    save(*trio("tas"))
    monkeypatch.setattr(TrainTask, "__call__", lambda *_: pytest.fail("The work has begun."))
    assert "Write it as .nc" in refused(f"{RUN} -o out.csv", capsys)


def test_what_is_told_of_one_table_is_not_forced_on_another(capsys):
    frames = [tables.frame(seed, gaps=False) for seed in (0, 1)]
    frames[0].to_csv("ref.csv", header=False), frames[1].to_csv("model.csv")
    line = "run -m ECDFm --ref ref.csv --hist model.csv --sim model.csv --var pr --units mm/d -o out.nc"
    assert "--columns" in refused(line, capsys)
    cli(f"{line} --columns day,{','.join(tables.NAMES)}")
    assert "'model.csv' was read without" in capsys.readouterr().err
    np.testing.assert_allclose(out().mean("time"), frames[0].mean(), rtol=0.02)


def test_threads_keep_to_a_quota(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(dask.system, "CPU_COUNT", 3)
    assert cores() == 3
