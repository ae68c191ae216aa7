"""Move values between a block of any layout and contiguous rows that stay in cache."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inlined, prefetch

_AHEAD = 16  # Time steps between a prefetch and its use.
_u = np.uint64  # Unsigned indices spare numba's test for negative ones.


@inlined
def _request(block: Array, steps: Array, start: int) -> None:
    # With time first, each step of a tile lies on another page, which defeats the hardware's prefetcher.
    span = block.shape[0] * block.strides[0]
    if 0 < block.strides[0] <= 8:
        for j in range(start, min(start + 4, steps.size)):
            address = np.int64(block.ctypes.data) + steps[j] * block.strides[1]
            for line in range(0, span + 63, 64):
                prefetch(address + line)


@compiled
def gather(block: Array, steps: Array) -> Array:
    """Copy `steps` (n,) of `block` (cells, time) to (cells, n). A step of -1 is padding and gives NaN."""
    cells, n = block.shape[0], steps.size
    out = np.empty((cells, n), block.dtype)
    done = 0
    if abs(block.strides[0]) < abs(block.strides[1]):
        done = n - n % 4
        for j in range(0, done, 4):
            _request(block, steps, j + _AHEAD)
            t0, t1 = _u(max(steps[j], 0)), _u(max(steps[j + 1], 0))
            t2, t3 = _u(max(steps[j + 2], 0)), _u(max(steps[j + 3], 0))
            for c in range(cells):
                out[_u(c), _u(j)] = block[_u(c), t0]
                out[_u(c), _u(j + 1)] = block[_u(c), t1]
                out[_u(c), _u(j + 2)] = block[_u(c), t2]
                out[_u(c), _u(j + 3)] = block[_u(c), t3]
    for c in range(cells):
        for j in range(done, n):
            out[_u(c), _u(j)] = block[_u(c), _u(max(steps[_u(j)], 0))]
    for j in range(n):
        if steps[j] < 0:
            for c in range(cells):
                out[c, j] = np.nan
    return out


@compiled
def scatter(values: Array, steps: Array, block: Array) -> None:
    """Write `values` (cells, n) to `steps` (n,) of `block` (cells, time), skipping padding."""
    cells, n = values.shape
    if abs(block.strides[0]) < abs(block.strides[1]):
        for j in range(n):
            if j % 4 == 0:
                _request(block, steps, j + _AHEAD)
            if steps[j] >= 0:
                t = _u(steps[j])
                for c in range(cells):
                    block[_u(c), t] = values[_u(c), _u(j)]
    else:
        for c in range(cells):
            for j in range(n):
                if steps[j] >= 0:
                    block[_u(c), _u(steps[j])] = values[c, j]


@compiled
def clean(values: Array, scale: float, offset: float) -> Array:
    """Convert the units of `values` (rows, n) in place, turn infinities to NaN, and count the valid (rows,)."""
    count = np.empty(values.shape[0], np.int64)
    for r in range(values.shape[0]):
        row = values[r]
        if scale != 1 or offset != 0:
            for j in range(row.size):
                row[j] = row[j] * scale + offset
        valid = np.int32(0)
        for j in range(row.size):
            valid = np.int32(valid + (row[j] - row[j] == 0))
        if valid < row.size:
            for j in range(row.size):
                row[j] += row[j] - row[j]  # Zero for a finite value, NaN for the others.
        count[r] = valid
    return count
