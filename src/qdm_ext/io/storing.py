"""Store a dataset as NetCDF-4 or Zarr, in chunks of a given shape, whatever the chunks in which it is computed.

The shape of the chunks in which a result is stored, and the flag `--chunks`.
"""

import contextlib
import itertools
import json
import math
import os
import re
import unicodedata
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, Literal

import dask.array as dsk
import netCDF4
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from qdm_ext import options
from qdm_ext.cf.grids import Place
from qdm_ext.cf.timeaxis import find_time
from qdm_ext.engine.blocks import block_shape, cores, slices
from qdm_ext.engine.graphs import grown
from qdm_ext.engine.spooling import Chunks, Spool, scratch_space
from qdm_ext.io import direct as deflate
from qdm_ext.kernels.jit import Array

Layout = Literal["maps", "series"] | Mapping[str, int]
"""By name, or by the chunk's length along some dimensions. It is whole along the others, and where the length is -1."""

_SMALL_VALUES = 2**14  # Smaller chunks compress badly, and each costs a look-up.
_SERIES_VALUES = 2**20
_MAP_VALUES = 2**22
_MOST_BYTES = 2**31 - 1
_MOST_CHUNKS = 10**7


def read_layout(text: str) -> Layout:
    """Read `maps`, `series`, or lengths such as `time=365,lat=10`. nccopy's `time/365` does too."""
    if text.strip().lower() in ("maps", "series"):
        return "maps" if text.strip().lower() == "maps" else "series"
    found = [
        re.fullmatch(r"\s*([^=:/]*[^=:/\s])\s*[=:/]\s*(-1|0*[1-9][0-9]{0,17})\s*", part) for part in text.split(",")
    ]
    lengths = {match[1]: int(match[2]) for match in found if match}
    if len(lengths) != len(found):
        raise ValueError(
            f"--chunks {text!r} must be maps, series, or a length for some dimensions, each named once: "
            "time=365,lat=10,lon=10. A length is at least 1, or -1 for all."
        )
    return lengths


