"""Ranks through a plain sort of keys, which is several times faster than any argsort."""

import numpy as np

from qdm_ext.kernels.dry import spread
from qdm_ext.kernels.instructions import anew
from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.network import INFINITY, sorted_rows

_u = np.uint64


def sorted_keys(values: Array, extremes: Array) -> tuple[Array, int]:
    """Sort integers (rows, n) that hold each value, coarsened, above its position. Also give the position mask.

    `extremes` (2, rows) are those of the values.
    32 bits sort twice as fast as 64, and do where they leave enough levels. `order_row` undoes the coarsening.
    """
    bits = max(values.shape[1] - 1, 1).bit_length()
    low, high = extremes
    narrow = bits <= 11 or (bits <= 14 and not _crowded(values, low, high))
    keys = np.empty(values.shape, np.int32 if narrow else np.int64)
    _pack(values, low, high, bits, min((INFINITY >> bits) - 1, 2**23) if narrow else 2**30, keys)
    keys = sorted_rows(keys)
    if not narrow:
        _narrow(keys, bits, keys := np.empty(values.shape, np.int32))
    return keys, (1 << bits) - 1


@compiled
def _narrow(keys: Array, bits: int, out: Array) -> None:
    """Replace the levels of sorted `keys` by a bit that flips with them. One compiled form then serves both widths."""
    for r in range(keys.shape[0]):
        level, flag = 0, 0
        for k in range(keys.shape[1]):
            level, flag = keys[r, k] >> bits, flag ^ (keys[r, k] >> bits != level)
            out[r, k] = keys[r, k] + (flag - level << bits)


@compiled
def _crowded(values: Array, low: Array, high: Array) -> bool:
    """Tell whether any row has many values just over its least, as drizzle has."""
    for r in range(values.shape[0]):
        row, least, count = values[r], low[r], np.int32(0)
        near = values.dtype.type(least + (high[r] - least) / 256)
        for j in range(row.size):
            count = np.int32(count + ((row[j] > least) & (row[j] < near)))
        if count > row.size // 8:
            return True
    return False


@compiled
def _pack(values: Array, low: Array, high: Array, bits: int, levels: int, keys: Array) -> None:
    """Rounding may join levels, and never reverses two. NaN has a level of its own, and so sorts last."""
    real, whole = values.dtype.type, keys.dtype.type
    top, shift = real(levels * (1 - 2.0**-22) - 1), whole(1 << bits)
    for r in range(values.shape[0]):
        row, key, origin = values[r], keys[r], low[r]
        scale = real(top / (np.float64(high[r]) - origin))
        scale = scale if scale < np.inf else real(0)
        for j in range(row.size):
            level = (row[j] - origin) * scale
            level = level if level < top else top
            key[j] = whole(whole(np.int32(level if row[j] == row[j] else real(levels)) * shift) | whole(j))


@inner
def _settle(row: Array, where: Array, p: Array, first: int, stop: int, n: int) -> None:
    """Order a run of positions by their values, with a Shell sort, and give ties their mean probability."""
    gap = 0
    for k in range(first + 1, stop):  # Most long runs are of equal values.
        if row[_u(where[_u(k - 1)])] > row[_u(where[_u(k)])]:
            gap = (stop - first) // 3 | 1
            break
    while gap:
        for k in range(first + gap, stop):
            j, i = where[_u(k)], k
            while i - gap >= first and row[_u(where[_u(i - gap)])] > row[_u(j)]:
                where[_u(i)] = where[_u(i - gap)]
                i -= gap
            where[_u(i)] = j
        gap = gap * 2 // 5 | 1 if gap > 1 else 0
    for k in range(first + 1, stop + 1):
        if k == stop or row[_u(where[_u(k)])] != row[_u(where[_u(first)])]:
            for i in range(first, k if k > first + 1 else first):
                p[_u(i)] = 0.5 * (first + k - 1) / (n - 1)
            first = k


@inner
def untied(n: int, p: Array) -> int:
    """Fill the probability (rank - 1) / (n - 1) of each of `n` ranks."""
    for k in range(n):
        p[k] = k / (n - 1) if n > 1 else 0.5
    return n


@inner
def order_row(row: Array, key: Array, mask: int, n: int, whole: Array, where: Array, p: Array) -> None:
    """Fill `where` with the positions of the `n` valid values of `row` in their order, and `p` with probabilities.

    Those are the `whole` ones of `untied`, but that ties share their mean. `key` is used up.
    """
    for k in range(n):
        where[k], p[k] = key[k] & mask, whole[k]
    shared, before = 0, key[0]
    for k in range(1, n):  # Only a value that shares the level of the one before can be tied, or out of order.
        own = key[_u(k)]
        key[_u(shared)], shared, before = k, shared + (own ^ before <= mask), own
    i = 0
    while i < shared:
        first = key[_u(i)] - 1
        i, stop = i + 1, first + 2
        while i < shared and key[_u(i)] == stop:
            i, stop = i + 1, stop + 1
        a, b = where[_u(first)], where[_u(first + 1)]
        if stop == first + 2 and row[_u(a)] != row[_u(b)]:
            swap = (a ^ b) * (row[_u(a)] > row[_u(b)])  # A branch could not be foreseen.
            where[_u(first)], where[_u(first + 1)] = a ^ swap, b ^ swap
        else:
            _settle(row, where, p, first, stop, n)


@inner
def spread_dry(values: Array, p: Array, n: int, edge: float) -> None:
    """Spread evenly, by their probabilities `p`, those of a row's `n` valid `values` that are under `edge`."""
    dry = 0
    for j in range(values.size):
        dry += values[j] < edge
    base = spread(0.0, max(dry, 1), n, edge)
    step = (spread(1.0, max(dry, 1), n, edge) - base) * (n - 1)
    for j in range(values.size):
        value, even = anew(values[j]), values.dtype.type(base + p[j] * step)
        values[j] = even if value < edge else value


@inner
def unsort(values: Array, where: Array, n: int, out: Array) -> None:
    """Put the first `n` `values` back at their positions in `out`, which may be shorter. The rest is NaN."""
    for j in range(out.size if n < where.size else 0):
        out[j] = np.nan
    for k in range(n):
        if where[k] < out.size:
            out[_u(where[k])] = values[k]


@compiled
def rank_rows(values: Array, count: Array, keys: Array, mask: int, edge: float, out: Array) -> None:
    """Fill `out` with the probabilities of `values` (rows, n). With `edge` over zero, dry ones are spread in place."""
    size, placed = values.shape[1], -1
    where, p, whole = np.empty(size, np.int32), np.empty(size), np.empty(size)
    for r in range(values.shape[0]):
        if count[r] != placed:  # Most rows have the same count.
            placed = untied(count[r], whole)
        order_row(values[r], keys[r], mask, count[r], whole, where, p)
        unsort(p, where, count[r], out[r])
        if edge > 0:
            spread_dry(values[r], out[r], count[r], edge)
