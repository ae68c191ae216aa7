"""Read the stored chunks of a NetCDF-4 variable directly, on all threads. What is not known here goes the usual way.

The chunks of a NetCDF-4 variable as they are stored: shuffled, then deflated.

The NetCDF library does this under one lock. Here any thread does, and with ISA-L, which is several times faster than
zlib and writes the same format.
"""

import contextlib
import itertools
import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as dsk
import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK

from qdm_ext.cf.series import PACKING, unpacked
from qdm_ext.io.kernels import shuffled, unshuffle
from qdm_ext.io.opening import unreadable
from qdm_ext.kernels.jit import Array

try:
    from isal import isal_zlib as zlib
except ImportError:  # It has no wheel for this processor.
    import zlib  # type: ignore[no-redef]

DamagedChunk: Any = zlib.error
LEVEL = 1


def origins(start: Sequence[int], stop: Sequence[int], chunk: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Give the first index of every chunk that a box touches."""
    return itertools.product(*(range(a // n * n, b, n) for a, b, n in zip(start, stop, chunk, strict=True)))


def packed(values: Array, chunk: Sequence[int]) -> bytes:
    """Give the stored form of a chunk. One at the edge of its variable is padded."""
    if values.shape != tuple(chunk):
        values = np.pad(values, [(0, whole - size) for whole, size in zip(chunk, values.shape, strict=True)])
    return bytes(zlib.compress(shuffled(values).data, LEVEL))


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


_LEAST_CHUNK_BYTES = 4096  # The NetCDF library loops faster over smaller ones than Python does.
_DEFLATE, _SHUFFLE = 1, 2
_KNOWN_FILTERS = ((), (_DEFLATE,), (_SHUFFLE,), (_SHUFFLE, _DEFLATE))


class _Unknown(Exception):
    """The file holds something that only the NetCDF library can read or report."""


class _Damaged(ValueError, RuntimeError):
    """Bad input, which the NetCDF library reports as a RuntimeError."""


class _Stored(NamedTuple):
    """Chunks as they lie in the file."""

    chunks: dict[tuple[int, ...], bytes]
    """By their first index."""
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    filters: tuple[int, ...]


def _chunks_in(data: Any, shape: tuple[int, ...], start: tuple[int, ...], stop: tuple[int, ...]) -> _Stored:
    """Fetch the chunks that a box touches, from an h5py dataset that is to have that `shape`."""
    from h5py.h5t import py_create

    plan = data.id.get_create_plist()
    filters = tuple(plan.get_filter(k)[0] for k in range(plan.get_nfilters()))
    is_plain = data.dtype.isnative and data.id.get_type().equal(py_create(data.dtype))
    if not (data.chunks and is_plain and data.shape == shape and filters in _KNOWN_FILTERS):
        raise _Unknown
    found = {origin: data.id.read_direct_chunk(origin) for origin in origins(start, stop, data.chunks)}
    if any(skipped_filters for skipped_filters, _ in found.values()):
        raise _Unknown
    return _Stored({origin: chunk for origin, (_, chunk) in found.items()}, data.chunks, data.dtype, filters)


@dataclass(frozen=True, eq=False)
class _DirectArray:
    """A variable, as dask reads it. It has the values of `usual`, which xarray reads."""

    path: Path
    name: str
    usual: xr.Variable
    is_direct: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.usual.shape

    @property
    def ndim(self) -> int:
        return self.usual.ndim

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.usual.dtype)

    def __getitem__(self, key: Any) -> Array:
        with contextlib.suppress(_Unknown, DamagedChunk):
            if self.is_direct:
                return self._read(key)
        try:
            return self.usual[key].values
        except MemoryError:
            raise
        except Exception as error:  # Each backend and codec has its own exceptions for a damaged chunk.
            raise _Damaged(*unreadable(self.path, "Zarr" if self.path.is_dir() else "NetCDF", error).args) from error

    def _read(self, key: Any) -> Array:
        if len(key) != self.ndim or not all(isinstance(cut, slice) and cut.step in (None, 1) for cut in key):
            raise _Unknown
        start, stop, _ = zip(*(cut.indices(size) for cut, size in zip(key, self.shape, strict=True)), strict=True)
        stored, chunk, dtype, filters = self._stored(start, stop)
        out, spare = np.empty(np.subtract(stop, start).clip(0), dtype), np.empty(chunk, dtype)
        for origin, data in stored.items():
            spans = [(max(o, a), min(o + n, b)) for o, n, a, b in zip(origin, chunk, start, stop, strict=True)]
            place = out[tuple(slice(low - a, high - a) for (low, high), a in zip(spans, start, strict=True))]
            in_place = place.shape == chunk and place.flags.c_contiguous
            unpack(data, place if in_place else spare, _SHUFFLE in filters, _DEFLATE in filters)
            if not in_place:
                place[...] = spare[
                    tuple(slice(low - o, high - o) for (low, high), o in zip(spans, origin, strict=True))
                ]
        encoding = self.usual.encoding
        values = np.asarray(unpacked(self.usual.dims, out, {key: encoding[key] for key in encoding.keys() & PACKING}))
        if values.dtype != self.dtype:
            raise _Unknown
        return values

    def _stored(self, start: tuple[int, ...], stop: tuple[int, ...]) -> _Stored:
        import h5py

        try:  # h5py and netCDF4 may share one HDF5 library, which allows one thread.
            with HDF5_LOCK, h5py.File(self.path, "r") as file:
                return _chunks_in(file[self.name], self.shape, start, stop)
        except (OSError, RuntimeError, KeyError, ValueError, MemoryError) as error:
            # A chunk that was never written is among them. In an empty variable, HDF5 gives it an arbitrary size.
            raise _Unknown from error


def lazy_values(da: xr.DataArray, path: Path, chunks: Mapping[str, int]) -> Any:
    """Give the values of a variable that was opened from `path` as a dask array."""
    stored, is_whole = da.encoding.get("chunksizes"), da.encoding.get("original_shape") == da.shape
    is_large = bool(stored) and math.prod(stored or ()) * da.dtype.itemsize >= _LEAST_CHUNK_BYTES
    return dsk.from_array(
        _DirectArray(path.absolute(), str(da.name), da.variable, is_large and is_whole and path.is_file()),
        tuple(chunks[str(dim)] for dim in da.dims),
        name=f"read-{uuid.uuid4().hex}",
        asarray=False,
        fancy=False,
        meta=np.empty((0,) * da.ndim, da.dtype),
    )
