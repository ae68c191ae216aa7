"""Ranks and normal scores of rows (cells x 12, n), each of which is one calendar month of one cell."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from qdm_ext.kernels.gather import clean
from qdm_ext.kernels.jit import Array, compiled, summing
from qdm_ext.kernels.ranks import order_row, sorted_keys, untied

_u = np.uint64


@dataclass(frozen=True)
class Ranks:
    """The order of each row."""

    days: Array
    """(rows, n): the days from the least value up, and then the missing ones."""
    doubled: Array
    """(rows, n): twice the rank of each of those, from 0. Tied values share theirs."""
    count: Array
    """(rows,): the valid values."""

    @classmethod
    def of(cls, values: Array) -> "Ranks":
        """Rank `values` (rows, n), whose infinities become NaN."""
        count = clean(values, 1.0, 0.0)
        extremes = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
        return cls(*_ordered(values, count, *sorted_keys(values, extremes)), count)

    def tied_like(self, other: "Ranks") -> "Ranks":
        """Give these days the ties of `other`, as a quantile mapping gives a model's drizzle the observed zeros."""
        return replace(self, doubled=_tied_like(self.doubled, self.count, other.doubled, other.count))

    def untied(self, order: Array) -> "Ranks":
        """Break ties by the `order` (12, n) of each month's days."""
        return Ranks(*_untied(self.days, self.doubled, self.count, order), self.count)

    def scores(self, out: Array | None = None) -> Array:
        """Give the normal scores (rows, n), NaN where missing."""
        counts, out = sorted(set(self.count.tolist())), np.empty(self.days.shape) if out is None else out
        starts = (2 * np.cumsum([0, *counts]))[np.searchsorted(counts, self.count)]
        _scores(self.days, self.doubled, self.count, np.concatenate([*map(_score_table, counts)]), starts, out)
        return out

    def arranged_by(self, z: Array) -> Array:
        """Give each day's source (rows, n): the day of rank k in `z` gets the k-th smallest value.

        `z` must be missing where these are, and such days keep their place.
        """
        return _sources(self.days, Ranks.of(z).days)


@lru_cache(maxsize=256)
def _score_table(count: int) -> Array:
    return np.asarray(ndtri((np.arange(2 * count) + 1) / max(2 * count, 1)))


@compiled
def _ordered(values: Array, count: Array, keys: Array, mask: int) -> tuple[Array, Array]:
    size, placed = values.shape[1], -1
    days, doubled = np.empty(values.shape, np.int32), np.empty(values.shape, np.int32)
    p, whole = np.empty(size), np.empty(size)
    for r in range(len(values)):
        n, own = count[r], doubled[r]
        if n != placed:
            placed = untied(n, whole)
        order_row(values[r], keys[r], mask, n, whole, days[r], p)
        for k in range(n):
            own[k] = np.int32(p[k] * (2.0 * (n - 1)) + 0.5)
        for k in range(n, size):
            days[r, k], own[k] = keys[r, k] & mask, -1
    return days, doubled


@compiled
def _tied_like(doubled: Array, count: Array, other: Array, other_count: Array) -> Array:
    out, level = doubled.copy(), np.empty(other.shape[1] + 1, np.int32)
    for r in range(len(doubled)):
        n, m, theirs, own = count[r], other_count[r], other[r], out[r]
        for k in range(m):
            level[k] = -1
        for k in range(1, m if n else 0):
            if theirs[k] == theirs[_u(k - 1)]:
                level[k] = level[k - 1] = min(max(int((theirs[k] + 1) * n / m + 0.5), 1), 2 * n - 1) - 1
        ratio = m / (2.0 * n)
        for k in range(n if m else 0):
            shared = level[_u(np.int32((own[k] + 1) * ratio))]
            own[k] = shared if shared >= 0 else own[k]
    return out


@compiled
def _untied(days: Array, doubled: Array, count: Array, order: Array) -> tuple[Array, Array]:
    out, size = days.copy(), days.shape[1]
    plain, run, free = np.empty(days.shape, np.int32), np.full(size, -1, np.int32), np.empty(size, np.int32)
    for r in range(len(days)):
        shared, own, first, ties = doubled[r], out[r], -1, 0
        for k in range(size):
            plain[r, k] = 2 * k
        for k in range(1, count[r]):
            if shared[_u(k)] == shared[_u(k - 1)]:
                if run[_u(own[_u(k - 1)])] < 0:
                    first = k - 1
                    run[_u(own[first])], free[first] = first, first
                run[_u(own[_u(k)])], ties = first, ties + 1
        chance = order[r % len(order)]
        for j in range(size if ties else 0):
            day = chance[j]
            start = run[_u(day)]
            if start >= 0:
                place = free[_u(start)]
                own[_u(place)], run[_u(day)], free[_u(start)] = day, -1, place + 1
    return out, plain


@compiled
def _scores(days: Array, doubled: Array, count: Array, tables: Array, starts: Array, out: Array) -> None:
    for r in range(len(days)):
        own, shared, table, row = days[r], doubled[r], tables[starts[r] :], out[r]
        for k in range(count[r]):
            row[_u(own[k])] = table[_u(shared[k])]
        for k in range(count[r], own.size):
            row[own[k]] = np.nan


@compiled
def _sources(own: Array, wanted: Array) -> Array:
    out = np.empty(own.shape, np.int32)
    for r in range(own.shape[0]):
        for k in range(own.shape[1]):
            out[r, _u(wanted[r, k])] = own[r, k]
    return out


@summing
def take_line(z: Array, x: Array, to_unit: bool) -> Array:
    """Subtract from `z` (rows, n) its least-squares line in each month's `x` (12, n), and scale it `to_unit` variance.

    Give the level, the slope and the scale (rows, 3).
    """
    lines = np.empty((len(z), 3))
    for r in range(len(z)):
        row, own = z[r], x[r % len(x)]
        n = sx = sz = sxx = sxz = szz = 0.0
        for j in range(row.size):
            weight = 1.0 if row[j] == row[j] else 0.0
            a, b = weight * own[j], row[j] if row[j] == row[j] else 0.0
            n, sx, sz, sxx, sxz, szz = n + weight, sx + a, sz + b, sxx + a * a, sxz + a * b, szz + b * b
        spread = sxx - sx * sx / n
        slope = (sxz - sx * sz / n) / spread if spread > 1e-9 * sxx else 0.0
        level = (sz - slope * sx) / n
        scale = np.sqrt(max((szz - level * sz - slope * sxz) / n, 1e-12)) if to_unit else 1.0
        lines[r, 0], lines[r, 1], lines[r, 2], inverse = level, slope, scale, 1 / scale
        for j in range(row.size):
            row[j] = (row[j] - level - slope * own[j]) * inverse
    return lines


@compiled
def with_line(z: Array, x: Array, lines: Array) -> Array:
    """Undo `take_line`, in float32, which sorts faster."""
    out = np.empty(z.shape, np.float32)
    for r in range(len(z)):
        row, own, level, slope, scale = z[r], x[r % len(x)], lines[r, 0], lines[r, 1], lines[r, 2]
        for j in range(row.size):
            out[r, j] = row[j] * scale + level + slope * own[j]
    return out
