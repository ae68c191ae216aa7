"""Read and write the chunks of a NetCDF-4 variable as they are stored: shuffled, then deflated.

The NetCDF library does this under one lock. Here any thread does, and with ISA-L, which is several times faster than
zlib and writes the same format. A variable that is stored in any other way is read by xarray.
"""

import contextlib
import itertools
import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.array as dsk
import numpy as np
import xarray as xr

from qdm_ext.cf.series import PACKING, unpacked
from qdm_ext.io import xarray_internals
from qdm_ext.io.kernels import shuffled, unshuffle
from qdm_ext.io.opening import unreadable
from qdm_ext.kernels.jit import Array

try:
    from isal import isal_zlib as zlib
except ImportError:  # It has no wheel for this processor.
    import zlib  # type: ignore[no-redef]

if TYPE_CHECKING:
    import h5py

DamagedChunk: Any = zlib.error
DEFLATE_LEVEL = 1

_MIN_CHUNK_BYTES = 4096  # The NetCDF library loops faster over smaller ones than Python does.

# HDF5's numbers for its filters.
_DEFLATE = 1
_SHUFFLE = 2
_SUPPORTED_FILTERS = ((), (_DEFLATE,), (_SHUFFLE,), (_SHUFFLE, _DEFLATE))

Index = tuple[int, ...]


