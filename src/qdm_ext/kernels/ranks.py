"""Ranks through a plain sort of integers, which is several times faster than any argsort.

To rank a row, we must know where each sorted value came from. So each value is packed with its position into one
integer, its *key*, and the position travels with it through the sort::

    key = level << position_bits | position

There is no room for the whole value. Its *level* is the value rounded down to one of many even steps between the row's
least and largest. Rounding can give two different values the same level, but can never reverse them. So the sorted
keys are in the right order except within a run of one level. Such runs are few and short, and `order_row` puts them
right by their true values. The ranks are thus exact.

The probability of a value is rank / (n - 1), with ranks from 0. Tied values share their mean rank.
"""

import numpy as np

from qdm_ext.kernels.dry import spread
from qdm_ext.kernels.instructions import recomputed
from qdm_ext.kernels.jit import Array, compiled, inner, unsigned
from qdm_ext.kernels.network import INFINITY, sorted_rows

# Keys of 32 bits sort twice as fast as those of 64, but the longer the row, the fewer bits are left for its levels.
_FEW_POSITION_BITS = 11
"""Up to here, 32 bits always leave enough levels."""
_MOST_POSITION_BITS = 14
"""Up to here, they do unless the values are crowded."""
_MOST_LEVELS_32 = 2**23
_LEVELS_64 = 2**30

# A row is crowded if over an eighth of its values lie in the lowest 256th of its range.
_CROWDED_VALUES_DIVISOR = 8
_CROWDED_RANGE_DIVISOR = 256


def sorted_keys(values: Array, extremes: Array) -> tuple[Array, int]:
    """Give the sorted keys (rows, n) of `values` (rows, n), as int32, and the mask that takes a position from a key.

    `extremes` (2, rows) are the least and the largest value of each row.
    """
    position_bits = max(values.shape[1] - 1, 1).bit_length()
    mask = (1 << position_bits) - 1
    low, high = extremes

    fits_32_bits = position_bits <= _FEW_POSITION_BITS
    if not fits_32_bits and position_bits <= _MOST_POSITION_BITS:
        fits_32_bits = not _is_crowded(values, low, high)

    if fits_32_bits:
        levels = min((INFINITY >> position_bits) - 1, _MOST_LEVELS_32)
        keys = np.empty(values.shape, np.int32)
        _pack(values, low, high, position_bits, levels, keys)
        return sorted_rows(keys), mask

    long_keys = np.empty(values.shape, np.int64)
    _pack(values, low, high, position_bits, _LEVELS_64, long_keys)
    long_keys = sorted_rows(long_keys)
    keys = np.empty(values.shape, np.int32)
    _shorten(long_keys, position_bits, keys)
    return keys, mask


@compiled
def _is_crowded(values: Array, low: Array, high: Array) -> bool:
    """Tell whether any row of `values` (rows, n) has many values just over its least, as drizzle has."""
    for r in range(values.shape[0]):
        row = values[r]
        least = low[r]
        near_least = values.dtype.type(least + (high[r] - least) / _CROWDED_RANGE_DIVISOR)
        count = np.int32(0)  # Held to 32 bits, so that it fills as many lanes as the values.
        for j in range(row.size):
            count = np.int32(count + ((row[j] > least) & (row[j] < near_least)))
        if count > row.size // _CROWDED_VALUES_DIVISOR:
            return True
    return False


@compiled
def _pack(values: Array, low: Array, high: Array, position_bits: int, levels: int, keys: Array) -> None:
    """Fill the `keys` (rows, n) of `values` (rows, n), whose extremes are `low` and `high` (rows,).

    NaN gets the level `levels`, which is over that of any value, and so sorts last.
    """
    # Every step is cast to the width of the values or the keys. numba would widen it to 64 bits, and halve the lanes.
    as_value = values.dtype.type
    as_key = keys.dtype.type
    top = as_value(levels * (1 - 2.0**-22) - 1)  # Under NaN's level, even after rounding to float32.
    level_unit = as_key(1 << position_bits)
    for r in range(values.shape[0]):
        row = values[r]
        row_keys = keys[r]
        least = low[r]
        scale = as_value(top / (np.float64(high[r]) - least))
        if not scale < np.inf:  # The row is constant or empty.
            scale = as_value(0)
        for j in range(row.size):
            level = (row[j] - least) * scale
            level = level if level < top else top
            level = level if row[j] == row[j] else as_value(levels)
            row_keys[j] = as_key(as_key(np.int32(level) * level_unit) | as_key(j))


@compiled
def _shorten(keys: Array, position_bits: int, out: Array) -> None:
    """Copy sorted `keys` (rows, n) of 64 bits to 32, so that the kernels that read them are compiled only once.

    After the sort, a level only tells whether it is that of the key before. One bit that flips at each change does too.
    """
    for r in range(keys.shape[0]):
        previous_level = 0
        bit = 0
        for k in range(keys.shape[1]):
            level = keys[r, k] >> position_bits
            bit ^= level != previous_level
            out[r, k] = keys[r, k] + ((bit - level) << position_bits)
            previous_level = level


