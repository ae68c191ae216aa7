"""One pass over a block, for all that the rules ask of whole series: their extremes, and their sums by month.

Reading a block from memory costs more than this arithmetic, so everything is taken in a single reading. Eight
neighbouring cells go through it together, one in each lane of a vector. Their results stay in registers for a whole
*run* of time steps with the same label, such as a month. Each cell is summed in time order, so its result does not
depend on its lane, or on the layout of the block.

The kernels fill two arrays:

- `extremes` (4, cells): the least value, and then the three largest in falling order.
- `sums` (3, labels, cells): the count, the sum, and the sum of squares, in float64.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from qdm_ext.kernels.gather import is_time_first, time_first
from qdm_ext.kernels.instructions import (
    CACHE_LINE,
    INT64,
    LANES,
    instruction,
    layout_of,
    prefetch,
    values_at,
    write_addresses,
    write_extreme,
)
from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.numba_internals import llvm_loop, llvm_type, llvm_variable

_EXTREMES = 4
_SUMS = 3
_SUM_BYTES = 8
_COPIED_CELLS = 2 * LANES
"""The cells that are copied at once, where the block does not have them side by side."""


class Survey(NamedTuple):
    """The extremes and the sums of the finite values of a block, in the units in which it is stored."""

    lowest: Array
    """(cells,), and inf for an empty cell."""
    highest: Array
    """(3, cells): the three largest values in falling order, or -inf."""
    counts: Array
    """(labels, cells)."""
    total: Array
    """(labels, cells)."""
    squares: Array
    """(labels, cells): the sum of the squares."""


def _survey_run_twin(
    like: Array, start: int, stride: int, steps: int, extremes: int, sums: int, cells: int, labels: int
) -> None:
    lowest, *highest = (values_at(like, extremes + k * cells * like.itemsize, LANES) for k in range(_EXTREMES))
    sum_stride = _SUM_BYTES * cells * labels
    count, total, squares = (values_at(np.float64(0), sums + k * sum_stride, LANES) for k in range(_SUMS))
    for step in range(steps):
        values = values_at(like, start + step * stride, LANES)
        is_finite = np.isfinite(values)
        lowest[:] = np.minimum(lowest, np.where(is_finite, values, np.inf))
        candidates = np.sort([*highest, np.where(is_finite, values, -np.inf)], axis=0)
        for k, record in enumerate(highest):
            record[:] = candidates[-1 - k]

        terms = np.where(is_finite, values, 0).astype(np.float64)
        count += is_finite
        total += terms
        squares += terms**2


@instruction(_survey_run_twin)
def _survey_run(
    _typing: Any, like: Any, start: Any, stride: Any, steps: Any, extremes: Any, sums: Any, cells: Any, labels: Any
) -> Any:
    """Add a run of 8 cells to their `extremes` and `sums`, which are the addresses of the first cell's entries.

    The run has `steps` vectors, which are `stride` bytes apart from the address `start`.
    """

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> None:
        _, start, stride, steps, extremes, sums, cells, labels = args
        value_bits = like.dtype.bitwidth
        values_type = ir.VectorType(llvm_type(context, like.dtype), LANES)
        sums_type = ir.VectorType(ir.DoubleType(), LANES)
        counter_type = ir.VectorType(ir.IntType(value_bits), LANES)

        # Take the results so far into registers.
        extreme_stride = builder.mul(cells, INT64(value_bits // 8))
        sum_stride = builder.mul(builder.mul(cells, labels), INT64(_SUM_BYTES))
        pointers = []
        for address in write_addresses(builder, extremes, extreme_stride, _EXTREMES):
            pointers.append(builder.inttoptr(address, values_type.as_pointer()))
        for address in write_addresses(builder, sums, sum_stride, _SUMS):
            pointers.append(builder.inttoptr(address, sums_type.as_pointer()))
        variables = [llvm_variable(builder, builder.load(pointer, align=1)) for pointer in pointers]
        lowest, *highest, count, total, squares = variables
        run_count = llvm_variable(builder, counter_type(None))

        with llvm_loop(builder, steps) as step:
            address = builder.add(start, builder.mul(stride, step))
            values = builder.load(builder.inttoptr(address, values_type.as_pointer()), align=1)
            # x + (x - x) turns an infinity into NaN, which loses every comparison.
            candidate = builder.fadd(values, builder.fsub(values, values))
            is_finite = builder.fcmp_ordered("ord", candidate, candidate)

            builder.store(write_extreme(builder, "<", candidate, builder.load(lowest)), lowest)
            # The candidate meets the three records in turn. The greater stays, and the lesser goes on to the next.
            for record in highest:
                old_record = builder.load(record)
                builder.store(write_extreme(builder, ">", candidate, old_record), record)
                candidate = write_extreme(builder, "<", old_record, candidate)

            terms = builder.select(is_finite, values, values_type(None))
            flags = []
            if values_type != sums_type:
                terms = builder.fpext(terms, sums_type)
                # The square of a float32 is exact in float64, so a fused multiply-add changes no sum.
                flags.append("contract")
            # As an integer, true has all its bits set and is -1. So subtracting it counts.
            builder.store(builder.sub(builder.load(run_count), builder.sext(is_finite, counter_type)), run_count)
            squared = builder.fmul(terms, terms, flags=flags)
            builder.store(builder.fadd(builder.load(total), terms, flags=flags), total)
            builder.store(builder.fadd(builder.load(squares), squared, flags=flags), squares)

        counted = builder.sitofp(builder.load(run_count), sums_type)
        builder.store(builder.fadd(builder.load(count), counted), count)
        for pointer, variable in zip(pointers, variables, strict=True):
            builder.store(builder.load(variable), pointer, align=1)

    integers = [types.int64] * 7
    return types.void(like, *integers), generate


@compiled
def _survey_lanes(block: int, stride: int, run_starts: Array, label: Array, extremes: Array, sums: Array) -> None:
    """Survey the cells, in whole eights, of the time-first block at an address. Its steps are `stride` bytes apart.

    `run_starts` (runs + 1,) are the steps at which the `label` (time,) changes, and lastly the number of steps.
    """
    itemsize = extremes.itemsize
    labels = sums.shape[1]
    cells = sums.shape[2]
    for run in range(run_starts.size - 1):
        start = block + stride * run_starts[run]
        steps = run_starts[run + 1] - run_starts[run]
        extremes_address = np.int64(extremes.ctypes.data)
        sums_address = np.int64(sums.ctypes.data) + _SUM_BYTES * cells * label[run_starts[run]]

        # Meanwhile the next run is fetched, in the order of its addresses. Eight cells of a run fill
        # steps * itemsize / 8 cache lines, so a few more than that are asked for with each eight.
        next_step = start + stride * steps
        offset = 0
        for c in range(0, cells - LANES + 1, LANES):
            for _ in range(steps * itemsize // 7 + 1):
                prefetch(next_step + offset)
                if offset < cells * itemsize:
                    offset += CACHE_LINE
                else:
                    next_step += stride
                    offset = 0
            cell_extremes = extremes_address + itemsize * c
            cell_sums = sums_address + _SUM_BYTES * c
            _survey_run(extremes, start + itemsize * c, stride, steps, cell_extremes, cell_sums, cells, labels)


def _empty_results(cells: int, labels: int, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """Give the `extremes` and the `sums` of no values."""
    extremes = np.full((_EXTREMES, cells), -np.inf, dtype)
    extremes[0] = np.inf
    return extremes, np.zeros((_SUMS, labels, cells))


def survey(block: Array, label: Array, size: int, cells: Array | None = None) -> Survey:
    """Survey a block (cells, time), or some of its `cells`. Each step has a `label` (time,) from 0 to `size` - 1."""
    label = label.astype(np.int64)
    run_starts = np.flatnonzero(np.diff(label, prepend=-1, append=-1))
    selected = np.arange(len(block)) if cells is None else cells
    extremes, sums = _empty_results(selected.size, size, block.dtype)

    # Cells that lie side by side in whole eights are read where they are.
    done = 0
    if cells is None and is_time_first(block) and len(block) >= LANES:
        layout = layout_of(block)
        _survey_lanes(layout.address, layout.time_stride, run_starts, label, extremes, sums)
        done = len(block) // LANES * LANES

    # The others are first copied side by side, and repeated to fill the lanes.
    for first in range(done, selected.size, _COPIED_CELLS):
        part = slice(first, first + _COPIED_CELLS)
        count = len(selected[part])
        idle_lanes = -count % LANES
        copy = time_first(block, np.resize(selected[part], count + idle_lanes))
        layout = layout_of(copy)
        part_extremes, part_sums = _empty_results(len(copy), size, block.dtype)
        _survey_lanes(layout.address, layout.time_stride, run_starts, label, part_extremes, part_sums)
        extremes[:, part] = part_extremes[:, :count]
        sums[..., part] = part_sums[..., :count]

    return Survey(lowest=extremes[0], highest=extremes[1:], counts=sums[0], total=sums[1], squares=sums[2])


@compiled
def by_group(sums: Array, group: Array, size: int) -> Array:
    """Add up `sums` (labels, cells) to (cells, size), by the `group` (labels,) of each label, in their order."""
    out = np.zeros((size, sums.shape[1]))
    for label in range(len(sums)):
        for c in range(sums.shape[1]):
            out[group[label], c] += sums[label, c]
    return out.T
