"""Machine instructions that numba does not expose. They are written in plain LLVM, and so run on any processor.

A processor can apply one operation to a *vector* of 8 or 16 numbers at once. Each place in a vector is a *lane*.
Compilers use vectors only for simple loops, so the harder uses are spelled out here, and in `gather`, `network` and
`survey`.

Each instruction has two parts. Read the first, and trust the tests for the second:

- Its *twin* in numpy says what it does, and takes its place under NUMBA_DISABLE_JIT=1.
- The function under `@instruction` runs while a kernel is compiled. It gets the types of the arguments, and gives a
  signature and a generator. Each call of `builder` in that generator writes one operation into the kernel.

Instructions take memory addresses, and check no bounds. An argument `like` is any array of the type that lies there.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qdm_ext.kernels.jit import IS_PLAIN_PYTHON, Array, inner
from qdm_ext.kernels.numba_internals import llvm_array, llvm_loop, llvm_tuple, llvm_type, llvm_variable

LANES = 8
"""The values in a vector."""
WIDE_LANES = 2 * LANES
"""The values that `lane_extremes` takes at once."""
COMPARED = 32
"""The values that `count_up_to` compares at once."""
CACHE_LINE = 64
"""The bytes that the processor fetches from memory at once."""

INT32 = ir.IntType(32)
INT64 = ir.IntType(64)

Instruction = Callable[..., Any]


def instruction(twin: Instruction) -> Callable[[Instruction], Instruction]:
    """Make an instruction of a function that writes LLVM. Where nothing is compiled, the `twin` takes its place."""

    def decorate(definition: Instruction) -> Instruction:
        if IS_PLAIN_PYTHON:
            return twin
        return cast(Instruction, intrinsic(definition))

    return decorate


class BlockLayout(NamedTuple):
    """Where the values of a block (cells, time) lie in memory. Strides are in bytes."""

    address: int
    cell_stride: int
    time_stride: int


def address_of(array: Array) -> int:
    """Give the address of the first value of an array."""
    return int(array.__array_interface__["data"][0])


def layout_of(block: Array) -> BlockLayout:
    """Give the address and the strides of a block (cells, time)."""
    return BlockLayout(address_of(block), *block.strides)


@inner
def recomputed(value: Any) -> Any:
    """Give the same float as the result of a sum.

    The compiler turns "store this, or else what was there" into a masked store, which is slow on AMD's processors.
    Adding zero hides from it that the value was there.
    """
    return value + np.float32(0)


def _values_at_twin(like: Any, address: int, count: int) -> Array:
    memory = ctypes.c_char * (int(count) * like.itemsize)
    return np.frombuffer(memory.from_address(int(address)), like.dtype)


@instruction(_values_at_twin)
def values_at(_typing: Any, like: Any, address: Any, count: Any) -> Any:
    """View `count` values at an address as an array. A kernel that takes addresses is compiled once for all layouts."""
    array_type = types.Array(like.dtype, 1, "C")

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> ir.Value:
        _, address, count = args
        return llvm_array(context, builder, array_type, address, count)

    return array_type(like, types.int64, types.int64), generate


def _count_bits_twin(word: int) -> int:
    return int(word).bit_count()


@instruction(_count_bits_twin)
def count_bits(_typing: Any, word: Any) -> Any:
    """Count the set bits of a uint64."""

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> ir.Value:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), generate


def _lowest_bit_twin(word: int) -> int:
    lowest_alone = int(word) & -int(word)
    return lowest_alone.bit_length() - 1


@instruction(_lowest_bit_twin)
def lowest_bit(_typing: Any, word: Any) -> Any:
    """Give the position of the lowest set bit of a uint64."""

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> ir.Value:
        is_undefined_for_zero = ir.IntType(1)(0)
        return builder.cttz(args[0], is_undefined_for_zero)

    return types.int64(types.uint64), generate


def write_extreme(builder: ir.IRBuilder, comparison: str, a: ir.Value, b: ir.Value) -> ir.Value:
    """Write ``a if a < b else b``, or the same with ">", for each lane. It is `b` where either is NaN."""
    return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _lane_extremes_twin(like: Array, address: int, vectors: int) -> tuple[float, float]:
    values = _values_at_twin(like, address, vectors * WIDE_LANES)
    return np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)


@instruction(_lane_extremes_twin)
def lane_extremes(_typing: Any, like: Any, address: Any, vectors: Any) -> Any:
    """Give the least and the largest of `vectors` x 16 values at an address, NaN aside. With none they are inf, -inf.

    A compiler may not vectorise this by itself, since it would have to assume that there is no NaN.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        _, address, vectors = args
        vector_type = ir.VectorType(llvm_type(context, like.dtype), WIDE_LANES)
        start = builder.inttoptr(address, vector_type.as_pointer())

        # Each lane keeps the extremes of the values that pass through it.
        running = {
            "<": llvm_variable(builder, vector_type([math.inf] * WIDE_LANES)),
            ">": llvm_variable(builder, vector_type([-math.inf] * WIDE_LANES)),
        }
        with llvm_loop(builder, vectors) as index:
            values = builder.load(builder.gep(start, [index]), align=1)
            for comparison, variable in running.items():
                builder.store(write_extreme(builder, comparison, values, builder.load(variable)), variable)

        # Then the lanes are compared with each other.
        extremes = []
        for comparison, variable in running.items():
            lanes = builder.load(variable)
            extreme = builder.extract_element(lanes, INT32(0))
            for lane in range(1, WIDE_LANES):
                extreme = write_extreme(builder, comparison, extreme, builder.extract_element(lanes, INT32(lane)))
            extremes.append(extreme)
        return llvm_tuple(context, builder, signature.return_type, extremes)

    return types.UniTuple(like.dtype, 2)(like, types.int64, types.int64), generate


