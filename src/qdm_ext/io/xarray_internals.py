"""The private and undocumented names of xarray that the package uses. No other module may use one.

Each is looked up when it is needed, never on import. Where a name serves a fast path and xarray no longer has it, the
function here says so, and its caller goes through xarray's public interface.
"""

import contextlib
from pathlib import Path

import xarray as xr

_NAME_HAS_CHANGED = (ImportError, AttributeError, TypeError)


def hdf5_lock() -> contextlib.AbstractContextManager[object] | None:
    """Give the lock under which xarray calls HDF5, or None if it cannot be found."""
    try:
        from xarray.backends.locks import HDF5_LOCK
    except _NAME_HAS_CHANGED:
        return None
    if not isinstance(HDF5_LOCK, contextlib.AbstractContextManager):
        return None
    return HDF5_LOCK


def shape_in_file(da: xr.DataArray) -> tuple[int, ...] | None:
    """Give the shape that a variable has in the file that it was opened from, or None if xarray does not tell."""
    return da.encoding.get("original_shape")


def write_without_lazy_values(ds: xr.Dataset, path: Path) -> bool:
    """Write a NetCDF-4 file in which the lazy variables are defined but hold no values, and tell if that could be done.

    If it could not, a part of the file may have been written.
    """
    try:
        store = xr.backends.NetCDF4DataStore.open(str(path), mode="w")
        with contextlib.closing(store):
            ds.dump_to_store(store)
    except _NAME_HAS_CHANGED:
        return False
    return True


def engine_that_opens(path: Path, skipped: tuple[str, ...]) -> str | None:
    """Name the first installed engine that recognises a file, apart from the `skipped` ones."""
    for name, engine in xr.backends.list_engines().items():
        if name not in skipped and engine.guess_can_open(path):
            return name
    return None
