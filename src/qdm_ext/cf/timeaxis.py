"""Time axes of any calendar as plain integers, read once, since cftime's attributes are slow."""

import weakref
from dataclasses import dataclass, fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext.kernels.jit import Array

DAY = 86_400
MONTH = 2_629_800
"""The time step of monthly data: a twelfth of 365.25 days, in seconds."""
_NAMES = ("time", "valid_time", "Time", "TIME", "t", "date", "XTIME")
_COMMON_YEAR = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_READ: dict[int, "TimeAxis"] = {}  # By the identity of a pandas index, which is immutable but not hashable.


def _has_zone(coord: xr.DataArray) -> bool:
    # An older xarray shows the zone on the index alone.
    return isinstance(coord.indexes.get(coord.name, coord).dtype, pd.DatetimeTZDtype)


def holds_dates(coord: xr.DataArray) -> bool:
    """Tell whether a coordinate holds dates, of any calendar."""
    if coord.dtype.kind == "O" and coord.size:
        return isinstance(coord.values.flat[0], cftime.datetime) or _has_zone(coord)
    return bool(coord.dtype.kind == "M")


def shown_dates(time: xr.DataArray) -> Array:
    """Give the dates as their stamps show them, without any time zone."""
    if not _has_zone(time):
        return time.values
    dates = pd.DatetimeIndex(time.to_index())
    shown = dates.tz_localize(None)
    if dates.is_unique and not shown.is_unique:  # Summer time shows one hour twice, so standard time is kept all year.
        shown = dates.tz_convert(None) + (shown - dates.tz_convert(None)).min()
    return shown.to_numpy()


def find_time(da: xr.DataArray, role: str) -> str:
    """Give the name of the 1-D coordinate that holds the dates of `da`."""
    vectors = {str(name): coord for name, coord in da.coords.items() if coord.ndim == 1}
    dated = [name for name, coord in vectors.items() if holds_dates(coord) or (name in _NAMES and not coord.size)]
    marked = [
        n for n in dated if vectors[n].attrs.get("axis") == "T" or vectors[n].attrs.get("standard_name") == "time"
    ]
    indexes = [name for name in dated if name in da.dims]
    named = [name for name in _NAMES if name in dated]
    for candidates in ([n for n in named if n in indexes], named, marked, indexes if len(indexes) == 1 else []):
        if candidates:
            return candidates[0]
    if len(dated) == 1:
        return dated[0]
    undecoded = [name for name in _NAMES if name in da.dims]
    cause = (
        f"its dimension {undecoded[0]!r} does not hold dates. Decode it (xarray.decode_cf) or assign dates to it"
        if undecoded
        else f"its dimensions are {da.dims}. Give it a dimension named 'time' that holds dates"
    )
    raise ValueError(f"`{role}` has no time axis: {cause}.")


def month_lengths(years: Array, calendar: str) -> Array:
    """Give the days in each month (years, 12)."""
    if calendar == "360_day":
        return np.full((len(years), 12), 30)
    lengths = np.tile(_COMMON_YEAR, (len(years), 1))
    lengths[:, 1] += np.array([cftime.is_leap_year(int(year), calendar, has_year_zero=True) for year in years], int)
    return lengths


