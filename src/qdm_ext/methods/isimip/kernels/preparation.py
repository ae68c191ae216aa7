"""What comes before the mapping: scale by the envelope, remove trends, and order the days at a limit."""

from functools import cache

import numpy as np
from scipy import ndimage, special

from qdm_ext.kernels.jit import Array, compiled, inner
from qdm_ext.kernels.samples import Source

_ENVELOPE_DAYS = 31
_TREND_SIGNIFICANCE = 0.05
_LEAST_TREND_YEARS = 3


@compiled
def _daily_highest(block: Array, steps: Array, day_of_year: Array, days: int) -> Array:
    """Give the highest finite value (cells, days) among the `steps` of `block` (cells, time), or minus infinity."""
    highest = np.full((block.shape[0], days), -np.inf)
    for c in range(block.shape[0]):
        for t in steps:
            day = day_of_year[t]
            if highest[c, day] < block[c, t] < np.inf:
                highest[c, day] = block[c, t]
    return highest


def envelope(source: Source) -> Array:
    """Give the running mean of the running maximum of the highest value of each day of the year (cells, days).

    The days are those of the source's own calendar. The result is kept for its other batches.
    """
    if "envelope" in source.notes:
        return source.notes["envelope"]

    dates = source.dates()
    days = int(dates.own_day.max()) + 1
    highest = _daily_highest(source.block, source.index.steps, dates.day, days)
    highest = highest * source.reading.scale + source.reading.offset
    running_maximum = ndimage.maximum_filter1d(highest, _ENVELOPE_DAYS, mode="wrap")

    # The running mean leaves out the days that have no value.
    is_valid = np.isfinite(running_maximum)
    window = np.ones(_ENVELOPE_DAYS)
    total = ndimage.correlate1d(np.where(is_valid, running_maximum, 0.0).clip(0), window, mode="wrap")
    count = ndimage.correlate1d(is_valid.astype(float), window, mode="wrap")
    with np.errstate(invalid="ignore"):
        source.notes["envelope"] = total / count
    return source.notes["envelope"]


@compiled
def divide_by_envelope(pool: Array, steps: Array, day_of_year: Array, envelopes: Array) -> None:
    """Divide `pool` (cells x groups, n) by its `envelopes` (cells, days), in place.

    `steps` (groups, n) are the time steps of the values, and `day_of_year` is (time,).
    """
    groups = len(steps)
    for r in range(pool.shape[0]):
        row_steps = steps[r % groups]
        cell_envelope = envelopes[r // groups]
        for j in range(pool.shape[1]):
            highest = cell_envelope[day_of_year[row_steps[j]]]
            if highest > 0:
                pool[r, j] = pool[r, j] / highest
            else:  # Polar night stays zero, and a missing value stays missing.
                pool[r, j] = 0 * pool[r, j]


@cache
def critical_t(years: int) -> Array:
    """Give the value (years + 1,) that Student's t must exceed, for a slope through each number of years."""
    degrees_of_freedom = np.arange(years + 1) - 2.0
    return np.asarray(special.stdtrit(degrees_of_freedom, 1 - _TREND_SIGNIFICANCE / 2))


@inner
def _sum_by_year(row: Array, year: Array, total: Array, count: Array) -> None:
    """Fill `total` and `count` (years,) from the valid values of `row` (n,), which lie in `year` (n,)."""
    total[:] = 0.0
    count[:] = 0.0

    # The steps of one year mostly follow one another, so each run of them is summed in a register.
    run_year = year[0]
    run_total = 0.0
    run_count = 0.0
    for j in range(row.size):
        if year[j] != run_year:
            index = np.uint64(run_year)  # An unsigned index spares the test for a negative one.
            total[index] += run_total
            count[index] += run_count
            run_year = year[j]
            run_total = 0.0
            run_count = 0.0
        if not np.isnan(row[j]):
            run_total += row[j]
            run_count += 1
    total[run_year] += run_total
    count[run_year] += run_count


@inner
def _significant_trend(total: Array, count: Array, critical: Array) -> tuple[float, float]:
    """Give the slope of the annual means, or 0 if it is not significant, and their middle year.

    `total` and `count` are (years,). A year with under half the values of the fullest is left out.
    """
    least_count = count.max() / 2
    years = 0
    middle_year = 0.0
    mean = 0.0
    for year in range(total.size):
        if count[year] >= least_count > 0:
            years += 1
            middle_year += year
            mean += total[year] / count[year]
    if years < _LEAST_TREND_YEARS:
        return 0.0, 0.0
    middle_year /= years
    mean /= years

    year_squares = 0.0
    products = 0.0
    anomaly_squares = 0.0
    for year in range(total.size):
        if count[year] >= least_count:
            anomaly = total[year] / count[year] - mean
            year_squares += (year - middle_year) ** 2
            products += (year - middle_year) * anomaly
            anomaly_squares += anomaly**2

    # The t-test, squared and without a division: t^2 = (years - 2) explained / unexplained.
    explained = products**2 / year_squares
    unexplained = anomaly_squares - explained
    if explained * (years - 2) > critical[years] ** 2 * unexplained:
        return products / year_squares, middle_year
    return 0.0, middle_year


@compiled
def detrend(pool: Array, years: Array, critical: Array, adjusted_count: int) -> Array:
    """Remove the significant trends of `pool` (cells x groups, n), in place.

    Give what the first `adjusted_count` values of each row have lost (rows, adjusted_count). `years` (groups, n) count
    from 0, and `critical` is `critical_t` for their number.
    """
    removed = np.zeros((pool.shape[0], adjusted_count))
    total = np.empty(critical.size - 1)
    count = np.empty(critical.size - 1)
    for r in range(pool.shape[0]):
        row = pool[r]
        year = years[r % len(years)]
        _sum_by_year(row, year, total, count)
        slope, middle_year = _significant_trend(total, count, critical)
        if slope == 0:
            continue

        for j in range(adjusted_count):
            removed[r, j] = slope * (year[j] - middle_year)
        for j in range(row.size):
            row[j] -= slope * (year[j] - middle_year)
    return removed


@compiled
def shuffle_at_limits(pool: Array, draws: Array, lower: float, upper: float) -> None:
    """Give the values of `pool` (cells x groups, n) that are past a threshold a random order, in place.

    `draws` (groups, n) lie in (0, 1). The new values serve only for ranking. They are spread over a range that is wide
    against the threshold, so that they stay apart in float32.
    """
    for r in range(pool.shape[0]):
        row = pool[r]
        draw = draws[r % len(draws)]
        for j in range(row.size):
            value = np.float64(row[j])
            if value <= lower:
                value = lower - (1 + abs(lower)) * (1 - draw[j])
            if value >= upper:
                value = upper + (1 + abs(upper)) * draw[j]
            row[j] = value
