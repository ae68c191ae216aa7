"""Ranks and normal scores of rows (cells x 12, n), each of which is one calendar month of one cell."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.sampling.gather import clean
from qdm_ext.kernels.sampling.ranks import rank_rows, sorted_keys


@dataclass(frozen=True)
class Ranks:
    """The order of each row."""

    doubled: Array
    """(rows, n): twice the rank from 0, which tied values share, and -1 where missing."""
    count: Array
    """(rows,): the valid values."""

    @classmethod
    def of(cls, values: Array) -> "Ranks":
        """Rank `values` (rows, n), whose infinities become NaN."""
        count, p = clean(values, 1.0, 0.0), np.empty(values.shape, values.dtype)
        extremes = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
        rank_rows(values, count, *sorted_keys(values, extremes), 0.0, p)
        return cls(_doubled(p, count), count)

    def tied_like(self, other: "Ranks") -> "Ranks":
        """Give these days the ties of `other`, as a quantile mapping gives a model's drizzle the observed zeros."""
        return Ranks(_tied_like(self.doubled, self.count, other.doubled, other.count), self.count)

    def untied(self, order: Array | None = None) -> "Ranks":
        """Break ties by the `order` (12, n) of each month's days, or else by date."""
        order = np.arange(self.doubled.shape[1])[None] if order is None else order
        return Ranks(_untied(self.doubled, np.ascontiguousarray(order, np.int32)), self.count)

    def scores(self) -> Array:
        """Give the normal scores (rows, n), NaN where missing."""
        counts = np.unique(self.count)
        if counts.size == 1:
            return _score_table(int(counts[0])).take(self.doubled)
        out = np.empty(self.doubled.shape)
        for count in counts.tolist():
            out[self.count == count] = _score_table(count).take(self.doubled[self.count == count])
        return out

    def arranged_by(self, z: Array) -> Array:
        """Give each day's source (rows, n): the day of rank k in `z` gets the k-th smallest value.

        `z` must be missing where these are, and such days keep their place.
        """
        return _sources(self.untied().doubled, Ranks.of(z.astype(np.float32)).untied().doubled)


@lru_cache(maxsize=64)
def _score_table(count: int) -> Array:
    return np.append(ndtri((np.arange(2 * count - 1) + 1) / max(2 * count, 1)), np.nan)


@compiled
def _doubled(p: Array, count: Array) -> Array:
    out = np.empty(p.shape, np.int32)
    for r in range(p.shape[0]):
        last = 2.0 * (count[r] - 1)
        for j in range(p.shape[1]):
            out[r, j] = np.int32(p[r, j] * last + 0.5 if p[r, j] == p[r, j] else -1.0)
    return out


@compiled
def _tied_like(doubled: Array, count: Array, other: Array, other_count: Array) -> Array:
    out, tied = np.empty(doubled.shape, np.int32), np.empty(2 * other.shape[1] + 1, np.int32)
    level = np.empty(other.shape[1] + 1, np.float64)
    for r in range(doubled.shape[0]):
        for k in range(tied.size):
            tied[k] = 0
        for j in range(other.shape[1]):
            tied[other[r, j] + 1] += 1
        filled, ratio = 0, other_count[r] / (2.0 * count[r])
        for k in range(1, tied.size):
            for _ in range(tied[k]):
                level[filled], filled = (k if tied[k] > 1 else 0), filled + 1
        for j in range(doubled.shape[1]):
            own = doubled[r, j]
            shared = level[int((own + 1) * ratio)] if own >= 0 and filled else 0.0
            out[r, j] = max(int(shared / (2 * ratio) + 0.5) - 1, 0) if shared else own
    return out


@compiled
def _untied(doubled: Array, order: Array) -> Array:
    """A counting sort, which is stable."""
    out, first = np.empty(doubled.shape, np.int32), np.empty(2 * doubled.shape[1] + 2, np.int32)
    for r in range(doubled.shape[0]):
        row, total = doubled[r], 0
        for k in range(first.size):
            first[k] = 0
        for j in range(row.size):
            first[row[j] + 1] += 1
        for k in range(1, first.size):
            first[k], total = total, total + first[k]
        for j in order[r % len(order)]:
            out[r, j] = 2 * first[row[j] + 1] if row[j] >= 0 else -1
            first[row[j] + 1] += 1
    return out


@compiled
def _sources(own: Array, wanted: Array) -> Array:
    out, day = np.empty(own.shape, np.int32), np.empty(own.shape[1] + 1, np.int32)
    for r in range(own.shape[0]):
        for j in range(own.shape[1]):
            day[(own[r, j] + 2) >> 1] = j
        for j in range(own.shape[1]):
            out[r, j] = day[(wanted[r, j] + 2) >> 1] if own[r, j] >= 0 else j
    return out


@compiled
def take_line(z: Array, x: Array) -> Array:
    """Subtract from `z` (rows, n) its least-squares line in each month's `x` (12, n), and give that line."""
    line = np.empty(z.shape)
    for r in range(z.shape[0]):
        row, own = z[r], x[r % len(x)]
        n = sx = sz = sxx = sxz = 0.0
        for j in range(row.size):
            if row[j] == row[j]:
                n, sx, sz = n + 1, sx + own[j], sz + row[j]
                sxx, sxz = sxx + own[j] * own[j], sxz + own[j] * row[j]
        spread = sxx - sx * sx / n
        slope = (sxz - sx * sz / n) / spread if spread > 1e-9 * sxx else 0.0
        level = (sz - slope * sx) / n
        for j in range(row.size):
            line[r, j] = level + slope * own[j]
            row[j] -= line[r, j]
    return line
