"""Open NetCDF files and Zarr stores, refusing damaged ones."""

import importlib.util
import os
import warnings
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr
from scipy.io import netcdf_file

_HARMLESS = r"Unable to decode time axis|Variable\(s\) referenced|.*onsolidated metadata|.*separate the stored chunks"


def require(module: str, purpose: str) -> None:
    """Refuse work that needs a package of the `distributed` extra, if it is absent."""
    if importlib.util.find_spec(module) is None:
        raise ValueError(f"{purpose} needs the package {module}. Install it with: pip install {module}")


def _check_classic(path: Path) -> None:
    """Fail on a NetCDF 3 file that is cut short, whose missing part the NetCDF library would read as zeros."""
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in (b"CDF\x01", b"CDF\x02"):
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            try:
                netcdf_file(file, mmap=True).close()
            except (ValueError, TypeError, IndexError):
                raise OSError("it ends before its data do") from None
    elif magic == b"CDF\x05":
        with netCDF4.Dataset(path) as nc:
            if sum(int(v.size) * v.dtype.itemsize for v in nc.variables.values()) > path.stat().st_size:
                raise OSError("it ends before its data do")


def open_file(path: str | os.PathLike[str], chunks: Any = None, **options: Any) -> xr.Dataset:
    """Open a NetCDF file, or a Zarr store where `path` is a folder."""
    path = Path(path).expanduser().absolute()
    if not path.exists():
        raise ValueError(f"The file '{path}' does not exist. Check the path.")
    if path.is_dir():
        require("zarr", f"Reading '{path}'")
    try:
        if not path.is_dir():
            _check_classic(path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _HARMLESS)
            engine = "zarr" if path.is_dir() else "netcdf4"
            return xr.open_dataset(path, engine=engine, chunks=chunks, decode_timedelta=False, **options)
    except Exception as error:  # Each backend has its own exceptions for a damaged file.
        cause = getattr(error, "strerror", None) or error
        raise ValueError(
            f"'{path}' cannot be read as {'Zarr' if path.is_dir() else 'NetCDF'} ({cause}). "
            "It may be cut short, damaged or of another format: fetch or write it again."
        ) from error
