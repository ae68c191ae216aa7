"""The years that a series covers, the periods that select from them, and the moving windows over them.

A stray is a date that lies apart from the rest of its series, as one with a mistyped year does. It gets a result, but
has no say in when the series lies.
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

_YEAR_IN_YMD = 10_000  # In a date that is written as the number YYYYMMDD.
_RESOLUTION = 0.01  # That of a period, in years.
_NEGLIGIBLE_YEARS = 0.05  # A period that is this much over a whole number of years does not count one more.

# A year, perhaps with a month, perhaps with a day: "1981", "1981-06" or "1981-06-01". The groups are those three.
_DATE = r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?"
_DATE_RANGE = re.compile(rf"{_DATE}:{_DATE}")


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


def unbroken_parts(axis: TimeAxis) -> list[Array]:
    """Give the years of each part of an axis. Parts lie decades apart, as a past and a future slice do."""
    years = np.unique(without_strays(axis).year)
    breaks = np.flatnonzero(np.diff(years) > BREAK_YEARS) + 1
    return np.split(years, breaks)


def main_years(axis: TimeAxis) -> range:
    """Give the first to the last year, less strays and any lone year that lies decades before or after the others.

    Such a year may be real, so it is no cause for a warning. Mistyped or not, it does not say when the series lies.
    """
    parts = unbroken_parts(axis)
    longer_parts = [part for part in parts if part.size > 1]
    if longer_parts:
        parts = longer_parts
    return range(int(parts[0][0]), int(parts[-1][-1]) + 1)


def likely_mistyped(axis: TimeAxis) -> Array:
    """Tell which steps are strays before or after the series, and look more like a slip than like a short record."""
    is_mistyped = np.zeros(axis.seconds.size, bool)
    strays = stray_years(axis)
    if not strays.size:
        return is_mistyped

    is_stray = np.isin(axis.year, strays)
    other_years = axis.year[~is_stray]
    calendar_day = axis.ymd % _YEAR_IN_YMD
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


def _as_ymd(parts: Sequence[str | None], default_month: int, default_day: int) -> int | None:
    """Write the year, month and day of a date as the number YYYYMMDD. Give None if they are out of range."""
    year = int(parts[0] or 0)
    month = int(parts[1] or default_month)
    day = int(parts[2] or default_day)
    if not (1 <= month <= 12 and 1 <= day <= 31):
        return None
    return year * _YEAR_IN_YMD + month * 100 + day


def period_bounds(text: str, flag: str) -> tuple[int, int]:
    """Read `1981:2010` or `1981-06-01:2010-05-31` as the first and last day, each written as the number YYYYMMDD."""
    match = _DATE_RANGE.fullmatch(text.strip())
    if match:
        first = _as_ymd(match.groups()[:3], default_month=1, default_day=1)
        last = _as_ymd(match.groups()[3:], default_month=12, default_day=31)
        if first is not None and last is not None and first <= last:
            return first, last
    raise ValueError(f"{flag} {text!r} must be FIRST:LAST, in order, such as 1981:2010 or 1981-06-01:2010-05-31.")


def check_covered(years: Sequence[int], text: str, flag: str, subject: str, is_empty: bool) -> None:
    """Refuse a period that leaves nothing of a series over those `years`, and warn of one that goes past it."""
    first, last = period_bounds(text, flag)
    coverage = f"{subject} covers {min(years)} to {max(years)}"
    if is_empty:
        raise ValueError(f"{flag} {text} leaves the time axis empty: {coverage}. Choose a period within it.")
    if min(years) > first // _YEAR_IN_YMD or max(years) < last // _YEAR_IN_YMD:
        warn(f"{coverage[0].upper()}{coverage[1:]}, which is only a part of {flag} {text}.")


def in_period(axis: TimeAxis, text: str, flag: str, subject: str) -> Array:
    """Tell which steps lie in the period that an option gives."""
    first, last = period_bounds(text, flag)
    is_inside = (axis.ymd >= first) & (axis.ymd <= last)
    years = without_strays(axis).year
    check_covered([years.min(), years.max()], text, flag, subject, is_empty=not is_inside.any())
    return is_inside


def within(axis: TimeAxis, years: range) -> Array:
    """Tell which steps lie in the years."""
    return (axis.year >= years.start) & (axis.year < years.stop)


def _years_without_stubs(axis: TimeAxis) -> Array:
    """Give the calendar years of an axis, less a stub at either end such as a lone December."""
    years, counts = np.unique(axis.year, return_counts=True)
    is_stub = counts < np.median(counts) / 2
    is_stub[1:-1] = False
    return years[~is_stub]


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
        one_day = min(step, 1 / 365)  # The span counts to the end of each stamp's day.
        start = round(first - one_day, 2)
        end = round(last + step - one_day, 2)

        end = min(end, int(axis.year.max()) + 1.0)  # A month that is stamped in its middle ends no later.
        # Rounding must not move 31 December into the next year, or leave a single day without a length.
        start = min(start, round(int(axis.year.min()) + 1 - _RESOLUTION, 2))
        end = max(end, round(start + _RESOLUTION, 2))

        # From July to June is one year, though it touches two.
        years_spanned = max(int(np.ceil(end - start - _NEGLIGIBLE_YEARS)), 1)
        return cls(start, end, min(_years_without_stubs(axis).size, years_spanned))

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
    """A moving window: the years that are ranked together, and those of them whose results are kept."""

    years: range
    kept: range


def moving_windows(axis: TimeAxis, length: int, stride: int) -> tuple[Window, ...]:
    """Centre `length` years on each block of `stride`. The first and last whole windows serve each part's ends."""
    full_years = _years_without_stubs(without_strays(axis))
    windows = []
    for part in unbroken_parts(axis):
        windows += _windows_of_part(part, full_years, length, stride)
    return _with_strays(windows, axis)


def _windows_of_part(part: Array, full_years: Array, length: int, stride: int) -> list[Window]:
    """Lay windows over the years of one unbroken part. A stub at either end joins the window next to it."""
    counted = np.intersect1d(part, full_years)
    if not counted.size:
        counted = part
    first = int(counted[0])
    stop = int(counted[-1]) + 1

    kept_by_start: dict[int, list[int]] = {}
    for year in part.tolist():
        block_start = first + max(year - first, 0) // stride * stride
        centred_start = block_start - (length - stride) // 2
        start = max(min(centred_start, stop - length), first)
        kept_by_start.setdefault(start, []).append(year)

    windows = []
    for start, kept in kept_by_start.items():
        end = min(start + length, stop)
        years = range(min(start, kept[0]), max(end, kept[-1] + 1))
        windows.append(Window(years, range(kept[0], kept[-1] + 1)))
    return windows


def _including(years: range, year: int) -> range:
    return range(min(years.start, year), max(years.stop, year + 1))


def _with_strays(windows: list[Window], axis: TimeAxis) -> tuple[Window, ...]:
    """Give each stray date to the nearest window, since every step needs a result."""
    for year in stray_years(axis).tolist():
        distances = [max(window.kept[0] - year, year - window.kept[-1]) for window in windows]
        index = int(np.argmin(distances))
        nearest = windows[index]
        windows[index] = Window(_including(nearest.years, year), _including(nearest.kept, year))
    return tuple(windows)
