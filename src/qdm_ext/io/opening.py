"""Open a file in whatever format an installed engine reads, and tell a foreign one from a damaged one."""

import importlib.util
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext.cf.labels import as_text
from qdm_ext.cf.timeaxis import holds_dates
from qdm_ext.io import xarray_internals
from qdm_ext.io.classic import check_whole
from qdm_ext.io.tables import workbook
from qdm_ext.io.tables.dates import RowDates, parts_of
from qdm_ext.io.tables.headings import suggests


class _ForeignFormat(NamedTuple):
    name: str
    package: str
    """The package that has xarray's engine for it."""


# Formats are recognised by the first bytes of a file.
_NETCDF = (b"CDF", b"\x89HDF")
_FOREIGN_FORMATS = {
    b"II*\x00": _ForeignFormat("GeoTIFF", "rioxarray"),
    b"MM\x00*": _ForeignFormat("GeoTIFF", "rioxarray"),
    b"\x0e\x03\x13\x01": _ForeignFormat("HDF4", "rioxarray"),
}
_ARCHIVES = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
}
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz")
_HARMLESS_WARNINGS = (
    r"Unable to decode time axis|Variable\(s\) referenced|.*onsolidated metadata|.*separate the stored chunks"
)


def require(module: str, purpose: str) -> None:
    """Refuse work that needs an optional package, if it is absent."""
    if importlib.util.find_spec(module) is None:
        raise ValueError(f"{purpose} needs the package {module}. Install it with: pip install {module}")


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def is_table(path: Path) -> bool:
    """Recognise a station table by its ending, or by being text."""
    if not path.is_file():
        return False
    start = _first_bytes(path)
    ending = path.suffix.lower()
    has_lines = start.count(b"\n") > 1
    if ending in workbook.ENDINGS:
        return start.startswith(workbook.MAGIC_NUMBERS) or has_lines
    if start.startswith((*_NETCDF, b"GRIB", b"PK\x03")):
        return False
    if path.name.lower().endswith(_TABLE_ENDINGS):
        return True
    is_binary_or_markup = re.search(rb"[\x00-\x08]|^\s*[<{]", start) is not None
    return has_lines and not is_binary_or_markup and ending not in (".nc", ".nc4")


def _refuse_other_contents(path: Path, start: bytes) -> None:
    """Say what a file is, if no engine opens it and its first bytes tell."""
    for magic, description in _ARCHIVES.items():
        if start.startswith(magic):
            raise ValueError(f"'{path}' is {description}, not NetCDF. Unpack it, or save it as CSV.")
    if is_table(path):
        raise ValueError(f"'{path}' is a table, not NetCDF or Zarr. qdm_ext.read_table reads its series.")
    if re.match(rb"\s*<", start):
        raise ValueError(f"'{path}' is a web page or XML, not NetCDF. A download may have failed: read what it says.")


def _detect_format(path: Path) -> tuple[str, dict[str, Any]]:
    """Name the format, and give the arguments of `xarray.open_dataset` that open it."""
    if path.is_dir():
        require("zarr", f"Reading '{path}'")
        return "Zarr", {"engine": "zarr"}
    start = _first_bytes(path)
    if start.startswith(_NETCDF):
        check_whole(path)
        return "NetCDF", {"engine": "netcdf4"}
    if b"GRIB" in start[:100]:
        require("cfgrib", f"'{path}' is GRIB, and reading it")
        return "GRIB", {"engine": "cfgrib", "indexpath": ""}  # No index is left beside the input.

    foreign = _FOREIGN_FORMATS.get(start[:4])
    engine = xarray_internals.engine_that_opens(path, skipped=("netcdf4", "h5netcdf", "store"))
    if engine is not None:
        format_name = foreign.name if foreign else engine
        return format_name, {"engine": engine}
    if foreign:
        require(foreign.package, f"'{path}' is {foreign.name}, and reading it")
    _refuse_other_contents(path, start)
    return "NetCDF", {"engine": "netcdf4"}


def unreadable(path: Path, format_name: str, error: Exception) -> ValueError:
    """Give the error for a file that has failed to be read."""
    cause = getattr(error, "strerror", None) or error
    if isinstance(error, PermissionError):
        return ValueError(f"'{path}' cannot be read ({cause}). Check its permissions.")
    if isinstance(error, ValueError) and "decode" in str(error):
        without_advice = str(error).partition(". Try")[0]
        return ValueError(f"'{path}' has dates or other labels that cannot be decoded: {without_advice}.")
    if format_name not in ("NetCDF", "Zarr"):
        return ValueError(f"'{path}' is {format_name}, but its engine cannot open it ({cause}). Convert it to NetCDF.")
    return ValueError(
        f"'{path}' cannot be read as {format_name} ({cause}). "
        "It may be cut short, damaged or of another format: fetch or write it again."
    )


def open_file(path: str | os.PathLike[str], chunks: Any = None, **options: Any) -> xr.Dataset:
    """Open a NetCDF file, a Zarr store where `path` is a folder, or any format that an installed engine knows."""
    path = Path(path).expanduser().absolute()
    if not path.exists():
        raise ValueError(f"The file '{path}' does not exist. Check the path.")
    try:
        format_name, engine_options = _detect_format(path)
    except OSError as error:
        raise unreadable(path, "NetCDF", error) from error
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _HARMLESS_WARNINGS)
            return xr.open_dataset(path, chunks=chunks, decode_timedelta=False, **engine_options, **options)
    except Exception as error:  # Each backend has its own exceptions for a damaged file.
        raise unreadable(path, format_name, error) from error


def with_dates(ds: xr.Dataset) -> xr.Dataset:
    """Give a time axis to a file that has none, from a variable of dates whose name says so.

    Such dates are numbers or text, such as 19910101 or WRF's 1991-01-01_00:00:00, and not encoded as CF has it.
    """
    if any(coord.ndim == 1 and holds_dates(coord) for coord in ds.coords.values()):
        return ds
    for name, variable in ds.variables.items():
        is_named_as_dates = suggests(str(name).removesuffix("s"), "date")
        has_cf_units = "since" in str(variable.attrs.get("units"))
        if not is_named_as_dates or has_cf_units or variable.ndim != 1 or not variable.size:
            continue
        cells = [cell.removesuffix(".0") for cell in as_text(variable.values)]
        parts = parts_of(pd.Series(cells, dtype=object), dayfirst=None).to_numpy(float).T
        if np.isnan(parts).any():
            continue
        dates = RowDates(*parts.astype(np.int64))
        calendar = variable.attrs.get("calendar") or dates.calendar(np.ones(len(cells), bool))
        if dates.exist(calendar).all():
            return ds.drop_vars([name]).assign_coords({variable.dims[0]: dates.stamps(calendar)})
    return ds
