"""The years that a series covers, the periods that select from them, and the moving windows over them.

Dates that lie apart from the rest of a series, as one with a mistyped year does.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qdm_ext.cf.timeaxis import DAY, MONTH, TimeAxis
from qdm_ext.kernels.jit import Array
from qdm_ext.notices import warn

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


_RESOLUTION = 0.01
"""That of a period, in years."""


def period_bounds(text: str, flag: str) -> tuple[int, int]:
    """Read `1981:2010` or `1981-06-01:2010-05-31` as the first and last day, each written as the number YYYYMMDD."""
    date = r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?"
    match = re.fullmatch(rf"{date}:{date}", text.strip())
    if match:
        defaults = (0, 1, 1, 0, 12, 31)
        parts = [int(part or default) for part, default in zip(match.groups(), defaults, strict=True)]
        first, last = (year * 10_000 + month * 100 + day for year, month, day in (parts[:3], parts[3:]))
        if first <= last and all(1 <= parts[k] <= 12 and 1 <= parts[k + 1] <= 31 for k in (1, 4)):
            return first, last
    raise ValueError(f"{flag} {text!r} must be FIRST:LAST, in order, such as 1981:2010 or 1981-06-01:2010-05-31.")


def check_covered(years: Sequence[int], text: str, flag: str, subject: str, is_empty: bool) -> None:
    """Refuse a period that leaves nothing of a series over those `years`, and warn of one that goes past it."""
    first, last = period_bounds(text, flag)
    covers = f"{subject} covers {min(years)} to {max(years)}"
    if is_empty:
        raise ValueError(f"{flag} {text} leaves the time axis empty: {covers}. Choose a period within it.")
    if min(years) > first // 10_000 or max(years) < last // 10_000:
        warn(f"{covers[0].upper()}{covers[1:]}, which is only a part of {flag} {text}.")


def in_period(axis: TimeAxis, text: str, flag: str, subject: str) -> Array:
    """Tell which steps lie in the period that an option gives."""
    first, last = period_bounds(text, flag)
    wanted = (axis.ymd >= first) & (axis.ymd <= last)
    years = without_strays(axis).year
    check_covered([years.min(), years.max()], text, flag, subject, not wanted.any())
    return wanted


def _years(axis: TimeAxis) -> Array:
    """Give the calendar years of an axis, less a stub at either end such as a lone December."""
    years, steps = np.unique(axis.year, return_counts=True)
    stub = steps < np.median(steps) / 2
    stub[1:-1] = False
    return years[~stub]


class Period(NamedTuple):
    """When a series lies."""

    start: float
    end: float
    """In fractional years, as is `start`."""
    years: int
    """How many years have values."""

    @classmethod
    def of(cls, axis: TimeAxis) -> "Period":
        """Describe a time axis, less any stray dates."""
        axis = without_strays(axis)
        first, last = axis.span
        step = (axis.step or DAY) / (12 * MONTH)
        start, end = round(first - min(step, 1 / 365), 2), round(last + step - min(step, 1 / 365), 2)
        end = min(end, int(axis.year.max()) + 1.0)  # A month that is stamped in its middle ends no later.
        # Rounding must not move 31 December into the next year, or leave a single day without a length.
        start = min(start, round(int(axis.year.min()) + 1 - _RESOLUTION, 2))
        end = max(end, round(start + _RESOLUTION, 2))
        return cls(start, end, min(_years(axis).size, max(int(np.ceil(end - start - 0.05)), 1)))

    @property
    def middle(self) -> float:
        """The middle, in fractional years."""
        return (self.start + self.end) / 2

    def __str__(self) -> str:
        first = int(self.start)
        last = int(self.end - _RESOLUTION / 2)
        return f"{first}-{max(first, last)}"  # A period that an earlier release saved may have no length.


@dataclass(frozen=True)
class Window:
    """Years that are ranked together, and those of them that take their results from that."""

    years: range
    kept: range


def within(axis: TimeAxis, years: range) -> Array:
    """Tell which steps lie in the years."""
    return (axis.year >= years.start) & (axis.year < years.stop)


def unbroken_parts(axis: TimeAxis) -> list[Array]:
    """Give the years of each part of an axis. Parts lie decades apart, as a past and a future slice do."""
    present = np.unique(without_strays(axis).year)
    return np.split(present, np.flatnonzero(np.diff(present) > BREAK_YEARS) + 1)


def _including(years: range, year: int) -> range:
    return range(min(years.start, year), max(years.stop, year + 1))


def _with_strays(windows: list[Window], axis: TimeAxis) -> tuple[Window, ...]:
    """Give each stray date to the nearest window, since every step needs a result."""
    for year in stray_years(axis).tolist():
        distances = [max(window.kept[0] - year, year - window.kept[-1]) for window in windows]
        place = int(np.argmin(distances))
        nearest = windows[place]
        windows[place] = Window(_including(nearest.years, year), _including(nearest.kept, year))
    return tuple(windows)


def moving_windows(axis: TimeAxis, length: int, stride: int) -> tuple[Window, ...]:
    """Centre `length` years on each block of `stride`. The first and last whole windows serve each part's ends."""
    counted = _years(without_strays(axis))
    windows = []
    for part in unbroken_parts(axis):
        whole = np.intersect1d(part, counted)
        first, stop = (int(whole[0]), int(whole[-1]) + 1) if whole.size else (int(part[0]), int(part[-1]) + 1)
        kept: dict[int, list[int]] = {}
        for year in part.tolist():
            block = first + (max(year, first) - first) // stride * stride
            kept.setdefault(max(min(block - (length - stride) // 2, stop - length), first), []).append(year)
        for start, own in kept.items():
            years = range(min(start, own[0]), max(min(start + length, stop), own[-1] + 1))
            windows.append(Window(years, range(own[0], own[-1] + 1)))
    return _with_strays(windows, axis)
