"""Quantiles and ranks in overlapping windows, from one sort of the whole series.

The windows of two consecutive days of the year share nearly all their values, so to sort each of them would repeat the
same work 365 times. Instead the whole series is sorted once, and a window is a set of bits, one for each *place* in the
sorted series::

    sorted series   1.2  1.9  2.0  3.4  3.7  5.1  6.0
    window            0    1    1    0    1    0    1      It holds 1.9, 2.0, 3.7 and 6.0.

- To go to the next day, flip the bits of the few time steps that enter or leave.
- The rank of a value in the window is the number of set bits before its place.
- The value of rank k is at the set bit that has k others before it.

The bits are kept in *words* of 64, with the number of set bits before each word. A processor counts the bits of a word
in one instruction.

The kernels share their first arguments:

- `ordered` (cells, time) is the sorted series, of which `count` (cells,) values are valid.
- `place` (cells, time) is each time step's place in it, or -1 for NaN.
- ``flips[bounds[g]:bounds[g + 1]]`` are the time steps that enter or leave the window at group g.

Their results have a row for each group of each cell.
"""

from typing import Any

import numpy as np

from qdm_ext.kernels.dry import spread
from qdm_ext.kernels.instructions import count_bits, lowest_bit
from qdm_ext.kernels.jit import Array, compiled, inner, unsigned
from qdm_ext.kernels.quantiles import count_below
from qdm_ext.kernels.ranks import order_row

# Place k is bit k % 64 of word k // 64. A shift and a mask give those without a correction for negative numbers.
_WORD_BITS = 64
_WORD_SHIFT = 6
_BIT_MASK = 63

_ONE = np.uint64(1)
_BYTE = np.uint64(0xFF)
_EVERY_OTHER_BIT = np.uint64(0x5555555555555555)
_EVERY_OTHER_PAIR = np.uint64(0x3333333333333333)
_LOW_HALF_OF_EACH_BYTE = np.uint64(0x0F0F0F0F0F0F0F0F)
_ONE_IN_EACH_BYTE = np.uint64(0x0101010101010101)
_TOP_OF_EACH_BYTE = np.uint64(0x8080808080808080)

_PLANS = 32
"""The window sizes for which the ranks of the quantiles are remembered. Missing values make the size vary."""


def _set_bits_of_bytes() -> Array:
    """Tabulate the position (256, 8) of the first, second, ... set bit of every byte."""
    table = np.zeros((256, 8), np.int8)
    for byte in range(256):
        positions = [bit for bit in range(8) if (byte >> bit) & 1]
        table[byte, : len(positions)] = positions
    return table


_SET_BITS_OF_BYTE = _set_bits_of_bytes()


@compiled
def order_series(values: Array, count: Array, keys: Array, mask: int) -> tuple[Array, Array]:
    """Give `ordered` and `place` (cells, time) of `values` (cells, time), from their `ranks.sorted_keys`."""
    ordered = np.empty_like(values)
    place = np.empty(values.shape, np.int32)
    steps = np.empty(values.shape[1], np.int32)
    unused_p = np.empty(values.shape[1])
    for c in range(values.shape[0]):
        order_row(values[c], keys[c], mask, count[c], unused_p, steps, unused_p)
        if count[c] < values.shape[1]:
            for j in range(values.shape[1]):
                place[c, j] = -1
        for k in range(count[c]):
            step = unsigned(steps[k])
            ordered[c, k] = values[c, step]
            place[c, step] = k
    return ordered, place


@inner
def _slide(window: Array, set_before: Array, place: Array, flips: Array, start: int, stop: int) -> int:
    """Flip `flips[start:stop]` in the `window` (words,), renew `set_before` (words + 1,), and give its size."""
    for i in range(start, stop):
        k = place[unsigned(flips[unsigned(i)])]
        if k >= 0:
            window[unsigned(k >> _WORD_SHIFT)] ^= _ONE << unsigned(k & _BIT_MASK)

    size = 0
    for w in range(window.size):
        set_before[w] = size
        size += count_bits(window[w])
    set_before[window.size] = size
    return size


@inner
def _count_before(window: Array, set_before: Array, k: int) -> int:
    """Count the window's values that come before place `k` of the sorted series."""
    w = unsigned(k >> _WORD_SHIFT)
    lower_bits = (_ONE << unsigned(k & _BIT_MASK)) - _ONE
    return set_before[w] + count_bits(window[w] & lower_bits)


