"""Find the dates of a table: the column, or columns, that make the most regular axis."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from qdm_ext.cf.timeaxis import DAY
from qdm_ext.io.tables.dates import CLOCK, RANGES, month_and_day, month_named, parts_of
from qdm_ext.io.tables.header import NO_DATES, outer_places
from qdm_ext.io.tables.headings import suggests
from qdm_ext.io.tables.options import Format
from qdm_ext.io.tables.rows import Rows
from qdm_ext.kernels.jit import Array

_Roles = dict[str, int]

# The rows of `Dating.parts`.
_YEAR, _MONTH, _DAY, _SECOND = range(4)
_PART_OF_ROLE = {"year": _YEAR, "month": _MONTH, "day": _DAY, "yearday": _DAY}

_UNNAMED_ORDERS = (
    (("year", "month"), 12),
    (("year", "month", "day"), 28),
    (("year", "yearday"), 360),
)
"""The roles that neighbouring columns may have, and the number that the last must reach to show its role."""


@dataclass(frozen=True, eq=False)
class Dating:
    """One way to date the rows."""

    roles: _Roles
    """The place of the "date", or of the "year", the "month" and so on."""
    parts: Array
    """(4, rows): the year, month, day and second, with NaN where a row has none."""

    @cached_property
    def is_dated(self) -> Array:
        """Which rows have a date."""
        return np.asarray(~np.isnan(self.parts).any(axis=0))

    @cached_property
    def dated(self) -> Array:
        """The `parts` of those rows, as integers."""
        if self.is_dated.all():
            return self.parts.astype(np.int64)
        return self.parts[:, self.is_dated].astype(np.int64)

    @cached_property
    def steps(self) -> Array:
        """The seconds between the distinct dates. All months are alike."""
        year, month, day, second = self.dated
        months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        days = months.astype("M8[D]").astype(np.int64) + day
        steps = np.diff(np.sort(days * DAY + second, kind="stable"))
        steps = steps[steps > 0]
        return np.where((steps >= 28 * DAY) & (steps <= 31 * DAY), 30 * DAY, steps)

    @property
    def has_days(self) -> bool:
        """Whether it tells the day. Days of the year that all lie in January are likelier those of the month."""
        if "date" in self.roles or "day" in self.roles:
            return True
        return "yearday" in self.roles and bool((self.parts[_MONTH] > 1).any())

    @cached_property
    def regular_steps(self) -> int:
        """How many steps are of the commonest length."""
        _, counts = np.unique(self.steps, return_counts=True)
        return int(counts.max(initial=0))


class _DateReader:
    """Reads each column once, as whatever part of a date it is tried for. A cell that is not that gives NaN."""

    def __init__(self, rows: Rows, table_format: Format) -> None:
        self._rows = rows
        self._format = table_format
        self.integers = cache(self._read_integers)
        self._dates = cache(self._read_dates)
        self._seconds = cache(self._read_seconds)

    def _read_integers(self, place: int, role: str) -> Array:
        values = self._rows.frame[place].to_numpy()
        if values.dtype.kind not in "fiu":
            codes, cells = self._rows.labels(place)
            if role == "month":
                cells = [str(month_named(cell) or cell) for cell in cells]
            distinct = pd.Series([*cells, None], dtype=object)  # The last is for the code -1.
            values = pd.to_numeric(distinct, errors="coerce").to_numpy(float)[codes]
        low, high = RANGES[role]
        is_valid = (np.floor(values) == values) & (values >= low) & (values <= high)
        return np.where(is_valid, values, np.nan)

    def _read_dates(self, place: int, prefix: str = "") -> Array:
        codes, cells = self._rows.labels(place)
        distinct = pd.Series([prefix + cell for cell in cells] + [None], dtype=object)
        parts = parts_of(distinct, self._format.dayfirst).to_numpy(float).T
        return np.take(np.ascontiguousarray(parts), codes, axis=1)

    def _read_seconds(self, place: int) -> Array:
        """Read times of day that are written as 06:30, 630 or 6."""
        if self.is_clock(place):
            return np.asarray(self._dates(place, "2001-01-01 ")[_SECOND])
        hour = self.integers(place, "hour")
        if (hour >= 100).any():
            return np.asarray(hour // 100 * 3600 + hour % 100 * 60)
        return np.asarray(hour * 3600)

    def is_clock(self, place: int) -> bool:
        """Tell whether a column begins with a time of day."""
        first_cells = map(str, self._rows.frame[place].iloc[:5])
        return any(":" in cell and CLOCK.fullmatch(cell.strip()) for cell in first_cells)

    def dating(self, roles: _Roles) -> Dating:
        """Put the parts together."""
        if "date" in roles:
            parts = self._dates(roles["date"]).copy()
        else:
            parts = np.ones((4, len(self._rows.frame)))
            parts[_SECOND] = 0
            for role, part in _PART_OF_ROLE.items():
                if role in roles:
                    parts[part] = self.integers(roles[role], role)

        if "yearday" in roles:
            is_dated = ~np.isnan(parts).any(axis=0)
            if is_dated.any():
                year = parts[_YEAR, is_dated].astype(np.int64)
                yearday = parts[_DAY, is_dated].astype(np.int64)
                month, day = month_and_day(year, yearday, self._format.calendar)
                parts[_MONTH, is_dated] = month
                parts[_DAY, is_dated] = day
        if "hour" in roles:
            parts[_SECOND] += self._seconds(roles["hour"])
        if "minute" in roles:
            parts[_SECOND] += 60 * self.integers(roles["minute"], "minute")
        has_valid_time = parts[_SECOND] <= DAY
        parts[:, ~has_valid_time] = np.nan
        return Dating(roles, parts)


class _DateColumns(NamedTuple):
    """Columns that may hold the dates."""

    roles: _Roles
    is_named: bool
    """Whether the user or the headings speak for them. Otherwise they must make a regular axis."""


def _given_columns(places: list[int], rows: Rows) -> Iterator[_DateColumns]:
    """List the roles that the columns of `date=` can have."""
    if places[0] in rows.date_like:
        orders = [["date", "hour", "minute"]]
    elif len(places) > 1:
        orders = [["year", "month", "day", "hour", "minute"], ["year", "yearday", "hour", "minute"]]
    else:
        orders = []
    for order in orders:
        if len(places) <= len(order):
            yield _DateColumns(dict(zip(order, places, strict=False)), is_named=True)


def _whole_dates(rows: Rows, places: list[int]) -> Iterator[_DateColumns]:
    """List columns of whole dates: first those that are headed so, and dates that look like numbers after others."""

    def doubts(place: int) -> tuple[bool, bool]:
        return not suggests(rows.header.names[place], "date"), rows.begins_with_number(place)

    for place in sorted(places, key=doubts):
        yield _DateColumns({"date": place}, is_named=place == 0 or not all(doubts(place)))


def _headed_parts(headed: dict[str, list[int]]) -> Iterator[_DateColumns]:
    for year, month, day in product(headed["year"], headed["month"], headed["day"]):
        yield _DateColumns({"year": year, "month": month, "day": day}, is_named=True)
    for year, day in product(headed["year"], headed["day"]):
        yield _DateColumns({"year": year, "yearday": day}, is_named=True)
    for year, month in product(headed["year"], headed["month"]):
        yield _DateColumns({"year": year, "month": month}, is_named=True)


def _unheaded_parts(reader: _DateReader, years: list[int], plain: list[int]) -> Iterator[_DateColumns]:
    """Where headings say nothing, the columns that follow a year must show what they are by their values."""
    for year in years:
        for order, must_reach in _UNNAMED_ORDERS:
            roles = {role: year + offset for offset, role in enumerate(order)}
            if not set(roles.values()) <= {year, *plain}:
                continue
            last_role = order[-1]
            if (reader.integers(roles[last_role], last_role) >= must_reach).any():
                yield _DateColumns(roles, is_named=False)


def _times_of_day(reader: _DateReader, headed: dict[str, list[int]], free: list[int]) -> list[_Roles]:
    """List the columns that may hold the time of day, and last, none."""
    clocks = [place for place in free if place not in headed["hour"] and reader.is_clock(place)]
    hours = (headed["hour"] + clocks)[:3]
    with_minutes = [{"hour": hour, "minute": minute} for hour, minute in product(hours, headed["minute"])]
    without_minutes = [{"hour": hour} for hour in hours]
    return [*with_minutes, *without_minutes, {}]


def _likely_columns(rows: Rows, reader: _DateReader, free: list[int]) -> Iterator[_DateColumns]:
    """List the ways to date the rows, the likeliest first."""
    names = rows.header.names
    headed = {}
    for role in ("year", "month", "day", "hour", "minute"):
        headed[role] = [k for k in free if suggests(names[k], role)][:3]
    plain = [k for k in free if not suggests(names[k], "station", "identifier", "flag")]
    dates = [k for k in rows.date_like if k in free]
    years = headed["year"]
    if not years:
        years = [k for k in plain[:8] if k not in dates and (reader.integers(k, "year") >= 1000).any()]

    days = [*_whole_dates(rows, dates), *_headed_parts(headed), *_unheaded_parts(reader, years, plain)]
    for day, time in product(days, _times_of_day(reader, headed, free)):
        roles = day.roles | time
        if len(set(roles.values())) == len(roles):  # No column has two roles.
            yield _DateColumns(roles, day.is_named)


def _is_better(dating: Dating, best: Dating | None) -> bool:
    if best is None:
        return True
    # Days that are few and irregular are still days: their months alone would be more regular.
    if best.has_days and not dating.has_days and dating.steps.size < best.steps.size:
        return False
    return dating.regular_steps > best.regular_steps


def _check_has_century(rows: Rows, dating: Dating) -> None:
    """Refuse a column of years such as 91, unless they are plainly those of a control run.

    A control run counts its years without a break, from 1 or on past 99. Years that lack their century go from 99 to 0.
    """
    years = dating.dated[_YEAR]
    is_short = years < 100
    if not is_short.any():
        return
    distinct = np.unique(years)
    is_unbroken = (np.diff(distinct) == 1).all()
    if is_unbroken and (distinct[0] == 1 or distinct[-1] >= 100):
        return
    row = is_short.argmax()
    line = rows.frame.index[dating.is_dated][row]
    raise ValueError(
        f"line {line} has {years[row]:02}, a year of two digits, and no century. Save it with four, or if the years "
        "are those of a control run, give its calendar (calendar=, --calendar)"
    )


def dating_of(rows: Rows, table_format: Format, taken: set[int | None]) -> Dating:
    """Choose the dates. Columns that are `taken` for something else are not tried."""
    reader = _DateReader(rows, table_format)
    given = [rows.header.place_of(name, "date") for name in table_format.date]
    if given:
        if rows.value_place:  # The months had been columns, and now stand before the values.
            given.insert(1, rows.value_place - 1)
        candidates = _given_columns(given, rows)
    else:
        free = [k for k in outer_places(len(rows.header.names)) if k not in taken]
        candidates = _likely_columns(rows, reader, free)

    best = None
    errors = {}  # By the number of distinct cells in the column that could not be read.
    for roles, is_named in candidates:
        first_column = rows.frame[next(iter(roles.values()))]
        try:
            dating = reader.dating(roles)
        except ValueError as error:
            errors[first_column.nunique()] = error
            continue
        dates_most_rows = 2 * dating.is_dated.sum() >= max(first_column.count(), 1)
        is_credible = dates_most_rows and (is_named or dating.regular_steps > 0.9 * dating.steps.size)
        if is_credible and _is_better(dating, best):
            best = dating

    # A column that was refused matters if it has clearly more dates than the best of the others.
    if errors and (best is None or 0.9 * max(errors) > best.steps.size + 1):
        raise errors[max(errors)]
    if best is None:
        raise ValueError(f"{NO_DATES}. It has: {rows.header.listed()}")
    if "year" in best.roles and not table_format.calendar:
        _check_has_century(rows, best)
    return best


def date_places(rows: Rows, dating: Dating) -> set[int]:
    """Give the columns that hold the dates, or only repeat them."""
    places = set(dating.roles.values())
    for place in outer_places(len(rows.header.names)):
        heading = rows.header.names[place]
        if place in rows.date_like and (suggests(heading, "date") or not rows.begins_with_number(place)):
            places.add(place)
        for role, part in zip(("year", "month", "day"), dating.dated, strict=False):
            if not suggests(heading, role):
                continue
            # A heading of two letters, such as mm or DD, may be a variable, so its values must agree.
            if len(heading) > 2 or np.array_equal(rows.numbers([place]).values[:, 0], part):
                places.add(place)
    return places
