"""Chunks that we read and write ourselves, against the NetCDF library."""

import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from qdm_ext.io import direct as deflate
from qdm_ext.io import storing
from qdm_ext.io.direct import lazy_values

SHAPE, DIMS = (9, 50, 60), ("time", "lat", "lon")
FAST = {"zlib": True, "shuffle": True, "chunksizes": (2, 40, 45)}


def stored(path, dtype="f4", steps=9, attrs=(), **storage):
    values = np.random.default_rng(0).integers(-120, 120, SHAPE)
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip(DIMS, SHAPE, strict=True):
            file.createDimension(dim, size)
        variable = file.createVariable("v", dtype, DIMS, **(FAST | storage))
        variable[:steps] = values[:steps]
        variable.setncatts(dict(attrs))
    return path


def read(path, monkeypatch):
    """Give our values, xarray's, and whether we have unpacked any chunk."""
    unpacked, unpack = [], deflate.unpack
    monkeypatch.setattr(deflate, "unpack", lambda *args: unpacked.append(unpack(*args)))
    with xr.open_dataarray(path) as da:
        return lazy_values(da, path, {"time": 5, "lat": 50, "lon": 31}).compute(), da.values, bool(unpacked)


@pytest.mark.parametrize(
    ("options", "is_direct"),
    [
        ({}, True),
        ({"dtype": "f8", "complevel": 9}, True),
        ({"shuffle": False, "fill_value": 7}, True),
        ({"zlib": False, "attrs": {"missing_value": np.float32(3)}}, True),
        ({"dtype": "i2", "fill_value": -5, "attrs": {"scale_factor": 0.01, "add_offset": 280.0}}, True),
        ({"dtype": "i2", "attrs": {"scale_factor": np.float32(0.1)}}, True),
        ({"dtype": "i1", "chunksizes": (9, 50, 60), "attrs": {"_Unsigned": "true"}}, True),
        ({"fletcher32": True}, False),
        ({"dtype": ">f4", "endian": "big"}, False),
        ({"steps": 0}, False),
        ({"chunksizes": (1, 5, 5)}, False),
        ({"zlib": False, "chunksizes": None, "contiguous": True}, False),
    ],
)
def test_values_are_those_of_xarray(tmp_path, monkeypatch, options, is_direct):
    ours, theirs, direct = read(stored(tmp_path / "a.nc", **options), monkeypatch)
    np.testing.assert_array_equal(ours, theirs, strict=True)
    assert direct == is_direct


def test_a_file_that_was_written_in_part(tmp_path, monkeypatch):
    ours, theirs, _ = read(stored(tmp_path / "a.nc", steps=7, fill_value=-999), monkeypatch)
    assert np.isnan(ours[7:]).all()
    np.testing.assert_array_equal(ours, theirs)


def test_a_damaged_chunk_is_an_error(tmp_path):
    path = stored(tmp_path / "a.nc")
    data = bytearray(path.read_bytes())
    data[-9000:-8990] = b"0123456789"
    path.write_bytes(data)
    with xr.open_dataarray(path) as da, pytest.raises(RuntimeError, match="NetCDF"):
        lazy_values(da, path, dict(da.sizes)).compute()


@given(
    st.tuples(*[st.integers(1, size) for size in (7, 3, 4)]),
    st.sampled_from(["f4", "f8", "i1", "i2", "u2"]),
    st.sampled_from([None, {"lat": 1}, {"time": 3, "lon": 3}]),
)
def test_the_netcdf_library_reads_what_we_write(tmp_path, chunk, dtype, lazy):
    ds = xr.Dataset({"é": (DIMS, np.arange(84).reshape(7, 3, 4).astype(dtype), {"units": "K"})})
    ds["gaps"] = ds["é"].where(ds["é"] % 5 > 0).T.assign_attrs(units="K")
    storing.to_netcdf(ds.chunk(lazy) if lazy else ds.copy(), tmp_path / "a.nc", {"é": chunk, "gaps": chunk[::-1]})
    found = xr.load_dataset(tmp_path / "a.nc", engine="netcdf4")
    xr.testing.assert_identical(found, ds)
    encoding = found["é"].encoding
    assert (encoding["chunksizes"], encoding["zlib"], encoding["shuffle"], encoding["dtype"]) == (chunk, 1, 1, dtype)


@pytest.mark.parametrize("lost", ["name", "module"])
def test_without_xarrays_lock_the_values_are_the_same(tmp_path, monkeypatch, lost):
    path = stored(tmp_path / "a.nc")
    fast, _, was_direct = read(path, monkeypatch)
    if lost == "name":
        monkeypatch.delattr("xarray.backends.locks.HDF5_LOCK")
    else:
        monkeypatch.setitem(sys.modules, "xarray.backends.locks", None)
    slow, _, is_direct = read(path, monkeypatch)
    assert was_direct and not is_direct
    np.testing.assert_array_equal(slow, fast, strict=True)


@pytest.mark.parametrize("lost", ["store", "method", "signature"])
def test_without_xarrays_store_the_file_is_the_same(tmp_path, monkeypatch, lost):
    computed = []

    def counted(block):
        computed.append(block.shape)
        return block

    def written(path):
        values = xr.DataArray(np.arange(84.0).reshape(7, 3, 4)).chunk().data
        lazy = values.map_blocks(counted, meta=np.empty((0, 0, 0)))
        storing.to_netcdf(xr.Dataset({"v": (DIMS, lazy, {"units": "K"})}), path, {"v": (2, 3, 4)})
        return xr.load_dataset(path, engine="netcdf4")

    fast = written(tmp_path / "fast.nc")
    monkeypatch.setattr(storing, "_write_chunks", lambda *_: pytest.fail("The fast path was taken."))
    if lost == "store":
        # xarray itself still needs the store, so only our module is shown an xarray without it.
        monkeypatch.setattr("qdm_ext.io.xarray_internals.xr", object())
    elif lost == "method":
        monkeypatch.delattr(xr.Dataset, "dump_to_store")
    else:
        monkeypatch.setattr(xr.Dataset, "dump_to_store", lambda self, store, required: None)
    slow = written(tmp_path / "slow.nc")

    xr.testing.assert_identical(slow, fast)
    for key in ("chunksizes", "zlib", "complevel", "shuffle", "dtype"):
        assert slow["v"].encoding[key] == fast["v"].encoding[key]
    assert len(computed) == 2  # Once for each file.
