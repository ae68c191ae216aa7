"""Time axes of any calendar as plain integers, read once, since cftime's attributes are slow."""

import weakref
from dataclasses import dataclass, fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext.kernels.jit import Array

# Durations are in seconds.
MINUTE = 60
HOUR = 3600
DAY = 86_400
MONTH = 2_629_800
"""The time step of monthly data: a twelfth of 365.25 days."""
SHORTEST_MONTH = 28 * DAY

_TIME_NAMES = ("time", "valid_time", "Time", "TIME", "t", "date", "XTIME")
_COMMON_YEAR = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_SHORTEST_YEAR_DAYS = 360
_EPOCH_YEAR = 1970  # That from which numpy counts its dates.
_NANOSECOND_YEARS = range(1678, 2262)  # Those that datetime64[ns] can hold.
_AXES_BY_INDEX: dict[int, "TimeAxis"] = {}  # By the identity of a pandas index, which is immutable but not hashable.


def _has_zone(coord: xr.DataArray) -> bool:
    # An older xarray shows the zone on the index alone.
    return isinstance(coord.indexes.get(coord.name, coord).dtype, pd.DatetimeTZDtype)


def holds_dates(coord: xr.DataArray) -> bool:
    """Tell whether a coordinate holds dates, of any calendar."""
    if coord.dtype.kind == "O" and coord.size:
        return isinstance(coord.values.flat[0], cftime.datetime) or _has_zone(coord)
    return bool(coord.dtype.kind == "M")


def _local_dates(time: xr.DataArray) -> Array:
    """Give the dates as their stamps show them, without any time zone."""
    if not _has_zone(time):
        return time.values
    dates = pd.DatetimeIndex(time.to_index())
    local = dates.tz_localize(None)
    if dates.is_unique and not local.is_unique:  # Summer time shows one hour twice, so standard time is kept all year.
        utc = dates.tz_convert(None)
        local = utc + (local - utc).min()
    return local.to_numpy()


def find_time(da: xr.DataArray, role: str) -> str:
    """Give the name of the 1-D coordinate that holds the dates of `da`."""
    dated = {}
    for name, coord in da.coords.items():
        if coord.ndim == 1 and (holds_dates(coord) or (name in _TIME_NAMES and not coord.size)):
            dated[str(name)] = coord

    # The usual names come first, and among them a dimension. Then come CF's attributes, and then the only candidate.
    usual_names = [name for name in _TIME_NAMES if name in dated]
    for name in usual_names:
        if name in da.dims:
            return name
    if usual_names:
        return usual_names[0]
    for name, coord in dated.items():
        if coord.attrs.get("axis") == "T" or coord.attrs.get("standard_name") == "time":
            return name
    dated_dims = [name for name in dated if name in da.dims]
    if len(dated_dims) == 1:
        return dated_dims[0]
    if len(dated) == 1:
        return next(iter(dated))

    undecoded = [name for name in _TIME_NAMES if name in da.dims]
    if undecoded:
        cause = (
            f"its dimension {undecoded[0]!r} does not hold dates. Decode it (xarray.decode_cf) or assign dates to it"
        )
    else:
        cause = f"its dimensions are {da.dims}. Give it a dimension named 'time' that holds dates"
    raise ValueError(f"`{role}` has no time axis: {cause}.")


def month_lengths(years: Array, calendar: str) -> Array:
    """Give the days in each month (years, 12)."""
    if calendar == "360_day":
        return np.full((len(years), 12), 30)
    is_leap = [cftime.is_leap_year(int(year), calendar, has_year_zero=True) for year in years]
    lengths = np.tile(_COMMON_YEAR, (len(years), 1))
    lengths[:, 1] += np.array(is_leap, int)
    return lengths


