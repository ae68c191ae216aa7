"""Quantiles and moments of rows whose missing values are NaN."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled, inlined, summing


@inlined
def at_position(row: Array, n: int, position: float) -> float:
    """Interpolate the first `n` sorted values of `row` at a position in [0, n - 1]."""
    k = int(position)
    low = np.float64(row[np.uint64(k)])
    return low + (position - k) * (row[np.uint64(min(k + 1, n - 1))] - low)


@compiled
def quantiles(ordered: Array, count: Array, nodes: Array) -> Array:
    """Give the type 7 quantiles (rows, nodes) of the first `count` (rows,) values of `ordered` (rows, n)."""
    out = np.empty((ordered.shape[0], nodes.size))
    for r in range(ordered.shape[0]):
        row, n = ordered[r], count[r]
        for q in range(nodes.size):
            out[r, q] = at_position(row, n, (n - 1) * nodes[q]) if n else np.nan
    return out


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
        first = np.searchsorted(ordered[r, : count[r]], above[r], side="right")
        kept[r] = count[r] - first
        for k in range(kept[r]):
            out[r, k] = ordered[r, first + k] - origin[r]
        out[r, kept[r] :] = np.nan
    return out, kept