@inner
def _order_run(row: Array, positions: Array, p: Array, first: int, stop: int, n: int) -> None:
    """Order `positions[first:stop]` by their values in `row`, and give ties their mean probability in `p`."""
    # Most long runs are of equal values, and need no sorting.
    gap = 0
    for k in range(first + 1, stop):
        if row[unsigned(positions[unsigned(k - 1)])] > row[unsigned(positions[unsigned(k)])]:
            gap = ((stop - first) // 3) | 1
            break

    # A Shell sort: insertion sorts of values that are `gap` apart, with odd gaps that shrink to 1.
    while gap:
        for k in range(first + gap, stop):
            moving = positions[unsigned(k)]
            i = k
            while i - gap >= first and row[unsigned(positions[unsigned(i - gap)])] > row[unsigned(moving)]:
                positions[unsigned(i)] = positions[unsigned(i - gap)]
                i -= gap
            positions[unsigned(i)] = moving
        if gap == 1:
            break
        gap = (gap * 2 // 5) | 1

    tie_start = first
    for k in range(first + 1, stop + 1):
        if k == stop or row[unsigned(positions[unsigned(k)])] != row[unsigned(positions[unsigned(tie_start)])]:
            if k > tie_start + 1:
                for i in range(tie_start, k):
                    p[unsigned(i)] = 0.5 * (tie_start + k - 1) / (n - 1)
            tie_start = k


@inner
def untied(n: int, p: Array) -> int:
    """Fill `p` with the probabilities of `n` ranks without ties, and give `n`."""
    for k in range(n):
        p[k] = k / (n - 1) if n > 1 else 0.5
    return n


@inner
def order_row(row: Array, key: Array, mask: int, n: int, untied_p: Array, positions: Array, p: Array) -> None:
    """Fill `positions` with those of the `n` valid values of `row` in rising order, and `p` with their probabilities.

    `key` and `mask` come from `sorted_keys`, and `key` is overwritten. `untied_p` comes from `untied`.
    """
    for k in range(n):
        positions[k] = key[k] & mask
        p[k] = untied_p[k]

    # Only a value that has the level of the one before can be tied, or out of order. The ranks of those are listed at
    # the start of `key`, which has been read by then. To need no branch, every rank is written, but the list grows only
    # if the two keys differ in nothing but their positions.
    listed = 0
    previous = key[0]
    for k in range(1, n):
        current = key[unsigned(k)]
        key[unsigned(listed)] = k
        listed += (current ^ previous) <= mask
        previous = current

    # Consecutive ranks in that list make a run of one level, from `first` up to `stop`.
    i = 0
    while i < listed:
        first = key[unsigned(i)] - 1
        stop = first + 2
        i += 1
        while i < listed and key[unsigned(i)] == stop:
            i += 1
            stop += 1

        a = positions[unsigned(first)]
        b = positions[unsigned(first + 1)]
        if stop == first + 2 and row[unsigned(a)] != row[unsigned(b)]:
            # The usual run is two different values. Their order is a coin toss, so they are swapped without a branch:
            # a ^ (a ^ b) is b, and a ^ 0 is a.
            swap = (a ^ b) * (row[unsigned(a)] > row[unsigned(b)])
            positions[unsigned(first)] = a ^ swap
            positions[unsigned(first + 1)] = b ^ swap
        else:
            _order_run(row, positions, p, first, stop, n)


@inner
def spread_dry(values: Array, p: Array, n: int, edge: float) -> None:
    """Spread evenly, by their probabilities `p`, those of a row's `n` valid `values` that are under `edge`."""
    dry = 0
    for j in range(values.size):
        dry += values[j] < edge

    # `spread` is a straight line in the rank, and so in the probability.
    intercept = spread(0.0, max(dry, 1), n, edge)
    slope = (spread(1.0, max(dry, 1), n, edge) - intercept) * (n - 1)
    for j in range(values.size):
        value = recomputed(values[j])
        spread_value = values.dtype.type(intercept + p[j] * slope)
        values[j] = spread_value if value < edge else value


@inner
def unsort(values: Array, positions: Array, n: int, out: Array) -> None:
    """Put the first `n` `values` back at their `positions` in `out`, which may be shorter. The rest is NaN."""
    if n < positions.size:
        for j in range(out.size):
            out[j] = np.nan
    for k in range(n):
        if positions[k] < out.size:
            out[unsigned(positions[k])] = values[k]


@compiled
def rank_rows(values: Array, count: Array, keys: Array, mask: int, edge: float, out: Array) -> None:
    """Fill `out` (rows, n) with the probabilities of `values` (rows, n), of which `count` (rows,) are valid.

    With `edge` over zero, the values under it are spread in place.
    """
    size = values.shape[1]
    positions = np.empty(size, np.int32)
    p = np.empty(size)
    untied_p = np.empty(size)
    untied_count = -1  # The count for which `untied_p` holds. Most rows have the same.
    for r in range(values.shape[0]):
        if count[r] != untied_count:
            untied_count = untied(count[r], untied_p)
        order_row(values[r], keys[r], mask, count[r], untied_p, positions, p)
        unsort(p, positions, count[r], out[r])
        if edge > 0:
            spread_dry(values[r], out[r], count[r], edge)
