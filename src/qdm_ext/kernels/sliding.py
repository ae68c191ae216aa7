"""Quantiles and ranks in overlapping windows, from one sort of the whole series.

A window is a set of bits over the sorted series. Going to the next day of the year flips the bits of the steps that
enter or leave, and counting bits gives ranks.
"""

from typing import Any

import numpy as np

from qdm_ext.kernels.dry import spread
from qdm_ext.kernels.instructions import count_bits, lowest_bit
from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.quantiles import count_below
from qdm_ext.kernels.ranks import order_row

_PLANS = 32  # Counts of values whose ranks are remembered. Gaps make a window's count wander.
_u = np.uint64
_ONES, _TOPS = _u(0x0101010101010101), _u(0x8080808080808080)
_BIT_IN_BYTE = np.array([([k for k in range(8) if byte >> k & 1] + [0] * 8)[:8] for byte in range(256)], np.int8)


@compiled
def order_series(values: Array, count: Array, keys: Array, mask: int) -> tuple[Array, Array]:
    """Give the sorted `values` (cells, time), and each step's place in them (-1 for NaN)."""
    ordered, place = np.empty_like(values), np.empty(values.shape, np.int32)
    where, unused = np.empty(values.shape[1], np.int32), np.empty(values.shape[1])
    for c in range(values.shape[0]):
        order_row(values[c], keys[c], mask, count[c], unused, where, unused)
        for j in range(values.shape[1] if count[c] < values.shape[1] else 0):
            place[c, j] = -1
        for k in range(count[c]):
            place[c, _u(where[k])], ordered[c, k] = k, values[c, _u(where[k])]
    return ordered, place


@inner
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


@inner
def _under(bits: Array, before: Array, k: int) -> int:
    return before[_u(k >> 6)] + count_bits(bits[_u(k >> 6)] & ((_u(1) << _u(k & 63)) - _u(1)))


@inner
def _nth_bit(word: Any, n: int) -> int:
    """Find the set bit of rank `n` without branches: count bits by byte, find the byte, and look up the rest."""
    counts = word - ((word >> _u(1)) & _u(0x5555555555555555))
    counts = (counts & _u(0x3333333333333333)) + ((counts >> _u(2)) & _u(0x3333333333333333))
    running = ((counts + (counts >> _u(4))) & _u(0x0F0F0F0F0F0F0F0F)) * _ONES
    shift = _u(8 * count_bits((((_u(n) * _ONES) | _TOPS) - running) & _TOPS))
    within = _u(n) - (((running << _u(8)) >> shift) & _u(255))
    return int(np.int64(shift) + _BIT_IN_BYTE[(word >> shift) & _u(255), within])


@inner
def _at_rank(line: Array, bits: Array, before: Array, rank: int) -> float:
    w = count_below(before, bits.size, rank + 1) - 1
    return np.float64(line[64 * w + _nth_bit(bits[w], rank - before[w])])


@inner
def _plan(n: int, nodes: Array, wanted: Array, reached: Array) -> int:
    """Fill the ranks that are `wanted` of `n` values, the last included, and how many of them each rank has passed."""
    for q in range(nodes.size):
        wanted[q] = int((n - 1) * nodes[q])
    wanted[-1], q = n - 1, 0
    for rank in range(n + 1):
        while q < wanted.size and wanted[q] < rank:
            q += 1
        reached[rank] = q
    return n


@inner
def _order_statistics(
    line: Array, bits: Array, before: Array, wanted: Array, reached: Array, room: Array, out: Array
) -> None:
    """Give the window's values of the rising ranks `wanted` (n,), and of the ranks after them, in `out` (2, n)."""
    word_of, words, places = room[0], room[1], room[2]
    for q in range(word_of.size):
        word_of[q] = 0
    for w in range(bits.size):  # Each word tells the first rank that it might hold, so nothing is searched for.
        word_of[_u(reached[_u(before[w])])] = w
    w = 0
    for q in range(wanted.size):
        w = max(w, word_of[q])
        word_of[q], words[q], places[q] = w, np.int64(bits[_u(w)]), wanted[q] - before[_u(w)]
    for q in range(wanted.size):
        places[q] = _nth_bit(_u(words[q]), places[q])
    for q in range(wanted.size):
        w, bit = word_of[q], places[q]
        out[0, q] = out[1, q] = line[_u(64 * w + bit)]
        if wanted[q] < wanted[-1]:
            word = _u(words[q]) & (~_u(1) << _u(bit))
            while word == 0:
                w += 1
                word = bits[_u(w)]
            out[1, q] = line[_u(64 * w + lowest_bit(word))]


