"""Store a dataset as NetCDF-4 or Zarr, in chunks of a given shape, whatever the chunks in which it is computed."""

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
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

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
from qdm_ext.io import direct, xarray_internals
from qdm_ext.kernels.jit import Array

if TYPE_CHECKING:
    import h5py

Layout = Literal["maps", "series"] | Mapping[str, int]
"""By name, or by the chunk's length along some dimensions. It is whole along the others, and where the length is -1."""

Shapes = Mapping[Any, tuple[int, ...]]
"""The stored chunk of each variable."""

# The number of values in a chunk.
_SMALL_VALUES = 2**14  # Smaller chunks compress badly, and each costs a look-up.
_SERIES_VALUES = 2**20
_MAP_VALUES = 2**22

_MAX_CHUNK_BYTES = 2**31 - 1
_MAX_CHUNKS = 10**7
_MAX_THREADS = 8  # They compress faster than a disk writes.
_DIM_AND_LENGTH = re.compile(r"\s*(?P<dim>[^=:/]*[^=:/\s])\s*[=:/]\s*(?P<length>-1|0*[1-9][0-9]{0,17})\s*")


def read_layout(text: str) -> Layout:
    """Read `--chunks`: `maps`, `series`, or lengths such as `time=365,lat=10`. nccopy's `time/365` does too."""
    word = text.strip().lower()
    if word == "maps":
        return "maps"
    if word == "series":
        return "series"
    lengths = {}
    for part in text.split(","):
        match = _DIM_AND_LENGTH.fullmatch(part)
        if match is None or match["dim"] in lengths:
            raise ValueError(
                f"--chunks {text!r} must be maps, series, or a length for some dimensions, each named once: "
                "time=365,lat=10,lon=10. A length is at least 1, or -1 for all."
            )
        lengths[match["dim"]] = int(match["length"])
    return lengths


def check_layout(layout: Layout | None, ds: xr.Dataset) -> None:
    """Refuse lengths that a result cannot have."""
    if not isinstance(layout, Mapping):
        return
    dims = list(dict.fromkeys(str(dim) for da in ds.values() for dim in da.dims))
    for dim in layout:
        if dim not in dims:
            hint = options.hint(dim, dims)
            raise ValueError(f"--chunks names {dim!r}, but the result's dimensions are {options.listed(dims)}.{hint}")
    for da in ds.values():
        chunk = chunk_shape(da, layout)
        if math.prod(chunk) * da.dtype.itemsize > _MAX_CHUNK_BYTES:
            raise ValueError("--chunks gives chunks of over 2 GB. Give more dimensions a length.")
        count = math.prod(math.ceil(size / length) for size, length in zip(da.shape, chunk, strict=True))
        if count > _MAX_CHUNKS:
            raise ValueError(f"--chunks gives {count:,} chunks, too many to write or read. Use greater lengths.")


def _block_lengths(da: xr.DataArray, dims: list[Any], max_values: int) -> dict[Any, int]:
    """Give the lengths along `dims` of a block of at most that many values."""
    lengths = block_shape([da.sizes[dim] for dim in dims], max_values)
    return dict(zip(dims, lengths, strict=True))


def _map_lengths(da: xr.DataArray) -> dict[Any, int]:
    """Make a chunk hold one map, and more steps only where maps are small."""
    time_dim = da[find_time(da, "the result")].dims[0]
    place = Place.of(da)
    others = [dim for dim in da.dims if dim != time_dim]
    map_dims = [dim for dim in others if place is None or dim in place.dims]
    lengths = _block_lengths(da, map_dims, _MAP_VALUES)

    stacked_dims = [time_dim, *(dim for dim in others if dim not in map_dims)]
    maps_per_chunk = _SMALL_VALUES // math.prod(lengths.values())
    return lengths | _block_lengths(da, stacked_dims, maps_per_chunk)


