"""One pass over a block, for all that the rules ask of whole series: their extremes, and their sums by month."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from qdm_ext.kernels.gather import is_time_first, time_first
from qdm_ext.kernels.instructions import CACHE_LINE, LANES, instruction, placed, prefetch, values_at
from qdm_ext.kernels.jit import Array, compiled


class Survey(NamedTuple):
    """The finite values of a block, as it is stored."""

    lowest: Array
    """(cells,), and inf for an empty cell."""
    highest: Array
    """(3, cells): the three largest values in falling order, or -inf."""
    counts: Array
    total: Array
    squares: Array
    """(labels, cells), as are `counts` and `total`."""


def _take_in(like: Array, start: int, stride: int, steps: int, ends: int, sums: int, cells: int, labels: int) -> None:
    known = [values_at(like, ends + k * cells * like.itemsize, LANES) for k in range(4)]
    totals = [values_at(np.float64(0), sums + 8 * k * cells * labels, LANES) for k in range(3)]
    for step in range(steps):
        values = values_at(like, start + step * stride, LANES)
        values = np.where(np.isfinite(values), values, np.nan)
        known[0][:], known[1][:], known[2][:], known[3][:] = (
            np.fmin(known[0], values),
            *-np.sort(np.negative([*known[1:], values]), axis=0)[:3],
        )
        for power, total in enumerate(totals):
            total += np.where(np.isnan(values), 0, values.astype(np.float64) ** power)


@instruction(_take_in)
def _take_in_lanes(
    _context: Any, like: Any, start: Any, stride: Any, steps: Any, ends: Any, sums: Any, cells: Any, labels: Any
) -> Any:
    """Take `steps` x 8 values into the `ends` (4, cells) and the `sums` (3, labels, cells) at those addresses."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector, wide = (ir.VectorType(kind, LANES) for kind in (context.get_value_type(like.dtype), ir.DoubleType()))
        counter, whole = ir.VectorType(ir.IntType(like.dtype.bitwidth), LANES), ir.IntType(64)

        def row(address: Any, step: Any, k: Any, kind: Any) -> Any:
            return builder.inttoptr(builder.add(address, builder.mul(step, k)), kind.as_pointer())

        def choose(order: str, a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered(order, a, b), a, b)  # It is b where either is NaN.

        places = [row(args[4], args[6], whole(k * like.dtype.bitwidth // 8), vector) for k in range(4)]
        places += [row(args[5], builder.mul(args[6], args[7]), whole(8 * k), wide) for k in range(3)]
        held = [cgutils.alloca_once_value(builder, builder.load(place, align=1)) for place in places]
        count = cgutils.alloca_once_value(builder, counter(None))
        with cgutils.for_range(builder, args[3]) as loop:
            values = builder.load(row(args[1], args[2], loop.index, vector), align=1)
            rising = builder.fadd(values, builder.fsub(values, values))  # An infinity becomes NaN.
            finite = builder.fcmp_ordered("ord", rising, rising)
            builder.store(choose("<", rising, builder.load(held[0])), held[0])
            for top in held[1:4]:
                old = builder.load(top)
                builder.store(choose(">", rising, old), top)
                rising = choose("<", old, rising)
            plain = builder.select(finite, values, vector(None))
            plain = plain if vector == wide else builder.fpext(plain, wide)
            builder.store(builder.sub(builder.load(count), builder.sext(finite, counter)), count)
            fused = () if vector == wide else ("contract",)  # A float32's square is exact, so that changes no sum.
            for total, term in zip(held[5:], (plain, builder.fmul(plain, plain, flags=fused)), strict=True):
                builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
        builder.store(builder.fadd(builder.load(held[4]), builder.sitofp(builder.load(count), wide)), held[4])
        for place, found in zip(places, held, strict=True):
            builder.store(builder.load(found), place, align=1)
        return context.get_dummy_value()

    return types.void(like, *[types.int64] * 7), generate


@compiled
def _in_lanes(block: int, stride: int, starts: Array, label: Array, ends: Array, sums: Array) -> None:
    """Take eight cells of a time-first block at once, through each run of steps that have one label."""
    size, labels, cells = ends.itemsize, sums.shape[1], sums.shape[2]
    for run in range(starts.size - 1):
        first, steps = block + stride * starts[run], starts[run + 1] - starts[run]
        known, own = np.int64(ends.ctypes.data), np.int64(sums.ctypes.data) + 8 * cells * label[starts[run]]
        later, line = first + stride * steps, 0
        for c in range(0, cells - LANES + 1, LANES):
            for _ in range(steps * size // 7 + 1):  # The next run is fetched meanwhile, in the order of its addresses.
                prefetch(later + line)
                later, line = (later, line + CACHE_LINE) if line < cells * size else (later + stride, 0)
            _take_in_lanes(ends, first + c * size, stride, steps, known + c * size, own + 8 * c, cells, labels)


def _empty(cells: int, size: int, dtype: Any) -> tuple[Array, Array]:
    ends, sums = np.full((4, cells), -np.inf, dtype), np.zeros((3, size, cells))
    ends[0] = np.inf
    return ends, sums


def survey(block: Array, label: Array, size: int, cells: Array | None = None) -> Survey:
    """Survey a block (cells, time), or some `cells`, whose steps have a `label` (time,) under `size`, in time order."""
    label, wanted = label.astype(np.int64), np.arange(len(block)) if cells is None else cells
    starts = np.flatnonzero(np.diff(label, prepend=-1, append=-1))
    ends, sums = _empty(wanted.size, size, block.dtype)
    if done := len(block) // LANES * LANES * (cells is None and is_time_first(block)):
        _in_lanes(*placed(block)[::2], starts, label, ends, sums)
    for first in range(done, wanted.size, 2 * LANES):  # The other cells are brought into lanes first.
        count = len(own := wanted[part := slice(first, first + 2 * LANES)])
        lanes = time_first(block, np.resize(own, count + -count % LANES))
        found = _empty(len(lanes), size, block.dtype)
        _in_lanes(*placed(lanes)[::2], starts, label, *found)
        ends[:, part], sums[..., part] = (x[..., :count] for x in found)
    return Survey(ends[0], ends[1:], *sums)


@compiled
def by_group(sums: Array, group: Array, size: int) -> Array:
    """Add up `sums` (labels, cells) to (cells, size), by the `group` (labels,) of each label, in their order."""
    out = np.zeros((size, sums.shape[1]))
    for label in range(len(sums)):
        for c in range(sums.shape[1]):
            out[group[label], c] += sums[label, c]
    return out.T
