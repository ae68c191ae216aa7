"""Quantiles and moments of rows whose missing values are NaN."""

import numpy as np

from qdm_ext.kernels.instructions import LANES, lane_extremes
from qdm_ext.kernels.jit import Array, compiled, inner, summing


@inner
def at_position(row: Array, n: int, position: float) -> float:
    """Interpolate the first `n` sorted values of `row` at a position in [0, n - 1]."""
    k = int(position)
    low = np.float64(row[np.uint64(k)])
    return low + (position - k) * (row[np.uint64(min(k + 1, n - 1))] - low)


@inner
def count_below(ordered: Array, n: int, level: float) -> int:
    """Count those of the first `n` sorted values that are under `level`. numba's own search is slow to compile."""
    low = 0
    while low < n:
        middle = (low + n) // 2
        low, n = (middle + 1, n) if ordered[middle] < level else (low, middle)
    return low


@compiled
def quantiles(ordered: Array, count: Array, nodes: Array) -> Array:
    """Give the type 7 quantiles (rows, nodes) of the first `count` (rows,) values of `ordered` (rows, n)."""
    out = np.empty((ordered.shape[0], nodes.size))
    below, above, share = np.empty(nodes.size, np.uint32), np.empty(nodes.size, np.uint32), np.empty(nodes.size)
    placed = -1  # The count for which those hold. Most rows have the same.
    for r in range(ordered.shape[0]):
        row, line, n = ordered[r], out[r], count[r]
        for q in range(nodes.size if n != placed else 0):
            position = (n - 1) * nodes[q] if n else 0.0
            k = int(position)
            below[q], above[q], share[q] = k, k + (k + 1 < n), position - k if n else np.nan
        placed = n
        for q in range(nodes.size):
            low = np.float64(row[below[q]])
            line[q] = low + share[q] * (row[above[q]] - low)
    return out


@compiled
def at_probabilities(ordered: Array, count: Array, p: Array) -> Array:
    """As `quantiles`, with one probability (rows,) for each row."""
    out = np.full(count.size, np.nan)
    for r in range(count.size):
        if count[r] and 0 <= p[r] <= 1:
            out[r] = at_position(ordered[r], count[r], (count[r] - 1) * p[r])
    return out


@compiled
def _extremes(values: Array) -> Array:
    out, blocks = np.empty((2, values.shape[0]), values.dtype), values.shape[1] // (2 * LANES)
    for r in range(values.shape[0]):
        row = values[r]
        low, high = lane_extremes(values, np.int64(row.ctypes.data), blocks)
        for j in range(blocks * 2 * LANES, row.size):
            low, high = row[j] if row[j] < low else low, row[j] if row[j] > high else high
        out[0, r], out[1, r] = (low, high) if low <= high else (np.nan, np.nan)
    return out


def extremes(values: Array) -> Array:
    """Give the least and the largest (2, rows) of `values` (rows, n), NaN aside."""
    return _extremes(np.ascontiguousarray(values))


@compiled
def widen(known: Array, first: int, found: Array, rows: int) -> None:
    """Take extremes (2, cells x rows) into those `known` (2, all cells), from the cell `first` on."""
    for r in range(found.shape[1]):
        c = first + r // rows
        known[0, c], known[1, c] = np.fmin(known[0, c], found[0, r]), np.fmax(known[1, c], found[1, r])


@compiled
def median_unbiased(row: Array, nodes: Array) -> Array:
    """Give the type 8 quantiles (nodes,) of a sorted `row` without NaN."""
    out = np.empty(nodes.size)
    for q in range(nodes.size):
        position = min(max((row.size + 1 / 3) * nodes[q] - 2 / 3, 0.0), row.size - 1.0)
        if abs(position - round(position)) < 1e-9:  # Rounding must not mix a wet neighbour into a dry quantile.
            position = float(round(position))
        out[q] = at_position(row, row.size, position)
    return out


@summing
def moments(values: Array, count: Array) -> tuple[Array, Array]:
    """Give the mean and the maximum-likelihood standard deviation (rows,) of `values` (rows, n)."""
    mean, deviation = np.empty(values.shape[0]), np.empty(values.shape[0])
    for r in range(values.shape[0]):
        row = values[r]
        origin = np.nan  # Sums about a member of the sample lose no digits, and are exact for a constant.
        for j in range(row.size):
            if row[j] == row[j]:
                origin = np.float64(row[j])
                break
        first = second = 0.0
        for j in range(row.size):
            step = row[j] - origin
            step = step if step == step else 0.0
            first += step
            second += step * step
        first /= count[r]
        mean[r] = origin + first
        deviation[r] = np.sqrt(max(second / count[r] - first * first, 0.0)) if count[r] else np.nan
    return mean, deviation


@compiled
def excess(ordered: Array, count: Array, above: Array, origin: Array) -> tuple[Array, Array]:
    """Keep the values of `ordered` (rows, n) over `above` (rows,), less `origin` (rows,), with their count."""
    out = np.empty(ordered.shape)
    kept = np.empty_like(count)
    for r in range(ordered.shape[0]):
        first = count_below(
            ordered[r], count[r], np.nextafter(np.float64(above[r]), np.inf) if above[r] == above[r] else np.inf
        )
        kept[r] = count[r] - first
        for k in range(kept[r]):
            out[r, k] = ordered[r, first + k] - origin[r]
        out[r, kept[r] :] = np.nan
    return out, kept
