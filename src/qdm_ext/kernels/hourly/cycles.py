"""What a sub-daily reference teaches about the days of one group. Days are (cells, days, n), NaN in the gaps."""

import numpy as np
from scipy import ndimage

from qdm_ext.kernels.jit import Array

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
