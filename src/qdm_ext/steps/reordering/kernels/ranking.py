"""Ranks and normal scores of rows (cells x 12, n), each of which is one calendar month of one cell."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from qdm_ext.kernels.gather import clean
from qdm_ext.kernels.jit import Array, compiled, summing
from qdm_ext.kernels.ranks import order_row, sorted_keys, untied

_u = np.uint64  # Unsigned indices spare numba's test for negative ones.
_NO_TIE = -1
_MIN_RELATIVE_SPREAD = 1e-9  # Under this, x is constant but for rounding, and gives no slope.
_MIN_VARIANCE = 1e-12


@dataclass(frozen=True)
class Ranks:
    """The order of each row."""

    days: Array
    """(rows, n): the days from the least value up, and then the missing ones."""
    doubled: Array
    """(rows, n): twice the rank of each of those, from 0. Tied values share their mean rank, which may be a half."""
    count: Array
    """(rows,): the number of valid values."""

    @classmethod
    def of(cls, values: Array) -> "Ranks":
        """Rank `values` (rows, n), whose infinities become NaN."""
        count = clean(values, 1.0, 0.0)
        extremes = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
        keys, mask = sorted_keys(values, extremes)
        days, doubled = _rank_rows(values, count, keys, mask)
        return cls(days, doubled, count)

    def tied_like(self, other: "Ranks") -> "Ranks":
        """Give these days the ties of `other`, as a quantile mapping gives a model's drizzle the observed zeros."""
        return replace(self, doubled=_copy_ties(self.doubled, self.count, other.doubled, other.count))

    def untied(self, order: Array) -> "Ranks":
        """Break ties by the `order` (12, n) of each month's days."""
        days, doubled = _break_ties(self.days, self.doubled, self.count, order)
        return Ranks(days, doubled, self.count)

    def scores(self, out: Array | None = None) -> Array:
        """Give the normal scores (rows, n), NaN where missing."""
        if out is None:
            out = np.empty(self.days.shape)
        # Rows with the same count share a table of scores. The tables lie end to end.
        counts = sorted(set(self.count.tolist()))
        tables = np.concatenate([_score_table(count) for count in counts])
        table_starts = 2 * np.cumsum([0, *counts])
        start_of_row = table_starts[np.searchsorted(counts, self.count)]
        _look_up_scores(self.days, self.doubled, self.count, tables, start_of_row, out)
        return out

    def arranged_by(self, scores: Array) -> Array:
        """Give each day's source (rows, n): the day of rank k in `scores` gets the k-th smallest value.

        `scores` must be missing where the values are, and such days keep their place.
        """
        return _sources(self.days, Ranks.of(scores).days)


@lru_cache(maxsize=256)
def _score_table(count: int) -> Array:
    """Give the normal score of each doubled rank among `count` values, at the probability (rank + 1/2) / count."""
    probability = (np.arange(2 * count) + 1) / max(2 * count, 1)
    return np.asarray(ndtri(probability))


@compiled
def _rank_rows(values: Array, count: Array, keys: Array, mask: int) -> tuple[Array, Array]:
    """Give `days` and `doubled` (rows, n), from the sorted `keys` (rows, n) of the `values`."""
    size = values.shape[1]
    days = np.empty(values.shape, np.int32)
    doubled = np.empty(values.shape, np.int32)
    probability = np.empty(size)
    untied_probability = np.empty(size)
    previous_count = -1
    for r in range(len(values)):
        n = count[r]
        ranks = doubled[r]
        if n != previous_count:  # Most rows have the same count.
            previous_count = untied(n, untied_probability)
        order_row(values[r], keys[r], mask, n, untied_probability, days[r], probability)
        for k in range(n):
            ranks[k] = np.int32(probability[k] * (2.0 * (n - 1)) + 0.5)
        for k in range(n, size):
            days[r, k] = keys[r, k] & mask
            ranks[k] = -1
    return days, doubled


@compiled
def _copy_ties(doubled: Array, count: Array, other: Array, other_count: Array) -> Array:
    """Give `doubled` (rows, n) a tie over each range of probabilities in which `other` (rows, m) has one."""
    out = doubled.copy()
    shared_rank = np.empty(other.shape[1] + 1, np.int32)
    for r in range(len(doubled)):
        n = count[r]
        m = other_count[r]
        if n == 0 or m == 0:
            continue
        ranks = out[r]
        other_ranks = other[r]

        # For each tied position of `other`, the doubled rank among n values that has the tie's probability.
        for k in range(m):
            shared_rank[k] = _NO_TIE
        for k in range(1, m):
            if other_ranks[k] == other_ranks[_u(k - 1)]:
                rescaled = int((other_ranks[k] + 1) * n / m + 0.5)
                shared_rank[k] = min(max(rescaled, 1), 2 * n - 1) - 1
                shared_rank[k - 1] = shared_rank[k]

        # Each value looks at the position of `other` that has its own probability.
        positions_per_rank = m / (2.0 * n)
        for k in range(n):
            shared = shared_rank[_u(np.int32((ranks[k] + 1) * positions_per_rank))]
            ranks[k] = shared if shared >= 0 else ranks[k]
    return out


