"""Quantiles, extremes and moments of rows whose missing values are NaN.

The types of quantile are those of Hyndman and Fan (1996). Type 7 is numpy's default, and type 8 its "median_unbiased".
"""

import numpy as np

from qdm_ext.kernels.instructions import WIDE_LANES, lane_extremes
from qdm_ext.kernels.jit import Array, compiled, inner, summing, unsigned

_WHOLE_POSITION_TOLERANCE = 1e-9


@inner
def at_position(row: Array, n: int, position: float) -> float:
    """Interpolate the first `n` sorted values of `row` at a position in [0, n - 1]."""
    k = int(position)
    low = np.float64(row[unsigned(k)])
    high = row[unsigned(min(k + 1, n - 1))]
    return low + (position - k) * (high - low)


@inner
def count_below(ordered: Array, n: int, level: float) -> int:
    """Count those of the first `n` sorted values that are under `level`. numba's own bisection is slow to compile."""
    low = 0
    high = n
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < level:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def quantiles(ordered: Array, count: Array, nodes: Array) -> Array:
    """Give the type 7 quantiles (rows, nodes) of the first `count` (rows,) values of `ordered` (rows, n)."""
    out = np.empty((ordered.shape[0], nodes.size))

    # The two ranks around each quantile, and the weight of the upper. They depend on the count alone, which most rows
    # share. The ranks are unsigned, so that they index without a test.
    below = np.empty(nodes.size, np.uint32)
    above = np.empty(nodes.size, np.uint32)
    weight = np.empty(nodes.size)
    previous_count = -1

    for r in range(ordered.shape[0]):
        row = ordered[r]
        out_row = out[r]
        n = count[r]
        if n != previous_count:
            for q in range(nodes.size):
                position = (n - 1) * nodes[q] if n else 0.0
                k = int(position)
                below[q] = k
                above[q] = k + 1 if k + 1 < n else k
                weight[q] = position - k if n else np.nan
            previous_count = n
        for q in range(nodes.size):
            low = np.float64(row[below[q]])
            out_row[q] = low + weight[q] * (row[above[q]] - low)
    return out


@compiled
def at_probabilities(ordered: Array, count: Array, p: Array) -> Array:
    """As `quantiles`, but give one quantile (rows,) of each row, at its own probability `p` (rows,)."""
    out = np.full(count.size, np.nan)
    for r in range(count.size):
        if count[r] and 0 <= p[r] <= 1:
            out[r] = at_position(ordered[r], count[r], (count[r] - 1) * p[r])
    return out


@compiled
def median_unbiased(row: Array, nodes: Array) -> Array:
    """Give the type 8 quantiles (nodes,) of a sorted `row` without NaN."""
    out = np.empty(nodes.size)
    for q in range(nodes.size):
        position = (row.size + 1 / 3) * nodes[q] - 2 / 3
        position = min(max(position, 0.0), row.size - 1.0)
        # Rounding must not mix a wet neighbour into a dry quantile.
        if abs(position - round(position)) < _WHOLE_POSITION_TOLERANCE:
            position = float(round(position))
        out[q] = at_position(row, row.size, position)
    return out


@compiled
def _extremes(values: Array) -> Array:
    """As `extremes`, for contiguous rows. Whole vectors are taken first, and then the values that are left."""
    out = np.empty((2, values.shape[0]), values.dtype)
    vectors = values.shape[1] // WIDE_LANES
    for r in range(values.shape[0]):
        row = values[r]
        low, high = lane_extremes(values, np.int64(row.ctypes.data), vectors)
        for j in range(vectors * WIDE_LANES, row.size):
            low = row[j] if row[j] < low else low
            high = row[j] if row[j] > high else high
        has_values = low <= high
        out[0, r] = low if has_values else np.nan
        out[1, r] = high if has_values else np.nan
    return out


def extremes(values: Array) -> Array:
    """Give the least and the largest (2, rows) of `values` (rows, n), NaN aside."""
    return _extremes(np.ascontiguousarray(values))


@compiled
def widen(ranges: Array, first_cell: int, row_extremes: Array, groups: int) -> None:
    """Widen the `ranges` (2, all cells) of a block by the extremes (2, cells x groups) of one of its batches."""
    for r in range(row_extremes.shape[1]):
        c = first_cell + r // groups
        ranges[0, c] = np.fmin(ranges[0, c], row_extremes[0, r])
        ranges[1, c] = np.fmax(ranges[1, c], row_extremes[1, r])


@summing
def moments(values: Array, count: Array) -> tuple[Array, Array]:
    """Give the mean and the maximum-likelihood standard deviation (rows,) of `values` (rows, n)."""
    mean = np.empty(values.shape[0])
    deviation = np.empty(values.shape[0])
    for r in range(values.shape[0]):
        row = values[r]

        # Sums about a member of the sample lose no digits, and are exact for a constant.
        origin = np.nan
        for j in range(row.size):
            if row[j] == row[j]:
                origin = np.float64(row[j])
                break

        total = 0.0
        squares = 0.0
        for j in range(row.size):
            anomaly = row[j] - origin
            anomaly = anomaly if anomaly == anomaly else 0.0
            total += anomaly
            squares += anomaly * anomaly

        mean_anomaly = total / count[r]
        mean[r] = origin + mean_anomaly
        if count[r]:
            variance = squares / count[r] - mean_anomaly * mean_anomaly
            deviation[r] = np.sqrt(max(variance, 0.0))
        else:
            deviation[r] = np.nan
    return mean, deviation


@compiled
def excess(ordered: Array, count: Array, level: Array, origin: Array) -> tuple[Array, Array]:
    """Keep the values of `ordered` (rows, n) over `level` (rows,), less `origin` (rows,), and count them (rows,).

    They come first in their rows, and NaN follows. A level of NaN keeps none.
    """
    out = np.empty(ordered.shape)
    kept = np.empty_like(count)
    for r in range(ordered.shape[0]):
        least_kept = np.inf
        if level[r] == level[r]:
            least_kept = np.nextafter(np.float64(level[r]), np.inf)
        first = count_below(ordered[r], count[r], least_kept)
        kept[r] = count[r] - first
        for k in range(kept[r]):
            out[r, k] = ordered[r, first + k] - origin[r]
        out[r, kept[r] :] = np.nan
    return out, kept
