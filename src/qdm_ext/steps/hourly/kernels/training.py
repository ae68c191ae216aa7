"""The tables of one month or season, from a sub-daily reference.

`days` is always (cells, days, n), with n steps in a day and NaN in the gaps.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from qdm_ext.kernels.jit import Array

FRAGMENTS = 128
"""The wet days that are kept for each season."""
SOLAR_DAYS = 365
_GAP_ITERATIONS = 12
_LEVELS_PER_E_FOLD = 1e4
_CLOUDY_DAYS = 15  # The longest spell for which clouds may make a lit step look dark.
_DARK_SHARE = 0.002  # A step whose mean is under this share of the noon mean is night, whatever the sensor's noise.


class GroupTables(NamedTuple):
    """What was trained for one group."""

    tables: dict[str, Array]
    days_used: Array
    """(cells,)."""


def _nanmean(values: Array, axis: int) -> Array:
    is_valid = np.isfinite(values)
    # Along the last, contiguous axis, so that the order of summing does not depend on the number of cells.
    filled = np.ascontiguousarray(np.moveaxis(np.where(is_valid, values, 0.0), axis, -1))
    return filled.sum(axis=-1) / is_valid.sum(axis=axis)


def _usable_days(days: Array) -> tuple[Array, Array]:
    """Blank the days that lack half of their steps or more, and count the others (cells,)."""
    is_usable = 2 * np.isfinite(days).sum(axis=2) > days.shape[2]
    return np.where(is_usable[..., None], days, np.nan).astype(np.float64), is_usable.sum(axis=1)


def _refined_cycle(days: Array, cycle: Array) -> Array:
    """Estimate each day's mean with the help of a `cycle` (cells, n), and then the cycle from those means."""
    daily_mean = _nanmean(days - cycle[:, None], axis=2)
    return _nanmean(days - daily_mean[..., None], axis=1)


def smooth_cycle(days: Array) -> GroupTables:
    """Give the mean departure (cells, n) of each step from its day's mean, and the mean and daily range (cells,)."""
    days, days_used = _usable_days(days)
    cycle = _refined_cycle(days, np.zeros((len(days), days.shape[2])))

    # The mean of a day with gaps depends on the cycle, so the two are estimated in turns.
    is_partial_day = np.isnan(days).any(axis=2) & np.isfinite(days).any(axis=2)
    has_partial_days = np.asarray(np.any(is_partial_day, axis=1))
    if has_partial_days.any():
        for _ in range(_GAP_ITERATIONS - 1):
            cycle[has_partial_days] = _refined_cycle(days[has_partial_days], cycle[has_partial_days])

    daily_range = np.fmax.reduce(days, axis=2) - np.fmin.reduce(days, axis=2)
    tables = {
        "cycle": cycle - cycle.mean(axis=1, keepdims=True),
        "daily_range": _nanmean(daily_range, axis=1),
        "daily_mean": _nanmean(_nanmean(days, axis=1), axis=1),
    }
    return GroupTables(tables, days_used)


def dark_level(cycle: Array) -> Array:
    """Give the level (...,) up to which a step of that `cycle` (..., n) is night."""
    return np.asarray(np.maximum(_DARK_SHARE * cycle.max(axis=-1), 0))


def radiation_cycle(days: Array) -> GroupTables:
    """Give the mean (cells, n) of each step, which is zero at night."""
    days, days_used = _usable_days(days)
    cycle = _nanmean(days, axis=1)
    is_night = cycle <= dark_level(cycle)[:, None]
    return GroupTables({"cycle": np.where(is_night, 0.0, cycle)}, days_used)


def wet_day_library(days: Array) -> GroupTables:
    """Give the patterns (cells, fragments, n) and the means of complete wet days, from the lightest to the heaviest.

    They are evenly spread over the ranks of the wet days. With no wet day, the patterns are flat.
    """
    days = np.maximum(days, 0)
    mean = days.mean(axis=2, dtype=np.float64)
    is_wet = mean > 0
    wet_days = is_wet.sum(axis=1)[:, None]

    # Totals that differ by rounding alone keep their order in time, whatever the units.
    heaviest = np.fmax.reduce(mean, axis=1, keepdims=True)
    level = np.rint(_LEVELS_PER_E_FOLD * np.log(mean / heaviest))
    by_total = np.argsort(np.where(is_wet, level, np.inf), axis=1, kind="stable")
    ranks = np.maximum(((np.arange(FRAGMENTS) + 1) * wet_days - 1) // FRAGMENTS, 0)
    chosen = np.take_along_axis(by_total, ranks, axis=1)

    cells = np.arange(len(days))[:, None]
    chosen_mean = mean[cells, chosen]
    tables = {
        "pattern": np.where(wet_days[..., None] > 0, days[cells, chosen] / chosen_mean[..., None], 1.0),
        "daily_mean": np.where(wet_days > 0, np.maximum.accumulate(chosen_mean, axis=1), 1.0),
    }
    return GroupTables(tables, days_used=np.isfinite(mean).sum(axis=1))


def _in_any_year(flags: Array, solar_day: Array) -> Array:
    """Tell which steps (cells, 365, n) have one of the `flags` (cells, days, n) on that day of any year."""
    order = np.argsort(solar_day, kind="stable")
    present, starts = np.unique(solar_day[order], return_index=True)
    out = np.zeros((len(flags), SOLAR_DAYS, flags.shape[2]), bool)
    out[:, present] = np.logical_or.reduceat(flags[:, order], starts, axis=1)
    return out


def _on_any_near_day(flags: Array, side: int) -> Array:
    """Tell which steps have one of the `flags` (cells, 365, n) on the days before (`side` 1), or after (-1)."""
    shift = side * (_CLOUDY_DAYS // 2)
    return np.asarray(ndimage.maximum_filter1d(flags, _CLOUDY_DAYS, axis=1, mode="wrap", origin=shift))


def daylight(days: Array, solar_day: Array, dark: Array) -> Array:
    """Tell in which steps (cells, 365, n) the sun is up on each day of the year, as 1 or 0.

    Each of `days` has its `solar_day` (days,), from 0, and is dark up to `dark` (cells, days). Clouds can make a lit
    step look dark, so a step counts as lit between two near days on which it was, and where nothing is known.
    """
    is_lit = _in_any_year(days > dark[..., None], solar_day)
    is_observed = _in_any_year(np.isfinite(days), solar_day)
    without_clouds = ndimage.grey_closing(is_lit.astype(np.int8), size=(1, _CLOUDY_DAYS, 1), mode="wrap")
    may_be_lit_before = _on_any_near_day(is_lit, 1) | ~_on_any_near_day(is_observed, 1)
    may_be_lit_after = _on_any_near_day(is_lit, -1) | ~_on_any_near_day(is_observed, -1)
    return np.asarray(np.where(is_observed, without_clouds, may_be_lit_before & may_be_lit_after), np.int8)