@compiled
def _break_ties(days: Array, doubled: Array, count: Array, order: Array) -> tuple[Array, Array]:
    """Give `days` and `doubled` (rows, n) anew, with the days of each tie in the `order` (12, n) of their month.

    It needs no sort: one pass through `order` deals each tied day to the next free position of its tie.
    """
    size = days.shape[1]
    new_days = days.copy()
    new_doubled = np.empty(days.shape, np.int32)
    tie_of_day = np.full(size, _NO_TIE, np.int32)  # A tie is known by its first position.
    next_free = np.empty(size, np.int32)
    for r in range(len(days)):
        ranks = doubled[r]
        row = new_days[r]
        for k in range(size):
            new_doubled[r, k] = 2 * k

        tie = _NO_TIE
        for k in range(1, count[r]):
            if ranks[_u(k)] == ranks[_u(k - 1)]:
                if tie_of_day[_u(row[_u(k - 1)])] < 0:
                    tie = k - 1
                    tie_of_day[_u(row[tie])] = tie
                    next_free[tie] = tie
                tie_of_day[_u(row[_u(k)])] = tie
        if tie == _NO_TIE:
            continue

        month_order = order[r % len(order)]
        for j in range(size):
            day = month_order[j]
            start = tie_of_day[_u(day)]
            if start >= 0:
                position = next_free[_u(start)]
                row[_u(position)] = day
                next_free[_u(start)] = position + 1
                tie_of_day[_u(day)] = _NO_TIE  # Ready for the next row.
    return new_days, new_doubled


@compiled
def _look_up_scores(days: Array, doubled: Array, count: Array, tables: Array, starts: Array, out: Array) -> None:
    """Fill `out` (rows, n) with each day's score. `starts` (rows,) is where a row's table begins in `tables`."""
    for r in range(len(days)):
        row_days = days[r]
        ranks = doubled[r]
        table = tables[starts[r] :]
        scores = out[r]
        for k in range(count[r]):
            scores[_u(row_days[k])] = table[_u(ranks[k])]
        for k in range(count[r], row_days.size):
            scores[row_days[k]] = np.nan


@compiled
def _sources(from_days: Array, to_days: Array) -> Array:
    """Give the source (rows, n) of each day, if the k-th of `from_days` moves to the k-th of `to_days`."""
    sources = np.empty(from_days.shape, np.int32)
    for r in range(from_days.shape[0]):
        for k in range(from_days.shape[1]):
            sources[r, _u(to_days[r, k])] = from_days[r, k]
    return sources


@summing
def detrend(scores: Array, x: Array, standardise: bool) -> Array:
    """Subtract from `scores` (rows, n), in place, their least-squares line in each month's `x` (12, n).

    With `standardise`, also scale them to unit variance. Give the intercept, the slope and the scale (rows, 3).
    """
    lines = np.empty((len(scores), 3))
    for r in range(len(scores)):
        row = scores[r]
        row_x = x[r % len(x)]
        n = sum_x = sum_z = sum_xx = sum_xz = sum_zz = 0.0
        for j in range(row.size):
            # A gap adds zeros, which lets the loop be vectorised.
            weight = 1.0 if row[j] == row[j] else 0.0
            x_j = weight * row_x[j]
            z_j = row[j] if row[j] == row[j] else 0.0
            n += weight
            sum_x += x_j
            sum_z += z_j
            sum_xx += x_j * x_j
            sum_xz += x_j * z_j
            sum_zz += z_j * z_j

        spread = sum_xx - sum_x * sum_x / n
        slope = 0.0
        if spread > _MIN_RELATIVE_SPREAD * sum_xx:
            slope = (sum_xz - sum_x * sum_z / n) / spread
        intercept = (sum_z - slope * sum_x) / n
        if standardise:
            residual_variance = (sum_zz - intercept * sum_z - slope * sum_xz) / n
            scale = np.sqrt(max(residual_variance, _MIN_VARIANCE))
        else:
            scale = 1.0

        inverse_scale = 1 / scale
        lines[r, 0] = intercept
        lines[r, 1] = slope
        lines[r, 2] = scale
        for j in range(row.size):
            row[j] = (row[j] - intercept - slope * row_x[j]) * inverse_scale
    return lines


@compiled
def retrend(scores: Array, x: Array, lines: Array) -> Array:
    """Undo `detrend`. The result (rows, n) is in float32, which sorts faster."""
    out = np.empty(scores.shape, np.float32)
    for r in range(len(scores)):
        row = scores[r]
        row_x = x[r % len(x)]
        intercept = lines[r, 0]
        slope = lines[r, 1]
        scale = lines[r, 2]
        for j in range(row.size):
            out[r, j] = row[j] * scale + intercept + slope * row_x[j]
    return out
