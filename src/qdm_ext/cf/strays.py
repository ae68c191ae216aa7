"""Dates that lie apart from the rest of a series, as one with a mistyped year does."""

from dataclasses import replace

import numpy as np

from qdm_ext.cf.timeaxis import DAY, TimeAxis
from qdm_ext.kernels.jit import Array

BREAK_YEARS = 10
"""Years that lie further apart belong to different periods, as a past and a future slice do."""
_SPARSE_SHARE = 0.1  # Of a usual year's steps. It covers a table's row of one month.
_GAP_MARGIN = 1.1  # The gap between two winters varies with the leap years.
_FEW_DAYS = 7


def _usual_gap(stamps: Array, years: Array) -> float:
    """Give the longest gap of a typical year, in seconds. For a series of winters it is the summer."""
    if stamps.size < 2:
        return 0.0
    year_starts = np.unique(years[1:], return_index=True)[1]
    longest_gaps = np.maximum.reduceat(np.diff(stamps), year_starts)
    return float(np.quantile(longest_gaps, 0.5, method="lower"))


def stray_years(axis: TimeAxis) -> Array:
    """List the years that have only a few steps, cut off from the rest. A December that begins a series is not one."""
    years, counts = np.unique(axis.year, return_counts=True)
    # The median is over steps, not years, so that several strays cannot outvote a short series.
    usual_count = np.median(np.repeat(counts, counts))
    is_sparse = (counts <= max(_SPARSE_SHARE * usual_count, 1)) & (2 * counts < usual_count)
    if not is_sparse.any():
        return years[:0]

    in_full_year = np.isin(axis.year, years[~is_sparse])
    stamps = np.sort(axis.seconds[in_full_year])
    usual_gap = _usual_gap(stamps, np.sort(axis.year[in_full_year]))
    strays = []
    for year in years[is_sparse]:
        sparse_stamps = axis.seconds[axis.year == year]
        gap = min(np.abs(stamps - end).min() for end in (sparse_stamps.min(), sparse_stamps.max()))
        covered = sparse_stamps.size * (axis.step or DAY)
        if gap > max(_GAP_MARGIN * usual_gap, covered):
            strays.append(year)
    return np.array(strays, years.dtype)


def without_strays(axis: TimeAxis) -> TimeAxis:
    """Give the dates that say when a series lies."""
    strays = stray_years(axis)
    if not strays.size:
        return axis
    return replace(axis, seconds=axis.seconds[~np.isin(axis.year, strays)], known_step=axis.step)


def main_years(axis: TimeAxis) -> range:
    """Give the first to the last year, less strays and any lone year that lies decades before or after the others.

    Such a year may be real, so it is no cause for a warning. Mistyped or not, it does not say when the series lies.
    """
    years = np.unique(without_strays(axis).year)
    parts = np.split(years, np.flatnonzero(np.diff(years) > BREAK_YEARS) + 1)
    parts = [part for part in parts if part.size > 1] or parts
    return range(int(parts[0][0]), int(parts[-1][-1]) + 1)


def likely_mistyped(axis: TimeAxis) -> Array:
    """Tell which steps are strays before or after the series, and look more like a slip than like a short record."""
    is_mistyped = np.zeros(axis.seconds.size, bool)
    strays = stray_years(axis)
    if not strays.size:
        return is_mistyped

    is_stray = np.isin(axis.year, strays)
    other_years = axis.year[~is_stray]
    calendar_day = axis.ymd % 10_000
    occurrences = np.bincount(calendar_day[~is_stray], minlength=calendar_day.max() + 1)
    usual_occurrences = np.median(occurrences[occurrences > 0])
    for year in strays[(strays < other_years.min()) | (strays > other_years.max())]:
        in_year = axis.year == year
        days = np.unique(calendar_day[in_year])
        # A station may have run for some weeks long ago. Mistyped weeks are also missing where they belong.
        leaves_a_hole = (occurrences[days] < usual_occurrences).all()
        if days.size <= _FEW_DAYS or leaves_a_hole:
            is_mistyped |= in_year
    return is_mistyped
