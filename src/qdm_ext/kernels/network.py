"""Sort 8 or 16 rows at once, with a sorting network (Batcher 1968). The result is that of ``np.sort(values, axis=1)``.

A network is a fixed list of comparisons, each of which means "put the lesser of the values at positions i and j at i,
and the greater at j". The list is the same whatever the values. So many rows can go through it together, one in each
lane of a vector, with no branch, and with nothing but a vector's minimum and maximum. Its speed therefore depends
little on the processor's instruction set, as that of numpy's sort does.

The rows are first transposed into a buffer, in which *column* j is one vector that holds value j of every row. The
buffer is padded to a power of two with a value that sorts last. It is then sorted as in a merge sort:

1. *Sort* each run of 16 columns.
2. Merge neighbouring runs into runs of twice the length, until one is left. A run of 2^m columns takes m rounds:

   - *Fold* it: compare the first column with the last, the second with the last but one, and so on. No value of the
     first half is then over any of the second, and each half rises and then falls, or the reverse: it is *bitonic*.
   - *Halve* each half: compare column i with the column half its length further on. That leaves two bitonic quarters,
     in order. Go on halving down to single columns.

Memory is slower than comparing. So one *pass* over the buffer takes up to 16 evenly spaced columns into registers, and
makes up to four rounds of comparisons among them before it puts them back.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from qdm_ext.kernels.instructions import (
    CACHE_LINE,
    INT32,
    LANES,
    Instruction,
    address_of,
    instruction,
    values_at,
    write_addresses,
    write_transpose,
)
from qdm_ext.kernels.jit import IS_PLAIN_PYTHON, Array, compiled
from qdm_ext.kernels.numba_internals import has_wide_vectors

INFINITY = 0x7F800000
"""The bits of a float32 infinity. Integers from 0 up to it are in the same order as the floats with the same bits."""
_ALL_BUT_SIGN = 0x7FFFFFFF
_LAST = 0x7FFFFFFF
"""The largest int32, which stands for NaN and for padding. As a float32 it is a NaN."""

ROWS = 2 * LANES if has_wide_vectors() else LANES
"""The rows that are sorted at once."""
_VALUE_BYTES = 4
_COLUMN_BYTES = _VALUE_BYTES * ROWS
_LIKE_INT32 = np.empty(0, np.int32)

_SHORTEST_RUN = 16
_CACHED_COLUMNS = 512
"""The columns that stay in the fastest cache."""

# Fewer rows leave lanes idle, and longer ones leave the cache. numpy is faster there, and for values of 64 bits.
_FEWEST_ROWS = 5
_LONGEST_ROW = 2**14

_Comparisons = list[tuple[int, int]]


def _odd_even_merge(positions: range) -> _Comparisons:
    """List the comparisons that merge two sorted halves: merge the evens, merge the odds, and compare neighbours."""
    if len(positions) == 2:
        return [(positions[0], positions[1])]
    neighbours = list(zip(positions[1:-1:2], positions[2::2], strict=True))
    return _odd_even_merge(positions[::2]) + _odd_even_merge(positions[1::2]) + neighbours


def _odd_even_sort(positions: range) -> _Comparisons:
    """List the comparisons that sort values in any order. They are fewer than those of a bitonic sort."""
    half = len(positions) // 2
    if half == 0:
        return []
    return _odd_even_sort(positions[:half]) + _odd_even_sort(positions[half:]) + _odd_even_merge(positions)


def _bitonic_merge(positions: range, fold: bool) -> _Comparisons:
    """List the comparisons that sort a bitonic run, or with `fold` a run whose halves are sorted."""
    half = len(positions) // 2
    if half == 0:
        return []
    low = positions[:half]
    high = positions[half:]
    partners = high[::-1] if fold else high
    first_round = list(zip(low, partners, strict=True))
    return first_round + _bitonic_merge(low, fold=False) + _bitonic_merge(high, fold=False)


def _comparing_instruction(comparisons: _Comparisons) -> Instruction:
    """Make the instruction that applies `comparisons` to a few columns of the buffer, in registers.

    Half of the columns start at the address `low`, and half at `high`. They are `stride` bytes apart.
    """
    half = (max(max(pair) for pair in comparisons) + 1) // 2

    def twin(low: int, high: int, stride: int) -> None:
        columns = [values_at(_LIKE_INT32, start + k * stride, ROWS) for start in (low, high) for k in range(half)]
        for i, j in comparisons:
            lesser = np.minimum(columns[i], columns[j])
            greater = np.maximum(columns[i], columns[j])
            columns[i][:] = lesser
            columns[j][:] = greater

    @instruction(twin)
    def compare(_typing: Any, low: Any, high: Any, stride: Any) -> Any:
        def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> None:
            low, high, stride = args
            addresses = write_addresses(builder, low, stride, half) + write_addresses(builder, high, stride, half)
            column_type = ir.VectorType(INT32, ROWS)
            pointers = [builder.inttoptr(address, column_type.as_pointer()) for address in addresses]

            # A column is loaded for its first comparison and stored after its last, which spares registers.
            last_use = {k: number for number, pair in enumerate(comparisons) for k in pair}
            columns: dict[int, ir.Value] = {}
            for number, (i, j) in enumerate(comparisons):
                for k in (i, j):
                    if k not in columns:
                        columns[k] = builder.load(pointers[k], align=_VALUE_BYTES)
                is_in_order = builder.icmp_signed("<", columns[i], columns[j])
                lesser = builder.select(is_in_order, columns[i], columns[j])
                greater = builder.select(is_in_order, columns[j], columns[i])
                columns[i] = lesser
                columns[j] = greater
                for k in (i, j):
                    if last_use[k] == number:
                        builder.store(columns[k], pointers[k], align=_VALUE_BYTES)

        return types.void(types.int64, types.int64, types.int64), generate

    return compare


def _transposing_instruction(into_buffer: bool) -> Instruction:
    """Make the instruction that transposes 8 by 8 values from the rows into the buffer, or back.

    The buffer holds integers that are in the order of the floats. The bits of positive floats are so already. Those of
    negative floats run backwards, so all but their sign are flipped, and flipping them again gives the float back.
    Every NaN becomes `_LAST`, whatever its sign.
    """

    def twin(source: int, source_stride: int, target: int, target_stride: int) -> None:
        bits = np.transpose([values_at(_LIKE_INT32, source + k * source_stride, LANES) for k in range(LANES)])
        tile = np.where(bits < 0, bits ^ _ALL_BUT_SIGN, bits)
        if into_buffer:
            is_nan = (bits & _ALL_BUT_SIGN) > INFINITY
            tile[is_nan] = _LAST
        for k in range(LANES):
            values_at(_LIKE_INT32, target + k * target_stride, LANES)[:] = tile[k]

    @instruction(twin)
    def transpose(_typing: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
        def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> None:
            source, source_stride, target, target_stride = args
            sources = write_addresses(builder, source, source_stride, LANES)
            targets = write_addresses(builder, target, target_stride, LANES)
            vector_type = ir.VectorType(INT32, LANES)

            def constant(number: int) -> ir.Value:
                return vector_type([number] * LANES)

            for bits, address in zip(write_transpose(builder, INT32, sources), targets, strict=True):
                sign_in_every_bit = builder.ashr(bits, constant(31))
                to_flip = builder.lshr(sign_in_every_bit, constant(1))
                vector = builder.xor(bits, to_flip)
                if into_buffer:
                    magnitude = builder.and_(bits, constant(_ALL_BUT_SIGN))
                    is_nan = builder.icmp_signed(">", magnitude, constant(INFINITY))
                    vector = builder.select(is_nan, constant(_LAST), vector)
                builder.store(vector, builder.inttoptr(address, vector_type.as_pointer()), align=_VALUE_BYTES)

        return types.void(types.int64, types.int64, types.int64, types.int64), generate

    return transpose


_tile_to_buffer = _transposing_instruction(into_buffer=True)
_tile_to_rows = _transposing_instruction(into_buffer=False)
_sort_16 = _comparing_instruction(_odd_even_sort(range(16)))
_fold_2 = _comparing_instruction(_bitonic_merge(range(2), fold=True))
_fold_4 = _comparing_instruction(_bitonic_merge(range(4), fold=True))
_fold_8 = _comparing_instruction(_bitonic_merge(range(8), fold=True))
_fold_16 = _comparing_instruction(_bitonic_merge(range(16), fold=True))
_halve_8 = _comparing_instruction(_bitonic_merge(range(8), fold=False))
_halve_16 = _comparing_instruction(_bitonic_merge(range(16), fold=False))

_SORT = 0
_HALVE = 1
_FOLD = 2


class _NetworkPass(NamedTuple):
    """One pass over the buffer."""

    operation: int
    """`_SORT`, `_HALVE`, or `_FOLD`, which goes on to halve if it has over two columns."""
    registers: int
    """The columns that are compared among themselves. With 2^k of them, a fold or a halving makes k rounds."""
    run_length: int


def _merging_passes(rounds: int) -> list[_NetworkPass]:
    """Share out among passes the `rounds` that merge a run of 2^rounds columns, which is at least 32.

    The last eight rounds are made four at a time. Earlier ones are made three at a time, since sixteen columns that
    are so far apart would compete for one set of the cache. The fold takes the rounds that are left over.
    """
    if rounds <= 8:
        return [_NetworkPass(_FOLD, 2 ** (rounds - 4), 2**rounds), _NetworkPass(_HALVE, 16, 2**4)]

    fold_rounds = 1 + (rounds - 9) % 3
    passes = [_NetworkPass(_FOLD, 2**fold_rounds, 2**rounds)]
    for rounds_left in range(rounds - fold_rounds, 8, -3):
        passes.append(_NetworkPass(_HALVE, 8, 2**rounds_left))
    return [*passes, _NetworkPass(_HALVE, 16, 2**8), _NetworkPass(_HALVE, 16, 2**4)]


@functools.lru_cache(maxsize=64)
def _schedule(n: int) -> Array:
    """List the passes (passes, 5) that sort `n` columns: a `_NetworkPass`, its first column, and where it stops."""
    passes = [_NetworkPass(_SORT, 16, _SHORTEST_RUN)]
    for rounds in range(5, (n - 1).bit_length() + 1):
        passes += _merging_passes(rounds)

    # Consecutive passes over short runs are all made on one part of the buffer while it is in cache, then on the next.
    schedule = []
    for fits_cache, group in itertools.groupby(passes, lambda one_pass: one_pass.run_length <= _CACHED_COLUMNS):
        consecutive = list(group)
        part = _CACHED_COLUMNS if fits_cache else n
        for start in range(0, n, part):
            for one_pass in consecutive:
                schedule.append((*one_pass, start, min(start + part, n)))
    return np.array(schedule)


@compiled
def _sort(source: int, target: int, count: int, n: int, buffer: int, schedule: Array) -> None:
    """Sort `count` rows of `n` values from the address `source` to `target`, by way of the buffer at that address.

    Where rows or columns do not come out even, the last tile moves back to overlap the one before it.
    """
    row_bytes = _VALUE_BYTES * n
    for first_row in range(0, count, ROWS):
        # Transpose the next rows into the buffer.
        for lane in range(0, ROWS, LANES):
            rows = source + row_bytes * min(first_row + lane, count - LANES)
            for j in range(0, n, LANES):
                column = min(j, n - LANES)
                in_buffer = buffer + _COLUMN_BYTES * column + _VALUE_BYTES * lane
                _tile_to_buffer(rows + _VALUE_BYTES * column, row_bytes, in_buffer, _COLUMN_BYTES)

        # Sort them. `run`, `low` and `high` are addresses of columns.
        for k in range(len(schedule)):
            operation = schedule[k, 0]
            registers = schedule[k, 1]
            run_bytes = _COLUMN_BYTES * schedule[k, 2]
            stride = run_bytes // registers
            run = buffer + _COLUMN_BYTES * schedule[k, 3]
            while run < buffer + _COLUMN_BYTES * schedule[k, 4]:
                low = run
                high = run + run_bytes // 2
                if operation == _FOLD:  # The second half is met in mirror image, so `high` walks backwards.
                    high += stride - _COLUMN_BYTES
                while low < run + stride:
                    if operation == _HALVE:
                        if registers == 16:
                            _halve_16(low, high, stride)
                        else:
                            _halve_8(low, high, stride)
                    elif operation == _SORT:
                        _sort_16(low, high, stride)
                    elif registers == 16:
                        _fold_16(low, high, stride)
                    elif registers == 8:
                        _fold_8(low, high, stride)
                    elif registers == 4:
                        _fold_4(low, high, stride)
                    else:
                        _fold_2(low, high, stride)
                    low += _COLUMN_BYTES
                    high += -_COLUMN_BYTES if operation == _FOLD else _COLUMN_BYTES
                run += run_bytes

        # Transpose them back.
        for lane in range(0, ROWS, LANES):
            rows = target + row_bytes * min(first_row + lane, count - LANES)
            for j in range(0, n, LANES):
                column = min(j, n - LANES)
                in_buffer = buffer + _COLUMN_BYTES * column + _VALUE_BYTES * lane
                _tile_to_rows(in_buffer, _COLUMN_BYTES, rows + _VALUE_BYTES * column, row_bytes)


def by_network(values: Array) -> Array:
    """As `sorted_rows`, for `values` (rows, n) of 32 bits, with n at least 8."""
    count, n = values.shape
    if count < LANES:  # Repeat the rows to fill a tile.
        values = values.take(np.arange(LANES) % count, axis=0)
    rows = np.ascontiguousarray(values)
    out = np.empty(rows.shape, rows.dtype)

    # The buffer has a power of two of columns, and spare room so that it can start on a cache line.
    columns = max(2 ** (n - 1).bit_length(), _SHORTEST_RUN)
    memory = np.empty(ROWS * columns + CACHE_LINE // _VALUE_BYTES, np.int32)
    memory[n * ROWS :] = _LAST  # No comparison moves the padding, so it serves all rows.
    buffer = address_of(memory)
    buffer += -buffer % CACHE_LINE

    _sort(address_of(rows), address_of(out), len(rows), n, buffer, _schedule(n))
    return out[:count]


def sorted_rows(values: Array) -> Array:
    """Sort each row of `values` (rows, n), with NaN last. Integers of 32 bits must lie from 0 to `INFINITY`."""
    count, n = values.shape
    suits_network = values.itemsize == _VALUE_BYTES and count >= _FEWEST_ROWS and LANES <= n <= _LONGEST_ROW
    if suits_network and not IS_PLAIN_PYTHON:
        return by_network(values)
    return np.sort(values, axis=1)
