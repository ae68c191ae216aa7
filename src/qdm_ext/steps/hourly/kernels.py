"""From daily values to the steps of each day, one cell at a time.

What a sub-daily reference teaches about the days of one group. Days are (cells, days, n), NaN in the gaps.
"""

import numpy as np
from scipy import ndimage

from qdm_ext.kernels.jit import Array, compiled, inner, summing

FRAGMENTS = 128
_CLOUDY_DAYS = 15
_DARK = 0.002  # A step whose mean is under this share of the noon mean is night, whatever the sensor's noise.


def _mean(values: Array, axis: int) -> Array:
    valid = np.isfinite(values)
    # Along the last, contiguous axis, so that the order of summing does not depend on the number of cells.
    total = np.ascontiguousarray(np.moveaxis(np.where(valid, values, 0.0), axis, -1)).sum(axis=-1)
    return total / valid.sum(axis=axis)


def _usable(days: Array) -> tuple[Array, Array]:
    enough = 2 * np.isfinite(days).sum(axis=2) > days.shape[2]
    return np.where(enough[..., None], days, np.nan).astype(np.float64), enough.sum(axis=1)


def smooth_cycle(days: Array) -> tuple[dict[str, Array], Array]:
    """Give the mean departure of each step from its day's mean, the usual mean and range, and the days used."""
    days, count = _usable(days)
    cycle = np.zeros((len(days), days.shape[2]))
    partial = np.asarray(np.any(np.isnan(days).any(axis=2) & np.isfinite(days).any(axis=2), axis=1))
    rows: Array | slice = slice(None)
    for _ in range(12 if partial.any() else 1):  # The mean of a day with gaps depends on the cycle, so they take turns.
        level = _mean(days[rows] - cycle[rows, None], axis=2)
        cycle[rows], rows = _mean(days[rows] - level[..., None], axis=1), partial
    spread = np.fmax.reduce(days, axis=2) - np.fmin.reduce(days, axis=2)
    tables = {"cycle": cycle - cycle.mean(axis=1, keepdims=True), "daily_range": _mean(spread, 1)}
    return tables | {"daily_mean": _mean(_mean(days, 1), 1)}, count


def radiation_cycle(days: Array) -> tuple[dict[str, Array], Array]:
    """Give the mean of each step, zero at night, and the days used."""
    days, count = _usable(days)
    cycle = _mean(days, axis=1)
    return {"cycle": np.where(cycle <= dark_level(cycle)[:, None], 0.0, cycle)}, count


