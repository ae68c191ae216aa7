"""Move values between a block of any layout and contiguous rows that stay in cache."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from qdm_ext.kernels.instructions import CACHE_LINE, LANES, instruction, placed, prefetch, transposed, values_at
from qdm_ext.kernels.jit import Array, compiled

_AHEAD = 16  # Time steps between a prefetch and its use.
_u = np.uint64  # Unsigned indices spare numba's test for negative ones.


def _tiling(outward: bool) -> Any:
    """Make the instruction that moves a tile of 8 cells by 8 steps from a time-first block to rows, or `outward`.

    It gets the address of those of the 8 steps, the first cell's distance from them, and the tile's place in the rows.
    """

    def twin(like: Array, steps: int, cell: int, rows: int, row_stride: int) -> None:
        far = [values_at(like, step + cell, LANES) for step in values_at(np.int64(0), steps, LANES)]
        near = [values_at(like, rows + k * row_stride, LANES) for k in range(LANES)]
        for target, column in zip(far if outward else near, np.transpose(near if outward else far), strict=True):
            target[:] = column

    @instruction(twin)
    def move(_context: Any, like: Any, steps: Any, cell: Any, rows: Any, row_stride: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            wide, steps = ir.IntType(64), builder.inttoptr(args[1], ir.IntType(64).as_pointer())
            far = [builder.add(builder.load(builder.gep(steps, [wide(k)])), args[2]) for k in range(LANES)]
            near = [builder.add(args[3], builder.mul(args[4], wide(k))) for k in range(LANES)]
            columns = transposed(builder, context.get_value_type(like.dtype), near if outward else far)
            for column, target in zip(columns, far if outward else near, strict=True):
                builder.store(column, builder.inttoptr(target, column.type.as_pointer()), align=1)
            return context.get_dummy_value()

        return types.void(like, *[types.int64] * 4), generate

    return move


_tile_in, _tile_out = _tiling(outward=False), _tiling(outward=True)


@compiled
def _move_tiles(steps: Array, rows: Array, outward: bool) -> None:
    """Copy between `rows` (cells, n) and the `steps` (n,) at those addresses. The last tiles overlap earlier ones."""
    size, cells, row_stride, last = rows.itemsize, rows.shape[0], rows.strides[0], steps.size - LANES
    for j in range(0, steps.size, LANES):
        j, ahead = j if j < last else last, j + _AHEAD if j + _AHEAD < last else last
        picked, near = np.int64(steps.ctypes.data) + 8 * j, np.int64(rows.ctypes.data) + size * j
        for c in range(0, cells, LANES):
            first = c if c + LANES < cells else cells - LANES
            if c * size % CACHE_LINE == 0 or c + LANES >= cells:  # No hardware foresees a step on another page.
                for k in range(LANES):
                    prefetch(steps[_u(ahead + k)] + (size * c if c + LANES < cells else size * cells - 1))
            if outward:
                _tile_out(rows, picked, size * first, near + first * row_stride, row_stride)
            else:
                _tile_in(rows, picked, size * first, near + first * row_stride, row_stride)


@compiled
def _move_runs(block: int, cell_stride: int, steps: Array, starts: Array, rows: Array, outward: bool) -> None:
    """Copy between `rows` (cells, n) and the time-last block at that address, by runs of consecutive `steps` (n,)."""
    size = rows.itemsize
    for c in range(len(rows)):
        for k in range(starts.size - 1):
            first, count = steps[starts[k]], starts[k + 1] - starts[k]
            address = block + c * cell_stride + size * first
            for line in range(0, size * min(count, _AHEAD * LANES) + CACHE_LINE, CACHE_LINE):
                prefetch(address + cell_stride + line)  # A month is too short for the hardware to foresee.
            far, near = values_at(rows, address, count), rows[c, starts[k] :]
            source, target = (near, far) if outward else (far, near)
            for j in range(count if first >= 0 else 0):
                target[j] = source[j]


def is_time_first(block: Array) -> bool:
    """Tell whether the cells of a block (cells, time) lie side by side in memory."""
    return bool(block.strides[0] == block.itemsize)


def _move(block: Array, steps: Array, rows: Array, outward: bool) -> None:
    address, cell_stride, stride = placed(block)
    if is_time_first(block) and min(rows.shape) >= LANES:
        spare = np.full((1, len(rows)), np.nan, rows.dtype)  # Padding is read from there, or written to there.
        _move_tiles(np.where(steps < 0, placed(spare)[0], address + steps * np.int64(stride)), rows, outward)
        return
    valid = steps >= 0
    if stride == block.itemsize:
        starts = np.flatnonzero(np.r_[True, (np.diff(steps) != 1) | ~valid[:-1], True][: steps.size + 1])
        _move_runs(address, cell_stride, steps.astype(np.int64), starts, rows, outward)
    elif outward:
        block[:, steps[valid]] = rows[:, valid]
    else:
        rows[:] = block[:, steps]
    if not (outward or valid.all()):
        rows[:, ~valid] = np.nan


def gather(block: Array, steps: Array) -> Array:
    """Copy `steps` (n,) of `block` (cells, time) to (cells, n). A step of -1 is padding and gives NaN."""
    out = np.empty((len(block), steps.size), block.dtype)
    _move(block, steps, out, False)
    return out


@compiled
def _pick(block: int, stride: int, cells: Array, out: Array) -> None:
    for step in range(len(out)):
        for k in range(cells.size):
            prefetch(block + stride * (step + _AHEAD // 4) + out.itemsize * cells[k])
            out[step, k] = values_at(out, block + stride * step, cells[k] + 1)[_u(cells[k])]


def time_first(block: Array, cells: Array) -> Array:
    """Copy some `cells` (n,) of `block` (cells, time) to a block with time first in memory."""
    if not is_time_first(block):
        return gather(block.T, cells).T
    out = np.empty((block.shape[1], cells.size), block.dtype)
    _pick(*placed(block)[::2], cells, out)
    return out.T


def scatter(values: Array, steps: Array, block: Array) -> None:
    """Write `values` (cells, n) to `steps` (n,) of `block` (cells, time), skipping padding."""
    _move(block, steps, np.require(values, block.dtype, ["C", "W"]), True)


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
