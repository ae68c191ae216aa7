"""Write results as compressed NetCDF, Zarr or a table, with their provenance."""

import datetime
import shlex
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from qdm_ext import options
from qdm_ext.cf.attributes import fitting_standard_name
from qdm_ext.cf.bounds import folded
from qdm_ext.cf.series import Series
from qdm_ext.cf.units import is_like, repaired
from qdm_ext.io import storing
from qdm_ext.io.conventions import bounds_and_mappings, conforming
from qdm_ext.io.storing import Layout, check_layout, chunk_shape, read_layout
from qdm_ext.io.tables.writing import write_table

_OTHER_FORMATS = (
    "grib grb grib1 grib2 grb2 tif tiff geotiff asc h5 hdf hdf4 hdf5 he5 xls xlsx ods txt tsv dat json geojson xml "
    "html parquet feather npy npz pkl pickle mat rds rda rdata shp gpkg png jpg pdf svg gz bz2 xz zip tar"
)
OTHER_ENDINGS = [f".{name}" for name in _OTHER_FORMATS.split()]


def provenance() -> str:
    """Give the line of `history` that records this command and the versions that ran it."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("qdm-ext", "xsdba", "xclim", "xarray", "numpy"))
    now = datetime.datetime.now(datetime.UTC)
    return f"{now:%Y-%m-%dT%H:%M:%SZ}: {shlex.join(['qdm-ext', *sys.argv[1:]])} ({versions})"


def check_ending(path: Path, tables: bool = True) -> None:
    """Refuse a name that promises a format which we do not write."""
    ending = path.suffix.lower()
    if ending in OTHER_ENDINGS or (ending == ".csv" and not tables):
        valid = ".nc, .csv or .zarr" if tables else ".nc or .zarr"
        raise ValueError(f"The output '{path}' cannot be written as {ending}. End its name in {valid}.")


def in_units(ds: xr.Dataset, wanted: Mapping[Any, str]) -> xr.Dataset:
    """Convert variables of a result to the units that are `wanted`, by name."""
    for name, units in wanted.items():
        series = Series.of(ds[name], "the result", strict=False)
        source = series.variable
        units = repaired(units)

        # An amount that is asked for is the total of its step.
        stays_an_amount = source.is_amount and is_like(units, "m", "kg m-2")
        span = source.span if stays_an_amount else "month"
        standard_name = source.standard_name
        if standard_name:
            standard_name = fitting_standard_name(standard_name, units)
        target = replace(source, units=units, span=span, standard_name=standard_name)
        if standard_name == source.standard_name and not target.measures_like(source):
            target = replace(target, standard_name=None)

        ds = ds.assign({name: series.converted(target, "--output-units").variable})
    return ds


def _history_with(line: str, attrs: Mapping[Any, Any]) -> str:
    return f"{line}\n{attrs.get('history', '')}".strip()


def as_file(ds: xr.Dataset, observed_attrs: Mapping[str, Any]) -> xr.Dataset:
    """Make the dataset of a result's file: with a title, this command in its history, and CF's attributes."""
    line = provenance()
    ds = ds.assign({name: da.assign_attrs(history=_history_with(line, da.attrs)) for name, da in ds.items()})
    title = "Bias-adjusted " + ", ".join(map(str, ds.data_vars))
    ds = ds.assign_attrs({"title": title} | ds.attrs | {"history": _history_with(line, ds.attrs)})
    at_stations = str(observed_attrs.get("featureType")).lower() == "timeseries"
    return conforming(ds, at_stations)


def as_trained_file(ds: xr.Dataset) -> xr.Dataset:
    """Make the dataset of a saved adjustment. It keeps the bounds of its cells, for its results."""
    ds = folded(ds).drop_encoding().copy()
    for name, variable in ds.variables.items():
        if variable.attrs.get("bounds") not in ds.variables:
            variable.attrs.pop("bounds", None)
        if name in ds.coords and variable.dtype.kind == "f":
            variable.encoding["_FillValue"] = None
    return ds


def write(ds: xr.Dataset, path: Path, layout: Layout | None = None) -> None:
    """Write to `path`: a Zarr store if it ends in .zarr, a table if in .csv, and NetCDF otherwise."""
    ending = path.suffix.lower()
    auxiliary = bounds_and_mappings(ds)
    if ending == ".csv":
        write_table(ds.drop_vars(auxiliary, errors="ignore"), path)
        return

    names = {name: storing.stored_name(name) for name in ds.data_vars}
    if len({*names.values(), *ds.coords}) < len(ds.variables):
        raise ValueError(f"A file cannot tell the names {options.listed(names)} apart. Rename one of them.")
    ds = ds.rename(names).copy()
    for name, variable in ds.variables.items():
        if variable.chunks and (name in ds.coords or name in auxiliary):
            variable.load()

    shapes = {}
    for name, da in ds.items():
        if da.ndim and da.dtype.kind in "fiub":
            shapes[name] = chunk_shape(da, None if name in auxiliary else layout)
    if ending == ".zarr":
        storing.to_zarr(ds, path, shapes if layout else {})
    else:
        storing.to_netcdf(ds, path, shapes)


def dry_run(as_stored: Callable[[xr.Dataset], xr.Dataset], draft: Path, layout: Layout | None, ds: xr.Dataset) -> None:
    """Write a corner of a lazy result with zeros for its values, so that a fault of the writing costs no work."""
    check_layout(layout, ds)
    corner = ds.isel(dict.fromkeys(ds.dims, slice(2)))
    zeros = {name: da.copy(deep=False, data=np.zeros(da.shape, da.dtype)) for name, da in corner.items()}
    corner = corner.assign(zeros)
    with tempfile.TemporaryDirectory(dir=draft.parent) as folder, warnings.catch_warnings(action="ignore"):
        write(as_stored(corner), Path(folder, draft.name))


def add_history(path: Path, lines: Mapping[str, str]) -> None:
    """Add a line to the history of some variables, and of the file, once it is written."""
    if path.suffix.lower() == ".csv" or not lines:
        return
    lines = {storing.stored_name(name): line for name, line in lines.items()}
    lines[""] = "\n".join(f"{name}: {line}" for name, line in lines.items())
    if path.suffix.lower() == ".zarr":
        storing.amend_zarr(path, "history", lines)
    else:
        storing.amend_netcdf(path, "history", lines)


def layout_for(path: Path, asked: str | None) -> Layout | None:
    """Check the name of a result, and read `--chunks`. NetCDF is by default for tools that read map after map."""
    check_ending(path)
    ending = path.suffix.lower()
    if asked is None:
        return None if ending in (".csv", ".zarr") else "maps"
    if ending == ".csv":
        raise ValueError("--chunks lays out NetCDF and Zarr, and the output is a table. Leave it out.")
    return read_layout(asked)
