"""Move values between a block of any layout and contiguous rows that stay in cache.

`gather` is ``block[:, steps]``, and `scatter` is ``block[:, steps] = rows``. They are faster than numpy because they
suit the layout of the block:

- Files are usually *time first*: the cells of one time step lie side by side, and one cell's values lie far apart.
  To read one cell at a time would use a single value of each cache line. So a *tile* of 8 cells by 8 steps is read as
  8 vectors, transposed in registers, and written as 8 pieces of rows.
- In a *time last* block, each run of consecutive steps, such as a month, is a plain copy.

The processor fetches ahead only along consecutive addresses, so the kernels tell it what they will need next.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from qdm_ext.kernels.instructions import (
    CACHE_LINE,
    INT64,
    LANES,
    Instruction,
    address_of,
    instruction,
    layout_of,
    prefetch,
    values_at,
    write_addresses,
    write_transpose,
)
from qdm_ext.kernels.jit import Array, compiled, unsigned
from qdm_ext.kernels.numba_internals import llvm_type

_ADDRESS_BYTES = 8
_TILE_STEPS_AHEAD = 16
"""The time steps between the prefetch of a tile and its use."""
_CELL_STEPS_AHEAD = 4
"""The same for single cells."""
_PREFETCHED_RUN = 128
"""The most values of a run that are prefetched. The processor foresees the rest."""


def _tile_instruction(to_block: bool) -> Instruction:
    """Make the instruction that moves a tile from a time-first block to rows, or back.

    `step_table` is the address of a list of the addresses of the 8 steps. The tile's first cell lies `cell_offset`
    bytes into each step. `rows` is the address of the tile in its first row.
    """

    def twin(like: Array, step_table: int, cell_offset: int, rows: int, row_stride: int) -> None:
        steps = values_at(np.int64(0), step_table, LANES)
        in_block = [values_at(like, step + cell_offset, LANES) for step in steps]
        in_rows = [values_at(like, rows + k * row_stride, LANES) for k in range(LANES)]
        sources = in_rows if to_block else in_block
        targets = in_block if to_block else in_rows
        for target, column in zip(targets, np.transpose(sources), strict=True):
            target[:] = column

    @instruction(twin)
    def move_tile(_typing: Any, like: Any, step_table: Any, cell_offset: Any, rows: Any, row_stride: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> None:
            _, step_table, cell_offset, rows, row_stride = args
            table = builder.inttoptr(step_table, INT64.as_pointer())
            steps = [builder.load(builder.gep(table, [INT64(k)])) for k in range(LANES)]
            in_block = [builder.add(step, cell_offset) for step in steps]
            in_rows = write_addresses(builder, rows, row_stride, LANES)
            sources = in_rows if to_block else in_block
            targets = in_block if to_block else in_rows
            columns = write_transpose(builder, llvm_type(context, like.dtype), sources)
            for target, column in zip(targets, columns, strict=True):
                builder.store(column, builder.inttoptr(target, column.type.as_pointer()), align=1)

        return types.void(like, types.int64, types.int64, types.int64, types.int64), generate

    return move_tile


_tile_to_rows = _tile_instruction(to_block=False)
_tile_to_block = _tile_instruction(to_block=True)


@compiled
def _move_tiles(step_addresses: Array, rows: Array, to_block: bool) -> None:
    """Copy between `rows` (cells, n) and the steps of a time-first block, which are at `step_addresses` (n,).

    Where cells or steps do not come out even, the last tile moves back to overlap the one before it.
    """
    itemsize = rows.itemsize
    cells = rows.shape[0]
    row_stride = rows.strides[0]
    last_tile = step_addresses.size - LANES
    for j in range(0, step_addresses.size, LANES):
        step = min(j, last_tile)
        step_ahead = min(j + _TILE_STEPS_AHEAD, last_tile)
        step_table = np.int64(step_addresses.ctypes.data) + _ADDRESS_BYTES * step
        in_first_row = np.int64(rows.ctypes.data) + itemsize * step
        for c in range(0, cells, LANES):
            is_last = c + LANES >= cells
            cell = cells - LANES if is_last else c

            # No processor foresees a step on another page of memory. Each cache line is asked for once.
            if c * itemsize % CACHE_LINE == 0 or is_last:
                offset = itemsize * cells - 1 if is_last else itemsize * c
                for k in range(LANES):
                    prefetch(step_addresses[unsigned(step_ahead + k)] + offset)

            in_rows = in_first_row + cell * row_stride
            if to_block:
                _tile_to_block(rows, step_table, itemsize * cell, in_rows, row_stride)
            else:
                _tile_to_rows(rows, step_table, itemsize * cell, in_rows, row_stride)


@compiled
def _move_runs(block: int, cell_stride: int, steps: Array, run_starts: Array, rows: Array, to_block: bool) -> None:
    """Copy between `rows` (cells, n) and the `steps` (n,) of the time-last block at an address, but for padding.

    Each ``steps[run_starts[k]:run_starts[k + 1]]`` is a run of consecutive steps.
    """
    itemsize = rows.itemsize
    for c in range(len(rows)):
        for k in range(run_starts.size - 1):
            first_step = steps[run_starts[k]]
            length = run_starts[k + 1] - run_starts[k]
            address = block + c * cell_stride + itemsize * first_step

            # A month is too short for the processor to foresee, so the same run of the next cell is asked for.
            for offset in range(0, itemsize * min(length, _PREFETCHED_RUN) + CACHE_LINE, CACHE_LINE):
                prefetch(address + cell_stride + offset)

            in_block = values_at(rows, address, length)
            in_rows = rows[c, run_starts[k] :]
            source = in_rows if to_block else in_block
            target = in_block if to_block else in_rows
            if first_step >= 0:
                for j in range(length):
                    target[j] = source[j]


def is_time_first(block: Array) -> bool:
    """Tell whether the cells of a block (cells, time) lie side by side in memory."""
    return bool(block.strides[0] == block.itemsize)


def _run_starts(steps: Array) -> Array:
    """Give the index at which each run of consecutive `steps` starts, and lastly their number. Padding stands alone."""
    is_start = np.ones(steps.size + 1, bool)
    is_start[1:-1] = (np.diff(steps) != 1) | (steps[:-1] < 0)
    return np.flatnonzero(is_start)


def _move(block: Array, steps: Array, rows: Array, to_block: bool) -> None:
    """Copy between `rows` (cells, n) and the `steps` (n,) of `block` (cells, time), as suits its layout."""
    layout = layout_of(block)
    if is_time_first(block) and min(rows.shape) >= LANES:
        # Padding is read from a spare step of NaN, or written to it, so that the tiles need no test.
        spare = np.full(len(rows), np.nan, rows.dtype)
        addresses = np.where(steps < 0, address_of(spare), layout.address + steps * np.int64(layout.time_stride))
        _move_tiles(addresses, rows, to_block)
        return

    valid = steps >= 0
    if layout.time_stride == block.itemsize:
        _move_runs(layout.address, layout.cell_stride, steps.astype(np.int64), _run_starts(steps), rows, to_block)
    elif to_block:
        block[:, steps[valid]] = rows[:, valid]
    else:
        rows[:] = block[:, steps]
    if not to_block and not valid.all():
        rows[:, ~valid] = np.nan


def gather(block: Array, steps: Array) -> Array:
    """Copy `steps` (n,) of `block` (cells, time) to (cells, n). A step of -1 is padding and gives NaN."""
    rows = np.empty((len(block), steps.size), block.dtype)
    _move(block, steps, rows, to_block=False)
    return rows


def scatter(values: Array, steps: Array, block: Array) -> None:
    """Write `values` (cells, n) to `steps` (n,) of `block` (cells, time), skipping padding."""
    rows = np.require(values, block.dtype, ["C_CONTIGUOUS", "WRITEABLE"])
    _move(block, steps, rows, to_block=True)


@compiled
def _take_cells(block: int, stride: int, cells: Array, out: Array) -> None:
    """Fill `out` (time, n) with `cells` (n,) of the time-first block at an address, whose steps are `stride` apart."""
    for step in range(len(out)):
        for k in range(cells.size):
            prefetch(block + stride * (step + _CELL_STEPS_AHEAD) + out.itemsize * cells[k])
            step_values = values_at(out, block + stride * step, cells[k] + 1)
            out[step, k] = step_values[unsigned(cells[k])]


def time_first(block: Array, cells: Array) -> Array:
    """Copy some `cells` (n,) of `block` (cells, time) to a block (n, time) with time first in memory."""
    if not is_time_first(block):
        return gather(block.T, cells).T
    layout = layout_of(block)
    out = np.empty((block.shape[1], cells.size), block.dtype)
    _take_cells(layout.address, layout.time_stride, cells, out)
    return out.T


@compiled
def clean(values: Array, scale: float, offset: float) -> Array:
    """Convert the units of `values` (rows, n) in place, turn infinities to NaN, and count the valid values (rows,)."""
    count = np.empty(values.shape[0], np.int64)
    for r in range(values.shape[0]):
        row = values[r]
        if scale != 1 or offset != 0:
            for j in range(row.size):
                row[j] = row[j] * scale + offset

        # x - x is zero for a finite value, and NaN for the others.
        valid = np.int32(0)  # Held to 32 bits, so that it fills as many lanes as the values.
        for j in range(row.size):
            valid = np.int32(valid + (row[j] - row[j] == 0))
        if valid < row.size:
            for j in range(row.size):
                row[j] += row[j] - row[j]
        count[r] = valid
    return count