@inner
def _nth_set_bit(word: Any, n: int) -> int:
    """Give the position of the set bit that has `n` others below it. The word is treated as 8 bytes, with no branch."""
    # Count the set bits in each pair of bits, then in each four, then in each byte.
    in_pairs = word - ((word >> unsigned(1)) & _EVERY_OTHER_BIT)
    in_fours = (in_pairs & _EVERY_OTHER_PAIR) + ((in_pairs >> unsigned(2)) & _EVERY_OTHER_PAIR)
    in_bytes = (in_fours + (in_fours >> unsigned(4))) & _LOW_HALF_OF_EACH_BYTE
    # This product adds each byte to all the higher ones: a cumulative sum.
    cumulative = in_bytes * _ONE_IN_EACH_BYTE

    # In each byte, 128 + n - cumulative keeps its top bit if the bit that we seek lies in a higher byte.
    is_passed = (((unsigned(n) * _ONE_IN_EACH_BYTE) | _TOP_OF_EACH_BYTE) - cumulative) & _TOP_OF_EACH_BYTE
    byte_start = unsigned(8 * count_bits(is_passed))

    # A table gives the position within that byte.
    in_lower_bytes = ((cumulative << unsigned(8)) >> byte_start) & _BYTE
    byte = (word >> byte_start) & _BYTE
    return int(np.int64(byte_start) + _SET_BITS_OF_BYTE[byte, unsigned(n) - in_lower_bytes])


@inner
def _value_at_rank(series: Array, window: Array, set_before: Array, rank: int) -> float:
    """Give the window's value of one rank, from the sorted `series`."""
    w = count_below(set_before, window.size, rank + 1) - 1
    bit = _nth_set_bit(window[w], rank - set_before[w])
    return np.float64(series[_WORD_BITS * w + bit])


@inner
def _plan_ranks(n: int, nodes: Array, ranks: Array, ranks_under: Array) -> None:
    """Work out which values the quantiles at `nodes` need from a window of `n` values.

    `ranks` (nodes + 1,) gets the rank at or just under each quantile, and lastly that of the maximum.
    ``ranks_under[k]`` gets the number of those that are under k, for k from 0 to n.
    """
    for q in range(nodes.size):
        ranks[q] = int((n - 1) * nodes[q])
    ranks[-1] = n - 1

    passed = 0
    for rank in range(n + 1):
        while passed < ranks.size and ranks[passed] < rank:
            passed += 1
        ranks_under[rank] = passed


@inner
def _order_statistics(
    series: Array, window: Array, set_before: Array, ranks: Array, ranks_under: Array, scratch: Array, out: Array
) -> None:
    """Fill `out` (2, m) with the window's values of the rising `ranks` (m,), and with the values next above them.

    `scratch` is (3, m + 1). The steps are loops of their own, so that the costly one vectorises.
    """
    word_index = scratch[0]
    words = scratch[1]
    bits = scratch[2]

    # Find the word that holds each rank, with no search. Each word writes its index at the first rank that it might
    # hold, where a later word may overwrite it. A rank at which none was written is in the same word as the one before.
    for q in range(word_index.size):
        word_index[q] = 0
    for w in range(window.size):
        word_index[unsigned(ranks_under[unsigned(set_before[w])])] = w
    w = 0
    for q in range(ranks.size):
        w = max(w, word_index[q])
        word = np.int64(window[unsigned(w)])
        rank_in_word = ranks[q] - set_before[unsigned(w)]
        word_index[q] = w
        words[q] = word
        bits[q] = rank_in_word

    # Turn each rank within its word into the position of its bit.
    for q in range(ranks.size):
        bits[q] = _nth_set_bit(unsigned(words[q]), bits[q])

    # Read the value there, and the one at the next set bit. The maximum has no next, and stands for it.
    for q in range(ranks.size):
        w = word_index[q]
        bit = bits[q]
        value = series[unsigned(_WORD_BITS * w + bit)]
        out[0, q] = value
        out[1, q] = value
        if ranks[q] < ranks[-1]:
            higher_bits = unsigned(words[q]) & (~_ONE << unsigned(bit))
            while higher_bits == 0:
                w += 1
                higher_bits = window[unsigned(w)]
            out[1, q] = series[unsigned(_WORD_BITS * w + lowest_bit(higher_bits))]


