import os
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from cases import field, run, trio
from commands import FILES, cli, out, refused, save
from qdm_ext.io.storing import chunk_shape, read_layout


@pytest.mark.parametrize(
    ("sizes", "maps"),
    [
        ({"time": 900, "lat": 300, "lon": 600}, (1, 300, 600)),
        ({"time": 900, "lat": 64, "lon": 64}, (4, 64, 64)),
        ({"lon": 200, "lat": 100, "time": 900}, (200, 100, 1)),
        ({"member": 5, "time": 900, "lat": 128, "lon": 128}, (1, 1, 128, 128)),
        ({"time": 900, "station": 3}, (900, 3)),
    ],
)
def test_a_chunk_holds_one_map_or_a_few_small_ones(sizes, maps):
    coords = {dim: np.linspace(0, 9, sizes[dim]) for dim in sizes.keys() & {"lat", "lon"}}
    coords["time"] = xr.date_range("2001", periods=900)
    da = xr.DataArray(np.broadcast_to(0.0, tuple(sizes.values())), coords, list(sizes))
    assert chunk_shape(da, "maps") == maps
    assert chunk_shape(da, "series")[da.get_axis_num("time")] == 900


@given(
    st.dictionaries(st.from_regex(r"[a-z_]{1,6}", fullmatch=True), st.integers(1, 9999) | st.just(-1), min_size=1),
    st.sampled_from(["=", "/", ": "]),
)
def test_lengths_are_read_as_written(lengths, sign):
    assert read_layout(", ".join(f"{dim}{sign}{n}" for dim, n in lengths.items())) == lengths


@given(st.text("timeaps=,/-0123 ²"))
def test_any_text_is_a_layout_or_an_error(text):
    try:
        layout = read_layout(text)
    except ValueError as error:
        assert "--chunks" in str(error)
    else:
        assert layout == "maps" or all(n > 0 or n == -1 for n in layout.values())


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("target", "flag", "chunk"),
    [
        ("out.nc", "", (14, 30, 37)),
        ("out.nc", "--chunks series", (730, 30, 37)),
        ("out.nc", "--chunks lat=7,time=100", (100, 7, 37)),
        ("out.zarr", "--chunks time=100,lon=-1,lat=99", (100, 30, 37)),
    ],
)
def test_yearly_files_to_any_layout(monkeypatch, target, flag, chunk, lazy):
    ref = field("tas", years=2, lat=np.linspace(45, 46, 30), lon=np.linspace(-2, 1, 37)).astype("f4")
    _, hist, sim = save(*trio("tas", years=2))
    for year, da in ref.groupby("time.year"):
        da.to_netcdf(f"obs_{year}.nc", encoding={"tas": {"zlib": True, "chunksizes": (1, 30, 37)}})
    if lazy:
        monkeypatch.setattr("qdm_ext.cli.execution._IN_MEMORY_BYTES", 0)
    os.mkdir("scratch")
    with dask.config.set({"array.chunk-size": "4MB", "temporary-directory": "scratch"}):
        cli(f"run -m ECDFm --ref obs_*.nc --hist hist.nc --sim sim.nc -o {target} {flag}")
    found = xr.load_dataset(target).tas
    assert tuple(found.encoding["preferred_chunks"].values()) == chunk and not os.listdir("scratch")
    np.testing.assert_array_equal(found, run("ECDFm", ref, hist, sim))


@pytest.mark.parametrize("method", ["QuantileDeltaChange", "QuantileDeltaMapping"])
def test_every_command_works_through_scratch_files(monkeypatch, method):
    arrays = trio("tas")
    for role, da in zip(("ref", "hist", "sim"), arrays, strict=True):
        da.to_netcdf(f"{role}.nc", encoding={"tas": {"chunksizes": (100, 2, 3)}})
    monkeypatch.setattr("qdm_ext.cli.execution._IN_MEMORY_BYTES", 0)
    with dask.config.set({"array.chunk-size": "300kB"}):
        cli(f"train -m {method} {FILES} -o trained.nc")
        cli("adjust --trained trained.nc --ref ref.nc --sim sim.nc --chunks time=9 -o out.nc")
        cli(f"compare -m {method} {FILES}")
    np.testing.assert_allclose(out(), run(method, *arrays), rtol=1e-12)
    assert "failed" not in Path("comparison.html").read_text()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--chunks tim=3 -o out.nc", "Did you mean 'time'"),
        ("--chunks time=0 -o out.nc", "at least 1"),
        ("--chunks time=1,time=2 -o out.nc", "named once"),
        ("--chunks maps -o out.csv", "is a table"),
    ],
)
def test_a_layout_that_cannot_be_is_refused(capsys, flags, cause):
    save(*trio("tas"))
    assert cause in refused(f"run -m ECDFm {FILES} {flags}", capsys)