def check_layout(layout: Layout | None, ds: xr.Dataset) -> None:
    """Refuse lengths that a result cannot have."""
    if not isinstance(layout, Mapping):
        return
    dims = [*dict.fromkeys(str(dim) for da in ds.values() for dim in da.dims)]
    for dim in layout:
        if dim not in dims:
            hint = options.hint(dim, dims)
            raise ValueError(f"--chunks names {dim!r}, but the result's dimensions are {options.listed(dims)}.{hint}")
    for da in ds.values():
        chunk = chunk_shape(da, layout)
        if math.prod(chunk) * da.dtype.itemsize > _MOST_BYTES:
            raise ValueError("--chunks gives chunks of over 2 GB. Give more dimensions a length.")
        if (count := math.prod(-(-size // n) for size, n in zip(da.shape, chunk, strict=True))) > _MOST_CHUNKS:
            raise ValueError(f"--chunks gives {count:,} chunks, too many to write or read. Use greater lengths.")


def _map_lengths(da: xr.DataArray) -> dict[Any, int]:
    """Hold one map, and more steps only where maps are small."""
    time_dim, place = da[find_time(da, "the result")].dims[0], Place.of(da)
    others = [dim for dim in da.dims if dim != time_dim]
    flat = [dim for dim in others if place is None or dim in place.dims]
    lengths = dict(zip(flat, block_shape([da.sizes[dim] for dim in flat], _MAP_VALUES), strict=True))
    rest = [time_dim, *(dim for dim in others if dim not in flat)]
    more = block_shape([da.sizes[dim] for dim in rest], _SMALL_VALUES // math.prod(lengths.values()))
    return lengths | dict(zip(rest, more, strict=True))


def _series_lengths(da: xr.DataArray) -> dict[Any, int]:
    time_dim = da[find_time(da, "the result")].dims[0]
    others = [dim for dim in da.dims if dim != time_dim]
    cells = block_shape([da.sizes[dim] for dim in others], _SERIES_VALUES // da.sizes[time_dim])
    return dict(zip(others, cells, strict=True))


def chunk_shape(da: xr.DataArray, layout: Layout | None) -> tuple[int, ...]:
    """Give the chunk of a variable. Without a layout it is a block of cells, as suits trained tables."""
    if layout is None:
        return tuple(block_shape([max(sizes) for sizes in da.chunks] if da.chunks else da.shape, _SERIES_VALUES))
    lengths = layout if isinstance(layout, Mapping) else _map_lengths(da) if layout == "maps" else _series_lengths(da)
    return tuple(
        size if lengths.get(str(dim), -1) < 0 else min(lengths[str(dim)], size) for dim, size in da.sizes.items()
    )


Shapes = Mapping[Any, tuple[int, ...]]
"""The stored chunk of each variable."""
_Packed = list[tuple[tuple[int, ...], bytes]]
_MOST_THREADS = 8  # They compress faster than a disk writes.


def _slabs(variable: xr.Variable, chunk: tuple[int, ...]) -> Chunks:
    """Cut a variable into parts that hold whole stored chunks, and are worth a task."""
    sizes = {str(dim): size for dim, size in variable.sizes.items()}
    slab = grown(dict(zip(sizes, chunk, strict=True)), sizes, variable.dtype.itemsize, None)
    return tuple(normalize_chunks(tuple(slab.values()), variable.shape))


@contextlib.contextmanager
def _spooled(ds: xr.Dataset, shapes: Shapes, folder: Path) -> Iterator[dict[Any, Spool]]:
    """Compute the lazy variables into scratch files, from which each slab can be read."""
    names = [name for name in shapes if ds[name].chunks]
    with scratch_space(folder) as scratch:
        slabs = [_slabs(ds.variables[name], shapes[name]) for name in names]
        yield dict(zip(names, scratch.filled([ds[name].data for name in names], slabs) if names else (), strict=True))


def _in_order(tasks: Iterable[Callable[[], _Packed]]) -> Iterator[_Packed]:
    """Run tasks on threads, no further ahead of their consumer than keeps those busy."""
    threads = min(cores(), _MOST_THREADS)
    begun: deque[Future[_Packed]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for task in tasks:
            begun.append(pool.submit(task))
            if len(begun) > threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()


def _packed_slab(read: Callable[[], Array], where: tuple[slice, ...], chunk: tuple[int, ...]) -> _Packed:
    slab, found = read(), []
    for origin in deflate.origins([cut.start for cut in where], [cut.stop for cut in where], chunk):
        part = tuple(slice(o - cut.start, o - cut.start + n) for o, cut, n in zip(origin, where, chunk, strict=True))
        found.append((origin, deflate.packed(slab[part], chunk)))
    return found


def _packing(variable: xr.Variable, chunk: tuple[int, ...], spool: Spool | None) -> Iterator[Callable[[], _Packed]]:
    for place in itertools.product(*(enumerate(slices(sizes)) for sizes in _slabs(variable, chunk))):
        index, where = zip(*place, strict=True)
        read = partial(spool.read, index) if spool else partial(variable.values.__getitem__, where)
        yield partial(_packed_slab, read, where, chunk)


def _is_stored_as_it_is(variable: xr.Variable) -> bool:
    changed = variable.encoding.keys() & {"dtype", "scale_factor", "add_offset", "_FillValue", "missing_value"}
    return bool(variable.dtype.kind in "fi" and variable.dtype.isnative and variable.size and not changed)


def _for_netcdf(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Write as JSON the attributes that NetCDF has no type for, such as Zarr's true, null and objects."""

    def has_type(value: Any) -> bool:
        items = value if isinstance(value, list | tuple) else [value]
        if all(isinstance(item, str | bytes) for item in items):
            return True
        is_flat = np.ndim(value) < 2 if isinstance(value, np.ndarray) else all(map(np.isscalar, items))
        return bool(is_flat and np.asarray(value).dtype.kind in "fiu" + "SU" * isinstance(value, np.ndarray))

    return {
        stored_name(key): value if has_type(value) else json.dumps(value, default=lambda x: np.asarray(x).tolist())
        for key, value in attrs.items()
    }


def stored_name(name: Any) -> str:
    """Give a name that NetCDF and Zarr can hold: in both, a slash parts groups."""
    return re.sub(r"[/\\\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]|\s$|^$", "_", unicodedata.normalize("NFC", str(name)))


def _define(ds: xr.Dataset, shapes: Shapes, path: Path) -> None:
    """Write all but the values of the variables in `shapes`."""
    template = {name: ds.variables[name].copy(data=dsk.empty(ds[name].shape, dtype=ds[name].dtype)) for name in shapes}
    with contextlib.closing(xr.backends.NetCDF4DataStore.open(str(path), mode="w")) as store:
        ds.assign(template).dump_to_store(store)  # It leaves lazy values to a later step, which is ours.


@contextlib.contextmanager
def _reopened(path: Path) -> Iterator[Any]:
    import h5py

    file = h5py.File(path, "r+")
    try:
        yield file
    finally:
        try:
            file.close()
        except RuntimeError as error:  # So HDF5 reports a full disk.
            raise OSError(str(error)) from error


@contextlib.contextmanager
def _flushing(path: Path) -> Iterator[Callable[[], None]]:
    """Give a call that lets the disk catch up meanwhile, so that little is left to wait for at the end."""
    begun: list[Future[None]] = []

    def flush() -> None:
        if not begun or begun[-1].done():
            begun.append(pool.submit(os.fsync, file.fileno()))

    with path.open("rb+") as file, ThreadPoolExecutor(1) as pool:
        yield flush
        for task in begun:
            task.result()  # The system reports a failed write once.


def to_netcdf(ds: xr.Dataset, path: Path, shapes: Shapes) -> None:
    """Write an ordinary NetCDF-4 file, whose variables in `shapes` are shuffled and deflated on all cores."""
    ds.attrs = _for_netcdf(ds.attrs)
    for variable in ds.variables.values():
        variable.attrs = _for_netcdf(variable.attrs)
    for name, chunk in shapes.items():
        ds.variables[name].encoding.update(zlib=True, complevel=deflate.LEVEL, shuffle=True, chunksizes=chunk)
    direct = {name: chunk for name, chunk in shapes.items() if _is_stored_as_it_is(ds.variables[name])}
    if any(variable.chunks for name, variable in ds.variables.items() if name not in direct):
        ds.to_netcdf(path, engine="netcdf4")
        return
    with _spooled(ds, direct, path.parent) as spools:
        _define(ds, direct, path)
        with _reopened(path) as file, _flushing(path) as flush:
            for name, chunk in direct.items():
                stored = file[name].id
                for slab in _in_order(_packing(ds.variables[name], chunk, spools.get(name))):
                    for origin, data in slab:
                        stored.write_direct_chunk(origin, data)
                    flush()


def to_zarr(ds: xr.Dataset, path: Path, shapes: Shapes) -> None:
    """Write a Zarr store. A lazy variable that is not in `shapes` keeps its chunks."""
    with _spooled(ds, shapes, path.parent) as spools, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Consolidated metadata|Zarr (V3|format 3) specification)")
        for name, variable in ds.variables.items():
            if name in shapes:
                variable.encoding["chunks"] = shapes[name]
            if variable.chunks:  # Zarr needs equal chunks.
                variable.data = (
                    spools[name].array() if name in spools else variable.data.rechunk(variable.data.chunksize)
                )
        ds.to_zarr(path, mode="w-")


def amend_netcdf(path: Path, attribute: str, lines: Mapping[str, str]) -> None:
    """Put a line before an attribute of each variable named. The empty name is the file."""
    with netCDF4.Dataset(path, "a") as file:
        for name, line in lines.items():
            owner = file.variables[name] if name else file
            owner.setncattr(attribute, f"{line}\n{owner.getncattr(attribute)}")


def amend_zarr(path: Path, attribute: str, lines: Mapping[str, str]) -> None:
    """As `amend_netcdf`."""
    import zarr

    for name, line in lines.items():
        attrs = zarr.open(str(path / name), mode="r+").attrs
        attrs[attribute] = f"{line}\n{attrs[attribute]!s}"
    with warnings.catch_warnings(action="ignore"):  # That consolidated metadata are not yet in the specification.
        zarr.consolidate_metadata(str(path))
