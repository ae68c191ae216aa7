"""Write results as compressed NetCDF or Zarr, with their provenance."""

import datetime
import shlex
import sys
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from qdm_ext.engine.blocks import block_shape

_NETCDF_CHUNK_VALUES = 2**20
_STALE = {"tracking_id", "creation_date", "coordinates", "frequency", "table_id", "external_variables", "Conventions"}
_STALE_PREFIXES = ("_", "geospatial_", "time_coverage_", "grid", "nominal_resolution")


def provenance() -> str:
    """Give the line of `history` that records this command and the versions that ran it."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("qdm-ext", "xsdba", "xclim", "xarray", "numpy"))
    now = datetime.datetime.now(datetime.UTC)
    return f"{now:%Y-%m-%dT%H:%M:%SZ}: {shlex.join(['qdm-ext', *sys.argv[1:]])} ({versions})"


def as_file(ds: xr.Dataset, source_attrs: Mapping[str, Any]) -> xr.Dataset:
    """Make the file's dataset, keeping those global attributes of the source that are still true."""
    kept = {
        key: value for key, value in source_attrs.items() if key not in _STALE and not key.startswith(_STALE_PREFIXES)
    }
    line = provenance()
    ds = ds.assign(
        {n: da.assign_attrs(history=f"{line}\n{da.attrs.get('history', '')}".strip()) for n, da in ds.items()}
    )
    history = "\n".join(str(text) for text in (line, ds.attrs.get("history"), kept.get("history")) if text)
    return ds.assign_attrs(kept | {"Conventions": "CF-1.8", "history": history})


def _without_inherited_encoding(ds: xr.Dataset) -> xr.Dataset:
    calendars = {name: c.encoding["calendar"] for name, c in ds.coords.items() if "calendar" in c.encoding}
    ds = ds.drop_encoding().copy()
    for name, variable in ds.variables.items():
        if variable.attrs.get("bounds") not in ds.variables:
            variable.attrs.pop("bounds", None)
        if name in ds.coords and variable.dtype.kind == "f":
            variable.encoding["_FillValue"] = None
        if name in calendars and variable.dtype.kind == "M":
            variable.encoding["calendar"] = calendars[name]
        if "grid_mapping" in variable.attrs and variable.attrs["grid_mapping"] not in ds.variables:
            del variable.attrs["grid_mapping"]
    return ds


def write(ds: xr.Dataset, path: Path) -> None:
    """Write to `path`, a Zarr store if it ends in .zarr."""
    ds = _without_inherited_encoding(ds)
    # Zarr needs equal chunks, and a compressed NetCDF chunk should be written by one task.
    ds = ds.chunk({dim: max(sizes) for dim, sizes in ds.chunks.items()}) if ds.chunks else ds
    ds = ds.assign_coords(ds.coords.to_dataset().compute().coords)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Consolidated metadata|Zarr (V3|format 3) specification)")
        if path.suffix == ".zarr":
            ds.to_zarr(path, mode="w-")  # Not compute=False: dask loses a P2P shuffle behind a delayed object.
            return
        for da in (da for da in ds.data_vars.values() if da.ndim):
            largest = [max(sizes) for sizes in da.chunks] if da.chunks else da.shape
            da.encoding.update(
                zlib=True, complevel=1, shuffle=True, chunksizes=tuple(block_shape(largest, _NETCDF_CHUNK_VALUES))
            )
        ds.to_netcdf(path, engine="netcdf4")
