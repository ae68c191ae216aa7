"""Open a file in whatever format an installed engine reads, and tell a foreign one from a damaged one.

Dates that a file holds as numbers or text, such as 19910101 or WRF's 1991-01-01_00:00:00, and not as CF does.

Tell a classic NetCDF file that is cut short. The NetCDF library would read what is lost as zeros.
"""

import importlib.util
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext.cf.pairing import as_text
from qdm_ext.cf.timeaxis import holds_dates
from qdm_ext.io.tables import workbook
from qdm_ext.io.tables.dates import RowDates, parts_of
from qdm_ext.io.tables.headings import suggests

_VALUE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def _padded(size: int) -> int:
    return -(-size // 4) * 4


def _least_size(file: BinaryIO, version: int) -> int:
    """Read the header of CDF-1, CDF-2 or CDF-5 from its fifth byte, and give where the last value ends."""
    count_bytes = 8 if version == 5 else 4

    def number(size: int = count_bytes) -> int:
        if len(data := file.read(size)) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def skip(each: int = 1) -> None:
        file.seek(_padded(each * number()), 1)

    def listing() -> range:
        number(4)
        return range(number())

    def skip_attributes() -> None:
        for _ in listing():
            skip()
            skip(_VALUE_BYTES[number(4)])

    records, lengths, ends, in_records = number(), [], [], []
    for _ in listing():
        skip()
        lengths.append(number())
    skip_attributes()
    for _ in listing():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _VALUE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # The size again, which overflows for large variables.
        ends.append(number(4 if version == 1 else 8) + size)
        if 0 in shape:
            in_records.append((ends.pop(), size))
    if records not in (0, 256**count_bytes - 1):  # A stream does not count its records.
        stride = sum(_padded(size) if len(in_records) > 1 else size for _, size in in_records)
        ends += [end + (records - 1) * stride for end, _ in in_records]
    return max(ends, default=0)


def check_whole(path: Path) -> None:
    """Raise an OSError if the file is of a classic format, and ends before its values do."""
    with path.open("rb") as file:
        if (magic := file.read(4)) not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        try:
            is_whole = _least_size(file, magic[3]) <= path.stat().st_size
        except (EOFError, LookupError, ValueError, OverflowError):
            is_whole = False
    if not is_whole:
        raise OSError("it ends before its data do")


def with_dates(ds: xr.Dataset) -> xr.Dataset:
    """Give a time axis to a file that has none, from a variable of dates whose name says so."""
    if any(coord.ndim == 1 and holds_dates(coord) for coord in ds.coords.values()):
        return ds
    for name, variable in ds.variables.items():
        is_named = suggests(str(name).removesuffix("s"), "date") and "since" not in str(variable.attrs.get("units"))
        if not (is_named and variable.ndim == 1 and variable.size):
            continue
        cells = [cell.removesuffix(".0") for cell in as_text(variable.values)]
        parts = parts_of(pd.Series(cells, dtype=object), None).to_numpy(float).T
        if np.isnan(parts).any():
            continue
        dates = RowDates(*parts.astype(np.int64))
        calendar = variable.attrs.get("calendar") or dates.calendar(np.ones(len(cells), bool))
        if dates.exist(calendar).all():
            return ds.drop_vars([name]).assign_coords({variable.dims[0]: dates.stamps(calendar)})
    return ds


_HARMLESS = r"Unable to decode time axis|Variable\(s\) referenced|.*onsolidated metadata|.*separate the stored chunks"


_NETCDF = (b"CDF", b"\x89HDF")
_FOREIGN = {
    b"GRIB": ("GRIB", "cfgrib"),
    b"II*\x00": ("GeoTIFF", "rioxarray"),
    b"MM\x00*": ("GeoTIFF", "rioxarray"),
    b"\x0e\x03\x13\x01": ("HDF4", "rioxarray"),
}
_PACKED = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
}
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def is_table(path: Path) -> bool:
    """Tell a station table by its ending, or by being text."""
    if path.is_file() and path.suffix.lower() in workbook.ENDINGS:
        return _start(path).startswith(workbook.MARKS) or _start(path).count(b"\n") > 1
    if not path.is_file() or (start := _start(path)).startswith((*_NETCDF, b"GRIB", b"PK\x03")):
        return False
    is_text = start.count(b"\n") > 1 and not re.search(rb"[\x00-\x08]|^\s*[<{]", start)
    return path.name.lower().endswith(_TABLE_ENDINGS) or (is_text and path.suffix.lower() not in (".nc", ".nc4"))


