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
from typing import Any

import dask
import dask.array as dsk
import numpy as np

from qdm_ext import notices, options
from qdm_ext.kernels.jit import Array

Chunks = tuple[tuple[int, ...], ...]
_SCRATCH: ContextVar["Scratch | None"] = ContextVar("scratch", default=None)


def _overlaps(own: Array, k: int, other: Array) -> list[tuple[int, slice, slice]]:
    """List the chunks of `other` that meet chunk `k` of `own`, with the shared part in each of the two.

    Both are given by their edges.
    """
    start, stop = own[k : k + 2].tolist()
    first, last = int(np.searchsorted(other, start, "right")) - 1, int(np.searchsorted(other, stop))
    found = []
    for j, (left, right) in enumerate(itertools.pairwise(other[first : last + 1].tolist()), first):
        low, high = max(start, left), min(stop, right)
        found += [(j, slice(low - start, high - start), slice(low - left, high - left))] * (low < high)
    return found


def _pieces(own: Sequence[Array], index: Sequence[int], other: Sequence[Array]) -> Iterator[Any]:
    """Give what `_overlaps` gives, with one entry per dimension."""
    along = map(_overlaps, own, index, other)
    return (zip(*piece, strict=True) for piece in itertools.product(*along))


@dataclass(frozen=True, eq=False)
class Spool:
    """An array on its way from `old` chunks to `new` ones, each given by its edges along every dimension."""

    folder: Path
    dtype: np.dtype[Any]
    old: tuple[Array, ...]
    new: tuple[Array, ...]

    def _file(self, index: Sequence[int]) -> str:
        return f"{self.folder}/{'.'.join(map(str, index))}"

    def write(self, block: Array, block_id: tuple[int, ...]) -> Array:
        """Store an old chunk. Give the one value that dask expects of a task."""
        try:
            with open(self._file(block_id), "wb") as file:
                for _, part, _ in _pieces(self.old, block_id, self.new):
                    file.write(np.ascontiguousarray(block[part], self.dtype).data)
        except OSError as error:  # A failed write has no path of its own.
            raise OSError(error.errno, error.strerror, str(self.folder)) from error
        return np.ones((1,) * len(block_id), bool)

    def read(self, block_id: tuple[int, ...]) -> Array:
        """Put a new chunk together."""
        out = np.empty([edges[k + 1] - edges[k] for edges, k in zip(self.new, block_id, strict=True)], self.dtype)
        sizes = [np.diff(edges).tolist() for edges in self.old]
        for index, part, source in _pieces(self.new, block_id, self.old):
            before, outer = 0, 1  # The values of the pieces that precede this one in its file.
            for size, k, cut in zip(sizes, index, source, strict=True):
                before, outer = before * size[k] + outer * cut.start, outer * (cut.stop - cut.start)
            place = out[part]
            piece = place if place.flags.c_contiguous else np.empty(place.shape, self.dtype)
            with open(self._file(index), "rb") as file:
                file.seek(before * self.dtype.itemsize)
                if file.readinto(piece.data) != piece.nbytes:
                    raise OSError(f"the scratch file {file.name} is cut short")
            if piece is not place:
                place[...] = piece
        return out

    def array(self) -> dsk.Array:
        """Give the array in its new chunks. It can be computed once the old ones are written."""
        chunks = tuple(tuple(np.diff(edges).tolist()) for edges in self.new)
        meta = np.empty((0,) * len(chunks), self.dtype)
        return dsk.map_blocks(_read, name=f"unspool-{self.folder.name}", chunks=chunks, meta=meta, spool=self)


def _read(spool: Spool, block_id: Any = None) -> Array:
    return spool.read(block_id)


def _write(block: Array, spool: Spool, block_id: Any = None) -> Array:
    return spool.write(np.ma.filled(block, np.nan), block_id)


def _fill(*writes: dsk.Array) -> None:
    """Compute the writes, and hand back their memory: glibc keeps freed chunks, and the next step would add to them."""
    dask.compute(*writes)
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class Scratch:
    """The folders in which spools may be made, in order of preference."""

    def __init__(self, parents: Sequence[Path], stack: contextlib.ExitStack) -> None:
        self._parents, self._stack = parents, stack
        self._known: dict[tuple[str, Chunks], dsk.Array] = {}
        self._waiting: list[dsk.Array] | None = None
        self._promised = 0

    @staticmethod
    def current() -> "Scratch | None":
        """Give the scratch space of the work at hand, if it has any."""
        return _SCRATCH.get()

    @contextlib.contextmanager
    def in_use(self) -> Iterator["Scratch"]:
        """Let the graphs that are built in a block rechunk here."""
        with notices.holding(_SCRATCH, self):
            yield self

    def _folder(self, size: int) -> Path:
        for parent in self._parents:
            if shutil.disk_usage(parent).free > size + self._promised:
                made = tempfile.TemporaryDirectory(prefix="qdm-ext-", dir=parent, ignore_cleanup_errors=True)
                return Path(self._stack.enter_context(made)).absolute()
        raise ValueError(
            f"The work needs {(size + self._promised) / 1e9:.3g} GB more of scratch disk space, and "
            f"{options.listed(self._parents)} has less. Free some, or name a folder in DASK_TEMPORARY_DIRECTORY."
        )

    def _planned(self, data: dsk.Array, chunks: Chunks, folder: Path) -> tuple[Spool, dsk.Array]:
        old, new = (tuple(np.cumsum((0, *sizes)) for sizes in side) for side in (data.chunks, chunks))
        spool = Spool(folder / uuid.uuid4().hex, data.dtype.newbyteorder("="), old, new)
        spool.folder.mkdir()
        done = tuple((1,) * count for count in data.numblocks)
        meta = np.empty((0,) * data.ndim, bool)
        return spool, data.map_blocks(_write, name=f"spool-{spool.folder.name}", chunks=done, meta=meta, spool=spool)

    def filled(self, arrays: Sequence[dsk.Array], chunks: Sequence[Chunks]) -> list[Spool]:
        """Compute arrays together, so that what they share is done once, and keep them for those chunks."""
        folder = self._folder(sum(int(data.nbytes) for data in arrays))
        planned = [self._planned(data, wanted, folder) for data, wanted in zip(arrays, chunks, strict=True)]
        _fill(*(writes for _, writes in planned))
        return [spool for spool, _ in planned]

    def rechunked(self, data: dsk.Array, chunks: Chunks) -> dsk.Array:
        """Give `data` in other chunks. It is computed at once, unless that is `deferred`."""
        if (data.name, chunks) not in self._known:
            spool, writes = self._planned(data, chunks, self._folder(int(data.nbytes)))
            if self._waiting is None:
                _fill(writes)
            else:
                self._waiting.append(writes)
                self._promised += int(data.nbytes)
            self._known[data.name, chunks] = spool.array()
        return self._known[data.name, chunks]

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
            self._waiting, self._promised = None, 0
            self._known.clear()
        for writes in waiting:
            _fill(writes)


@contextlib.contextmanager
def scratch_space(*parents: Path) -> Iterator[Scratch]:
    """Let graphs rechunk through the first of `parents` that has room, unless an outer block has given a space."""
    if outer := Scratch.current():
        yield outer
        return
    with contextlib.ExitStack() as stack, Scratch(parents, stack).in_use() as scratch:
        yield scratch
