"""Before the mapping: scale by the envelope, remove trends, and order the days at a limit."""

from functools import cache

import numpy as np
from scipy import ndimage, special

from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.sampling.samples import Source

_ENVELOPE_DAYS = 31
_TREND_LEVEL = 0.05
_u = np.uint64


@compiled
def _daily_highest(block: Array, steps: Array, day: Array, days: int) -> Array:
    out = np.full((block.shape[0], days), -np.inf)
    for c in range(block.shape[0]):
        for t in steps:
            if out[c, day[t]] < block[c, t] < np.inf:
                out[c, day[t]] = block[c, t]
    return out


def envelope(source: Source) -> Array:
    """Give the running mean of the running maximum of the highest value of each day of the year (cells, own days)."""
    if "envelope" not in source.notes:
        dates, reading = source.dates(), source.reading
        highest = _daily_highest(source.block, source.index.steps, dates.day, int(dates.own_day.max()) + 1)
        highest = ndimage.maximum_filter1d(highest * reading.scale + reading.offset, _ENVELOPE_DAYS, mode="wrap")
        known = np.isfinite(highest)
        total, count = (
            ndimage.correlate1d(x, np.ones(_ENVELOPE_DAYS), mode="wrap")
            for x in (np.where(known, highest, 0.0).clip(0), known.astype(float))
        )
        with np.errstate(invalid="ignore"):
            source.notes["envelope"] = total / count
    return source.notes["envelope"]


@compiled
def scale_down(pool: Array, steps: Array, day: Array, envelopes: Array) -> None:
    """Divide `pool` (cells x groups, n) by its `envelopes` (cells, days), in place. Polar night stays zero."""
    for r in range(pool.shape[0]):
        own, top = steps[r % len(steps)], envelopes[r // len(steps)]
        for j in range(pool.shape[1]):
            level = top[day[own[j]]]
            pool[r, j] = pool[r, j] / level if level > 0 else 0 * pool[r, j]


@cache
def critical_t(years: int) -> Array:
    """Give the value that Student's t must exceed, for a slope through each number of years up to `years`."""
    return np.asarray(special.stdtrit(np.arange(years + 1) - 2.0, 1 - _TREND_LEVEL / 2))


@inner
def _trend(total: Array, count: Array, critical: Array) -> tuple[float, float]:
    """Give the slope of annual means, or 0 if it is not significant, and their middle year. Thin years are left out."""
    least, n, middle, mean = count.max() / 2, 0, 0.0, 0.0
    for y in range(total.size):
        if count[y] >= least > 0:
            n, middle, mean = n + 1, middle + y, mean + total[y] / count[y]
    if n < 3:
        return 0.0, 0.0
    middle, mean, xx, xy, yy = middle / n, mean / n, 0.0, 0.0, 0.0
    for y in range(total.size):
        if count[y] >= least:
            step = total[y] / count[y] - mean
            xx, xy, yy = xx + (y - middle) ** 2, xy + (y - middle) * step, yy + step**2
    explained = xy**2 / xx
    return (xy / xx if explained * (n - 2) > critical[n] ** 2 * (yy - explained) else 0.0), middle


@compiled
def detrend(pool: Array, years: Array, critical: Array, own: int) -> Array:
    """Remove the trends of `pool` (rows, n), in place. Give what the first `own` values have lost (rows, own).

    Row r has the `years[r % groups]`, counted from 0 and under the size of `critical` less 1.
    """
    removed = np.zeros((pool.shape[0], own))
    total, count = np.empty(critical.size - 1), np.empty(critical.size - 1)
    for r in range(pool.shape[0]):
        row, year = pool[r], years[r % len(years)]
        total[:], count[:] = 0.0, 0.0
        current, part, size = year[0], 0.0, 0.0  # Steps of one year mostly follow one another.
        for j in range(row.size):
            if year[j] != current:
                total[_u(current)] += part
                count[_u(current)] += size
                current, part, size = year[j], 0.0, 0.0
            if row[j] == row[j]:
                part, size = part + row[j], size + 1
        total[current] += part
        count[current] += size
        slope, middle = _trend(total, count, critical)
        for j in range(own if slope else 0):
            removed[r, j] = slope * (year[j] - middle)
        for j in range(row.size if slope else 0):
            row[j] -= slope * (year[j] - middle)
    return removed


@compiled
def shuffle_ends(pool: Array, draws: Array, lower: float, upper: float) -> None:
    """Give the values of `pool` (rows, n) that are past a threshold the order of `draws` (groups, n), in place."""
    for r in range(pool.shape[0]):
        row, draw = pool[r], draws[r % len(draws)]
        for j in range(row.size):
            value = np.float64(row[j])
            value = lower - (1 + abs(lower)) * (1 - draw[j]) if value <= lower else value
            row[j] = upper + (1 + abs(upper)) * draw[j] if value >= upper else value
