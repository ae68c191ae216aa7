"""Machine instructions that numba does not expose. They are plain LLVM, and so run on any processor.

Each has a twin in numpy, which says what it does and takes its place under NUMBA_DISABLE_JIT=1.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from qdm_ext.kernels.jit import IS_PLAIN_PYTHON

LANES = 8
COMPARED = 32


_Function = Callable[..., Any]


def _instruction(twin: _Function) -> Callable[[_Function], _Function]:
    return lambda func: twin if IS_PLAIN_PYTHON else cast(_Function, intrinsic(func))


def _at(like: Any, address: int, count: int) -> Any:
    return np.frombuffer((ctypes.c_char * (int(count) * like.itemsize)).from_address(int(address)), like.dtype)


def _lane_extremes(like: Any, address: int, blocks: int) -> Any:
    values = _at(like, address, blocks * 2 * LANES)
    return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)


def _transpose_tile(like: Any, sources: Any, targets: Any) -> None:
    for target, column in zip(targets, np.transpose([_at(like, source, LANES) for source in sources]), strict=True):
        _at(like, target, LANES)[:] = column


@_instruction(lambda word: int(word).bit_count())
def count_bits(_context: Any, word: Any) -> Any:
    """Count the set bits of a uint64."""
    return types.int64(types.uint64), lambda _c, builder, _s, args: builder.ctpop(args[0])


@_instruction(lambda word: (int(word) & -int(word)).bit_length() - 1)
def lowest_bit(_context: Any, word: Any) -> Any:
    """Find the lowest set bit of a uint64."""
    return types.int64(types.uint64), lambda _c, builder, _s, args: builder.cttz(args[0], ir.IntType(1)(0))


@_instruction(_lane_extremes)
def lane_extremes(_context: Any, like: Any, address: Any, blocks: Any) -> Any:
    """Give the least and the largest of `blocks` x 16 values at an address, NaN aside. With none they are inf, -inf.

    A compiler may not vectorise this by itself, since it would have to assume that there is no NaN.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(like.dtype), 2 * LANES)
        ends = {
            order: cgutils.alloca_once_value(builder, ir.Constant(vector, [start] * vector.count))
            for order, start in (("<", math.inf), (">", -math.inf))
        }

        def better(order: str, new: Any, old: Any) -> Any:
            return builder.select(builder.fcmp_ordered(order, new, old), new, old)

        start = builder.inttoptr(args[1], vector.as_pointer())
        with cgutils.for_range(builder, args[2]) as loop:
            values = builder.load(builder.gep(start, [loop.index]), align=1)
            for order, end in ends.items():
                builder.store(better(order, values, builder.load(end)), end)
        found = []
        for order, end in ends.items():
            lanes = [builder.extract_element(builder.load(end), ir.IntType(32)(k)) for k in range(vector.count)]
            found.append(functools.reduce(functools.partial(better, order), lanes))
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(like.dtype, 2)(like, types.int64, types.int64), generate


@_instruction(lambda like, address, value: int((_at(like, address, COMPARED) <= value).sum()))
def count_up_to(_context: Any, like: Any, address: Any, value: Any) -> Any:
    """Count those of the COMPARED values at an address that are at most `value`. All have the type of `like`."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(like.dtype), COMPARED)
        entries, bound = builder.load(builder.inttoptr(args[1], vector.as_pointer()), align=1), vector(None)
        for k in range(COMPARED):
            bound = builder.insert_element(bound, args[2], ir.IntType(32)(k))
        bits = builder.bitcast(builder.fcmp_ordered("<=", entries, bound), ir.IntType(COMPARED))
        return builder.zext(builder.ctpop(bits), ir.IntType(64))

    return types.int64(like, types.int64, like.dtype), generate


@_instruction(lambda address: None)
def prefetch(_context: Any, address: Any) -> Any:
    """Ask for the cache line at an address. It is a hint, so any address is safe."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(hint, [builder.inttoptr(args[0], cgutils.voidptr_t), int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    return types.void(types.int64), generate