@compiled
def window_quantiles(
    ordered: Array, count: Array, place: Array, flips: Array, bounds: Array, nodes: Array, edge: float
) -> tuple[Array, Array, Array, Array]:
    """Give the quantiles (cells x groups, nodes), count, maximum and dry share (cells x groups,) of every window.

    `flips[bounds[g]:bounds[g + 1]]` are the steps that enter or leave at group g. The `nodes` must rise.
    """
    groups, words = bounds.size - 1, ordered.shape[1] // 64 + 1
    out = np.empty((ordered.shape[0] * groups, nodes.size))
    size, top = np.empty(out.shape[0], np.int64), np.full(out.shape[0], np.nan)
    dry_share = np.full(out.shape[0], np.nan)
    before, pair = np.empty(words + 1, np.int64), np.empty((2, nodes.size + 1))
    ranks, room = np.empty((_PLANS, nodes.size + 1), np.int64), np.empty((3, nodes.size + 2), np.int64)
    reached, planned = np.empty((_PLANS, ordered.shape[1] + 1), np.int32), np.zeros(_PLANS, np.int64)
    for c in range(ordered.shape[0]):
        bits, line, places = np.zeros(words, np.uint64), ordered[c], place[c]
        first_wet = count_below(line, count[c], edge) if edge > 0 else 0
        for g in range(groups):
            r = c * groups + g
            size[r] = n = _slide(bits, before, places, flips, bounds[g], bounds[g + 1])
            if n == 0:
                out[r] = np.nan
                continue
            plan, wanted = n % _PLANS, ranks[n % _PLANS]
            if planned[plan] != n:
                planned[plan] = _plan(n, nodes, wanted, reached[plan])
            _order_statistics(line, bits, before, wanted, reached[plan], room, pair)
            top[r], dry = pair[0, -1], _under(bits, before, first_wet)
            dry_share[r] = dry / n
            for q in range(nodes.size):
                k, low, high = wanted[q], pair[0, q], pair[1, q]
                if k < dry:
                    low = spread(k, dry, n, edge)
                    high = spread(k + 1, dry, n, edge) if k + 1 < dry else high
                out[r, q] = low + ((n - 1) * nodes[q] - k) * (high - low)
    return out, size, top, dry_share


@compiled
def window_ranks(
    ordered: Array, count: Array, place: Array, flips: Array, bounds: Array, own: Array, edge: float
) -> tuple[Array, Array, Array]:
    """Give the values and probabilities (cells x groups, n) of each group's `own` (groups, n) steps in its window.

    Also give each window's dry share (cells x groups,).
    """
    groups, words = own.shape[0], ordered.shape[1] // 64 + 1
    values = np.full((ordered.shape[0] * groups, own.shape[1]), np.nan, ordered.dtype)
    p, dry_share = np.full(values.shape, np.nan), np.empty(values.shape[0])
    before = np.empty(words + 1, np.int64)
    tie_start, tie_stop = np.empty(ordered.shape[1], np.int32), np.empty(ordered.shape[1], np.int32)
    for c in range(ordered.shape[0]):
        bits, line, places, valid = np.zeros(words, np.uint64), ordered[c], place[c], count[c]
        for k in range(valid):
            tie_start[k] = tie_start[k - 1] if k > 0 and line[k] == line[k - 1] else k
        for k in range(valid - 1, -1, -1):
            tie_stop[k] = tie_stop[k + 1] if k + 1 < valid and line[k] == line[k + 1] else k + 1
        first_wet = count_below(line, valid, edge) if edge > 0 else 0
        for g in range(groups):
            r = c * groups + g
            n = _slide(bits, before, places, flips, bounds[g], bounds[g + 1])
            dry = _under(bits, before, first_wet)
            dry_share[r] = dry / n
            for j in range(own.shape[1]):
                k = places[own[g, j]] if own[g, j] >= 0 else -1
                if k >= 0:
                    rank = 0.5 * (_under(bits, before, tie_start[k]) + _under(bits, before, tie_stop[k]) - 1)
                    p[r, j] = rank / (n - 1) if n > 1 else 0.5
                    values[r, j] = spread(rank, dry, n, edge) if k < first_wet else line[k]
    return values, p, dry_share


@compiled
def window_levels(
    ordered: Array, count: Array, place: Array, flips: Array, bounds: Array, p: Array, least: Array
) -> tuple[Array, Array]:
    """Give each window's quantile at `p` (cells x groups,), or `least` if that is more, and the share under it."""
    groups, words = bounds.size - 1, ordered.shape[1] // 64 + 1
    level, share = least.copy(), np.empty(least.size)
    before = np.empty(words + 1, np.int64)
    for c in range(ordered.shape[0]):
        bits, line = np.zeros(words, np.uint64), ordered[c]
        for g in range(groups):
            r = c * groups + g
            n = _slide(bits, before, place[c], flips, bounds[g], bounds[g + 1])
            if n and p[r] > 0:
                rank = int((n - 1) * p[r])
                low, high = _at_rank(line, bits, before, rank), _at_rank(line, bits, before, min(rank + 1, n - 1))
                level[r] = max(level[r], low + ((n - 1) * p[r] - rank) * (high - low))
            share[r] = _under(bits, before, count_below(line, count[c], level[r])) / n
    return level, share
