"""HDF5's shuffle filter, which stores the first bytes of all values, then their second bytes, and so on."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled

_u = np.uint64


@compiled
def _shuffle(values: Array, planes: Array, one_value: tuple[int, ...]) -> None:
    size = len(one_value)  # The compiler knows the length of a tuple, and so can vectorise.
    for i in range(planes.shape[1]):
        for k in range(size):
            planes[_u(k), _u(i)] = values[_u(size * i + k)]


@compiled
def _unshuffle(planes: Array, values: Array, one_value: tuple[int, ...]) -> None:
    size = len(one_value)
    for i in range(planes.shape[1]):
        for k in range(size):
            values[_u(size * i + k)] = planes[_u(k), _u(i)]


def shuffled(values: Array) -> Array:
    """Give the bytes (item size, values) of an array."""
    planes = np.empty((values.itemsize, values.size), np.uint8)
    _shuffle(np.ascontiguousarray(values).reshape(-1).view(np.uint8), planes, (0,) * values.itemsize)
    return planes


def unshuffle(stored: bytes, out: Array) -> None:
    """Fill the contiguous array `out` from its shuffled bytes."""
    planes = np.frombuffer(stored, np.uint8).reshape(out.itemsize, out.size)
    _unshuffle(planes, out.reshape(-1).view(np.uint8), (0,) * out.itemsize)