@_instruction(_transpose_tile)
def transpose_tile(_context: Any, like: Any, sources: Any, targets: Any) -> Any:
    """Load 8 values of the type of `like` from each of 8 addresses, and store the transpose at 8 others."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector, half = ir.VectorType(context.get_value_type(like.dtype), LANES), LANES // 2

        def pointers(addresses: Any) -> list[Any]:
            return [builder.inttoptr(item, vector.as_pointer()) for item in cgutils.unpack_tuple(builder, addresses)]

        def interleave(a: Any, b: Any, start: int) -> Any:
            order = [start + k // 2 + k % 2 * LANES for k in range(LANES)]
            return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))

        rows = [builder.load(pointer, align=1) for pointer in pointers(args[1])]
        for _ in range(3):  # Three perfect shuffles of 64 values are their transpose.
            rows = [interleave(rows[k // 2], rows[k // 2 + half], k % 2 * half) for k in range(LANES)]
        for row, pointer in zip(rows, pointers(args[2]), strict=True):
            builder.store(row, pointer, align=1)
        return context.get_dummy_value()

    return types.void(like, sources, targets), generate


def _survey_lanes(
    like: Any, start: int, stride: int, steps: int, ends: int, ends_stride: int, sums: int, sums_stride: int
) -> None:
    known = [_at(like, ends + k * ends_stride, LANES) for k in range(4)]
    totals = [_at(np.empty(0), sums + k * sums_stride, LANES) for k in range(3)]
    for step in range(steps):
        values = _at(like, start + step * stride, LANES)
        values = np.where(np.isfinite(values), values, np.nan)
        known[0][:], known[1][:], known[2][:], known[3][:] = (
            np.fmin(known[0], values),
            *-np.sort(np.negative([*known[1:], values]), axis=0)[:3],
        )
        for power, total in enumerate(totals):
            total += np.where(np.isnan(values), 0, values.astype(np.float64) ** power)


@_instruction(_survey_lanes)
def survey_lanes(
    _context: Any,
    like: Any,
    start: Any,
    stride: Any,
    steps: Any,
    ends: Any,
    ends_stride: Any,
    sums: Any,
    sums_stride: Any,
) -> Any:
    """Take the finite ones of `steps` x 8 values into the least and the three largest, and the count, sum and squares.

    Each of the three addresses has 8 values in a row, and its next row a stride further on. The sums are float64.
    """

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector, wide = (ir.VectorType(kind, LANES) for kind in (context.get_value_type(like.dtype), ir.DoubleType()))

        def row(address: Any, step: Any, k: Any, kind: Any) -> Any:
            return builder.inttoptr(builder.add(address, builder.mul(step, k)), kind.as_pointer())

        def choose(order: str, a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered(order, a, b), a, b)

        places = [row(args[4], args[5], args[5].type(k), vector) for k in range(4)]
        places += [row(args[6], args[7], args[7].type(k), wide) for k in range(3)]
        held = [cgutils.alloca_once_value(builder, builder.load(place, align=1)) for place in places]
        with cgutils.for_range(builder, args[3]) as loop:
            values = builder.load(row(args[1], args[2], loop.index, vector), align=1)
            finite = builder.fcmp_ordered("==", builder.fsub(values, values), vector(None))
            for_least, rising, plain, ones = (
                builder.select(finite, new, vector([other] * LANES))
                for new, other in ((values, math.inf), (values, -math.inf), (values, 0.0), (vector([1.0] * LANES), 0.0))
            )
            builder.store(choose("<", for_least, builder.load(held[0])), held[0])
            for top in held[1:4]:
                old = builder.load(top)
                builder.store(choose(">", rising, old), top)
                rising = choose("<", rising, old)
            ones, plain = (x if vector == wide else builder.fpext(x, wide) for x in (ones, plain))
            for total, term in zip(held[4:], (ones, plain, builder.fmul(plain, plain)), strict=True):
                builder.store(builder.fadd(builder.load(total), term), total)
        for place, found in zip(places, held, strict=True):
            builder.store(builder.load(found), place, align=1)
        return context.get_dummy_value()

    return types.void(like, *[types.int64] * 7), generate
