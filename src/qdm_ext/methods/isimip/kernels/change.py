"""The quantiles between which the model's change is taken, the mixed change, and the days that go to a limit.

`ordered` (rows, n) is sorted, and has `count` (rows,) valid values. `lower` and `upper` are the thresholds. A count of
the days at the limits is (2, rows): those at the lower limit, then those at the upper.
"""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled
from qdm_ext.kernels.quantiles import at_position

AT_LOWER = -1.0
AT_UPPER = 2.0
"""What `place_days` gives, in place of a probability, for a day that goes to a limit."""

_MOST_RATIO = 100.0
_ADDITIVE_FROM = 9.0  # Where the observed value is so many times the model's, the change is a difference alone.


@compiled
def count_at_limits(ordered: Array, count: Array, lower: float, upper: float) -> Array:
    """Count (2, rows) the values at or past each threshold."""
    at_limits = np.empty((2, count.size), np.int64)
    for r in range(count.size):
        row = ordered[r, : count[r]]
        at_limits[0, r] = np.searchsorted(row, lower, "right")
        at_limits[1, r] = row.size - np.searchsorted(row, upper)
    return at_limits


@compiled
def quantiles_between(ordered: Array, first: Array, stop: Array, nodes: Array) -> Array:
    """Give the quantiles (rows, nodes) of the values from `first` up to `stop` (rows,), or NaN without any."""
    out = np.full((first.size, nodes.size), np.nan)
    for r in range(first.size):
        values = ordered[r, first[r] : stop[r]]
        if values.size == 0:
            continue
        for q in range(nodes.size):
            out[r, q] = at_position(values, values.size, (values.size - 1) * nodes[q])
    return out


@compiled
def spread_at_limits(
    ordered: Array, count: Array, at_limits: Array, lower_limit: float, lower: float, upper: float, upper_limit: float
) -> None:
    """Spread the days `at_limits` (2, rows) evenly between each limit and its threshold, in place."""
    for r in range(count.size):
        at_lower = at_limits[0, r]
        at_upper = at_limits[1, r]
        for k in range(at_lower):
            ordered[r, k] = lower_limit + (lower - lower_limit) * (k + 0.5) / at_lower
        for k in range(at_upper):
            ordered[r, count[r] - 1 - k] = upper_limit - (upper_limit - upper) * (k + 0.5) / at_upper


@compiled
def mixed(ref_q: Array, hist_q: Array, sim_q: Array) -> Array:
    """Give `ref_q` the model's change: a ratio, and ever more a difference where the model is too low.

    All are (rows, nodes).
    """
    out = np.empty(ref_q.shape)
    for r in range(ref_q.shape[0]):
        for k in range(ref_q.shape[1]):
            observed = ref_q[r, k]
            past = hist_q[r, k]
            future = sim_q[r, k]

            if observed <= past:
                weight = 1.0
            elif observed < _ADDITIVE_FROM * past:
                weight = (1 + np.cos(np.pi * (observed / past - 1) / (_ADDITIVE_FROM - 1))) / 2
            else:
                weight = 0.0

            factor = 1.0
            if past != 0:
                factor = min(max(future / past, 1 / _MOST_RATIO), _MOST_RATIO)
            out[r, k] = weight * observed * factor + (1 - weight) * (observed + (future - past))
    return out


@compiled
def place_days(days: Array, ordered: Array, count: Array, at_limits: Array, wanted: Array) -> tuple[Array, Array]:
    """Rank `days` (rows, m) among those that stay off the limits. Give their values and their probabilities (rows, m).

    `at_limits` (2, rows) counts the days of `ordered` that are at the limits, and `wanted` those that are to be there.
    The most extreme days go, and get `AT_LOWER` or `AT_UPPER` for a probability. Each other day takes the value that
    its probability has inside the thresholds, so that the days that stay have that distribution however many they are.
    """
    values = np.full(days.shape, np.nan)
    p = np.full(days.shape, np.nan)
    for r in range(days.shape[0]):
        row = ordered[r, : count[r]]
        inside = row[at_limits[0, r] : row.size - at_limits[1, r]]
        going_to_lower = wanted[0, r]
        staying = count[r] - going_to_lower - wanted[1, r]
        for j in range(days.shape[1]):
            day = days[r, j]
            if np.isnan(day):
                continue

            first = np.searchsorted(row, day)
            rank = float(first)
            if first + 1 < row.size and row[first + 1] == day:  # Equal days share their mean rank.
                rank = (first + np.searchsorted(row, day, "right") - 1) / 2
            rank -= going_to_lower

            if rank < 0 and going_to_lower > 0:
                p[r, j] = AT_LOWER
                continue
            if rank < 0 or rank > staying - 1:
                p[r, j] = AT_UPPER
                continue

            if staying < inside.size:  # Each stands for several, so the largest takes their middle and not the record.
                p[r, j] = ((rank + 0.5) * inside.size / staying - 0.5) / (inside.size - 1)
            elif staying > 1:
                p[r, j] = rank / (staying - 1)
            else:
                p[r, j] = 0.5
            if inside.size:
                values[r, j] = at_position(inside, inside.size, p[r, j] * (inside.size - 1))
    return values, p
