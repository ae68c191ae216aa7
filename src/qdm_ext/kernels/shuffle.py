"""HDF5's shuffle filter, which stores the first bytes of all values, then their second bytes, and so on."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inlined

_u = np.uint64


@inlined
def _apart(values: Array, planes: Array, size: int) -> None:
    for i in range(planes.shape[1]):
        for k in range(size):
            planes[_u(k), _u(i)] = values[_u(size * i + k)]


@inlined
def _together(planes: Array, values: Array, size: int) -> None:
    for i in range(planes.shape[1]):
        for k in range(size):
            values[_u(size * i + k)] = planes[_u(k), _u(i)]


@compiled
def _shuffle(values: Array, planes: Array) -> None:
    if len(planes) == 4:  # A size that the compiler knows is vectorised.
        _apart(values, planes, 4)
    elif len(planes) == 8:
        _apart(values, planes, 8)
    else:
        _apart(values, planes, len(planes))


@compiled
def _unshuffle(planes: Array, values: Array) -> None:
    if len(planes) == 4:
        _together(planes, values, 4)
    elif len(planes) == 8:
        _together(planes, values, 8)
    elif len(planes) == 2:
        _together(planes, values, 2)
    else:
        _together(planes, values, len(planes))


def shuffled(values: Array) -> Array:
    """Give the bytes (item size, values) of an array."""
    planes = np.empty((values.itemsize, values.size), np.uint8)
    _shuffle(np.ascontiguousarray(values).reshape(-1).view(np.uint8), planes)
    return planes


def unshuffle(stored: bytes, out: Array) -> None:
    """Fill the contiguous array `out` from its shuffled bytes."""
    _unshuffle(np.frombuffer(stored, np.uint8).reshape(out.itemsize, out.size), out.reshape(-1).view(np.uint8))
