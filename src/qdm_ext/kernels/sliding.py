"""Quantiles and ranks in overlapping windows, from one sort of the whole series.

A window is a set of bits over the sorted series. Going to the next day of the year flips the bits of the steps that
enter or leave, and counting bits gives ranks.
"""

import numpy as np

from qdm_ext.kernels.dry import spread
from qdm_ext.kernels.jit import Array, compiled, count_bits, inlined, lowest_bit
from qdm_ext.kernels.ranks import order_row

_u = np.uint64


@compiled
def order_series(values: Array, count: Array, keys: Array, mask: int) -> tuple[Array, Array]:
    """Give the sorted `values` (cells, time), and each step's place in them (-1 for NaN)."""
    ordered = np.empty_like(values)
    place = np.full(values.shape, -1, np.int32)
    where = np.empty(values.shape[1], np.int32)
    for c in range(values.shape[0]):
        order_row(values[c], keys[c], mask, count[c], ordered[c], where)
        for k in range(count[c]):
            place[c, _u(where[k])] = k
    return ordered, place


@inlined
def _slide(bits: Array, before: Array, place: Array, flips: Array, start: int, stop: int) -> int:
    for i in range(start, stop):
        k = place[_u(flips[_u(i)])]
        if k >= 0:
            bits[_u(k >> 6)] ^= _u(1) << _u(k & 63)
    total = 0
    for w in range(bits.size):
        before[w] = total
        total += count_bits(bits[w])
    before[bits.size] = total
    return total


@inlined
def _under(bits: Array, before: Array, k: int) -> int:
    return before[_u(k >> 6)] + count_bits(bits[_u(k >> 6)] & ((_u(1) << _u(k & 63)) - _u(1)))


@compiled
def window_quantiles(
    ordered: Array, count: Array, place: Array, flips: Array, bounds: Array, nodes: Array, edge: float
) -> tuple[Array, Array, Array]:
    """Give the quantiles (cells x groups, nodes), count and maximum (cells x groups,) of every window.

    `flips[bounds[g]:bounds[g + 1]]` are the steps that enter or leave at group g. `nodes` increase.
    """
    groups, words = bounds.size - 1, ordered.shape[1] // 64 + 1
    out = np.empty((ordered.shape[0] * groups, nodes.size))
    size, top = np.empty(out.shape[0], np.int64), np.full(out.shape[0], np.nan)
    before = np.empty(words + 1, np.int64)
    for c in range(ordered.shape[0]):
        bits, line, places = np.zeros(words, np.uint64), ordered[c], place[c]
        first_wet = int(np.searchsorted(line[: count[c]], edge)) if edge > 0 else 0
        for g in range(groups):
            r = c * groups + g
            size[r] = n = _slide(bits, before, places, flips, bounds[g], bounds[g + 1])
            if n == 0:
                out[r] = np.nan
                continue
            dry, w = _under(bits, before, first_wet), 0
            for q in range(nodes.size + 1):
                position = (n - 1) * nodes[q] if q < nodes.size else n - 1.0
                k = int(position)
                if k + 1 < dry and q < nodes.size:
                    out[r, q] = spread(position, dry, n, edge)
                    continue
                while before[_u(w + 1)] <= k:
                    w += 1
                word = bits[_u(w)]
                for _ in range(k - before[_u(w)]):
                    word &= word - _u(1)
                low = high = np.float64(line[_u(64 * w + lowest_bit(word))])
                if q == nodes.size:
                    top[r] = low
                    break
                if k < dry:
                    low = high = spread(k, dry, n, edge)
                if k + 1 < n:
                    word &= word - _u(1)
                    following = w
                    while word == 0:
                        following += 1
                        word = bits[_u(following)]
                    high = np.float64(line[_u(64 * following + lowest_bit(word))])
                out[r, q] = low + (position - k) * (high - low)
    return out, size, top


@compiled
def window_ranks(
    ordered: Array, count: Array, place: Array, flips: Array, bounds: Array, own: Array, edge: float
) -> tuple[Array, Array]:
    """Give the values and probabilities (cells x groups, n) of each group's `own` (groups, n) steps in its window."""
    groups, words = own.shape[0], ordered.shape[1] // 64 + 1
    values = np.full((ordered.shape[0] * groups, own.shape[1]), np.nan, ordered.dtype)
    p = np.full(values.shape, np.nan)
    before = np.empty(words + 1, np.int64)
    tie_start, tie_stop = np.empty(ordered.shape[1], np.int32), np.empty(ordered.shape[1], np.int32)
    for c in range(ordered.shape[0]):
        bits, line, places, valid = np.zeros(words, np.uint64), ordered[c], place[c], count[c]
        for k in range(valid):
            tie_start[k] = tie_start[k - 1] if k > 0 and line[k] == line[k - 1] else k
        for k in range(valid - 1, -1, -1):
            tie_stop[k] = tie_stop[k + 1] if k + 1 < valid and line[k] == line[k + 1] else k + 1
        first_wet = int(np.searchsorted(line[:valid], edge)) if edge > 0 else 0
        for g in range(groups):
            r = c * groups + g
            n = _slide(bits, before, places, flips, bounds[g], bounds[g + 1])
            dry = _under(bits, before, first_wet)
            for j in range(own.shape[1]):
                k = places[own[g, j]] if own[g, j] >= 0 else -1
                if k >= 0:
                    rank = 0.5 * (_under(bits, before, tie_start[k]) + _under(bits, before, tie_stop[k]) - 1)
                    p[r, j] = rank / (n - 1) if n > 1 else 0.5
                    values[r, j] = spread(rank, dry, n, edge) if k < first_wet else line[k]
    return values, p
