"""Find the dates of a table: the column, or columns, that make the most regular axis."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
import pandas as pd

from qdm_ext.cf.timeaxis import DAY
from qdm_ext.io.tables.dates import CLOCK, RANGES, month_and_day, month_named, parts_of
from qdm_ext.io.tables.headings import is_number, suggests
from qdm_ext.io.tables.layout import NO_DATES, outer
from qdm_ext.io.tables.options import Format
from qdm_ext.io.tables.rows import Rows
from qdm_ext.kernels.jit import Array

_Roles = dict[str, int]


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
        return (self.parts if self.is_dated.all() else self.parts[:, self.is_dated]).astype(np.int64)

    @cached_property
    def steps(self) -> Array:
        """The seconds between the distinct dates. All months are alike."""
        year, month, day, second = self.dated
        days = ((year - 1970) * 12 + month - 1).astype("M8[M]").astype("M8[D]").astype(np.int64) + day
        steps = np.diff(np.sort(days * DAY + second, kind="stable"))
        steps = steps[steps > 0]
        return np.where((steps >= 28 * DAY) & (steps <= 31 * DAY), 30 * DAY, steps)

    @property
    def has_days(self) -> bool:
        """Whether it tells the day. Days of the year that all lie in January are likelier those of the month."""
        return bool({"date", "day"} & self.roles.keys() or ("yearday" in self.roles and (self.parts[1] > 1).any()))

    @cached_property
    def regular(self) -> int:
        """How many steps are of the commonest length."""
        return int(np.unique(self.steps, return_counts=True)[1].max(initial=0))


class _Reader:
    """Reads each column once, as whatever part of a date it is tried for."""

    def __init__(self, rows: Rows, told: Format) -> None:
        self._rows, self._told = rows, told
        self.whole, self._date, self._clock = cache(self._whole), cache(self._dates), cache(self._clocks)

    def _whole(self, place: int, role: str) -> Array:
        values, (least, most) = self._rows.frame[place].to_numpy(), RANGES[role]
        if values.dtype.kind not in "fiu":
            codes, cells = self._rows.labels(place)
            if role == "month":
                cells = [str(month_named(cell) or cell) for cell in cells]
            values = pd.to_numeric(pd.Series([*cells, None], dtype=object), errors="coerce").to_numpy(float)[codes]
        return np.where((np.floor(values) == values) & (values >= least) & (values <= most), values, np.nan)

    def _dates(self, place: int, prefix: str = "") -> Array:
        codes, cells = self._rows.labels(place)
        parts = parts_of(pd.Series([prefix + cell for cell in cells] + [None], dtype=object), self._told.dayfirst)
        return np.take(np.ascontiguousarray(parts.to_numpy(float).T), codes, axis=1)

    def _clocks(self, place: int) -> Array:
        if self.is_clock(place):
            return np.asarray(self._date(place, "2001-01-01 ")[3])
        hour = self.whole(place, "hour")
        return np.asarray(hour // 100 * 3600 + hour % 100 * 60 if (hour >= 100).any() else hour * 3600)

    def is_clock(self, place: int) -> bool:
        """Tell whether a column begins with a time of day."""
        return any(":" in cell and CLOCK.fullmatch(cell.strip()) for cell in map(str, self._rows.frame[place].iloc[:5]))

    def dating(self, roles: _Roles) -> Dating:
        """Put the parts together."""
        if "date" in roles:
            parts = self._date(roles["date"]).copy()
        else:
            parts = np.repeat([[1.0], [1.0], [1.0], [0.0]], len(self._rows.frame), axis=1)
            for k, role in ((0, "year"), (1, "month"), (2, "day"), (2, "yearday")):
                parts[k] = self.whole(roles[role], role) if role in roles else parts[k]
        if "yearday" in roles and (known := ~np.isnan(parts).any(axis=0)).any():
            year, yearday = parts[::2, known].astype(np.int64)
            parts[1:3, known] = month_and_day(year, yearday, self._told.calendar)
        parts[3] += self._clock(roles["hour"]) if "hour" in roles else 0
        parts[3] += 60 * self.whole(roles["minute"], "minute") if "minute" in roles else 0
        parts[:, ~(parts[3] <= DAY)] = np.nan
        return Dating(roles, parts)


def _told(places: list[int], rows: Rows) -> Iterator[tuple[_Roles, bool]]:
    orders = (
        ["date hour minute"]
        if places[0] in rows.date_like
        else ["year month day hour minute", "year yearday hour minute"]
    )
    for roles in map(str.split, orders):
        if len(roles) >= len(places) > ("year" in roles):
            yield dict(zip(roles, places, strict=False)), True


def _proposed(rows: Rows, reader: _Reader, free: list[int]) -> Iterator[tuple[_Roles, bool]]:
    """List the ways, the likeliest first, and tell whether their headings speak for them."""
    names = rows.header.names
    named = {
        role: [k for k in free if suggests(names[k], role)][:3] for role in ("year", "month", "day", "hour", "minute")
    }
    plain = [k for k in free if not suggests(names[k], "station", "identifier", "flag")]
    dates = [k for k in rows.date_like if k in free]
    looks = {k: (not suggests(names[k], "date"), is_number(str(rows.frame[k].iloc[0]).strip())) for k in dates}
    days = [({"date": k}, looks[k] != (True, True) or k == 0) for k in sorted(dates, key=looks.__getitem__)]
    days += [
        ({"year": y, "month": m, "day": d}, True) for y, m, d in product(named["year"], named["month"], named["day"])
    ]
    days += [({"year": y, "yearday": d}, True) for y, d in product(named["year"], named["day"])]
    days += [({"year": y, "month": m}, True) for y, m in product(named["year"], named["month"])]
    # Where headings say nothing, the columns that follow a year must show what they are by themselves.
    for y in named["year"] or [k for k in plain[:8] if k not in dates and (reader.whole(k, "year") >= 1000).any()]:
        for order in ("year month", "year month day", "year yearday"):
            roles = dict(zip(order.split(), range(y, y + 3), strict=False))
            last, least = max(roles.values()), {"year month": 12, "year month day": 28, "year yearday": 360}[order]
            if set(roles.values()) <= {y, *plain} and (reader.whole(last, order.split()[-1]) >= least).any():
                days.append((roles, False))
    hours = [*named["hour"], *(k for k in free if k not in named["hour"] and reader.is_clock(k))][:3]
    times = [{"hour": h, "minute": m} for h, m in product(hours, named["minute"])] + [{"hour": h} for h in hours] + [{}]
    for (roles, is_named), time in product(days, times):
        if len({*roles.values(), *time.values()}) == len(roles) + len(time):
            yield roles | time, is_named


def dating_of(rows: Rows, told: Format, taken: set[int | None]) -> Dating:
    """Choose the dates. Columns that are `taken` for something else are not tried."""
    reader, best, doubts = _Reader(rows, told), None, {}
    free = [k for k in outer(len(rows.header.names)) if k not in taken]
    places = [rows.header.with_override(name, "date") for name in told.date]
    if places and rows.only:  # The months had been columns.
        places.insert(1, rows.only - 1)
    for roles, is_named in _told(places, rows) if places else _proposed(rows, reader, free):
        try:
            found = reader.dating(roles)
        except ValueError as error:
            doubts[rows.frame[next(iter(roles.values()))].nunique()] = error
            continue
        is_whole = 2 * found.is_dated.sum() >= max(rows.frame[next(iter(roles.values()))].count(), 1)
        is_believed = is_whole and (is_named or found.regular > 0.9 * found.steps.size)
        # Days that are few and irregular are still days: their months alone would be more regular.
        if best and best.has_days and not found.has_days:
            is_believed &= found.steps.size >= best.steps.size
        best = found if is_believed and (best is None or found.regular > best.regular) else best
    if doubts and (best is None or 0.9 * max(doubts) > best.steps.size + 1):
        raise doubts[max(doubts)]
    if best is None:
        raise ValueError(f"{NO_DATES}. It has: {rows.header.listed()}")
    return best


def about_dates(rows: Rows, dating: Dating) -> set[int]:
    """Give the columns that hold the dates, or only say them again."""
    found, names = set(dating.roles.values()), rows.header.names
    for k in outer(len(names)):
        if k in rows.date_like and (suggests(names[k], "date") or not is_number(str(rows.frame[k].iloc[0]).strip())):
            found.add(k)
        for role, part in zip(("year", "month", "day"), dating.dated, strict=False):
            if suggests(names[k], role) and (len(names[k]) > 2 or np.array_equal(rows.numbers([k]).values[:, 0], part)):
                found.add(k)
    return found