def wet_day_library(days: Array) -> tuple[dict[str, Array], Array]:
    """Give the patterns of complete wet days, evenly spread from the lightest to the heaviest, and the days used.

    With no wet day, the patterns are flat.
    """
    days = np.maximum(days, 0)
    mean = days.mean(axis=2, dtype=np.float64)
    wet = (mean > 0).sum(axis=1)[:, None]
    # Totals that differ by rounding alone keep their order in time, whatever the units.
    level = np.rint(1e4 * np.log(mean / np.fmax.reduce(mean, axis=1, keepdims=True)))
    order = np.argsort(np.where(mean > 0, level, np.inf), axis=1, kind="stable")
    chosen = np.take_along_axis(order, np.maximum(((np.arange(FRAGMENTS) + 1) * wet - 1) // FRAGMENTS, 0), axis=1)
    cells = np.arange(len(days))[:, None]
    patterns = np.where(wet[..., None] > 0, days[cells, chosen] / mean[cells, chosen, None], 1.0)
    totals = np.where(wet > 0, np.maximum.accumulate(mean[cells, chosen], axis=1), 1.0)
    return {"pattern": patterns, "daily_mean": totals}, np.isfinite(mean).sum(axis=1)


def daylight(days: Array, solar_day: Array, dark: Array) -> Array:
    """Tell in which steps (cells, 365, n) the sun is up on each day of the year, as 1 or 0.

    Each of `days` has its `solar_day` (days,), from 0, and is dark up to `dark` (cells, days). Clouds can make a lit
    step look dark, so a step counts as lit between two near days on which it was, and where nothing is known.
    """
    lit, known = np.zeros((2, len(days), 365, days.shape[2]), bool)
    order = np.argsort(solar_day, kind="stable")
    present, first = np.unique(solar_day[order], return_index=True)
    lit[:, present] = np.logical_or.reduceat((days > dark[..., None])[:, order], first, axis=1)
    known[:, present] = np.logical_or.reduceat(np.isfinite(days)[:, order], first, axis=1)
    closed = ndimage.grey_closing(lit.astype(np.int8), size=(1, _CLOUDY_DAYS, 1), mode="wrap")

    def within_days(steps: Array, side: int) -> Array:
        shift = side * (_CLOUDY_DAYS // 2)
        return np.asarray(ndimage.maximum_filter1d(steps, _CLOUDY_DAYS, axis=1, mode="wrap", origin=shift))

    before, after = (within_days(lit, side) | ~within_days(known, side) for side in (1, -1))
    return np.asarray(np.where(known, closed, before & after), np.int8)


def dark_level(cycle: Array) -> Array:
    """Give the level (...,) up to which a step of that `cycle` (..., n) is night."""
    return np.asarray(np.maximum(_DARK * cycle.max(axis=-1), 0))


_NEIGHBOURS = 8  # A wet day borrows the pattern of one of this many reference days of the nearest totals.
_GAP = 1e-3  # Keeps other steps off the day's extremes, so that they remain free to move.


@summing
def _stretch(x: Array, mean: float, low: float, high: float, zero_floor: bool) -> None:
    """Give the steps `x` (n,) of a day that mean, minimum and maximum, keeping their order.

    With `zero_floor`, steps at the minimum stay there as far as the mean allows: nights stay dark, dry hours dry.
    """
    n = x.size
    lowest, highest, bottom, top = x[0], x[0], 0, 0
    for h in range(1, n):
        bottom, lowest = (h, x[h]) if x[h] < lowest else (bottom, lowest)
        top, highest = (h, x[h]) if x[h] > highest else (top, highest)
    if not high > low:
        x[:] = mean
        return
    if top == bottom:
        top = n // 2
    wanted, scale = n * (mean - low) / (high - low), 1 / (highest - lowest) if highest > lowest else 0.0
    floor = 0.0 if zero_floor else _GAP
    for h in range(n):
        x[h] = max(min((x[h] - lowest) * scale, 1 - _GAP), floor)
    x[bottom], x[top] = 0.0, 1.0
    if zero_floor:
        lit = 0
        for h in range(n):
            lit += x[h] > 0
        for k in range(2, 2 * n if lit < wanted - 1e-5 else 0):  # Too few steps to hold the total: widen the peak.
            h = top + (k // 2 if k % 2 else -(k // 2))
            if 0 <= h < n and x[h] == 0 and lit < min(wanted - 1e-5, n - 1):
                x[h], lit = 0.5, lit + 1
    for _ in range(80):  # z + b z (1 - z) keeps 0, 1 and the order for |b| <= 1, and its sum is linear in b.
        total = room = 0.0
        for h in range(n):
            total += x[h]
            room += x[h] * (1 - x[h])
        bend = (wanted - total) / room if room > 1e-12 else 0.0
        for h in range(n):
            x[h] += min(max(bend, -1.0), 1.0) * x[h] * (1 - x[h])
        if abs(bend) <= 1:
            break
    dust = 1e-6 if wanted < 1 + 1e-6 else 1e-14  # Where one step holds the whole total, the rest is rounding.
    for h in range(n):
        x[h] = min(low + (high - low) * x[h], high) if x[h] > dust else low


@inner
def _constrain(x: Array, mean: float, low: float, high: float, least: float, most: float, zero_floor: bool) -> None:
    """Meet the day's mean, the extremes that are given (not NaN) and the physical limits. The mean comes first."""
    n, has_low, has_high = x.size, low == low, high == high
    if not (has_low and has_high):
        if not (has_low or has_high) and least == -np.inf:
            return
        lowest, highest = x.min(), x.max()
        if not (has_low or has_high) and least <= lowest and highest <= most:
            return
        # An extreme that is not given follows the other in proportion, and leaves room for the mean.
        scale = (mean - low) / (mean - lowest) if has_low else (high - mean) / (highest - mean) if has_high else 1.0
        scale = scale if 0 <= scale < np.inf and not zero_floor else 1.0
        if not has_low:
            low = mean - scale * (mean - lowest)
            low = min(low, mean - (high - mean) / (n - 1)) if has_high else low
        if not has_high:
            high = mean + scale * (highest - mean)
            high = max(high, mean + (mean - low) / (n - 1)) if has_low else high
    low, high = min(max(low, least), mean), max(min(high, most), mean)
    # One step at each extreme must leave the others room between them.
    low, high = max(low, mean - (n - 1) * (high - mean)), min(high, mean + (n - 1) * (mean - low))
    _stretch(x, mean, low, high, zero_floor)


@inner
def _cycle_of_day(cycle: Array, group: int, offset: float, out: Array) -> None:
    """Interpolate the table `cycle` (groups, n) between the middles of two groups, if both are trained."""
    other = (group + (1 if offset > 0 else cycle.shape[0] - 1)) % cycle.shape[0]
    other = other if cycle[other, 0] == cycle[other, 0] else group
    for h in range(out.size):
        out[h] = cycle[group, h] + abs(offset) * (cycle[other, h] - cycle[group, h])


@inner
def _join(x: Array, step: Array, follows: Array, bend: Array, shift: Array) -> None:
    """Share each jump at midnight, beyond the cycle's own `step` (days,), between the two days, keeping their means."""
    days, n = x.shape
    for d in range(1, days):
        jump = x[d, 0] - x[d - 1, n - 1] - 0.5 * (step[d] + step[d - 1])
        shift[d] = 0.5 * jump if follows[d] and jump == jump else 0.0
    for d in range(days):
        start, end = shift[d], shift[d + 1]
        for h in range(n):
            x[d, h] += end * bend[0, h] - start * bend[1, h]


@compiled
def smooth(
    mean: Array, low: Array, high: Array, group: Array, offset: Array, follows: Array,
    cycle: Array, usual: Array, least: float, most: float, bends: Array, x: Array,
) -> None:  # fmt: skip
    """Fill `x` (days, n) with the `cycle` (groups, n) on a curve through the daily `mean` (days,).

    `usual` (groups, 2) holds the reference's mean and daily range. `bends` (sweeps, 2, n) have a mean of zero, and
    rise to 1 at the day's end and at its start.
    """
    days, n = x.shape
    step, shift, bounded = np.empty(days), np.zeros(days + 1), least > -np.inf
    for d in range(days):
        row, g = x[d], group[d]
        _cycle_of_day(cycle, g, offset[d], row)
        if high[d] - low[d] >= 0:
            size = (high[d] - low[d]) / usual[g, 1]
            bounded = True
        elif least > -np.inf:  # The cycle fades as the day's mean nears a limit.
            size = min(mean[d] - least, most - mean[d]) / min(usual[g, 0] - least, most - usual[g, 0])
            size = min(size, 3.0)
        else:
            size = 1.0
            bounded |= low[d] == low[d] or high[d] == high[d]
        size = size if 0 <= size < np.inf else 1.0
        step[d] = size * (row[0] - row[n - 1])
        for h in range(n):
            row[h] = mean[d] + size * row[h]
    for sweep in range(bends.shape[0] if bounded else 1):
        _join(x, step, follows, bends[sweep], shift)
        for d in range(days if bounded else 0):
            if x[d, 0] == x[d, 0]:
                _constrain(x[d], mean[d], low[d], high[d], least, most, False)


@inner
def _share_out(row: Array, mean: float, low: float, high: float) -> None:
    total = row.sum()
    for h in range(row.size):
        row[h] = mean * (row[h] * row.size / total if total != 0 else 1.0)
    if row[0] == row[0] and (low == low or high == high):
        _constrain(row, mean, low, high, 0.0, np.inf, True)


@compiled
def radiation(
    mean: Array, low: Array, high: Array, group: Array, offset: Array, cycle: Array, lit: Array, x: Array
) -> None:
    """Fill `x` (days, n) in proportion to `cycle` (groups, n), dark where the group is or the day is not `lit`."""
    for d in range(x.shape[0]):
        _cycle_of_day(cycle, group[d], offset[d], x[d])
        sunny = False  # Light on a day without sun, at the edge of the polar night, goes to its month's hours.
        for h in range(x.shape[1]):
            sunny |= lit[d, h] and cycle[group[d], h] != 0
        for h in range(x.shape[1]):
            x[d, h] = 0.0 if cycle[group[d], h] == 0 or (sunny and not lit[d, h]) else x[d, h]
        _share_out(x[d], mean[d], low[d], high[d])


@compiled
def fragments(
    mean: Array, low: Array, high: Array, group: Array, draws: Array, patterns: Array, totals: Array, x: Array
) -> None:
    """Fill `x` (days, n) with `patterns` (groups, k, n) of reference days, of increasing `totals` (groups, k)."""
    for d in range(x.shape[0]):
        known = totals[group[d]]
        if not (mean[d] > 0 and known[0] == known[0]):
            x[d] = mean[d] + 0 * known[0]
            continue
        start = stop = np.searchsorted(known, mean[d])
        # Nearest by ratio. Gauges give many equal totals, and all of those are candidates.
        while stop - start < _NEIGHBOURS or (stop < known.size and known[stop] <= known[stop - 1] * (1 + 1e-5)):
            above = stop < known.size and (start == 0 or known[stop] * known[start - 1] <= mean[d] ** 2)
            if above or stop - start >= _NEIGHBOURS:
                stop += 1
            else:
                start -= 1
        while start > 0 and known[start - 1] >= known[start] * (1 - 1e-5):
            start -= 1
        pattern = patterns[group[d], start + int(draws[d] * (stop - start))]
        for h in range(x.shape[1]):
            x[d, h] = pattern[h] if pattern[h] > 1e-9 else 0.0
        _share_out(x[d], mean[d], low[d], high[d])