@compiled
def window_quantiles(
    ordered: Array, count: Array, place: Array, flips: Array, bounds: Array, nodes: Array, edge: float
) -> tuple[Array, Array, Array, Array]:
    """Give the type 7 quantiles (rows, nodes), and the size, the maximum and the dry share (rows,) of every window.

    The `nodes` must rise. With `edge` over zero, the values under it are dry, and are spread evenly.
    """
    cells, steps = ordered.shape
    groups = bounds.size - 1
    words = steps // _WORD_BITS + 1
    rows = cells * groups
    quantiles = np.empty((rows, nodes.size))
    size = np.empty(rows, np.int64)
    maximum = np.full(rows, np.nan)
    dry_share = np.full(rows, np.nan)

    set_before = np.empty(words + 1, np.int64)
    neighbours = np.empty((2, nodes.size + 1))
    scratch = np.empty((3, nodes.size + 2), np.int64)
    # The plan for a window of n values is kept at n % _PLANS.
    planned_size = np.zeros(_PLANS, np.int64)
    planned_ranks = np.empty((_PLANS, nodes.size + 1), np.int64)
    ranks_under = np.empty((_PLANS, steps + 1), np.int32)

    for c in range(cells):
        window = np.zeros(words, np.uint64)
        series = ordered[c]
        places = place[c]
        first_wet = count_below(series, count[c], edge) if edge > 0 else 0
        for g in range(groups):
            r = c * groups + g
            n = _slide(window, set_before, places, flips, bounds[g], bounds[g + 1])
            size[r] = n
            if n == 0:
                quantiles[r] = np.nan
                continue

            plan = n % _PLANS
            ranks = planned_ranks[plan]
            if planned_size[plan] != n:
                _plan_ranks(n, nodes, ranks, ranks_under[plan])
                planned_size[plan] = n
            _order_statistics(series, window, set_before, ranks, ranks_under[plan], scratch, neighbours)
            maximum[r] = neighbours[0, -1]
            dry = _count_before(window, set_before, first_wet)
            dry_share[r] = dry / n

            for q in range(nodes.size):
                rank = ranks[q]
                low = neighbours[0, q]
                high = neighbours[1, q]
                if rank < dry:
                    low = spread(rank, dry, n, edge)
                    if rank + 1 < dry:
                        high = spread(rank + 1, dry, n, edge)
                quantiles[r, q] = low + ((n - 1) * nodes[q] - rank) * (high - low)
    return quantiles, size, maximum, dry_share


@inner
def _find_ties(series: Array, n: int, tie_start: Array, tie_stop: Array) -> None:
    """Note for each of the first `n` values of a sorted `series` where its run of equal values starts and stops."""
    for k in range(n):
        if k > 0 and series[k] == series[k - 1]:
            tie_start[k] = tie_start[k - 1]
        else:
            tie_start[k] = k
    for k in range(n - 1, -1, -1):
        if k + 1 < n and series[k] == series[k + 1]:
            tie_stop[k] = tie_stop[k + 1]
        else:
            tie_stop[k] = k + 1


@compiled
def window_ranks(
    ordered: Array, count: Array, place: Array, flips: Array, bounds: Array, group_steps: Array, edge: float
) -> tuple[Array, Array, Array]:
    """Give the values (rows, n) of `group_steps` (groups, n), and their probabilities (rows, n) in their windows.

    Also give each window's dry share (rows,). With `edge` over zero, the values under it are dry, and are spread.
    """
    cells, steps = ordered.shape
    groups, width = group_steps.shape
    words = steps // _WORD_BITS + 1
    values = np.full((cells * groups, width), np.nan, ordered.dtype)
    p = np.full(values.shape, np.nan)
    dry_share = np.empty(cells * groups)

    set_before = np.empty(words + 1, np.int64)
    tie_start = np.empty(steps, np.int32)
    tie_stop = np.empty(steps, np.int32)
    for c in range(cells):
        window = np.zeros(words, np.uint64)
        series = ordered[c]
        places = place[c]
        _find_ties(series, count[c], tie_start, tie_stop)
        first_wet = count_below(series, count[c], edge) if edge > 0 else 0
        for g in range(groups):
            r = c * groups + g
            n = _slide(window, set_before, places, flips, bounds[g], bounds[g + 1])
            dry = _count_before(window, set_before, first_wet)
            dry_share[r] = dry / n
            for j in range(width):
                step = group_steps[g, j]
                k = places[step] if step >= 0 else -1
                if k < 0:  # Padding, or a missing value.
                    continue
                under = _count_before(window, set_before, tie_start[k])
                under_or_equal = _count_before(window, set_before, tie_stop[k])
                mean_rank = 0.5 * (under + under_or_equal - 1)
                p[r, j] = mean_rank / (n - 1) if n > 1 else 0.5
                values[r, j] = spread(mean_rank, dry, n, edge) if k < first_wet else series[k]
    return values, p, dry_share


@compiled
def window_levels(
    ordered: Array, count: Array, place: Array, flips: Array, bounds: Array, p: Array, least: Array
) -> tuple[Array, Array]:
    """Give each window's quantile at `p`, or `least` if that is more, and the share under it. All four are (rows,).

    Where `p` is zero, the level is `least`.
    """
    cells, steps = ordered.shape
    groups = bounds.size - 1
    words = steps // _WORD_BITS + 1
    level = least.copy()
    share = np.empty(least.size)

    set_before = np.empty(words + 1, np.int64)
    for c in range(cells):
        window = np.zeros(words, np.uint64)
        series = ordered[c]
        for g in range(groups):
            r = c * groups + g
            n = _slide(window, set_before, place[c], flips, bounds[g], bounds[g + 1])
            if n > 0 and p[r] > 0:
                position = (n - 1) * p[r]
                rank = int(position)
                low = _value_at_rank(series, window, set_before, rank)
                high = _value_at_rank(series, window, set_before, min(rank + 1, n - 1))
                level[r] = max(level[r], low + (position - rank) * (high - low))
            place_of_level = count_below(series, count[c], level[r])
            share[r] = _count_before(window, set_before, place_of_level) / n
    return level, share
