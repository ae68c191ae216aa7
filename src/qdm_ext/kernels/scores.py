"""Distances and spells, for scoring a series against observations."""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled


@compiled
def wasserstein(a: Array, a_count: Array, b: Array, b_count: Array) -> Array:
    """Give the area (rows,) between the quantile functions of the sorted samples `a` and `b` (rows, n)."""
    out = np.full(a.shape[0], np.nan)
    for r in range(a.shape[0]):
        n, m = a_count[r], b_count[r]
        i = j = done = 0  # Probability is counted in whole steps of 1 / (n m).
        area = 0.0
        while i < n and j < m:
            upto = min((i + 1) * m, (j + 1) * n)
            area += (upto - done) * abs(np.float64(a[r, i]) - b[r, j])
            i, j, done = i + (upto == (i + 1) * m), j + (upto == (j + 1) * n), upto
        out[r] = area / (n * m)
    return out


@compiled
def wet_and_dry(days: Array, threshold: float) -> tuple[Array, Array]:
    """Give the share of `days` (cells, time) that reach `threshold`, and the mean length of dry spells (cells,).

    A missing day ends a spell.
    """
    share, length = np.empty(days.shape[0]), np.empty(days.shape[0])
    for c in range(days.shape[0]):
        wet = dry = spells = 0
        was_dry = False
        for value in days[c]:
            is_dry = value < threshold
            wet, dry, spells = wet + (value >= threshold), dry + is_dry, spells + (is_dry and not was_dry)
            was_dry = is_dry
        share[c] = wet / (wet + dry)
        length[c] = dry / spells if spells else 0.0 * share[c]
    return share, length
