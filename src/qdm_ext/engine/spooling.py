"""Rechunk through scratch files, so that maps become series, or series maps, in the memory of a few chunks.

Each old chunk becomes one file, in which the piece for every new chunk is contiguous. No two tasks write to one file,
so this also holds on a shared file system.
"""

import contextlib
import ctypes
import itertools
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as dsk
import numpy as np

from qdm_ext import notices, options
from qdm_ext.cf.missing import unmasked
from qdm_ext.kernels.jit import Array

Chunks = tuple[tuple[int, ...], ...]
_SCRATCH: ContextVar["Scratch | None"] = ContextVar("scratch", default=None)


class _SharedPiece(NamedTuple):
    """What one chunk shares with a chunk of another chunking. Each field has an entry per dimension."""

    other_id: tuple[int, ...]
    in_chunk: tuple[slice, ...]
    in_other: tuple[slice, ...]


def _edges(chunks: Chunks) -> tuple[Array, ...]:
    return tuple(np.cumsum((0, *sizes)) for sizes in chunks)


def _overlaps(edges: Array, number: int, other_edges: Array) -> list[tuple[int, slice, slice]]:
    """Along one dimension, list the other chunks that meet chunk `number`, with the shared part in each of the two."""
    start, stop = edges[number : number + 2].tolist()
    first = int(np.searchsorted(other_edges, start, "right")) - 1
    last = int(np.searchsorted(other_edges, stop))
    others = itertools.pairwise(other_edges[first : last + 1].tolist())

    overlaps = []
    for other_number, (other_start, other_stop) in enumerate(others, first):
        low = max(start, other_start)
        high = min(stop, other_stop)
        if low < high:
            in_chunk = slice(low - start, high - start)
            in_other = slice(low - other_start, high - other_start)
            overlaps.append((other_number, in_chunk, in_other))
    return overlaps


def _pieces(edges: Sequence[Array], block_id: Sequence[int], other_edges: Sequence[Array]) -> Iterator[_SharedPiece]:
    """Cut a chunk into the pieces that it shares with the chunks of another chunking, in C order."""
    overlaps_by_dim = map(_overlaps, edges, block_id, other_edges)
    for overlaps in itertools.product(*overlaps_by_dim):
        other_id, in_chunk, in_other = zip(*overlaps, strict=True)
        yield _SharedPiece(other_id, in_chunk, in_other)


def _values_before(piece: Sequence[slice], chunk_shape: Sequence[int]) -> int:
    """Count the values of the pieces that precede a `piece` in the file of its chunk.

    Along each dimension in turn, those lie before the piece there, and level with it along the earlier dimensions.
    """
    before = 0
    level = 1
    for part, size in zip(piece, chunk_shape, strict=True):
        before = before * size + level * part.start
        level *= part.stop - part.start
    return before


@dataclass(frozen=True, eq=False)
class Spool:
    """An array on its way from `old` chunks to `new` ones, each given by its edges along every dimension."""

    folder: Path
    dtype: np.dtype[Any]
    old: tuple[Array, ...]
    new: tuple[Array, ...]

    def _file(self, block_id: Sequence[int]) -> str:
        name = ".".join(map(str, block_id))
        return f"{self.folder}/{name}"

    def write(self, block: Array, block_id: tuple[int, ...]) -> Array:
        """Store an old chunk. Give the one value that dask expects of a task."""
        try:
            with open(self._file(block_id), "wb") as file:
                for piece in _pieces(self.old, block_id, self.new):
                    file.write(np.ascontiguousarray(block[piece.in_chunk], self.dtype).data)
        except OSError as error:  # A failed write has no path of its own.
            raise OSError(error.errno, error.strerror, str(self.folder)) from error
        return np.ones((1,) * len(block_id), bool)

    def read(self, block_id: tuple[int, ...]) -> Array:
        """Put a new chunk together."""
        shape = [edges[number + 1] - edges[number] for edges, number in zip(self.new, block_id, strict=True)]
        chunk = np.empty(shape, self.dtype)
        old_chunks = [np.diff(edges).tolist() for edges in self.old]
        for piece in _pieces(self.new, block_id, self.old):
            old_shape = [sizes[number] for sizes, number in zip(old_chunks, piece.other_id, strict=True)]
            offset = _values_before(piece.in_other, old_shape) * self.dtype.itemsize
            destination = chunk[piece.in_chunk]
            if destination.flags.c_contiguous:
                self._read_into(destination, piece.other_id, offset)
            else:
                buffer = np.empty(destination.shape, self.dtype)
                self._read_into(buffer, piece.other_id, offset)
                destination[...] = buffer
        return chunk

    def _read_into(self, buffer: Array, old_id: Sequence[int], offset: int) -> None:
        with open(self._file(old_id), "rb") as file:
            file.seek(offset)
            if file.readinto(buffer.data) != buffer.nbytes:
                raise OSError(f"the scratch file {file.name} is cut short")

    def array(self) -> dsk.Array:
        """Give the array in its new chunks. It can be computed once the old ones are written."""
        chunks = tuple(tuple(np.diff(edges).tolist()) for edges in self.new)
        meta = np.empty((0,) * len(chunks), self.dtype)
        return dsk.map_blocks(_read_chunk, name=f"unspool-{self.folder.name}", chunks=chunks, meta=meta, spool=self)


