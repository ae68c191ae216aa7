"""Distances, spells and correlations, for scoring a series against observations.

Where a loop adds a comparison to a count, it does so to avoid a branch: the weather makes such branches unpredictable.
"""

import numpy as np

from qdm_ext.kernels.jit import Array, compiled


@compiled
def wasserstein(a: Array, a_count: Array, b: Array, b_count: Array) -> Array:
    """Give the area (rows,) between the quantile functions of the sorted samples `a` and `b` (rows, n).

    The counts (rows,) say how many values of each row are valid. Both quantile functions are steps, so the area is a
    sum of rectangles, each of which ends where either function takes its next step.
    """
    distance = np.full(a.shape[0], np.nan)
    for row in range(a.shape[0]):
        n = a_count[row]
        m = b_count[row]
        i = 0
        j = 0
        area = 0.0
        # Probability is counted in whole units of 1 / (n m), so that steps which coincide are found exactly.
        start = 0
        while i < n and j < m:
            a_step_end = (i + 1) * m
            b_step_end = (j + 1) * n
            end = min(a_step_end, b_step_end)
            area += (end - start) * abs(np.float64(a[row, i]) - b[row, j])
            i += end == a_step_end
            j += end == b_step_end
            start = end
        distance[row] = area / (n * m)
    return distance


@compiled
def wet_and_dry(days: Array, threshold: float) -> tuple[Array, Array]:
    """Give the share (cells,) of `days` (cells, time) that reach `threshold`, and the mean length of dry spells.

    A missing day is neither wet nor dry, and ends a spell.
    """
    wet_share = np.empty(days.shape[0])
    spell_length = np.empty(days.shape[0])
    for cell in range(days.shape[0]):
        wet_days = 0
        dry_days = 0
        spells = 0
        was_dry = False
        for value in days[cell]:
            is_dry = value < threshold
            wet_days += value >= threshold
            dry_days += is_dry
            spells += is_dry and not was_dry
            was_dry = is_dry
        wet_share[cell] = wet_days / (wet_days + dry_days)
        if spells:
            spell_length[cell] = dry_days / spells
        else:
            spell_length[cell] = 0.0 * wet_share[cell]  # Zero, or NaN in a cell without values.
    return wet_share, spell_length


@compiled
def spell_days(days: Array, season: Array, levels: Array, min_length: int) -> Array:
    """Count (2, cells) the `days` (cells, time) in cold spells and in warm spells of at least `min_length` days.

    `levels` (cells, seasons, 2) are the low and the high threshold of each `season` (time,). A missing day ends a run.
    """
    counts = np.zeros((2, days.shape[0]))
    for cell in range(days.shape[0]):
        cold_run = 0
        warm_run = 0
        cold_days = 0
        warm_days = 0
        for t in range(days.shape[1]):
            # A run grows by a day, or goes back to zero.
            cold_run = (cold_run + 1) * (days[cell, t] < levels[cell, season[t], 0])
            warm_run = (warm_run + 1) * (days[cell, t] > levels[cell, season[t], 1])
            # On the day that a run becomes a spell, all its days count. Each later day adds one.
            cold_days += (cold_run > min_length) + min_length * (cold_run == min_length)
            warm_days += (warm_run > min_length) + min_length * (warm_run == min_length)
        counts[0, cell] = cold_days
        counts[1, cell] = warm_days
    return counts


@compiled
def lag_correlation(values: Array, label: Array, climatology: Array) -> Array:
    """Give the lag-1 correlation (cells,) of the anomalies of `values` (cells, time).

    Anomalies are taken from the `climatology` (cells, labels) of each step's `label` (time,).
    """
    correlation = np.empty(len(values))
    for cell in range(len(values)):
        # Pearson's sums, where x is the anomaly of one step and y that of the next.
        n = 0.0
        sum_x = 0.0
        sum_y = 0.0
        sum_xx = 0.0
        sum_yy = 0.0
        sum_xy = 0.0
        x = np.nan
        for t in range(values.shape[1]):
            # An unsigned index spares numba its check for a negative one.
            y = values[cell, t] - climatology[cell, np.uint64(label[t])]
            if not np.isnan(y + x):
                n += 1
                sum_x += x
                sum_y += y
                sum_xx += x**2
                sum_yy += y**2
                sum_xy += x * y
            x = y
        correlation[cell] = (n * sum_xy - sum_x * sum_y) / np.sqrt((n * sum_xx - sum_x**2) * (n * sum_yy - sum_y**2))
    return correlation


@compiled
def linked_correlation(values: Array, label: Array, climatology: Array, rows: Array) -> Array:
    """Give the mean correlation (cells,) of each cell's anomalies with those of its neighbours.

    `rows` (cells, 1 + neighbours) index `values` (series, time): first the cell, then its neighbours, -1 where absent.
    Anomalies are taken from the `climatology` (series, labels) of each step's `label` (time,).
    """
    mean_correlation = np.empty(len(rows))
    for cell in range(len(rows)):
        centre = rows[cell, 0]
        total = 0.0
        count = 0.0
        for neighbour in rows[cell, 1:]:
            if neighbour < 0:
                continue
            sum_xy = 0.0
            sum_xx = 0.0
            sum_yy = 0.0
            for t in range(values.shape[1]):
                k = np.uint64(label[t])
                x = values[centre, t] - climatology[centre, k]
                y = values[neighbour, t] - climatology[neighbour, k]
                if not np.isnan(x + y):
                    sum_xy += x * y
                    sum_xx += x * x
                    sum_yy += y * y
            if sum_xx * sum_yy > 0:
                total += sum_xy / np.sqrt(sum_xx * sum_yy)
                count += 1
        mean_correlation[cell] = total / count if count else np.nan
    return mean_correlation