def _series_lengths(da: xr.DataArray) -> dict[Any, int]:
    """Make a chunk hold the whole series of some cells."""
    time_dim = da[find_time(da, "the result")].dims[0]
    others = [dim for dim in da.dims if dim != time_dim]
    return _block_lengths(da, others, _SERIES_VALUES // da.sizes[time_dim])


def chunk_shape(da: xr.DataArray, layout: Layout | None) -> tuple[int, ...]:
    """Give the chunk of a variable. Without a layout it is a block of cells, as suits trained tables."""
    if layout is None:
        largest = [max(sizes) for sizes in da.chunks] if da.chunks else da.shape
        return tuple(block_shape(largest, _SERIES_VALUES))

    if isinstance(layout, Mapping):
        lengths = layout
    elif layout == "maps":
        lengths = _map_lengths(da)
    else:
        lengths = _series_lengths(da)
    shape = []
    for dim, size in da.sizes.items():
        length = lengths.get(str(dim), -1)
        shape.append(size if length < 0 else min(length, size))
    return tuple(shape)


class _PackedChunk(NamedTuple):
    """A chunk that is ready for the file."""

    origin: tuple[int, ...]
    data: bytes


_PackingTask = Callable[[], list[_PackedChunk]]


def _slabs(variable: xr.Variable, chunk: tuple[int, ...]) -> Chunks:
    """Cut a variable into slabs: parts that hold whole stored chunks, and are large enough to be worth a task."""
    sizes = {str(dim): size for dim, size in variable.sizes.items()}
    slab = grown(dict(zip(sizes, chunk, strict=True)), sizes, variable.dtype.itemsize, None)
    return tuple(normalize_chunks(tuple(slab.values()), variable.shape))


@contextlib.contextmanager
def _spooled(ds: xr.Dataset, shapes: Shapes, folder: Path) -> Iterator[dict[Any, Spool]]:
    """Compute the lazy variables into scratch files, from which each slab can be read."""
    names = [name for name in shapes if ds[name].chunks]
    with scratch_space(folder) as scratch:
        spools = {}
        if names:
            arrays = [ds[name].data for name in names]
            slabs = [_slabs(ds.variables[name], shapes[name]) for name in names]
            spools = dict(zip(names, scratch.filled(arrays, slabs), strict=True))
        yield spools


def _run_in_order(tasks: Iterable[_PackingTask]) -> Iterator[list[_PackedChunk]]:
    """Run tasks on threads, and give their results in order. They run only far enough ahead to keep all busy."""
    threads = min(cores(), _MAX_THREADS)
    pending: deque[Future[list[_PackedChunk]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for task in tasks:
            pending.append(pool.submit(task))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _pack_slab(read: Callable[[], Array], region: tuple[slice, ...], chunk: tuple[int, ...]) -> list[_PackedChunk]:
    """Read the slab that covers a `region` of its variable, and compress each chunk of it."""
    slab = read()
    start = [cut.start for cut in region]
    stop = [cut.stop for cut in region]
    chunks = []
    for origin in direct.origins(start, stop, chunk):
        in_slab = []
        for chunk_start, slab_start, length in zip(origin, start, chunk, strict=True):
            offset = chunk_start - slab_start
            in_slab.append(slice(offset, offset + length))
        chunks.append(_PackedChunk(origin, direct.packed(slab[tuple(in_slab)], chunk)))
    return chunks


def _packing_tasks(variable: xr.Variable, chunk: tuple[int, ...], spool: Spool | None) -> Iterator[_PackingTask]:
    """Give a task for each slab. A lazy variable is read from its `spool`."""
    numbered_cuts = [enumerate(slices(sizes)) for sizes in _slabs(variable, chunk)]
    for slab in itertools.product(*numbered_cuts):
        index, region = zip(*slab, strict=True)
        if spool:
            yield partial(_pack_slab, partial(spool.read, index), region, chunk)
        else:
            yield partial(_pack_slab, partial(variable.values.__getitem__, region), region, chunk)


def _needs_no_encoding(variable: xr.Variable) -> bool:
    """Tell whether the file is to hold the very bytes that the variable has."""
    if variable.encoding.keys() & {"dtype", "scale_factor", "add_offset", "_FillValue", "missing_value"}:
        return False
    return bool(variable.dtype.kind in "fi" and variable.dtype.isnative and variable.size)


def _has_netcdf_type(value: Any) -> bool:
    """Tell whether an attribute is text or numbers, alone or in a flat list."""
    if isinstance(value, np.ndarray):
        return value.ndim < 2 and value.dtype.kind in "fiuSU"
    items = value if isinstance(value, list | tuple) else [value]
    if all(isinstance(item, str | bytes) for item in items):
        return True
    return all(map(np.isscalar, items)) and np.asarray(value).dtype.kind in "fiu"


def _for_netcdf(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Write as JSON the attributes that NetCDF has no type for, such as Zarr's true, null and objects."""
    storable = {}
    for key, value in attrs.items():
        if not _has_netcdf_type(value):
            value = json.dumps(value, default=lambda item: np.asarray(item).tolist())
        storable[stored_name(key)] = value
    return storable


def stored_name(name: Any) -> str:
    """Give a name that NetCDF and Zarr can hold: in both, a slash parts groups."""
    normalised = unicodedata.normalize("NFC", str(name))
    # Slashes and control characters, punctuation at the start, a space at the end, or no name at all.
    return re.sub(r"[/\\\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]|\s$|^$", "_", normalised)


def _define(ds: xr.Dataset, shapes: Shapes, path: Path) -> bool:
    """Write all but the values of the variables in `shapes`, and tell whether xarray could do that."""
    placeholders = {}
    for name in shapes:
        variable = ds.variables[name]
        placeholders[name] = variable.copy(data=dsk.empty(variable.shape, dtype=variable.dtype))
    return xarray_internals.write_without_lazy_values(ds.assign(placeholders), path)


@contextlib.contextmanager
def _reopened(path: Path) -> Iterator["h5py.File"]:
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
    flushes: list[Future[None]] = []

    def flush() -> None:
        if not flushes or flushes[-1].done():
            flushes.append(pool.submit(os.fsync, file.fileno()))

    with path.open("rb+") as file, ThreadPoolExecutor(1) as pool:
        yield flush
        for task in flushes:
            task.result()  # The system reports a failed write once.


def _write_chunks(ds: xr.Dataset, shapes: Shapes, path: Path) -> None:
    """Fill the variables in `shapes`, which the file already defines."""
    with _spooled(ds, shapes, path.parent) as spools, _reopened(path) as file, _flushing(path) as flush:
        for name, chunk in shapes.items():
            target = file[name].id
            tasks = _packing_tasks(ds.variables[name], chunk, spools.get(name))
            for slab in _run_in_order(tasks):
                for origin, data in slab:
                    target.write_direct_chunk(origin, data)
                flush()


def to_netcdf(ds: xr.Dataset, path: Path, shapes: Shapes) -> None:
    """Write an ordinary NetCDF-4 file, whose variables in `shapes` are shuffled and deflated on all cores."""
    ds.attrs = _for_netcdf(ds.attrs)
    for variable in ds.variables.values():
        variable.attrs = _for_netcdf(variable.attrs)
    for name, chunk in shapes.items():
        ds.variables[name].encoding.update(zlib=True, complevel=direct.DEFLATE_LEVEL, shuffle=True, chunksizes=chunk)

    direct_shapes = {name: chunk for name, chunk in shapes.items() if _needs_no_encoding(ds.variables[name])}
    others_are_lazy = any(variable.chunks for name, variable in ds.variables.items() if name not in direct_shapes)
    # The file is defined before any value is computed, so that falling back on xarray computes nothing twice.
    if not others_are_lazy and _define(ds, direct_shapes, path):
        _write_chunks(ds, direct_shapes, path)
    else:
        ds.to_netcdf(path, engine="netcdf4")


def to_zarr(ds: xr.Dataset, path: Path, shapes: Shapes) -> None:
    """Write a Zarr store. A lazy variable that is not in `shapes` keeps its chunks."""
    with _spooled(ds, shapes, path.parent) as spools, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(Consolidated metadata|Zarr (V3|format 3) specification)")
        for name, variable in ds.variables.items():
            if name in shapes:
                variable.encoding["chunks"] = shapes[name]
            if name in spools:
                variable.data = spools[name].array()
            elif variable.chunks:  # Zarr needs equal chunks.
                variable.data = variable.data.rechunk(variable.data.chunksize)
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