def _read_chunk(spool: Spool, block_id: tuple[int, ...] = ()) -> Array:
    return spool.read(block_id)


def _write_chunk(block: Array, spool: Spool, block_id: tuple[int, ...] = ()) -> Array:
    return spool.write(unmasked(block), block_id)


def _plan_spool(data: dsk.Array, chunks: Chunks, parent: Path) -> tuple[Spool, dsk.Array]:
    """Make an empty spool in the folder `parent`. Also give the lazy writes that fill it."""
    spool = Spool(
        folder=parent / uuid.uuid4().hex,
        dtype=data.dtype.newbyteorder("="),
        old=_edges(data.chunks),
        new=_edges(chunks),
    )
    spool.folder.mkdir()
    writes = data.map_blocks(
        _write_chunk,
        name=f"spool-{spool.folder.name}",
        chunks=tuple((1,) * count for count in data.numblocks),
        meta=np.empty((0,) * data.ndim, bool),
        spool=spool,
    )
    return spool, writes


def _fill(*writes: dsk.Array) -> None:
    """Compute the writes, and hand back their memory: glibc keeps freed chunks, and the next step would add to them."""
    dask.compute(*writes)
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        if hasattr(libc, "malloc_trim"):
            libc.malloc_trim(0)


class Scratch:
    """The folders in which spools may be made, in order of preference."""

    def __init__(self, parents: Sequence[Path], stack: contextlib.ExitStack) -> None:
        self._parents = parents
        self._stack = stack
        self._rechunked: dict[tuple[str, Chunks], dsk.Array] = {}
        # The writes that are `deferred`, and the disk space that they will take.
        self._waiting: list[dsk.Array] | None = None
        self._waiting_bytes = 0

    @staticmethod
    def current() -> "Scratch | None":
        """Give the scratch space that is in use, if any."""
        return _SCRATCH.get()

    @contextlib.contextmanager
    def in_use(self) -> Iterator["Scratch"]:
        """Let the graphs that are built in a `with` block rechunk here."""
        with notices.set_context(_SCRATCH, self):
            yield self

    def _folder_with_room(self, size: int) -> Path:
        needed = size + self._waiting_bytes
        for parent in self._parents:
            if shutil.disk_usage(parent).free > needed:
                folder = tempfile.TemporaryDirectory(prefix="qdm-ext-", dir=parent, ignore_cleanup_errors=True)
                return Path(self._stack.enter_context(folder)).absolute()
        raise ValueError(
            f"The work needs {needed / 1e9:.3g} GB more of scratch disk space, and "
            f"{options.listed(self._parents)} has less. Free some, or name a folder in DASK_TEMPORARY_DIRECTORY."
        )

    def filled(self, arrays: Sequence[dsk.Array], chunks: Sequence[Chunks]) -> list[Spool]:
        """Compute arrays together, so that what they share is done once, and keep them for those chunks."""
        folder = self._folder_with_room(sum(int(data.nbytes) for data in arrays))
        spools = []
        all_writes = []
        for data, new_chunks in zip(arrays, chunks, strict=True):
            spool, writes = _plan_spool(data, new_chunks, folder)
            spools.append(spool)
            all_writes.append(writes)
        _fill(*all_writes)
        return spools

    def rechunked(self, data: dsk.Array, chunks: Chunks) -> dsk.Array:
        """Give `data` in other chunks. It is computed at once, unless that is `deferred`."""
        key = (data.name, chunks)
        if key not in self._rechunked:
            size = int(data.nbytes)
            spool, writes = _plan_spool(data, chunks, self._folder_with_room(size))
            if self._waiting is None:
                _fill(writes)
            else:
                self._waiting.append(writes)
                self._waiting_bytes += size
            self._rechunked[key] = spool.array()
        return self._rechunked[key]

    @contextlib.contextmanager
    def deferred(self) -> Iterator[list[dsk.Array]]:
        """Compute nothing before the block ends, so that a mistake costs no reading. Empty the list to drop it all.

        Spools are filled before the graph that reads them starts. As part of it, chunks of one input would pile up
        in memory while they waited for another.
        """
        waiting: list[dsk.Array] = []
        self._waiting = waiting
        try:
            yield waiting
        finally:
            self._waiting = None
            self._waiting_bytes = 0
            self._rechunked.clear()
        for writes in waiting:
            _fill(writes)


@contextlib.contextmanager
def scratch_space(*parents: Path) -> Iterator[Scratch]:
    """Let graphs rechunk through the first of `parents` that has room, unless an outer block has given a space."""
    outer = Scratch.current()
    if outer is not None:
        yield outer
        return
    with contextlib.ExitStack() as stack, Scratch(parents, stack).in_use() as scratch:
        yield scratch
