"""Ranks through numpy's vectorised sort, which is several times faster than any argsort."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.sampling.dry import spread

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
    _pack(values, low, high, bits, min(8 * keys.itemsize - 1 - bits, 31), keys)
    keys.sort(axis=1)
    return keys, (1 << bits) - 1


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
def _pack(values: Array, low: Array, high: Array, bits: int, value_bits: int, keys: Array) -> None:
    top = 2.0**value_bits - 1  # Kept for NaN, which so sorts last.
    for r in range(values.shape[0]):
        row, key, origin = values[r], keys[r], np.float64(low[r])
        scale = (top - 2) / (high[r] - origin)
        if not np.isfinite(scale):
            scale = 0.0
        for j in range(row.size):
            level = (row[j] - origin) * scale
            level = level if level < top else top - 1
            key[j] = (np.int64(np.int32(level if row[j] == row[j] else top)) << bits) | j


@compiled
def order_row(row: Array, key: Array, mask: int, n: int, ordered: Array, where: Array) -> bool:
    """Fill `ordered` with the `n` valid values of `row`, sorted, and `where` with their positions. Tell of ties."""
    strict = True
    previous = -np.inf
    for k in range(n):
        j = key[k] & mask
        value = row[_u(j)]
        where[k], ordered[k] = j, value
        strict &= value > previous
        previous = value
    if strict:
        return False
    moves, tied = 0, False
    for k in range(1, n):  # Only values that shared a coarse level can be out of order.
        if ordered[_u(k)] <= ordered[_u(k - 1)]:
            value, j, i = ordered[k], where[k], k
            while i > 0 and ordered[i - 1] > value:
                ordered[i], where[i] = ordered[i - 1], where[i - 1]
                i -= 1
            ordered[i], where[i] = value, j
            tied |= i > 0 and ordered[i - 1] == value
            moves += k - i
            if moves > 16 * n:  # An outlier has squeezed the rest into a few levels.
                _heap_sort(ordered, where, n)
                return True
    return tied


@compiled
def _heap_sort(ordered: Array, where: Array, n: int) -> None:
    # numba's argsort would do, but takes seconds to compile for a path that is seldom taken.
    start, end = n // 2, n
    while end > 1:
        if start > 0:
            start -= 1
        else:
            end -= 1
            ordered[0], ordered[end], where[0], where[end] = ordered[end], ordered[0], where[end], where[0]
        i = start
        while 2 * i + 1 < end:
            k = 2 * i + 1
            if k + 1 < end and ordered[k + 1] > ordered[k]:
                k += 1
            if ordered[i] >= ordered[k]:
                break
            ordered[i], ordered[k], where[i], where[k] = ordered[k], ordered[i], where[k], where[i]
            i = k


@compiled
def rank_row(row: Array, key: Array, mask: int, n: int, edge: float, ordered: Array, where: Array, p: Array) -> None:
    """As `order_row`, and fill `p` with (rank - 1) / (n - 1) of each sorted value, ties sharing their mean rank.

    With `edge` over zero, the sorted values under it are spread evenly.
    """
    tied = order_row(row, key, mask, n, ordered, where)
    for k in range(np.int32(n)):
        p[k] = np.int32(k) / (n - 1) if n > 1 else 0.5
    k = 1
    while tied and k < n:
        if ordered[_u(k)] == ordered[_u(k - 1)]:
            first = k - 1
            while k < n and ordered[_u(k)] == ordered[_u(first)]:
                k += 1
            shared = 0.5 * (first + k - 1) / (n - 1)
            for i in range(first, k):
                p[_u(i)] = shared
        k += 1
    if edge > 0:
        dry = int(np.searchsorted(ordered[:n], edge))
        base = spread(0.0, max(dry, 1), n, edge)
        step = (spread(1.0, max(dry, 1), n, edge) - base) * (n - 1)
        for k in range(dry):
            ordered[k] = base + p[k] * step


@compiled
def unsort(values: Array, where: Array, n: int, out: Array) -> None:
    """Put the first `n` `values` back at their positions in `out`, which may be shorter. The rest is NaN."""
    if n < where.size:
        out[:] = np.nan
    for k in range(n):
        if where[k] < out.size:
            out[_u(where[k])] = values[k]


@compiled
def rank_rows(values: Array, count: Array, keys: Array, mask: int, edge: float, own: int) -> Array:
    """Give the probabilities (rows, own) of the first `own` of `values` (rows, n). Dry values are spread in place."""
    out = np.empty((values.shape[0], own))
    ordered, where, p = np.empty_like(values[0]), np.empty(values.shape[1], np.int32), np.empty(values.shape[1])
    for r in range(values.shape[0]):
        rank_row(values[r], keys[r], mask, count[r], edge, ordered, where, p)
        unsort(p, where, count[r], out[r])
        for k in range(np.searchsorted(ordered[: count[r]], edge) if edge > 0 else 0):
            values[r, _u(where[k])] = ordered[k]
    return out
