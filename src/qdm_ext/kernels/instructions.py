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

from qdm_ext.kernels.jit import IS_PLAIN_PYTHON, inner

LANES = 8
COMPARED = 32
CACHE_LINE = 64


_Function = Callable[..., Any]


def instruction(twin: _Function) -> Callable[[_Function], _Function]:
    """Make an instruction of a function that writes LLVM."""
    return lambda func: twin if IS_PLAIN_PYTHON else cast(_Function, intrinsic(func))


def _at(like: Any, address: int, count: int) -> Any:
    return np.frombuffer((ctypes.c_char * (int(count) * like.itemsize)).from_address(int(address)), like.dtype)


def _lane_extremes(like: Any, address: int, blocks: int) -> Any:
    values = _at(like, address, blocks * 2 * LANES)
    return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)


@instruction(_at)
def values_at(_context: Any, like: Any, address: Any, count: Any) -> Any:
    """View `count` values of the type of `like` at an address. One compiled form then serves every layout."""
    kind = types.Array(like.dtype, 1, "C")

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        view = context.make_array(kind)(context, builder)
        size = args[2].type(like.dtype.bitwidth // 8)
        data = builder.inttoptr(args[1], view.data.type)
        context.populate_array(view, data=data, shape=[args[2]], strides=[size], itemsize=size, meminfo=None)
        return view._getvalue()

    return kind(like, types.int64, types.int64), generate


@inner
def anew(value: Any) -> Any:
    """Give a float as a new number. Storing "this, or what was there" makes a masked store, slow on AMD's cores."""
    return value + np.float32(0)


def placed(block: Any) -> tuple[int, int, int]:
    """Give the address of a block (cells, time), and its two strides."""
    return block.__array_interface__["data"][0], *block.strides


@instruction(lambda word: int(word).bit_count())
def count_bits(_context: Any, word: Any) -> Any:
    """Count the set bits of a uint64."""
    return types.int64(types.uint64), lambda _c, builder, _s, args: builder.ctpop(args[0])


@instruction(lambda word: (int(word) & -int(word)).bit_length() - 1)
def lowest_bit(_context: Any, word: Any) -> Any:
    """Find the lowest set bit of a uint64."""
    return types.int64(types.uint64), lambda _c, builder, _s, args: builder.cttz(args[0], ir.IntType(1)(0))


@instruction(_lane_extremes)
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


@instruction(lambda like, address, value: int((_at(like, address, COMPARED) <= value).sum()))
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


@instruction(lambda address: None)
def prefetch(_context: Any, address: Any) -> Any:
    """Ask for the cache line at an address. It is a hint, so any address is safe."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(hint, [builder.inttoptr(args[0], cgutils.voidptr_t), int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    return types.void(types.int64), generate


def transposed(builder: Any, kind: Any, addresses: list[Any]) -> list[Any]:
    """Write the LLVM that loads 8 values from each of 8 addresses, and give the 8 columns."""
    starts = [builder.inttoptr(item, ir.VectorType(kind, LANES // 2).as_pointer()) for item in addresses]

    def pick(a: Any, b: Any, *order: int) -> Any:
        return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(order)))

    columns = []
    for side in range(2):  # No value crosses the middle of a vector, which is slow on most processors.
        parts = [builder.load(builder.gep(start, [ir.IntType(32)(side)]), align=1) for start in starts]
        a, b, c, d = (pick(parts[k], parts[k + 4], *range(LANES)) for k in range(4))
        for order in ((0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)):
            ab, cd = pick(a, b, *order), pick(c, d, *order)
            columns += [pick(ab, cd, 0, 1, 8, 9, 4, 5, 12, 13), pick(ab, cd, 2, 3, 10, 11, 6, 7, 14, 15)]
    return columns