def seconds_since(first_year: int, calendar: str, months: Array, day: Array | int, second: Array | int) -> Array:
    """Count the seconds from the start of `first_year` to some dates, whose `months` count from 0 in that year."""
    years = first_year + np.arange(months.max() // 12 + 1)
    lengths = month_lengths(years, calendar).ravel()
    first_days = np.cumsum(lengths) - lengths
    return np.asarray((first_days[months] + day - 1) * DAY + second)


def year_days(calendar: str) -> int:
    """Give the most days that a year has."""
    leap_year = np.array([2000])
    return int(month_lengths(leap_year, calendar).sum())


def step_name(step: int) -> str:
    """Put a time step in words."""
    unit_seconds = {"year": 12 * MONTH, "month": MONTH, "day": DAY, "hour": HOUR, "minute": MINUTE}
    for unit, seconds in unit_seconds.items():
        if step % seconds == 0:
            plural = "s" if step > seconds else ""
            return f"{step // seconds} {unit}{plural}"
    return f"{step} seconds"


def _to_the_minute(seconds: Array) -> Array:
    """Round times, which miss the minute by a hair if stored as floats. Midnight must not fall on the day before."""
    # Where every stamp is at the last second of a minute, as in 23:59:59, that is meant.
    if (seconds % MINUTE == MINUTE - 1).all():
        return seconds // MINUTE * MINUTE
    return (seconds + MINUTE // 2) // MINUTE * MINUTE


def _check_unique(seconds: Array, dates: Array, role: str) -> None:
    order = np.argsort(seconds, kind="stable")
    stamps = seconds[order]
    if stamps.size > 2 and np.median(np.diff(stamps)) >= DAY:
        stamps = stamps // DAY  # Daily files that overlap may stamp one day at 00:00 and at 12:00.
    repeats = order[1:][np.diff(stamps) == 0]
    if repeats.size:
        raise ValueError(
            f"The time axis of `{role}` has {repeats.size} repeated stamps, the first at {dates[repeats[0]]}. "
            "Drop the duplicates, or the overlap between files."
        )


class _MonthTable(NamedTuple):
    """The months of an axis. Months and days count from 0, at the start of its first year."""

    of_step: Array
    """The month of each step, which indexes the other two."""
    first_days: Array
    lengths: Array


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
            return cls._read(_local_dates(time), role)
        key = id(index)
        if key not in _AXES_BY_INDEX:
            _AXES_BY_INDEX[key] = cls._read(_local_dates(time), role)
            weakref.finalize(index, _AXES_BY_INDEX.pop, key, None)
        return _AXES_BY_INDEX[key]

    @classmethod
    def _read(cls, dates: Array, role: str) -> "TimeAxis":
        if not dates.size:
            raise ValueError(f"The time axis of `{role}` is empty. Check the period that was selected.")
        read = cls._from_datetime64 if dates.dtype.kind == "M" else cls._from_cftime
        axis = read(dates, role)
        _check_unique(axis.seconds, dates, role)
        return axis

    @classmethod
    def _from_datetime64(cls, dates: Array, role: str) -> "TimeAxis":
        if np.isnat(dates).any():
            raise ValueError(f"The time axis of `{role}` has missing dates (NaT). Drop those steps.")
        start = dates.min().astype("datetime64[Y]")
        first_year = int(start.astype(np.int64)) + _EPOCH_YEAR
        seconds = (dates.astype("datetime64[s]") - start).astype(np.int64)
        return cls("proleptic_gregorian", first_year, _to_the_minute(seconds))

    @classmethod
    def _from_cftime(cls, dates: Array, role: str) -> "TimeAxis":
        if len(set(map(attrgetter("calendar"), dates))) > 1:
            raise ValueError(f"The time axis of `{role}` mixes calendars. Convert its parts to one calendar.")

        def read(name: str) -> Array:
            return np.fromiter(map(attrgetter(name), dates), np.int64, dates.size)

        calendar = dates[0].calendar
        year = read("year")
        first_year = int(year.min())
        months = (year - first_year) * 12 + read("month") - 1
        second_of_day = HOUR * read("hour") + MINUTE * read("minute") + read("second")
        seconds = seconds_since(first_year, calendar, months, read("day"), second_of_day)
        return cls(calendar, first_year, _to_the_minute(seconds))

    @cached_property
    def _months(self) -> _MonthTable:
        days = self.seconds // DAY
        years = self.first_year + np.arange(days.max() // _SHORTEST_YEAR_DAYS + 1)
        lengths = month_lengths(years, self.calendar).ravel()
        first_days = np.cumsum(lengths) - lengths
        return _MonthTable(np.searchsorted(first_days, days, side="right") - 1, first_days, lengths)

    @cached_property
    def year(self) -> Array:
        """The year of each step."""
        return self.first_year + self._months.of_step // 12

    @cached_property
    def month(self) -> Array:
        """The month of each step, from 1."""
        return self._months.of_step % 12 + 1

    @property
    def day(self) -> Array:
        """The day of the month of each step, from 1."""
        return self.seconds // DAY - self._months.first_days[self._months.of_step] + 1

    @property
    def hour(self) -> Array:
        """The hour of each step, from 0."""
        return self.seconds % DAY // HOUR

    @property
    def dayofyear(self) -> Array:
        """The day of the year of each step, from 1."""
        january = self._months.of_step // 12 * 12
        return self.seconds // DAY - self._months.first_days[january] + 1

    @property
    def ymd(self) -> Array:
        """Each step's day, written as the number YYYYMMDD."""
        return self.year * 10_000 + self.month * 100 + self.day

    @property
    def month_days(self) -> Array:
        """The length of each step's month."""
        return self._months.lengths[self._months.of_step]

    @property
    def days_in_year(self) -> Array:
        """The length of each step's year."""
        year_lengths = self._months.lengths.reshape(-1, 12).sum(axis=1)
        return year_lengths[self._months.of_step // 12]

    @property
    def month_passed(self) -> Array:
        """The share of its month that has passed by the end of each step's day, the same in leap years."""
        if self.calendar == "360_day":
            return np.minimum(self.day / 30, 1.0)
        return np.minimum(self.day / _COMMON_YEAR[self.month - 1], 1.0)

    @property
    def longest_year(self) -> int:
        """The most days that a year has in this calendar."""
        return year_days(self.calendar)

    @property
    def span(self) -> tuple[float, float]:
        """The first and last date, in fractional years."""
        years = self.year + self.dayofyear / self.days_in_year
        return float(years.min()), float(years.max())

    @property
    def keys(self) -> Array:
        """An integer per step that depends on its date alone, and for daily data not on the hour of the stamp."""
        # With room for 13 months and 32 days, no two dates of any calendar share a number.
        keys = ((self.year * 13 + self.month) * 32 + self.day) * DAY
        if (self.step or DAY) < DAY:
            return keys + self.seconds % DAY
        return keys

    @cached_property
    def step(self) -> int | None:
        """The time step in seconds, or None for a single date. Longer gaps are absent steps."""
        if self.known_step or self.seconds.size < 2:
            return self.known_step
        stamps = np.sort(self.seconds)
        days_apart = int(np.diff(stamps // DAY).min())
        months_apart = int(np.diff(np.sort(self._months.of_step)).min())
        if days_apart * DAY >= SHORTEST_MONTH and months_apart:
            return months_apart * MONTH
        if days_apart:
            return days_apart * DAY
        return int(np.diff(stamps).min())

    @property
    def number(self) -> Array:
        """Each step's index on the regular axis that runs from the first date to the last."""
        step = self.step or DAY
        if step >= MONTH:
            months = self._months.of_step
            return (months - months.min()) // (step // MONTH)
        if step >= DAY:
            days = self.seconds // DAY
            return (days - days.min()) // (step // DAY)
        return (self.seconds - self.seconds.min()) // step

    def filled(self) -> "TimeAxis":
        """Give the regular, increasing axis that `number` indexes."""
        number = self.number
        step = self.step or DAY
        every_number = np.arange(number.max() + 1)
        if step >= MONTH:
            months = self._months.of_step.min() + every_number * (step // MONTH)
            seconds = self._months.first_days[months] * DAY
        else:
            seconds = self.seconds.min() + every_number * step
        seconds[number] = self.seconds  # The steps that are present keep their own stamps.
        return replace(self, seconds=seconds)

    def days(self) -> "TimeAxis":
        """Give every day from the first to the last."""
        first_day = self.seconds.min() // DAY
        last_day = self.seconds.max() // DAY
        return replace(self, seconds=np.arange(first_day, last_day + 1) * DAY)

    def by_day(self, per_day: int) -> Array:
        """Give the indices (days, per_day) of the steps of each of `days`, and -1 where a step is absent.

        With `per_day` of 1, there is a row for each regular step, whatever its length.
        """
        if per_day == 1:
            slot = self.number
        else:
            first_midnight = self.seconds.min() // DAY * DAY
            slot = (self.seconds - first_midnight) // (DAY // per_day)
        indices = np.full((slot.max() // per_day + 1, per_day), -1, np.int32)
        indices.flat[slot] = np.arange(slot.size)
        return indices

    def starting_at(self, start: "TimeAxis") -> "TimeAxis":
        """Move the axis, to begin at the one date of `start`."""
        if (self.step or 0) < MONTH:
            return replace(start, seconds=self.seconds - self.seconds.min() + start.seconds[0])
        months = self._months.of_step - self._months.of_step.min() + start.month[0] - 1
        return replace(start, seconds=seconds_since(start.first_year, start.calendar, months, day=1, second=0))

    def moved(self, years: int) -> tuple[Array, "TimeAxis"]:
        """Move the axis by whole years. Give the step that each new date takes its value from, and those dates.

        A 29 February that lands in a common year is dropped, and a new one repeats the 28th.
        """
        first_year = self.first_year + years
        new_years = first_year + np.arange(self.year.max() - self.first_year + 1)
        month = self._months.of_step
        new_month_days = month_lengths(new_years, self.calendar).ravel()[month]
        day = self.day
        source = np.arange(self.seconds.size)

        step = self.step or DAY
        if step >= MONTH:
            is_at_month_ends = (day == self.month_days).all()
            day = np.where(is_at_month_ends, new_month_days, np.minimum(day, new_month_days))
        elif step <= DAY:
            had_leap_day = np.isin(month, month[day == 29])
            repeated = np.flatnonzero((day == 28) & (new_month_days == 29) & ~had_leap_day)
            source = np.append(source, repeated)
            day = np.append(day, np.full(repeated.size, 29))

        exists = day <= new_month_days[source]
        source = source[exists]
        seconds = seconds_since(first_year, self.calendar, month[source], day[exists], self.seconds[source] % DAY)
        order = np.argsort(seconds)
        return source[order], TimeAxis(self.calendar, first_year, seconds[order])

    def dates(self, like: xr.DataArray) -> Array:
        """Write the steps as dates of the type of `like`, or as cftime's where that type cannot hold the years."""
        second = self.seconds % DAY
        date_type: Any
        if like.dtype.kind == "M":
            dtype = getattr(like.dtype, "base", like.dtype)  # Without any time zone.
            resolution, _ = np.datetime_data(dtype)
            fits_nanoseconds = int(self.year.min()) in _NANOSECOND_YEARS and int(self.year.max()) in _NANOSECOND_YEARS
            if resolution != "ns" or fits_nanoseconds:
                months = ((self.year - _EPOCH_YEAR) * 12 + self.month - 1).astype("datetime64[M]")
                stamps = months + ((self.day - 1) * DAY + second).astype("timedelta64[s]")
                return stamps.astype(dtype)
            date_type = cftime.DatetimeProlepticGregorian
        else:
            date_type = type(like.values[0])

        keywords = {}
        if date_type is cftime.datetime:  # Its subclasses each have their own calendar.
            keywords["calendar"] = self.calendar
        rows = np.stack([self.year, self.month, self.day, second // HOUR, second % HOUR // MINUTE], axis=1)
        return np.array([date_type(*row, **keywords) for row in rows.tolist()], object)