def origins(start: Sequence[int], stop: Sequence[int], chunk: Sequence[int]) -> Iterator[Index]:
    """Give the first index of every chunk that the box from `start` to `stop` touches."""
    along_each_dim = []
    for first, end, length in zip(start, stop, chunk, strict=True):
        along_each_dim.append(range(first // length * length, end, length))
    return itertools.product(*along_each_dim)


def packed(values: Array, chunk: Sequence[int]) -> bytes:
    """Give the stored form of a chunk. One at the edge of its variable is padded."""
    if values.shape != tuple(chunk):
        padding = [(0, length - size) for length, size in zip(chunk, values.shape, strict=True)]
        values = np.pad(values, padding)
    return bytes(zlib.compress(shuffled(values).data, DEFLATE_LEVEL))


def unpack(stored: bytes, out: Array, is_shuffled: bool, is_deflated: bool) -> None:
    """Fill the contiguous array `out` with a chunk."""
    if is_deflated:
        stored = zlib.decompress(stored, bufsize=out.nbytes)
    if len(stored) != out.nbytes:
        raise DamagedChunk("it has another size than its shape says")
    if is_shuffled:
        unshuffle(stored, out)
    else:
        out[...] = np.frombuffer(stored, out.dtype).reshape(out.shape)


class _NeedsLibrary(Exception):
    """The file holds something that only the NetCDF library can read or report."""


class _DamagedFile(ValueError, RuntimeError):
    """Bad input, which the NetCDF library reports as a RuntimeError."""


class _StoredChunks(NamedTuple):
    """Chunks as they lie in the file."""

    by_origin: dict[Index, bytes]
    chunk_shape: tuple[int, ...]
    dtype: np.dtype[Any]
    filters: tuple[int, ...]


def _fetch_chunks(variable: "h5py.Dataset", shape: tuple[int, ...], start: Index, stop: Index) -> _StoredChunks:
    """Fetch the chunks that a box touches, from a variable that is expected to have that `shape`."""
    from h5py.h5t import py_create

    properties = variable.id.get_create_plist()
    filters = tuple(properties.get_filter(k)[0] for k in range(properties.get_nfilters()))
    has_plain_type = variable.dtype.isnative and variable.id.get_type().equal(py_create(variable.dtype))
    if not (variable.chunks and has_plain_type and variable.shape == shape and filters in _SUPPORTED_FILTERS):
        raise _NeedsLibrary

    by_origin = {}
    for origin in origins(start, stop, variable.chunks):
        skipped_filters, data = variable.id.read_direct_chunk(origin)
        if skipped_filters:
            raise _NeedsLibrary
        by_origin[origin] = data
    return _StoredChunks(by_origin, variable.chunks, variable.dtype, filters)


def _assemble(stored: _StoredChunks, start: Index, stop: Index) -> Array:
    """Unpack chunks into the box from `start` to `stop`."""
    box = np.empty(np.subtract(stop, start).clip(0), stored.dtype)
    buffer = np.empty(stored.chunk_shape, stored.dtype)
    is_shuffled = _SHUFFLE in stored.filters
    is_deflated = _DEFLATE in stored.filters
    for origin, data in stored.by_origin.items():
        # Where the chunk and the box overlap, counted from the corner of each.
        in_box = []
        in_chunk = []
        for chunk_start, length, box_start, box_stop in zip(origin, stored.chunk_shape, start, stop, strict=True):
            low = max(chunk_start, box_start)
            high = min(chunk_start + length, box_stop)
            in_box.append(slice(low - box_start, high - box_start))
            in_chunk.append(slice(low - chunk_start, high - chunk_start))

        target = box[tuple(in_box)]
        if target.shape == stored.chunk_shape and target.flags.c_contiguous:
            unpack(data, target, is_shuffled, is_deflated)
        else:
            unpack(data, buffer, is_shuffled, is_deflated)
            target[...] = buffer[tuple(in_chunk)]
    return box


@dataclass(frozen=True, eq=False)
class _DirectArray:
    """A variable of a file, as dask reads it."""

    path: Path
    name: str
    variable: xr.Variable
    """The same values, as xarray reads them."""
    is_direct: bool
    """Whether to try reading the chunks directly."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.shape

    @property
    def ndim(self) -> int:
        return self.variable.ndim

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.variable.dtype)

    def __getitem__(self, key: Any) -> Array:
        if self.is_direct:
            with contextlib.suppress(_NeedsLibrary, DamagedChunk):
                return self._read_directly(key)
        try:
            return self.variable[key].values
        except MemoryError:
            raise
        except Exception as error:  # Each backend and codec has its own exceptions for a damaged chunk.
            format_name = "Zarr" if self.path.is_dir() else "NetCDF"
            raise _DamagedFile(*unreadable(self.path, format_name, error).args) from error

    def _read_directly(self, key: Any) -> Array:
        is_box = len(key) == self.ndim and all(isinstance(cut, slice) and cut.step in (None, 1) for cut in key)
        if not is_box:
            raise _NeedsLibrary
        limits = [cut.indices(size) for cut, size in zip(key, self.shape, strict=True)]
        start, stop, _ = zip(*limits, strict=True)
        box = _assemble(self._fetch(start, stop), start, stop)

        encoding = self.variable.encoding
        packing = {name: encoding[name] for name in encoding.keys() & PACKING}
        values = np.asarray(unpacked(self.variable.dims, box, packing))
        if values.dtype != self.dtype:
            raise _NeedsLibrary
        return values

    def _fetch(self, start: Index, stop: Index) -> _StoredChunks:
        import h5py

        # h5py and netCDF4 may share one HDF5 library, which allows one thread.
        lock = xarray_internals.hdf5_lock()
        if lock is None:
            raise _NeedsLibrary
        try:
            with lock, h5py.File(self.path, "r") as file:
                return _fetch_chunks(file[self.name], self.shape, start, stop)
        except (OSError, RuntimeError, KeyError, ValueError, MemoryError) as error:
            # A chunk that was never written is among them. In an empty variable, HDF5 gives it an arbitrary size.
            raise _NeedsLibrary from error


def lazy_values(da: xr.DataArray, path: Path, chunks: Mapping[str, int]) -> dsk.Array:
    """Give the values of a variable that was opened from `path` as a dask array."""
    stored_chunk = da.encoding.get("chunksizes") or ()
    has_large_chunks = bool(stored_chunk) and math.prod(stored_chunk) * da.dtype.itemsize >= _MIN_CHUNK_BYTES
    is_whole = xarray_internals.shape_in_file(da) == da.shape
    is_direct = has_large_chunks and is_whole and path.is_file()
    return dsk.from_array(
        _DirectArray(path.absolute(), str(da.name), da.variable, is_direct),
        tuple(chunks[str(dim)] for dim in da.dims),
        name=f"read-{uuid.uuid4().hex}",
        asarray=False,
        fancy=False,
        meta=np.empty((0,) * da.ndim, da.dtype),
    )
