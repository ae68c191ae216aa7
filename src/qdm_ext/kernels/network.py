"""Sort 8 or 16 rows at once, one in each lane of a vector, with a bitonic network (Batcher 1968).

A network makes the same comparisons whatever the values, so it has no branch and needs only a vector's minimum and
maximum. Its speed therefore depends little on the processor's instruction set, as that of numpy's sort does.
"""

import functools
import itertools
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from qdm_ext.kernels.instructions import LANES, instruction, transposed, values_at
from qdm_ext.kernels.jit import IS_PLAIN_PYTHON, Array, compiled, has_wide_vectors

INFINITY = 0x7F800000
"""The bits of a float32 infinity. Integers from 0 up to it are ordered as the floats that they spell."""
_LAST = 0x7FFFFFFF
ROWS = 2 * LANES if has_wide_vectors() else LANES
"""The rows that are sorted at once."""
_KEYS, _STEP = (ir.VectorType(ir.IntType(32), size) for size in (LANES, ROWS))
_LIKE = np.empty(0, np.int32)
_PITCH = 4 * ROWS
_CACHED_STEPS = 512
_FEWEST_ROWS, _MOST_STEPS = 5, 2**14
"""Fewer rows leave lanes idle, and longer ones leave the cache. numpy is faster there, and for 64 bits."""
_Pairs = list[tuple[int, int]]


def _odd_even(places: range) -> _Pairs:
    """List the comparisons that sort some places."""

    def merging(own: range) -> _Pairs:
        if len(own) == 2:
            return [(own[0], own[1])]
        return merging(own[::2]) + merging(own[1::2]) + list(zip(own[1:-1:2], own[2::2], strict=True))

    half = len(places) // 2
    return _odd_even(places[:half]) + _odd_even(places[half:]) + merging(places) if half else []


