"""The chunks of a NetCDF-4 variable as they are stored: shuffled, then deflated.

The NetCDF library does this under one lock. Here any thread does, and with ISA-L, which is several times faster than
zlib and writes the same format.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.shuffle import shuffled, unshuffle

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
