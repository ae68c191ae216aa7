"""Move values between a block of any layout and contiguous rows that stay in cache."""

from typing import Any

import numpy as np

from qdm_ext.kernels.instructions import LANES, prefetch, transpose_tile
from qdm_ext.kernels.jit import Array, compiled, inlined

_AHEAD = 32  # Time steps between a prefetch and its use.
_u = np.uint64  # Unsigned indices spare numba's test for negative ones.


@inlined
def _eight(start: int, stride: int) -> tuple[int, ...]:
    a, b = start, start + 4 * stride
    return a, a + stride, a + 2 * stride, a + 3 * stride, b, b + stride, b + 2 * stride, b + 3 * stride


@inlined
def _picked(start: int, stride: int, steps: Array, j: int) -> tuple[int, ...]:
    return (
        start + stride * steps[_u(j)], start + stride * steps[_u(j + 1)],
        start + stride * steps[_u(j + 2)], start + stride * steps[_u(j + 3)],
        start + stride * steps[_u(j + 4)], start + stride * steps[_u(j + 5)],
        start + stride * steps[_u(j + 6)], start + stride * steps[_u(j + 7)],
    )  # fmt: skip


@compiled
def _move_tiles(block: Any, stride: Any, steps: Array, rows: Array, outward: bool, moved: Array) -> int:
    """Copy between `rows` (cells, n) and the time-first block at that address, in tiles of 8 by 8.

    Mark the steps that were `moved` (n,), and give the number of cells.
    """
    size, cells, here = rows.itemsize, rows.shape[0] // LANES * LANES, int(np.int64(rows.ctypes.data))
    for j in range(0, steps.size - LANES + 1, LANES):
        # Each step lies on another page, which defeats the hardware's prefetcher.
        for k in range(j + _AHEAD, min(j + _AHEAD + LANES, steps.size)):
            for line in range(0, cells * size + 63, 64):
                prefetch(block + stride * steps[_u(k)] + min(line, cells * size - 1))
        least = 0
        for k in range(j, j + LANES):
            least = min(least, steps[_u(k)])
        if least == 0:
            for k in range(j, j + LANES):
                moved[_u(k)] = True
            for c in range(0, cells, LANES):
                far = _picked(block + c * size, stride, steps, j)
                near = _eight(here + c * rows.strides[0] + j * size, rows.strides[0])
                if outward:
                    transpose_tile(rows, near, far)
                else:
                    transpose_tile(rows, far, near)
    return cells


def _tiles(block: Array, steps: Array, rows: Array, outward: bool) -> tuple[int, Array]:
    """Move what tiles can. Give the number of cells that they covered, and which steps."""
    moved = np.zeros(steps.size, bool)
    if block.strides[0] != block.itemsize or block.dtype != rows.dtype or not rows.flags.c_contiguous:
        return 0, moved
    return _move_tiles(np.int64(block.ctypes.data), np.int64(block.strides[1]), steps, rows, outward, moved), moved


@inlined
def _fetch_cell(block: Array, c: int, steps: Array) -> None:
    """Ask for a cell's steps, where time comes last. A month's short runs defeat the hardware's prefetcher."""
    start = np.int64(block.ctypes.data) + c * block.strides[0]
    for j in range(0, steps.size if block.strides[1] == block.itemsize else 0, LANES):
        prefetch(start + np.int64(steps[_u(j)]) * block.itemsize)


@compiled
def _gather_rest(block: Array, steps: Array, out: Array, tiled: int, moved: Array) -> None:
    for j in range(steps.size if tiled else 0):
        if not moved[j]:
            for c in range(tiled):
                out[c, j] = block[c, steps[j]] if steps[j] >= 0 else np.nan
    for c in range(tiled, out.shape[0]):
        _fetch_cell(block, c + 1, steps)
        for j in range(steps.size):
            out[c, j] = block[c, _u(steps[j])] if steps[j] >= 0 else np.nan


@compiled
def _scatter_rest(values: Array, steps: Array, block: Array, tiled: int, moved: Array) -> None:
    for j in range(steps.size if tiled else 0):
        if not moved[j] and steps[j] >= 0:
            for c in range(tiled):
                block[c, steps[j]] = values[c, j]
    for c in range(tiled, values.shape[0]):
        _fetch_cell(block, c + 1, steps)
        for j in range(steps.size):
            if steps[j] >= 0:
                block[c, _u(steps[j])] = values[c, j]


def gather(block: Array, steps: Array) -> Array:
    """Copy `steps` (n,) of `block` (cells, time) to (cells, n). A step of -1 is padding and gives NaN."""
    out = np.empty((len(block), steps.size), block.dtype)
    _gather_rest(block, steps, out, *_tiles(block, steps, out, False))
    return out


def scatter(values: Array, steps: Array, block: Array) -> None:
    """Write `values` (cells, n) to `steps` (n,) of `block` (cells, time), skipping padding."""
    values = np.ascontiguousarray(values, block.dtype)
    _scatter_rest(values, steps, block, *_tiles(block, steps, values, True))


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