def _merging(places: range, fold: bool) -> _Pairs:
    """List the comparisons that sort a bitonic run, or with `fold` one whose halves are sorted."""
    low, high = places[: len(places) // 2], places[len(places) // 2 :]
    if not low:
        return []
    return [*zip(low, high[::-1] if fold else high, strict=True), *_merging(low, False), *_merging(high, False)]


def _exchanging(pairs: _Pairs) -> Any:
    """Make the instruction that puts `pairs` of steps in order, in registers.

    Half of the steps start at the address `first` and half at `second`. They are `stride` bytes apart.
    """
    half = (max(map(max, pairs)) + 1) // 2

    def twin(first: int, second: int, stride: int) -> None:
        steps = [values_at(_LIKE, start + k * stride, ROWS) for start in (first, second) for k in range(half)]
        for i, j in pairs:
            steps[i][:], steps[j][:] = np.minimum(steps[i], steps[j]), np.maximum(steps[i], steps[j])

    @instruction(twin)
    def exchange(_context: Any, first: Any, second: Any, stride: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            steps = [builder.add(at, builder.mul(args[2], at.type(k))) for at in args[:2] for k in range(half)]
            places, held = [builder.inttoptr(at, _STEP.as_pointer()) for at in steps], dict[int, Any]()
            for done, pair in enumerate(pairs, 1):  # Loading late and storing early spares registers.
                a, b = (held[k] if k in held else builder.load(places[k], align=4) for k in pair)
                in_order = builder.icmp_signed("<", a, b)
                for k, value in zip(
                    pair, (builder.select(in_order, a, b), builder.select(in_order, b, a)), strict=True
                ):
                    held[k] = value
                    if not any(k in later for later in pairs[done:]):
                        builder.store(value, places[k], align=4)
            return context.get_dummy_value()

        return types.void(types.int64, types.int64, types.int64), generate

    return exchange


def _turning(back: bool) -> Any:
    """Make the instruction that transposes 8 by 8 float32 into integers of their order, with NaN last, or `back`."""

    def twin(source: int, source_stride: int, target: int, target_stride: int) -> None:
        tile = np.transpose([values_at(_LIKE, source + k * source_stride, LANES) for k in range(LANES)])
        keys = tile ^ (tile >> 31 & _LAST)
        for k, row in enumerate(keys if back else np.where(tile & _LAST > INFINITY, _LAST, keys)):
            values_at(_LIKE, target + k * target_stride, LANES)[:] = row

    @instruction(twin)
    def turn(_context: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            sources, targets = (
                [builder.add(at, builder.mul(stride, at.type(k))) for k in range(LANES)]
                for at, stride in (args[:2], args[2:])
            )
            sign, one, last, infinity = (_KEYS([number] * LANES) for number in (31, 1, _LAST, INFINITY))
            for bits, at in zip(transposed(builder, _KEYS.element, sources), targets, strict=True):
                key = builder.xor(bits, builder.lshr(builder.ashr(bits, sign), one))
                if not back:
                    key = builder.select(builder.icmp_signed(">", builder.and_(bits, last), infinity), last, key)
                builder.store(key, builder.inttoptr(at, _KEYS.as_pointer()), align=4)
            return context.get_dummy_value()

        return types.void(*[types.int64] * 4), generate

    return turn


_to_lanes, _to_rows = _turning(back=False), _turning(back=True)
_sort_16 = _exchanging(_odd_even(range(16)))
_halve_8, _halve_16 = (_exchanging(_merging(range(size), fold=False)) for size in (8, 16))
_fold_2, _fold_4, _fold_8, _fold_16 = (_exchanging(_merging(range(size), fold=True)) for size in (2, 4, 8, 16))
_SORT, _HALVE, _FOLD = range(3)


@functools.lru_cache(maxsize=64)
def _schedule(n: int) -> Array:
    """List the passes (passes, 5) that sort `n` steps: kind, steps in registers, size of a run, first and last step.

    Sixteen steps that are far apart would share a set of the cache, so long runs take eight at a time.
    """
    passes = [(_SORT, 16, 16)]
    for stages in range(5, (n - 1).bit_length() + 1):
        rest = 4 if stages <= 8 else stages - 1 - (stages - 9) % 3
        passes += [(_FOLD, 1 << stages - rest, 1 << stages)] + [(_HALVE, 8, 1 << k) for k in range(rest, 8, -3)]
        passes += [(_HALVE, 16, 256)] * (stages > 8) + [(_HALVE, 16, 16)]
    found = []
    for is_short, group in itertools.groupby(passes, lambda own: own[2] <= _CACHED_STEPS):
        part = _CACHED_STEPS if is_short else n
        found += [(*own, k, min(k + part, n)) for k, own in itertools.product(range(0, n, part), group)]
    return np.array(found)


@compiled
def _sort(source: int, target: int, count: int, n: int, lanes: int, schedule: Array) -> None:
    """Sort `count` rows of `n` values, from one address to another. The last rows and tiles overlap earlier ones."""
    for r in range(0, count, ROWS):
        for side in range(0, ROWS, LANES):
            first = source + 4 * n * min(r + side, count - LANES)
            for j in range(0, n, LANES):
                j = min(j, n - LANES)
                _to_lanes(first + 4 * j, 4 * n, lanes + _PITCH * j + 4 * side, _PITCH)
        for k in range(len(schedule)):
            kind, held, size = schedule[k, 0], schedule[k, 1], _PITCH * schedule[k, 2]
            stride, run = size // held, lanes + _PITCH * schedule[k, 3]
            while run < lanes + _PITCH * schedule[k, 4]:
                low, high = run, run + size // 2 + (stride - _PITCH if kind == _FOLD else 0)
                while low < run + stride:
                    if kind == _HALVE:
                        _halve_16(low, high, stride) if held == 16 else _halve_8(low, high, stride)
                    elif kind == _SORT:
                        _sort_16(low, high, stride)
                    elif held > 4:
                        _fold_16(low, high, stride) if held == 16 else _fold_8(low, high, stride)
                    else:
                        _fold_4(low, high, stride) if held == 4 else _fold_2(low, high, stride)
                    low, high = low + _PITCH, high - _PITCH if kind == _FOLD else high + _PITCH
                run += size
        for side in range(0, ROWS, LANES):
            first = target + 4 * n * min(r + side, count - LANES)
            for j in range(0, n, LANES):
                j = min(j, n - LANES)
                _to_rows(lanes + _PITCH * j + 4 * side, _PITCH, first + 4 * j, 4 * n)


def by_network(values: Array) -> Array:
    """As `sorted_rows`, for values of 32 bits in rows of at least 8."""
    count, n = values.shape
    rows = np.ascontiguousarray(values) if count >= LANES else values.take(np.arange(LANES) % count, axis=0)
    out, room = np.empty(rows.shape, rows.dtype), np.empty((ROWS << max((n - 1).bit_length(), 4)) + 16, np.int32)
    room[n * ROWS :] = _LAST  # No comparison moves the padding, so it serves all rows.
    source, target, lanes = (array.__array_interface__["data"][0] for array in (rows, out, room))
    _sort(source, target, len(rows), n, lanes + -lanes % 64, _schedule(n))
    return out[:count]


def sorted_rows(values: Array) -> Array:
    """Sort each row of `values` (rows, n), with NaN last. Integers of 32 bits must lie from 0 to `INFINITY`."""
    count, n = values.shape
    suits = values.itemsize == 4 and count >= _FEWEST_ROWS and LANES <= n <= _MOST_STEPS and not IS_PLAIN_PYTHON
    return by_network(values) if suits else np.sort(values, axis=1)
