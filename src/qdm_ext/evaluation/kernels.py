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


@compiled
def spell_days(days: Array, season: Array, levels: Array, least: int) -> Array:
    """Count (2, cells) the `days` (cells, time) in runs of `least` or more under, then over, a level.

    `levels` (cells, seasons, 2) are the low and the high one of each `season` (time,). A missing day ends a run.
    """
    out = np.zeros((2, days.shape[0]))
    for c in range(days.shape[0]):
        low = high = under = over = 0
        for t in range(days.shape[1]):
            low = (low + 1) * (days[c, t] < levels[c, season[t], 0])
            high = (high + 1) * (days[c, t] > levels[c, season[t], 1])
            under += (low > least) + least * (low == least)
            over += (high > least) + least * (high == least)
        out[0, c], out[1, c] = under, over
    return out


@compiled
def lag_correlation(values: Array, label: Array, usual: Array) -> Array:
    """Correlate (cells,) neighbours in `values` (cells, time), less what is `usual` (cells, labels) for their label."""
    out = np.empty(len(values))
    for c in range(len(values)):
        n = a = b = aa = bb = ab = 0.0
        before = np.nan
        for t in range(values.shape[1]):
            now = values[c, t] - usual[c, np.uint64(label[t])]
            if now + before == now + before:
                n, a, b = n + 1, a + before, b + now
                aa, bb, ab = aa + before**2, bb + now**2, ab + before * now
            before = now
        out[c] = (n * ab - a * b) / np.sqrt((n * aa - a**2) * (n * bb - b**2))
    return out


@compiled
def linked_correlation(values: Array, label: Array, usual: Array, rows: Array) -> Array:
    """Give the mean correlation (cells,) of the series `rows[:, 0]` of `values` (series, time) with its other `rows`.

    Departures are from the `usual` (series, labels) of each step's `label`. A row of -1 is absent.
    """
    out = np.empty(len(rows))
    for c in range(len(rows)):
        own, total, count = rows[c, 0], 0.0, 0.0
        for other in rows[c, 1:]:
            both = first = second = 0.0
            for t in range(values.shape[1] if other >= 0 else 0):
                k = np.uint64(label[t])
                a, b = values[own, t] - usual[own, k], values[other, t] - usual[other, k]
                if a + b == a + b:
                    both, first, second = both + a * b, first + a * a, second + b * b
            if first * second > 0:
                total, count = total + both / np.sqrt(first * second), count + 1
        out[c] = total / count if count else np.nan
    return out