def _count_up_to_twin(like: Array, address: int, value: float) -> int:
    return int((_values_at_twin(like, address, COMPARED) <= value).sum())


@instruction(_count_up_to_twin)
def count_up_to(_typing: Any, like: Any, address: Any, value: Any) -> Any:
    """Count those of the COMPARED values at an address that are at most `value`. All have the type of `like`."""

    def generate(context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> ir.Value:
        _, address, value = args
        vector_type = ir.VectorType(llvm_type(context, like.dtype), COMPARED)
        entries = builder.load(builder.inttoptr(address, vector_type.as_pointer()), align=1)
        repeated = vector_type(None)
        for lane in range(COMPARED):
            repeated = builder.insert_element(repeated, value, INT32(lane))

        # The answers of all lanes are the bits of one integer, and the set bits are counted.
        answers = builder.fcmp_ordered("<=", entries, repeated)
        bits = builder.bitcast(answers, ir.IntType(COMPARED))
        return builder.zext(builder.ctpop(bits), INT64)

    return types.int64(like, types.int64, like.dtype), generate


def _prefetch_twin(address: int) -> None:
    pass


@instruction(_prefetch_twin)
def prefetch(_typing: Any, address: Any) -> Any:
    """Ask for the cache line at an address, without waiting for it. It is a hint, so any address is safe."""

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> None:
        pointer_type = ir.IntType(8).as_pointer()
        function_type = ir.FunctionType(ir.VoidType(), [pointer_type, INT32, INT32, INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer_type], function_type)
        for_reading = INT32(0)
        into_every_cache = INT32(3)
        as_data = INT32(1)
        builder.call(function, [builder.inttoptr(args[0], pointer_type), for_reading, into_every_cache, as_data])

    return types.void(types.int64), generate


def write_addresses(builder: ir.IRBuilder, start: ir.Value, stride: ir.Value, count: int) -> list[ir.Value]:
    """Write ``start + k * stride`` for each k in ``range(count)``."""
    return [builder.add(start, builder.mul(stride, INT64(k))) for k in range(count)]


# A shuffle makes a vector from two others. Its pattern numbers the lanes of the first 0 to 7, and of the second 8 to
# 15. These four do the same in each half of a vector, since to cross the middle is slow on most processors.
_INTERLEAVE_LOW = (0, 8, 1, 9, 4, 12, 5, 13)
_INTERLEAVE_HIGH = (2, 10, 3, 11, 6, 14, 7, 15)
_LOW_PAIRS = (0, 1, 8, 9, 4, 5, 12, 13)
_HIGH_PAIRS = (2, 3, 10, 11, 6, 7, 14, 15)


def write_transpose(builder: ir.IRBuilder, value_type: ir.Type, addresses: list[ir.Value]) -> list[ir.Value]:
    """Write the loading of a *tile*, which has a row of 8 values at each of 8 addresses. Give its 8 columns."""
    half = LANES // 2
    half_row_type = ir.VectorType(value_type, half)
    rows = [builder.inttoptr(address, half_row_type.as_pointer()) for address in addresses]

    def shuffle(first: ir.Value, second: ir.Value, pattern: tuple[int, ...]) -> ir.Value:
        return builder.shuffle_vector(first, second, ir.VectorType(INT32, LANES)(list(pattern)))

    columns = []
    for side in range(2):  # The left four columns, and then the right four.
        half_rows = [builder.load(builder.gep(row, [INT32(side)]), align=1) for row in rows]
        # Row k shares a vector with row k + 4. Each half of a, b, c and d is then a 4 by 4 tile of its own.
        a, b, c, d = (shuffle(half_rows[k], half_rows[k + half], tuple(range(LANES))) for k in range(half))
        for interleave in (_INTERLEAVE_LOW, _INTERLEAVE_HIGH):
            ab = shuffle(a, b, interleave)  # First a0 b0 a1 b1, and then a2 b2 a3 b3.
            cd = shuffle(c, d, interleave)
            columns.append(shuffle(ab, cd, _LOW_PAIRS))  # a0 b0 c0 d0
            columns.append(shuffle(ab, cd, _HIGH_PAIRS))  # a1 b1 c1 d1
    return columns