def _engine(path: Path) -> tuple[str, dict[str, Any]]:
    """Name the format, and give the arguments that open it."""
    if path.is_dir():
        require("zarr", f"Reading '{path}'")
        return "Zarr", {"engine": "zarr"}
    start = _start(path)
    if start.startswith(_NETCDF):
        check_whole(path)
        return "NetCDF", {"engine": "netcdf4"}
    name, package = next((about for magic, about in _FOREIGN.items() if start.startswith(magic)), (None, None))
    if name == "GRIB" or b"GRIB" in start[:100]:
        require("cfgrib", f"'{path}' is GRIB, and reading it")
        return "GRIB", {"engine": "cfgrib", "indexpath": ""}  # No index is left beside the input.
    for key, engine in xr.backends.list_engines().items():
        if key not in ("netcdf4", "h5netcdf", "store") and engine.guess_can_open(path):
            return name or key, {"engine": key}
    if package:
        require(package, f"'{path}' is {name}, and reading it")
    if packed := next((what for magic, what in _PACKED.items() if start.startswith(magic)), None):
        raise ValueError(f"'{path}' is {packed}, not NetCDF. Unpack it, or save it as CSV.")
    if is_table(path):
        raise ValueError(f"'{path}' is a table, not NetCDF or Zarr. qdm_ext.read_table reads its series.")
    if re.match(rb"\s*<", start):
        raise ValueError(f"'{path}' is a web page or XML, not NetCDF. A download may have failed: read what it says.")
    return "NetCDF", {"engine": "netcdf4"}


def require(module: str, purpose: str) -> None:
    """Refuse work that needs an optional package, if it is absent."""
    if importlib.util.find_spec(module) is None:
        raise ValueError(f"{purpose} needs the package {module}. Install it with: pip install {module}")


def open_file(path: str | os.PathLike[str], chunks: Any = None, **options: Any) -> xr.Dataset:
    """Open a NetCDF file, a Zarr store where `path` is a folder, or any format that an installed engine knows."""
    path = Path(path).expanduser().absolute()
    if not path.exists():
        raise ValueError(f"The file '{path}' does not exist. Check the path.")
    name = "NetCDF"
    try:
        name, engine = _engine(path)
    except OSError as error:
        raise unreadable(path, name, error) from error
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _HARMLESS)
            return xr.open_dataset(path, chunks=chunks, decode_timedelta=False, **engine, **options)
    except Exception as error:  # Each backend has its own exceptions for a damaged file.
        raise unreadable(path, name, error) from error


def unreadable(path: Path, name: str, error: Exception) -> ValueError:
    """Give the error for a file of the format `name` that has failed to be read."""
    cause = getattr(error, "strerror", None) or error
    if isinstance(error, PermissionError):
        return ValueError(f"'{path}' cannot be read ({cause}). Check its permissions.")
    if isinstance(error, ValueError) and "decode" in str(error):
        return ValueError(
            f"'{path}' has dates or other labels that cannot be decoded: {str(error).partition('. Try')[0]}."
        )
    if name not in ("NetCDF", "Zarr"):
        return ValueError(f"'{path}' is {name}, but its engine cannot open it ({cause}). Convert it to NetCDF.")
    return ValueError(
        f"'{path}' cannot be read as {name} ({cause}). "
        "It may be cut short, damaged or of another format: fetch or write it again."
    )