def seconds_since(first_year: int, calendar: str, months: Array, day: Array | int, second: Array | int) -> Array:
    """Count from the start of a year to dates whose `months` count from 0 in that year."""
    lengths = month_lengths(first_year + np.arange(months.max() // 12 + 1), calendar).ravel()
    return np.asarray(((np.cumsum(lengths) - lengths)[months] + day - 1) * DAY + second)


def year_days(calendar: str) -> int:
    """Give the most days that a year has."""
    return int(month_lengths(np.array([2000]), calendar).sum())


def step_name(step: int) -> str:
    """Put a time step in words."""
    for size, word in ((12 * MONTH, "year"), (MONTH, "month"), (DAY, "day"), (3600, "hour"), (60, "minute")):
        if step % size == 0:
            return f"{step // size} {word}{'s' if step > size else ''}"
    return f"{step} seconds"


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The dates of a series, in the order of the series."""

    calendar: str
    first_year: int
    seconds: Array
    """Since the start of `first_year`."""
    known_step: int | None = None
    """The time step, where the dates are too sparse to show it."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Task graphs carry the fields alone, not the arrays derived from them.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @classmethod
    def of(cls, time: xr.DataArray, role: str) -> "TimeAxis":
        """Read and check the time coordinate of the argument called `role`, once for as long as its index lives."""
        index = time.indexes.get(time.name)
        if index is None:
            return cls._read(shown_dates(time), role)
        if id(index) not in _READ:
            _READ[id(index)] = cls._read(shown_dates(time), role)
            weakref.finalize(index, _READ.pop, id(index), None)
        return _READ[id(index)]

    @classmethod
    def _read(cls, dates: Array, role: str) -> "TimeAxis":
        if not dates.size:
            raise ValueError(f"The time axis of `{role}` is empty. Check the period that was selected.")
        if dates.dtype.kind == "M":
            if np.isnat(dates).any():
                raise ValueError(f"The time axis of `{role}` has missing dates (NaT). Drop those steps.")
            start = dates.min().astype("datetime64[Y]")
            calendar, first_year = "proleptic_gregorian", int(start.astype(np.int64)) + 1970
            seconds = (dates.astype("datetime64[s]") - start).astype(np.int64)
        else:
            if len(set(map(attrgetter("calendar"), dates))) > 1:
                raise ValueError(f"The time axis of `{role}` mixes calendars. Convert its parts to one calendar.")
            year, month, day, hour, minute, second = (
                np.fromiter(map(attrgetter(name), dates), np.int64, dates.size)
                for name in ("year", "month", "day", "hour", "minute", "second")
            )
            second += 3600 * hour + 60 * minute
            calendar, first_year = dates[0].calendar, int(year.min())
            seconds = seconds_since(first_year, calendar, (year - first_year) * 12 + month - 1, day, second)
        # Times stored as floats miss the minute by a hair, and midnight must not fall on the day before.
        # Where every stamp is at the last second of a minute, as in 23:59:59, that is meant.
        axis = cls(calendar, first_year, (seconds + (0 if (seconds % 60 == 59).all() else 30)) // 60 * 60)
        order = np.argsort(axis.seconds, kind="stable")
        stamps = axis.seconds[order]
        if stamps.size > 2 and np.median(np.diff(stamps)) >= DAY:
            stamps = stamps // DAY  # Daily files that overlap may stamp one day at 00:00 and at 12:00.
        repeats = order[1:][np.diff(stamps) == 0]
        if repeats.size:
            raise ValueError(
                f"The time axis of `{role}` has {repeats.size} repeated stamps, the first at {dates[repeats[0]]}. "
                "Drop the duplicates, or the overlap between files."
            )
        return axis

    @cached_property
    def _months(self) -> tuple[Array, Array, Array]:
        """Each step's month counted from `first_year`, and the first day and length of every such month."""
        days = self.seconds // DAY
        lengths = month_lengths(self.first_year + np.arange(days.max() // 360 + 1), self.calendar).ravel()
        starts = np.cumsum(lengths) - lengths
        return np.searchsorted(starts, days, side="right") - 1, starts, lengths

    @cached_property
    def year(self) -> Array:
        """The year of each step."""
        return self.first_year + self._months[0] // 12

    @cached_property
    def month(self) -> Array:
        """The month of each step, from 1."""
        return self._months[0] % 12 + 1

    @property
    def hour(self) -> Array:
        """The hour of each step, from 0."""
        return self.seconds % DAY // 3600

    @property
    def day(self) -> Array:
        """The day of the month of each step, from 1."""
        count, starts, _ = self._months
        return self.seconds // DAY - starts[count] + 1

    @property
    def dayofyear(self) -> Array:
        """The day of the year of each step, from 1."""
        count, starts, _ = self._months
        return self.seconds // DAY - starts[count // 12 * 12] + 1

    @property
    def days_in_year(self) -> Array:
        """The length of each step's year."""
        count, _, lengths = self._months
        return lengths.reshape(-1, 12).sum(axis=1)[count // 12]

    @property
    def month_passed(self) -> Array:
        """The share of its month that has passed by the end of each step's day, the same in leap years."""
        return np.minimum(self.day / (30 if self.calendar == "360_day" else _COMMON_YEAR[self.month - 1]), 1.0)

    @property
    def longest_year(self) -> int:
        """The most days that a year has in this calendar."""
        return year_days(self.calendar)

    @cached_property
    def step(self) -> int | None:
        """The time step in seconds, or None for a single date. Longer gaps are absent steps."""
        if self.known_step or self.seconds.size < 2:
            return self.known_step
        stamps = np.sort(self.seconds)
        days, months = np.diff(stamps // DAY).min(), np.diff(np.sort(self._months[0])).min()
        if days >= 28 and months:
            return int(months) * MONTH
        return int(days) * DAY if days else int(np.diff(stamps).min())

    @property
    def number(self) -> Array:
        """Each step's place on the regular axis that runs from the first date to the last."""
        step = self.step or DAY
        if step >= MONTH:
            count, size = self._months[0], step // MONTH
        else:
            count, size = (self.seconds // DAY, step // DAY) if step >= DAY else (self.seconds, step)
        return (count - count.min()) // size

    def filled(self) -> "TimeAxis":
        """Give the regular, increasing axis that `number` indexes."""
        number, step = self.number, self.step or DAY
        count = np.arange(number.max() + 1)
        if step >= MONTH:
            seconds = self._months[1][self._months[0].min() + count * (step // MONTH)] * DAY
        else:
            seconds = self.seconds.min() + count * step
        seconds[number] = self.seconds
        return replace(self, seconds=seconds)

    def starting_at(self, start: "TimeAxis") -> "TimeAxis":
        """Move the axis, to begin at the one date of `start`."""
        if (self.step or 0) < MONTH:
            return replace(start, seconds=self.seconds - self.seconds.min() + start.seconds[0])
        months = self._months[0] - self._months[0].min() + start.month[0] - 1
        return replace(start, seconds=seconds_since(start.first_year, start.calendar, months, 1, 0))

    @property
    def ymd(self) -> Array:
        """Each step's day, written as the number YYYYMMDD."""
        return self.year * 10_000 + self.month * 100 + self.day

    def days(self) -> "TimeAxis":
        """Give every day from the first to the last."""
        return replace(self, seconds=np.arange(self.seconds.min() // DAY, self.seconds.max() // DAY + 1) * DAY)

    def by_day(self, per_day: int) -> Array:
        """Give the places of the steps (days, per_day) of each of `days`, -1 where absent. With 1, of each step."""
        slot = self.number if per_day == 1 else (self.seconds - self.seconds.min() // DAY * DAY) // (DAY // per_day)
        places = np.full((slot.max() // per_day + 1, per_day), -1, np.int32)
        places.flat[slot] = np.arange(slot.size)
        return places

    @property
    def keys(self) -> Array:
        """An integer per step that depends on its date alone, and for daily data not on the hour of the stamp."""
        within_day = self.seconds % DAY if (self.step or DAY) < DAY else 0
        return ((self.year * 13 + self.month) * 32 + self.day) * DAY + within_day

    @property
    def month_days(self) -> Array:
        """The length of each step's month."""
        count, _, lengths = self._months
        return lengths[count]

    def moved(self, years: int) -> tuple[Array, "TimeAxis"]:
        """Move the axis by whole years. Give the step that each new date takes its value from, and those dates.

        A 29 February that lands in a common year is dropped, and a new one repeats the 28th.
        """
        lengths = month_lengths(
            self.first_year + years + np.arange(self.year.max() - self.first_year + 1), self.calendar
        ).ravel()
        month, day, second, steps = self._months[0], self.day, self.seconds % DAY, np.arange(self.seconds.size)
        if (self.step or 0) >= MONTH:
            day = np.where((day == self.month_days).all(), lengths[month], np.minimum(day, lengths[month]))
        elif (self.step or DAY) <= DAY:
            new = np.flatnonzero((day == 28) & (lengths[month] == 29) & ~np.isin(month, month[day == 29]))
            steps, day = np.append(steps, new), np.append(day, np.full(new.size, 29))
        exists = day <= lengths[month[steps]]
        steps, day = steps[exists], day[exists]
        seconds = seconds_since(self.first_year + years, self.calendar, month[steps], day, second[steps])
        order = np.argsort(seconds)
        return steps[order], TimeAxis(self.calendar, self.first_year + years, seconds[order])

    def dates(self, like: xr.DataArray) -> Array:
        """Write the steps as dates of the type of `like`."""
        year, month, day, second = self.year, self.month, self.day, self.seconds % DAY
        if like.dtype.kind == "M":
            months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
            stamps = months + ((day - 1) * DAY + second).astype("timedelta64[s]")
            dtype = getattr(like.dtype, "base", like.dtype)  # Without any time zone.
            if np.datetime_data(dtype)[0] != "ns" or 1678 <= year.min() <= year.max() <= 2261:
                return stamps.astype(dtype)
        date: Any = cftime.DatetimeProlepticGregorian if like.dtype.kind == "M" else type(like.values[0])
        calendar = {"calendar": self.calendar} if date is cftime.datetime else {}
        parts = np.stack([year, month, day, second // 3600, second // 60 % 60], axis=1).tolist()
        return np.array([date(*part, **calendar) for part in parts], object)

    @property
    def span(self) -> tuple[float, float]:
        """The first and last date, in fractional years."""
        years = self.year + self.dayofyear / self.days_in_year
        return float(years.min()), float(years.max())
